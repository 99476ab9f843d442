"""Read landmarks from tables: a row per specimen (wide, and MorphoJ) or a row per landmark (long)."""

import re
from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from gbalign.io._numbers import is_number, is_value
from gbalign.io._spreadsheet import unguard
from gbalign.io._table import Row, Table, find_column, read_headed_table, read_table
from gbalign.io._text import TextFile, shown
from gbalign.io.landmarks.columns import (
    LANDMARK,
    SPECIMEN,
    axis_columns,
    flat_columns,
    in_landmark_order,
    landmark_columns,
    names_an_axis,
)
from gbalign.io.landmarks.folding import CLEAR_LEAD, first_fits_better, fold, size_columns
from gbalign.io.landmarks.record import Record

_NAME_THE_COLUMNS = "Name the columns id, x1, y1, x2, ... or id, landmark, x, y."


def read_landmark_table(file: TextFile, n_dims: int | None) -> list[Record]:
    """One record per specimen. Columns that are not coordinates become metadata."""
    table = read_table(
        file, lambda row: bool(landmark_columns(row) or axis_columns(row)[0] or flat_columns(row))
    )
    if _names_its_rows(table):
        return _from_columns(read_headed_table(file))
    if table.header is None:
        return _without_header(table, n_dims)
    line, header = table.header
    if landmarks := landmark_columns(header):
        columns = _paired_columns(file, line, landmarks)
        points = table.numbers(columns).reshape(len(table.rows), len(landmarks), -1)
        if (labels := _landmark_rows(table, header)) is not None:
            specimens = zip(landmarks, points.swapaxes(0, 1), strict=True)
            return [Record(file, line, own, name, names=labels) for name, own in specimens]
        names = None if all(map(str.isdigit, landmarks)) else list(landmarks)
        return [replace(record, names=names) for record in _wide(table, header, columns, points)]
    columns, system = axis_columns(header)
    if columns:
        return [replace(record, system=system) for record in _long(table, table.header, columns)]
    columns = flat_columns(header)
    if not columns:
        raise file.error(line, f"No coordinates are named in {shown(', '.join(header))}. {_NAME_THE_COLUMNS}")
    if len(columns) <= 3:
        return _long(table, table.header, columns)
    return _folded(table, header, columns, table.numbers(columns), n_dims)


def _folded(
    table: Table, header: list[str], columns: list[int], values: np.ndarray, n_dims: int | None
) -> list[Record]:
    points, others = fold(table.file, (table.header or table.rows[0]).line, values, n_dims)
    records = _wide(table, header, columns, points)
    return [
        replace(record, metadata=own | record.metadata) for record, own in zip(records, others, strict=True)
    ]


def _names_its_rows(table: Table) -> bool:
    """Whether the first column names coordinates, so that each other column is a specimen."""
    if table.header and (landmark_columns(table.header.cells) or axis_columns(table.header.cells)[0]):
        return False
    found = landmark_columns(table.text(0))
    return len(found) > 1 and 2 * sum(map(len, found.values())) > len(table.rows)


def _from_columns(table: Table) -> list[Record]:
    """A specimen for each column but the first. Rows that are not coordinates become metadata."""
    assert table.header is not None
    rows = replace(table, rows=[table.header, *table.rows])
    labels = rows.text(0)
    landmarks = landmark_columns(labels)
    used = _paired_columns(table.file, table.header.line, landmarks)
    if not used:
        raise table.file.error(table.header.line, f"The table has no header. {_NAME_THE_COLUMNS}")
    columns = [column for column in range(1, len(table.header.cells)) if any(rows.text(column))]
    values = replace(rows, rows=[rows.rows[row] for row in used]).numbers(columns or [1])
    names = None if all(map(str.isdigit, landmarks)) else list(landmarks)
    id_row = find_column(labels, SPECIMEN) or 0
    others = sorted(set(range(len(labels))) - {0, id_row, *used})
    for row in (row for row in others if names_an_axis(labels[row])):
        table.file.doubt(
            rows.rows[row].line,
            f"{shown(labels[row])} has no row for its other axes, and is read as metadata.",
        )
    records = []
    for column, own in zip(columns or [1], values.T, strict=True):
        cells = rows.text(column)
        metadata = {labels[row]: cells[row] for row in others if labels[row]}
        name = None if id_row in used else cells[id_row]
        records.append(
            Record(table.file, table.header.line, own.reshape(len(landmarks), -1), name, metadata, names)
        )
    return records


def _landmark_rows(table: Table, header: list[str]) -> list[str] | None:
    """The landmarks' names, if the rows are landmarks and columns such as "wing1_x" are specimens."""
    # "label" and "point" may as well head the names of specimens.
    column = find_column(header[:2], [name for name in LANDMARK if name.startswith(("landmark", "lm"))])
    return None if column is None or find_column(header, SPECIMEN) is not None else table.text(column)


def _paired_columns(file: TextFile, line: int, landmarks: dict[str, dict[str, list[int]]]) -> list[int]:
    axes = "xyz" if any("z" in found for found in landmarks.values()) else "xy"
    for name, found in landmarks.items():
        for axis in axes:
            if len(found.get(axis, [])) != 1:
                count = len(found.get(axis, []))
                raise file.error(
                    line, f"Landmark {shown(name)} has {count} columns for {axis}. It needs one."
                )
    return [found[axis][0] for found in landmarks.values() for axis in axes]


def _other_columns(table: Table, header: list[str], used: set[int | None]) -> dict[str, list[str]]:
    others: dict[str, list[str]] = {}
    for column, name in enumerate(map(unguard, header)):
        if name and column not in used:
            others[f"{name}.{column + 1}" if name in others else name] = table.text(column)
    return others


def _wide(table: Table, header: list[str], columns: list[int], points: np.ndarray) -> list[Record]:
    id_column = find_column(header, ["id", *SPECIMEN])
    if id_column is None and 0 not in columns and len(set(table.text(0))) == len(points):
        # Failing a known name, a first column that tells the specimens apart names them.
        id_column = 0
    ids = [None] * len(points) if id_column is None else table.text(id_column)
    others = _other_columns(table, header, {id_column, *columns})
    return [
        Record(table.file, row.line, points[index], ids[index], {key: others[key][index] for key in others})
        for index, row in enumerate(table.rows)
    ]


def _long(table: Table, header: Row, columns: list[int]) -> list[Record]:
    values = table.numbers(columns)
    specimen, landmark = _key_columns(table, header, columns)
    labels = None if landmark is None else table.text(landmark)
    if specimen is None:
        return [Record(table.file, table.rows[0].line, _placed(table, header, values), names=labels)]
    members = defaultdict(list)
    for index, name in enumerate(table.text(specimen)):
        if not name or (labels and not labels[index]):
            raise table.file.error(table.rows[index].line, "The row must name its specimen and its landmark.")
        members[name].append(index)
    others = _other_columns(table, header.cells, {specimen, landmark, *columns})
    # Only what is the same on all of a specimen's rows describes the specimen.
    others = {
        key: cells
        for key, cells in others.items()
        if all(cells[index] == cells[rows[0]] for rows in members.values() for index in rows)
    }
    records = [
        Record(
            table.file, table.rows[rows[0]].line, values[rows], name, {k: others[k][rows[0]] for k in others}
        )
        for name, rows in members.items()
    ]
    if labels:
        _match_by_label(table, records, list(members.values()), labels)
    return records


def _placed(table: Table, header: Row, values: np.ndarray) -> np.ndarray:
    """Blank the points that 3D Slicer's table marks as not placed."""
    defined = find_column(header.cells, ["defined"])
    if defined is not None:
        values[np.array(table.text(defined)) == "0"] = np.nan
    return values


def _key_columns(table: Table, header: Row, columns: list[int]) -> tuple[int | None, int | None]:
    """The columns that name each row's specimen and its landmark, where there are such."""
    specimen, landmark = find_column(header.cells, SPECIMEN), find_column(header.cells, LANDMARK)
    if specimen is not None and len(set(table.text(specimen))) == len(table.rows):
        # A name that no two rows share belongs to the landmark or the row, not to a specimen.
        specimen, landmark = None, specimen if landmark is None else landmark
    if specimen is not None:
        return specimen, landmark
    labels = [] if landmark is None else table.text(landmark)
    if labels and len(set(labels)) == len(labels):
        return None, landmark
    for column in range(min(columns)):
        cells = table.text(column)
        if column == landmark or not 1 < len(set(cells)) < len(cells):
            continue
        if labels and len(set(zip(cells, labels, strict=True))) == len(cells):
            return column, landmark
        if not labels:
            raise table.file.error(
                header.line,
                f"The column {shown(header.cells[column])} may tell specimens apart. "
                'Name it "specimen" if it does, or add a column "landmark" if the file is one specimen.',
            )
    if any(labels) and min(Counter(labels).values()) > 1:
        raise table.file.error(header.line, 'Landmarks repeat, but no column is named "specimen" or "id".')
    return None, landmark


def _match_by_label(table: Table, records: list[Record], members: list[list[int]], labels: list[str]) -> None:
    """Put each specimen's rows in one order of landmarks, with NaN for those that it has no row for."""
    fullest = max(members, key=len)
    names = in_landmark_order(list(dict.fromkeys([*(labels[index] for index in fullest), *labels])))
    if len(names) > 2 * len(fullest) or len(names) * len(records) > 10 * len(labels):
        raise table.file.error(
            records[0].line, "The specimens share few landmarks. Give each landmark one name throughout."
        )
    places = {name: place for place, name in enumerate(names)}
    short = [record for record in records if len(record.points) < len(names)]
    for record, rows in zip(records, members, strict=True):
        seen: dict[str, int] = {}
        for index in rows:
            if seen.setdefault(labels[index], index) != index:
                raise table.file.error(
                    table.rows[index].line,
                    f"Specimen {shown(record.id or '')} already has landmark {shown(labels[index])}. "
                    "Give each replicate its own name.",
                )
        points = np.full((len(names), record.points.shape[1]), np.nan)
        points[[places[label] for label in seen]] = record.points
        record.points, record.names = points, None if all(map(str.isdigit, names)) else names
    if short:
        table.file.doubt(
            short[0].line,
            f"{len(short)} specimens, the first being {shown(short[0].id or '')}, lack rows for some of the "
            f"{len(names)} landmarks, which are read as missing. Add rows with NA to confirm.",
        )


def _without_header(table: Table, n_dims: int | None) -> list[Record]:
    """Names, if any, and then numbers: a landmark on each row if there are two or three, else a specimen."""
    if _numbers_the_columns(table):
        table = replace(table, rows=table.rows[1:])
    first = table.rows[0]
    filled = [column for column in range(len(first.cells)) if any(table.text(column))]
    # A column is text only if no cell in it is a number, so that a slip of the hand is reported.
    text = [
        c for c in filled if not any(map(is_number, table.text(c))) and not all(map(is_value, table.text(c)))
    ]
    columns = [column for column in filled if column not in text]
    if 0 in columns and _holds_names(table, columns, n_dims):
        text, columns = [0, *text], columns[1:]
    if len(columns) < 2 or any(columns[0] < column < columns[-1] for column in text):
        raise table.file.error(first.line, f"The table has no header. {_NAME_THE_COLUMNS}")
    values = table.numbers(columns)
    if len(columns) > 3:
        header = ["id" if column in text[:1] else f"column {column + 1}" for column in range(filled[-1] + 1)]
        header = [name if column in filled else "" for column, name in enumerate(header)]
        return _folded(table, header, columns, values, n_dims)
    names = table.text(text[0]) if text else None
    if names and len(set(names)) < len(names):
        raise table.file.error(first.line, f"Names repeat, and the table has no header. {_NAME_THE_COLUMNS}")
    return [Record(table.file, first.line, values, names=names)]


def _numbers_the_columns(table: Table) -> bool:
    """Whether the first row is 0, 1, 2, ... or 1, 2, 3, ..., as pandas heads the columns of an array."""
    top = [cell for cell in table.rows[0].cells if is_number(cell)]
    counts_up = len(top) > 1 and top in ([str(start + step) for step in range(len(top))] for start in (0, 1))
    # Among whole numbers, or as the single point (0, 1), such a row may well be data.
    below = [cell for row in table.rows[1:] for cell in row.cells[-len(top) :]]
    has_fractions = bool(below) and not any(cell.lstrip("-").isdecimal() for cell in below)
    return counts_up and (not table.rows[0].cells[0] or (len(top) > 3 and has_fractions)) and bool(below)


def _holds_names(table: Table, columns: list[int], n_dims: int | None) -> bool:
    """Whether the first column, which has numbers in it, numbers the rows and is not a coordinate."""
    cells = table.text(0)
    if sum(map(is_value, cells)) < len(cells) / 2:
        return True
    dims = [n_dims] if n_dims else [2, 3]
    is_whole = all(cell.isdecimal() or not is_number(cell) for cell in cells)
    if len(columns) > 3 and all(map(is_value, cells)):
        values = table.numbers(columns)
        is_serial = is_whole and len(set(cells)) == len(cells) and (values[:, 1] % 1 > 0).any()
        if is_serial and size_columns(values[:, 1:], dims):
            return True
        if sizes := size_columns(values, dims):
            return is_whole and 0 in sizes
        if is_serial and len(cells) > 4 and (np.diff(values[:, 0]) == 1).all():
            return True
        if n_dims and len(columns) % n_dims == 1 and first_fits_better(values, n_dims) > CLEAR_LEAD:
            return False
    if not any(len(columns) % d == 0 for d in dims):
        return _first_is_spare(table, columns, dims, is_whole=is_whole)
    if len(columns) < 3 or not all(map(str.isdecimal, cells)) or len(cells) < 3:
        return False
    counts_up = all(float(cell) == float(cells[0]) + step for step, cell in enumerate(cells))
    if (
        not counts_up
        and not all(cell.lstrip("-").isdecimal() for cell in table.text(columns[1]))
        and not n_dims
    ):
        raise table.file.error(
            table.rows[0].line,
            "The first column may hold names or coordinates. Pass n_dims, or add a header.",
        )
    return counts_up and not n_dims


def _first_is_spare(table: Table, columns: list[int], dims: list[int], *, is_whole: bool) -> bool:
    """Whether the first column holds names, in a table that has one column too many for coordinates."""
    if len(columns) < 5:
        return True
    cells = table.text(0)
    first, second = ({len(re.sub(r"^[^.,]*", "", cell)) for cell in table.text(c)} for c in (0, 1))
    # Names such as 12.1 have fractions, but not as the next column has them.
    if not is_whole and first & second:
        return False
    last_is_whole = all(map(str.isdecimal, table.text(columns[-1])))
    if is_whole and second == {0} and not (last_is_whole and len(set(cells)) == len(cells)):
        return False
    if last_is_whole and all(map(is_value, cells)):
        values = table.numbers(columns)
        counts_up = len(cells) > 1 and (np.diff(values[:, 0]) == 1).all()
        if not counts_up and all(first_fits_better(values, d) > -CLEAR_LEAD for d in dims):
            table.file.doubt(
                table.rows[0].line,
                "The first column is read as IDs, but the column that is no coordinate may be the last. "
                + _NAME_THE_COLUMNS,
            )
    return True
