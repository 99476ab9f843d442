"""Read Morphologika files, which are made of [sections]."""

import re
from itertools import groupby

from gbalign.io._numbers import is_number, parse_count, parse_numbers, split_points
from gbalign.io._text import TextFile, shown
from gbalign.io.landmarks.record import Record

_Lines = list[tuple[int, str]]
_HEADING = re.compile(r"\[\s*([A-Za-z ]+)\](.*)")


def read_morphologika(file: TextFile, n_dims: int | None) -> list[Record]:
    """One record per individual, with its labels and its group as metadata."""
    sections = _sections(file)
    n, k, dims = (_count(file, sections, name) for name in ("individuals", "landmarks", "dimensions"))
    if dims not in ([n_dims] if n_dims else [2, 3]):
        raise file.error(
            sections["dimensions"][0][0], f"Expected {n_dims or '2 or 3'} dimensions; found {dims}."
        )
    rows = _point_rows(file, _required(file, sections, "rawpoints"), n, k, dims)
    tokens = [token for _, row in rows for token in row]
    points = parse_numbers(file, tokens, [line for line, row in rows for _ in row]).reshape(n, k, dims)
    records = [Record(file, rows[index * k][0], points[index]) for index in range(n)]

    for record, (_, name) in zip(records, _one_each(file, sections, "names", n), strict=False):
        record.id = name
    labels = [label for _, line in _content(sections.get("labels", [])) for label in _words(line)]
    for record, (line, text) in zip(records, _one_each(file, sections, "labelvalues", n), strict=False):
        values = [text] if len(labels) == 1 else _words(text)
        if len(values) != len(labels):
            raise file.error(line, f"Expected a value for each of {len(labels)} labels; found {shown(text)}.")
        record.metadata.update(zip(labels, values, strict=True))
    for record, group in zip(records, _groups(file, _content(sections.get("groups", [])), n), strict=False):
        record.metadata.setdefault("group", group)
    return records


def _sections(file: TextFile) -> dict[str, _Lines]:
    sections: dict[str, _Lines] = {}
    current: _Lines = []
    for number, line in file.lines():
        if heading := _HEADING.fullmatch(line):
            name = heading[1].replace(" ", "").lower()
            if name in sections:
                raise file.error(number, f"[{name}] appears twice. Keep each data set in its own file.")
            current = sections[name] = []
            line = heading[2].strip(",;\t ")
        if line:
            current.append((number, line))
    return sections


def _content(lines: _Lines) -> _Lines:
    return [(number, line) for number, line in lines if not line.startswith("'")]


def _words(line: str) -> list[str]:
    return [word.strip() for word in line.split("\t" if "\t" in line else None)]


def _required(file: TextFile, sections: dict[str, _Lines], name: str) -> _Lines:
    if not _content(sections.get(name, [])):
        raise file.error(file.last_line, f"The file ends, and its [{name}] section is absent or empty.")
    return sections[name]


def _count(file: TextFile, sections: dict[str, _Lines], name: str) -> int:
    line, text = _content(_required(file, sections, name))[0]
    return parse_count(file, line, re.split(r"[\s,;']", text)[0], name, at_least=1)


def _point_rows(file: TextFile, lines: _Lines, n: int, k: int, dims: int) -> list[tuple[int, list[str]]]:
    texts = {line: text.partition("'")[0] for line, text in _content(lines)}
    rows = list(zip(texts, split_points(list(texts.values()), dims), strict=True))
    for line, row in rows:
        if len(row) < dims or any(map(is_number, row[dims : dims + 1])):
            raise file.error(line, f"Expected {dims} coordinates; found {shown(' '.join(row))}.")
    # A comment usually heads each individual, which shows which of them has the wrong length.
    blocks = [list(run) for comment, run in groupby(lines, lambda line: line[1][0] == "'") if not comment]
    for block in blocks if len(blocks) == n else []:
        if len(block) != k:
            raise file.error(block[0][0], f"This individual has {len(block)} landmarks, not {k}.")
    if len(rows) != n * k:
        raise file.error(
            rows[min(n * k, len(rows) - 1)][0],
            f"{n} individuals with {k} landmarks need {n * k} lines of points, but there are {len(rows)}.",
        )
    return [(line, row[:dims]) for line, row in rows]


def _one_each(file: TextFile, sections: dict[str, _Lines], name: str, n: int) -> _Lines:
    lines = _content(sections.get(name, []))
    if lines and len(lines) != n:
        raise file.error(lines[0][0], f"[{name}] has {len(lines)} lines for {n} individuals.")
    return lines


def _groups(file: TextFile, lines: _Lines, n: int) -> list[str]:
    """Each individual's group, from pairs of a name and the number of consecutive individuals in it."""
    words = [(line, word) for line, text in lines for word in text.split()]
    sizes = [parse_count(file, line, word, "individuals in the group") for line, word in words[1::2]]
    if words and (len(words) % 2 or sum(sizes) != n):
        raise file.error(words[0][0], f"[groups] must list names and sizes that add up to {n} individuals.")
    return [name for (_, name), size in zip(words[::2], sizes, strict=True) for _ in range(size)]
