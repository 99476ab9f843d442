"""Match the rows of a table of specimens to the specimens, by ID."""

import os
import re
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning
from gbalign.io._numbers import is_number, is_value
from gbalign.io._spreadsheet import unguard
from gbalign.io._table import Table, column_key, read_headed_table
from gbalign.io._text import StrPath, open_sheets, same_looking, warn_of
from gbalign.io.landmarks.columns import SPECIMEN, axis_columns, landmark_columns

_FOLDER_OR_SUFFIX = re.compile(
    r"^.*[\\/](?=.*\.[a-z]\w*$)|"
    r"_picked_points(\.pp)?$|"
    r"\.(jpe?g|png|tiff?|bmp|ply|stl|obj|tps|nts|dta|fcsv|(mrk\.)?json|pts|pp|ckpt|am|landmarkascii|txt|csv|xlsx)$"
)


class _Match(NamedTuple):
    """How one column of the table names the specimens."""

    n_found: int
    is_named: bool  # whether its heading says that it holds IDs
    column: Any
    rows: list[list[int]]  # for each specimen


def joined(
    ids: Sequence[str],
    metadata: pd.DataFrame,
    table: StrPath | pd.DataFrame | Mapping[str, Any],
    on: str | None,
    **reading: Any,
) -> pd.DataFrame:
    """`metadata` with the columns of `table`, a row for each of `ids`."""
    if not isinstance(table, str | os.PathLike):
        return _joined(ids, metadata, _with_index(table), None, on)
    # A workbook may hold the landmarks and notes too. The first sheet of specimens is the one.
    errors = []
    sheets = open_sheets(table, **reading)
    for file in sorted(sheets, key=lambda file: _names_coordinates(file.text.lstrip().partition("\n")[0])):
        try:
            source = read_headed_table(file)
            _best_match(frame := _as_text(source), _keys(ids, metadata, on), on)
        except ValueError as error:
            errors.append(error)
        else:
            return _joined(ids, metadata, frame, source, on)
    raise errors[0]


def _names_coordinates(line: str) -> bool:
    return bool(landmark_columns(line.split("\t")) or axis_columns(line.split("\t"))[0])


def _keys(ids: Sequence[str], metadata: pd.DataFrame, on: str | None) -> list[list[str]]:
    # tpsDig numbers its specimens, so people list them by their image.
    others = [metadata[name] for name in dict.fromkeys([on, "image", "mesh", "file"]) if name in metadata]
    return [_texts(key) for key in (ids, *others)]


def _joined(
    ids: Sequence[str], metadata: pd.DataFrame, frame: pd.DataFrame, source: Table | None, on: str | None
) -> pd.DataFrame:
    match = _best_match(frame, _keys(ids, metadata, on), on)
    rows = _one_row_each(frame, match, ids)
    if source is not None:
        frame = pd.DataFrame({name: _typed(source, column) for column, name in enumerate(frame)})
        warn_of(source.file.doubts)
    columns = frame.drop(columns=[match.column, ""], errors="ignore").reindex(rows).reset_index(drop=True)
    return _beside(metadata.reset_index(drop=True).reindex(range(len(ids))), columns)


def _as_text(table: Table) -> pd.DataFrame:
    assert table.header is not None
    columns: dict[str, list[str]] = {}
    for column, name in enumerate(map(unguard, table.header.cells)):
        columns[f"{name}.{column + 1}" if name in columns else name] = table.text(column)
    return pd.DataFrame(columns)


def _typed(table: Table, column: int) -> Any:
    """A column as numbers if it holds nothing else, and otherwise as text."""
    cells = [row.cells[column] if column < len(row.cells) else "" for row in table.rows]
    is_code = any(re.match(r"0[0-9]", cell) for cell in cells)
    if is_code or not all(map(is_value, cells)) or not any(map(is_number, cells)):
        # "none" and "-" may be levels of a factor.
        return [None if cell in ("", "NA", "N/A", "#N/A", "NaN") else cell for cell in table.text(column)]
    values = table.numbers([column], infinite=True)[:, 0]
    is_whole = all(re.fullmatch(r"-?[0-9]{1,15}", cell) for cell in cells)
    return values.astype(int) if is_whole else values


def _with_index(table: pd.DataFrame | Mapping[str, Any]) -> pd.DataFrame:
    """The table with its index as a column, unless the index only counts rows."""
    if not isinstance(table, pd.DataFrame | pd.Series | Mapping):
        raise ValueError(
            f"table must be a path, a DataFrame or a dict of columns; got {type(table).__name__}."
        )
    frame = pd.DataFrame(table)
    if frame.columns.has_duplicates:
        raise ValueError(
            f"The table repeats the columns {listing(frame.columns[frame.columns.duplicated()])}."
        )
    if frame.index.names == [None]:
        if frame.index.dtype.kind in "iu":
            return frame.reset_index(drop=True)
        frame = frame.rename_axis("")
    return frame.reset_index(drop=frame.index.name in frame)


def _texts(values: Any) -> list[str]:
    # pandas turns whole numbers into floats when one is missing.
    whole = (int(value) if isinstance(value, float) and value.is_integer() else value for value in values)
    return ["" if pd.isna(value) is True else unguard(same_looking(str(value)).strip()) for value in whole]


def _loose(name: str) -> str:
    """An ID without what a spreadsheet or a file's name changes: case, leading zeros, folder and suffix."""
    name = _FOLDER_OR_SUFFIX.sub("", name.casefold())
    return name.lstrip("0") or "0" if name.isdecimal() else name


def _rows_of(names: list[str], cells: list[str]) -> list[list[int]]:
    exact: dict[str, list[int]] = defaultdict(list)
    loose: dict[str, list[int]] = defaultdict(list)
    own = set(names)
    for row, cell in enumerate(cells):
        if cell:
            (exact[cell] if cell in own else loose[_loose(cell)]).append(row)
    spellings = Counter(map(_loose, own - set(exact)))
    return [
        exact.get(name) or (loose[_loose(name)] if spellings[_loose(name)] == 1 else []) for name in names
    ]


def _best_match(frame: pd.DataFrame, keys: list[list[str]], on: str | None) -> _Match:
    if on is not None and on not in frame:
        raise ValueError(f"The table has no column {on!r}. Its columns are {listing(frame.columns)}.")
    matches = []
    for column in frame if on is None else [on]:
        cells = _texts(frame[column])
        is_named = on is not None or column_key(str(column)) in SPECIMEN
        for names in keys:
            rows = _rows_of(names, cells)
            n_found = sum(map(bool, rows))
            # Any column of counts shares some values with IDs that are numbers.
            by_chance = n_found < len(names) and all(cell.isdecimal() for cell in cells if cell)
            if n_found and (is_named or not by_chance):
                matches.append(_Match(n_found, is_named, column, rows))
    if not matches:
        where = "No column of the table holds" if on is None else f"The column {on!r} holds none of"
        raise ValueError(
            f"{where} the specimens' IDs, which are {listing(keys[0], limit=3)}. Spell them alike, and "
            f"name their column with on=. The columns are {listing(frame.columns, limit=20)}."
        )
    best, *others = sorted(matches, key=lambda match: (match.is_named, match.n_found), reverse=True)
    if (fullest := max(matches, key=lambda match: match.n_found)).n_found > 2 * best.n_found:
        return fullest
    for other in others:
        if other[:2] == best[:2] and other.column != best.column and other.rows != best.rows:
            raise ValueError(
                f"The columns {best.column!r} and {other.column!r} could both hold IDs. Name one with on=."
            )
    return best


def _one_row_each(frame: pd.DataFrame, match: _Match, ids: Sequence[str]) -> list[int]:
    """Each specimen's row, or -1 if it has none."""
    for name, rows in dict(zip(ids, match.rows, strict=True)).items():
        if len(rows) > 1 and len(frame.iloc[rows].drop(columns="", errors="ignore").drop_duplicates()) > 1:
            raise ValueError(
                f"The table has {len(rows)} rows for specimen {name!r}, and they differ. Keep one."
            )
    if absent := [name for name, rows in zip(ids, match.rows, strict=True) if not rows]:
        warn(
            f"The table has no row for {len(absent)} of {len(ids)} specimens, whose values are left empty: "
            f"{listing(absent, limit=10)}. Add their rows, or drop them.",
            DataWarning,
        )
    return [rows[0] if rows else -1 for rows in match.rows]


def _beside(metadata: pd.DataFrame, columns: pd.DataFrame) -> pd.DataFrame:
    for name in columns:
        # A column "scale" would be written to TPS, and then applied to the coordinates.
        if name == "scale" or (name in metadata and _texts(metadata[name]) != _texts(columns[name])):
            warn(
                f"The table's column {name!r} is added as '{name}_table', as landmark files use that name.",
                DataWarning,
            )
            columns = columns.rename(columns={name: f"{name}_table"})
    return pd.concat([metadata.loc[:, ~np.isin(metadata.columns, columns.columns)], columns], axis=1)
