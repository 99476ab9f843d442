"""Read the .pts files of Landmark Editor: a version, a count, and a labelled point on each line."""

import re
from itertools import groupby, takewhile

from gbalign.io._numbers import is_value, parse_count, split_values
from gbalign.io._text import TextFile
from gbalign.io.landmarks.record import Record, check_declared, parse_points

# S is a single point. C and P are the points of a curve and of a patch, as in "C000-004".
_PART = re.compile(r"([CP][0-9]+)-[0-9]+")


def read_pts(file: TextFile, n_dims: int | None) -> list[Record]:
    """The specimen in a .pts file. Face annotators write the same, with "n_points:" and braces."""
    lines = [(number, line) for number, line in file.lines() if line not in "{}" and line[0] != "#"]
    if lines and lines[0][1].lower().lstrip('"').startswith("version"):
        del lines[0]
    start, text = lines[0] if lines else (file.last_line, "")
    count = parse_count(file, start, text.rpartition(":")[2].strip(",;\t "), "points")
    rows = [(number, split_values(line)) for number, line in lines[1:]]
    check_declared(file, start, count, len(rows))
    labelled = any(len(row) > 3 or not all(map(is_value, row[:1])) for _, row in rows)
    if not labelled:
        return [Record(file, start, parse_points(file, rows, 2 if rows and len(rows[0][1]) == 2 else 3))]
    # A label that was edited may be several words.
    words = [1 + len(list(takewhile(lambda word: not is_value(word), row[1:-3]))) for _, row in rows]
    names = [" ".join(row[:n]).strip('"') for n, (_, row) in zip(words, rows, strict=True)]
    points = parse_points(file, [(line, row[n:]) for n, (line, row) in zip(words, rows, strict=True)], 3)
    record = Record(file, start, points, names=names)
    parts = [match[1] if (match := _PART.fullmatch(name.upper())) else "" for name in names]
    for part, run in groupby(range(count), parts.__getitem__):
        if part.startswith("C"):
            record.paths.append(list(run))
        elif part:
            record.surfaces += run
    return [record]
