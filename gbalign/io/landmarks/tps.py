"""Read the TPS files of tpsDig and its relatives."""

import re
from dataclasses import dataclass, field

import numpy as np

from gbalign.io._numbers import is_number, is_value, parse_count, parse_numbers, split_points, split_values
from gbalign.io._text import TextFile, shown
from gbalign.io.landmarks.record import Record

_KEYWORD = re.compile(r"([A-Za-z][A-Za-z0-9_]*)\s*=(.*)")
_COMMENTS = ("#", '"', "'", "//")
# Other descriptions of an outline, each followed by values that are not landmarks.
_SKIPPED = ("CHAIN", "RADII", "RADIIXY", "VARIABLES")


@dataclass
class _Entry:
    """A ``KEY=value`` line, and the numbered lines under it."""

    line: int
    key: str
    value: str
    body: list[tuple[int, str]] = field(default_factory=list)


def read_tps(file: TextFile, n_dims: int | None) -> list[Record]:
    """One record for each ``LM=`` or ``LM3=``."""
    specimens: list[list[_Entry]] = []
    for entry in _entries(file):
        if entry.key in ("LM", "LM3"):
            specimens.append([entry])
        elif specimens:
            specimens[-1].append(entry)
        elif entry.key != "COMMENT":
            raise file.error(
                entry.line, f"{entry.key}= comes before any LM=, which must start each specimen."
            )
    if not specimens:
        raise file.error(1, "There is no LM= line, which starts each specimen of a TPS file.")
    is_solid = not n_dims and _has_third_axis([first for first, *_ in specimens if first.key == "LM"])
    return [_record(file, entries, 3 if is_solid else n_dims) for entries in specimens]


def _has_third_axis(entries: list[_Entry]) -> bool:
    """Whether 3-D points stand under ``LM=``, as some exporters write them.

    A third number may also be a constant, a flag or the landmark's number, and then is no coordinate.
    """
    thirds = []
    for entry in entries:
        rows = [row for _, text in entry.body if any(map(is_number, row := split_values(text)))]
        if not all(len(row) > 2 and is_value(row[2]) and not any(map(is_number, row[3:4])) for row in rows):
            return False
        thirds += [[row[2] for row in rows]] if rows else []
    counts_up = all(
        own in ([str(start + step) for step in range(len(own))] for start in (0, 1)) for own in thirds
    )
    return not counts_up and len(set().union(*thirds)) > 2 and any(len(set(own)) > 1 for own in thirds)


def _entries(file: TextFile) -> list[_Entry]:
    entries: list[_Entry] = []
    for number, line in file.lines():
        if "=" in line and (match := _KEYWORD.fullmatch(line)):
            entries.append(_Entry(number, match[1].upper(), match[2].strip()))
        elif line.startswith(_COMMENTS) and not line.upper().startswith("#N/A"):
            continue
        elif entries:
            entries[-1].body.append((number, line))
        elif all(map(is_value, split_values(line))):
            raise file.error(number, "Coordinates come before any LM=, which must start each specimen.")
    return entries


def _record(file: TextFile, entries: list[_Entry], n_dims: int | None) -> Record:
    first, *rest = entries
    if first.key == "LM3" and n_dims == 2:
        raise file.error(first.line, "LM3= declares 3-D landmarks, but n_dims=2.")
    dims = 3 if first.key == "LM3" else n_dims or 2
    record = Record(file, first.line, _points(file, first, dims, declared=bool(n_dims)))
    # A spreadsheet pads every line of the file with its separator.
    padding = first.value[-1] if first.value.endswith((",", ";")) else ""
    fields: dict[str, str] = {}
    n_curves = None
    for entry in rest:
        if entry.key == "POINTS":
            record.curves.append(_points(file, entry, dims, declared=bool(n_dims)))
        elif stray := _stray_lines(entry):
            line, text = stray[0]
            raise file.error(line, f"{shown(text)} follows {entry.key}=. Is an LM= or POINTS= line lost?")
        elif entry.key == "CURVES":
            n_curves = parse_count(file, entry.line, _count_and_name(entry)[0], "curves")
        elif entry.key == "COMMENT":
            fields["comment"] = f"{fields.get('comment', '')} {entry.value.rstrip(padding)}".strip()
        elif entry.key not in (*_SKIPPED, "OUTLINES"):
            value = entry.value.rstrip(padding)
            if fields.setdefault(entry.key.lower(), value) != value:
                raise file.error(entry.line, f"The specimen has a second {entry.key}=. Is an LM= line lost?")
            if entry.key == "SCALE":
                record.scale = _scale(file, entry)
    if n_curves is not None and n_curves > len(record.curves):
        raise file.error(first.line, f"The specimen declares {n_curves} curves but has {len(record.curves)}.")
    fields.pop("scale", None)
    image = re.sub(r"^.*[\\/]|\.\w{2,4}$", "", fields.get("image", ""))
    record.id = fields.pop("id", "") or _count_and_name(first)[1] or image or None
    record.metadata = fields
    return record


def _stray_lines(entry: _Entry) -> list[tuple[int, str]]:
    if entry.key == "COMMENT":
        return [(line, text) for line, text in entry.body if all(map(is_value, split_values(text)))]
    return [] if entry.key in _SKIPPED else entry.body


def _count_and_name(entry: _Entry) -> tuple[str, str]:
    count, name, *_ = [*re.split(r"[\s,;]+", entry.value, maxsplit=1), ""]
    return count, re.sub(r"^ID\s*=\s*", "", name.rstrip(",;"), flags=re.IGNORECASE)


def _scale(file: TextFile, entry: _Entry) -> float | None:
    token = [*split_values(entry.value), ""][0]
    scale = float(parse_numbers(file, [token], [entry.line])[0])
    if scale < 0:
        raise file.error(entry.line, f"SCALE= must be positive; found {shown(token)}.")
    # Programs write 0 for a scale that was never measured.
    return scale if scale > 0 else None


def _points(file: TextFile, entry: _Entry, dims: int, *, declared: bool) -> np.ndarray:
    count = parse_count(file, entry.line, _count_and_name(entry)[0], "points")
    lines = [line for line, _ in entry.body]
    rows = split_points([text for _, text in entry.body], dims)
    widths = {len(row) for row in rows}
    if len(rows) != count:
        # The format lets several points share a line.
        if any(width % dims for width in widths) or sum(map(len, rows)) != count * dims:
            line = lines[count] if len(rows) > count else entry.line
            raise file.error(
                line,
                f"{entry.key}={count} on line {entry.line} is followed by {len(rows)} lines, not {count}.",
            )
    elif widths - {dims}:
        rows = _without_extras(file, entry, rows, dims, declared=declared)
    tokens = [token for row in rows for token in row]
    token_lines = [line for line, row in zip(lines, rows, strict=True) for _ in row]
    return parse_numbers(file, tokens, token_lines).reshape(count, dims)


def _without_extras(
    file: TextFile, entry: _Entry, rows: list[list[str]], dims: int, *, declared: bool
) -> list[list[str]]:
    """Drop what follows each point: a name, or a column that every line has."""
    numeric_extra = [len(row) > dims and is_number(row[dims]) for row in rows]
    is_column = any(numeric_extra) and all(
        extra or not any(map(is_number, row)) for row, extra in zip(rows, numeric_extra, strict=True)
    )
    for (line, text), row, extra in zip(entry.body, rows, numeric_extra, strict=True):
        if len(row) == 1 and is_value(row[0]) and not is_number(row[0]):
            row *= dims
        if len(row) < dims or (extra and not is_column):
            raise file.error(line, f"Expected {dims} coordinates; found {shown(text)}.")
    if is_column and dims == 2 and not declared and not any("third" in d for d in file.doubts):
        file.doubt(
            entry.body[0][0],
            "LM= declares 2-D points, so the third number on each line is left out. "
            "Pass n_dims=3 to read it, or n_dims=2 to confirm.",
        )
    return [row[:dims] for row in rows]
