"""Read the landmarks in a project file of Stratovan Checkpoint (.ckpt)."""

import re

from gbalign._messages import listing
from gbalign.io._numbers import parse_count
from gbalign.io._text import TextFile, shown
from gbalign.io.landmarks.record import Record, check_declared, parse_points

# After its number: a type, a status, flags, the position, the surface's normal, and the name in quotes.
_POINT = re.compile(r'([0-9]{1,9}):\s*\S+\s+([A-Za-z])\s+\S+\s([^"]*)(?:"(.*)".*)?')
_PARTS = re.compile(r"NumberOf(Curves|Patches):\s*0*[1-9][0-9]*[\s,;]*", re.IGNORECASE)
_MISSING = ["NA"] * 3


def read_checkpoint(file: TextFile, n_dims: int | None) -> list[Record]:
    """The specimen in a .ckpt file. The points of curves and patches are among its landmarks."""
    fields: dict[str, tuple[int, str]] = {}
    points: dict[int, tuple[int, list[str], str]] = {}
    inside = False
    for number, line in file.lines():
        if line.startswith("["):
            inside = line.lower().startswith("[landmarks]")
        elif parts := _PARTS.fullmatch(line):
            file.doubt(
                number,
                f"The points of Checkpoint's {parts[1].lower()} are read as fixed landmarks. To slide them, "
                "list them as sliders or surfaces.",
            )
        elif inside and not line[0].isdigit():
            key, _, value = line.partition(":")
            fields[key.strip().lower()] = number, value.strip()
        elif inside:
            point = _POINT.fullmatch(line)
            if not point or len(values := point[3].split()) < 6:
                raise file.error(
                    number, f"Expected a point with its position and normal; found {shown(line)}."
                )
            if int(point[1]) in points:
                raise file.error(number, f"Point {point[1]} appears twice. Keep one of its lines.")
            points[int(point[1])] = (
                number,
                _MISSING if point[2].upper() == "M" else values[:3],
                point[4] or "",
            )
    if "numberofpoints" not in fields:
        raise file.error(file.last_line, "The file has no [Landmarks] section with a NumberOfPoints.")
    start, count = fields["numberofpoints"]
    places = range(parse_count(file, start, count, "points"))
    # Only a later section shows that absent lines were deleted, and not cut off.
    if inside or not all(place in places for place in points):
        check_declared(file, start, len(places), len(points))
        points = dict(enumerate(points.values()))
    if absent := [place for place in places if place not in points]:
        file.doubt(
            start, f"The points numbered {listing(absent, limit=5)} have no line, and are read as missing."
        )
    rows = [points.get(place, (start, _MISSING, "")) for place in places]
    names = [name for *_, name in rows]
    unit = fields.get("units", (0, ""))[1] or None
    return [Record(file, start, parse_points(file, [row[:2] for row in rows], 3), names=names, unit=unit)]
