"""Read the rectangular matrices of NTSYSpc, which Landmark Editor also writes as .dta."""

import re

import numpy as np

from gbalign.io._numbers import is_value, parse_count, parse_numbers, split_values
from gbalign.io._text import TextFile, shown
from gbalign.io.landmarks.folding import fold
from gbalign.io.landmarks.record import Record

# Matrix type, rows and where their labels are, columns and theirs, a flag for missing values, the rest.
HEADER = re.compile(
    r"([0-9])[ \t]+([0-9]+)([LBE]?)[ \t]+([0-9]+)(L?)[ \t]+([01])(?![\w.])(.*)", flags=re.IGNORECASE
)
COMMENTS = ('"', "'", "# ")


def read_nts(file: TextFile, n_dims: int | None) -> list[Record]:
    """One record per row, or one in all if each row is a single landmark."""
    lines = [(number, line) for number, line in file.lines() if not line.startswith(COMMENTS)]
    start, text = lines[0] if lines else (file.last_line, "")
    header = HEADER.fullmatch(text)
    if not header or header[1] != "1":
        raise file.error(start, f"Expected a header such as '1 40L 24 0 DIM=2'; found {shown(text)}.")
    n_rows = parse_count(file, start, header[2], "rows", at_least=1)
    width = parse_count(file, start, header[4], "columns", at_least=2)
    code, n_dims = _options(file, start, header[7], n_dims, has_code=header[6] == "1")

    place = header[3].upper()
    labels, body = _leading_labels(lines[1:], n_rows if place == "L" else 0, n_rows * width, bool(header[5]))
    rows = [(number, _split(line)) for number, line in body]
    skipped = width if header[5] else 0
    tokens = [token for _, row in rows for token in row][skipped:]
    token_lines = [number for number, row in rows for _ in row][skipped:]
    stride = width + (place in ("B", "E"))
    if len(tokens) != n_rows * stride:
        raise file.error(
            token_lines[n_rows * stride] if len(tokens) > n_rows * stride else file.last_line,
            f"The header on line {start} declares {n_rows} rows of {stride} entries, "
            f"which is {n_rows * stride}, but the file has {len(tokens)}.",
        )
    starts = token_lines[::stride]
    if stride > width:
        at = slice(0 if place == "B" else width, None, stride)
        labels = tokens[at]
        del tokens[at], token_lines[at]
    values = parse_numbers(file, tokens, token_lines).reshape(n_rows, width)
    values[values == code] = np.nan

    if width in (2, 3) and n_dims in (None, width):
        return [Record(file, start, values, names=labels or None)]
    # Without DIM=, one landmark on each line gives the dimension away.
    per_line = set(np.unique(token_lines, return_counts=True)[1].tolist())
    points, others = fold(file, start, values, n_dims or (per_line.pop() if per_line in ({2}, {3}) else None))
    return [
        Record(file, starts[row], points[row], labels[row] if labels else None, others[row])
        for row in range(n_rows)
    ]


def _options(
    file: TextFile, line: int, rest: str, n_dims: int | None, *, has_code: bool
) -> tuple[float, int | None]:
    """The missing-value code and the dimension, from the end of the header."""
    if stated := re.search(r"dim\s*=\s*(\w*)", rest, flags=re.IGNORECASE):
        if stated[1] not in ([str(n_dims)] if n_dims else ["2", "3"]):
            raise file.error(line, f"Expected DIM={n_dims or '2 or DIM=3'}; found {shown(stated[0])}.")
        n_dims, rest = int(stated[1]), rest.replace(stated[0], "")
    code = split_values(rest)[:1] if has_code else []
    return (parse_numbers(file, code, [line])[0] if code else np.nan), n_dims


def _leading_labels(
    lines: list[tuple[int, str]], count: int, n_values: int, has_column_labels: bool
) -> tuple[list[str], list[tuple[int, str]]]:
    """Take `count` row labels from the top of `lines`."""
    # Labels should hold no blanks, but people who put one on each line use them.
    if count and not has_column_labels and sum(len(_split(line)) for _, line in lines[count:]) == n_values:
        return [line for _, line in lines[:count]], lines[count:]
    labels: list[str] = []
    for position, (number, line) in enumerate(lines):
        words = line.split()
        wanted = count - len(labels)
        labels += words[:wanted]
        if len(words) > wanted:
            return labels, [(number, " ".join(words[wanted:])), *lines[position + 1 :]]
    return labels, []


def _split(line: str) -> list[str]:
    tokens = split_values(line)
    # A comma inside a label separates nothing.
    return tokens if "," not in line or all(map(is_value, tokens)) else line.split()
