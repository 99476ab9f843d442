"""Read the landmarks in a project file of Stratovan Checkpoint (.ckpt)."""

import re

from gbalign.io._numbers import parse_count
from gbalign.io._text import TextFile, shown
from gbalign.io.landmarks.record import Record, check_declared, parse_points

# After its number: a type, a status, flags, the position, the surface's normal, and the name in quotes.
_POINT = re.compile(r'[0-9]+:\s*\S+\s+([A-Za-z])\s+\S+\s([^"]*)(?:"(.*)".*)?')


def read_checkpoint(file: TextFile, n_dims: int | None) -> list[Record]:
    """The specimen in a .ckpt file. The points of curves and patches are among its landmarks."""
    fields: dict[str, tuple[int, str]] = {}
    rows, names, inside = [], [], False
    for number, line in file.lines():
        if line.startswith("["):
            inside = line.lower().startswith("[landmarks]")
        elif inside and not line[0].isdigit():
            key, _, value = line.partition(":")
            fields[key.strip().lower()] = number, value.strip()
        elif inside:
            point = _POINT.fullmatch(line)
            if not point or len(values := point[2].split()) < 6:
                raise file.error(
                    number, f"Expected a point with its position and normal; found {shown(line)}."
                )
            rows.append((number, ["NA"] * 3 if point[1].upper() == "M" else values[:3]))
            names.append(point[3] or "")
    if "numberofpoints" not in fields:
        raise file.error(file.last_line, "The file has no [Landmarks] section with a NumberOfPoints.")
    start, count = fields["numberofpoints"]
    check_declared(file, start, parse_count(file, start, count, "points"), len(rows))
    unit = fields.get("units", (0, ""))[1] or None
    return [Record(file, start, parse_points(file, rows, 3), names=names, unit=unit)]
