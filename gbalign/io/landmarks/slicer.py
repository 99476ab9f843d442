"""Read 3D Slicer's point lists: .fcsv and markups JSON. Each file is one specimen."""

import json
import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gbalign.io._table import find_column, read_table
from gbalign.io._text import TextFile, shown
from gbalign.io.landmarks.record import Record

_SYSTEMS = {"0": "RAS", "RAS": "RAS", "1": "LPS", "LPS": "LPS"}
_MILLIMETRES = {"mm": 1.0, "um": 1e-3}
# Slicer 5 adds a status after the 14 columns that its header names. Only 2 means "placed".
_COLUMNS = ["id", "x", "y", "z", "ow", "ox", "oy", "oz", "vis", "sel", "lock", "label", "desc", "node"]
_NOT_PLACED = ("0", "1", "3")
_SEMI = re.compile(r"semi([\s_-]?(landmark|lm))?", re.IGNORECASE)


def flip_axes(points: np.ndarray) -> np.ndarray:
    """Convert RAS to LPS, or LPS to RAS."""
    return points * [-1, -1, 1]


def semilandmarks(descriptions: Iterable[str]) -> list[int]:
    """The points that are described as SlicerMorph describes a semilandmark."""
    return [index for index, text in enumerate(descriptions) if _SEMI.fullmatch(text.strip())]


def read_fcsv(file: TextFile, n_dims: int | None) -> list[Record]:
    """The specimen in a .fcsv file, which is in RAS axes unless it says otherwise."""
    stated = re.search(r"#[ \t]*CoordinateSystem[ \t]*=[ \t]*(\w*)", file.text, flags=re.IGNORECASE)
    system = _system(file, file.line_at(stated.start()), stated[1]) if stated else "RAS"
    table = read_table(file, lambda cells: len(cells) > 3 and "columns" in cells[0].lower(), ragged=True)
    header = [cell.split("=")[-1] for cell in table.header.cells] if table.header else _COLUMNS
    axes = [column for axis in "xyz" if (column := find_column(header, [axis])) is not None]
    if len(axes) < 3:
        raise file.error(table.rows[0].line, "The line '# columns =' must name the columns x, y and z.")
    label = find_column(header, ["label"])
    for line, cells in table.rows:
        # Decimal commas that are not quoted lengthen the row, and push a flag into the label's place.
        extra = cells[len(header) :]
        is_status = len(extra) == 2 and all(map(str.isdigit, extra))
        if label is not None and extra and not is_status and cells[label] in ("0", "1"):
            raise file.error(line, f"The row has {len(cells)} cells. Write its numbers with decimal points.")
    points = table.numbers(axes)
    if len(header) >= len(_COLUMNS):
        points[np.isin(table.text(len(_COLUMNS)), _NOT_PLACED)] = np.nan
    names = None if label is None else table.text(label)
    described = find_column(header, ["desc"])
    surfaces = [] if described is None else semilandmarks(table.text(described))
    return [Record(file, table.rows[0].line, points, names=names, surfaces=surfaces, system=system)]


def read_markups(file: TextFile, n_dims: int | None) -> list[Record]:
    """The specimen in a markups file: the control points of all its markups in turn, in millimetres."""
    try:
        content = json.loads(file.text, parse_int=float, strict=False)
    except json.JSONDecodeError as error:
        raise file.error(error.lineno, f"The JSON is broken or cut short: {error.msg}.") from error
    except RecursionError as error:
        raise file.error(1, "The JSON is nested too deeply to be a markups file.") from error
    markups = _field(content, "markups")
    lists = [each for each in markups if _field(each, "controlPoints")] if isinstance(markups, list) else []
    if not lists:
        raise file.error(1, 'The JSON has no "markups" with "controlPoints", as 3D Slicer writes them.')
    lines = iter(_lines_of(file, '"position"'))
    first, *others = [_markup(file, markup, lines) for markup in lists]
    if others:
        file.doubt(others[0].line, f"The file has {len(lists)} markups. They are joined as one specimen.")
    for part in others:
        start = len(first.points)
        points = part.points if part.system == first.system else flip_axes(part.points)
        first.points = np.vstack([first.points, points])
        first.names = [*(first.names or []), *(part.names or [])]
        first.paths += [[start + point for point in path] for path in part.paths]
        first.surfaces += [start + point for point in part.surfaces]
    return [first]


def _markup(file: TextFile, markup: Any, lines: Iterator[int]) -> Record:
    controls = _field(markup, "controlPoints")
    controls = controls if isinstance(controls, list) else [None]
    points = np.full((len(controls), 3), np.nan)
    places: list[int] = []
    for index, control in enumerate(controls):
        position = _field(control, "position")
        places.append(next(lines, 1) if position is not None else places[-1] if places else 1)
        if str(_field(control, "positionStatus")).lower() in ("undefined", "preview", "missing"):
            continue
        is_triple = isinstance(position, list) and len(position) == 3
        if not is_triple or not all(x is None or (type(x) is float and not np.isinf(x)) for x in position):
            raise file.error(places[-1], f'Control point {index + 1} needs a "position" of three numbers.')
        points[index] = position
    # A unit may be a coded entry: its value, its scheme and its meaning.
    unit = _field(markup, "coordinateUnits") or "mm"
    unit = str(unit[0] if isinstance(unit, list) else unit).lower()
    if unit not in _MILLIMETRES:
        raise file.error([*_lines_of(file, '"coordinateUnits"'), 1][0], f"Unknown unit {shown(unit)}.")
    line = [*_lines_of(file, '"coordinateSystem"'), 1][0]
    system = _system(file, line, str(_field(markup, "coordinateSystem") or "LPS"))
    names = [str(_field(control, "label") or "") for control in controls]
    record = Record(file, places[0], points * _MILLIMETRES[unit], names=names, system=system)
    kind = str(_field(markup, "type")).lower()
    if kind in ("curve", "closedcurve"):
        record.paths = [[*range(len(points)), *([0] if kind == "closedcurve" and len(points) > 2 else [])]]
    else:
        record.surfaces = semilandmarks(str(_field(control, "description")) for control in controls)
    return record


def _field(entry: Any, name: str) -> Any:
    if not isinstance(entry, dict):
        return None
    return next((value for key, value in entry.items() if key.lower() == name.lower()), None)


def _lines_of(file: TextFile, key: str) -> list[int]:
    """The line of each use of `key`, since the JSON parser keeps none."""
    return [number for number, line in file.lines() for _ in range(line.lower().count(key.lower()))]


def _system(file: TextFile, line: int, name: str) -> str:
    if name.upper() not in _SYSTEMS:
        raise file.error(line, f"The coordinate system is {shown(name)}. Save the points as LPS or RAS.")
    return _SYSTEMS[name.upper()]
