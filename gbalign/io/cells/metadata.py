"""Add the columns of a table about the cells, or about their samples, to ``obs``."""

import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gbalign._messages import listing
from gbalign.io._numbers import is_number, is_value
from gbalign.io._table import Table, column_key, read_headed_table
from gbalign.io._text import same_looking, shown, warn_of
from gbalign.io.cells.tables import SECOND_HEADINGS, MaybeCompressed, TableOptions, headings_of, typed_column

_KEY_HEADING = re.compile(r"(sample|batch|donor|patient|library|cell|obs)?(id|name|barcode|index)?s?")


class Metadata(NamedTuple):
    """A table with a column that names the cells, or the values of one of their columns."""

    table: Table
    headings: list[str]
    options: TableOptions

    @classmethod
    def read(cls, path: Path, options: TableOptions) -> "Metadata":
        """Read the table, however it was saved."""
        table = read_headed_table(MaybeCompressed(path, encoding=options.encoding, decimal=options.decimal))
        assert table.header is not None
        headings = headings_of(table, options)
        if len(set(filter(None, headings))) < sum(map(bool, headings)):
            raise table.file.error(
                table.header.line, "Two columns have one heading. Keep one row of headings."
            )
        # The Single Cell Portal's files give each column's kind under its heading.
        first, *kinds = (cell.lower() for cell in table.rows[0].cells)
        if first == "type" and set(kinds) <= {"group", "numeric", ""} and table.rows[1:]:
            table = replace(table, rows=table.rows[1:])
        return cls(table, headings, options)

    def add_to(self, obs: pd.DataFrame) -> list[str]:
        """Join the table to `obs`, and return the columns that it gave."""
        key, rows = self._match(obs)
        self._check_rows_above(rows.min(), key, obs)
        # Rows about other cells must not turn numbers into text, or add categories.
        used, rows = np.unique(rows, return_inverse=True)
        table = replace(self.table, rows=[self.table.rows[at] for at in used])
        lines = [row.line for row in table.rows]
        added = {heading: at for at, heading in enumerate(self.headings) if at != key and heading}
        for at, heading in enumerate(self.headings):
            if at not in (0, key) and not heading and any(table.text(at)):
                table.file.doubt(lines[0], f"Column {at + 1} has no heading, and is left out.")
        for heading, at in added.items():
            values = typed_column(table.file, heading, table.text(at), lines, self.options)[rows]
            if heading in obs and not _texts(obs[heading]).equals(_texts(values)):
                raise ValueError(
                    f"The cells have a column {shown(heading)} with other values than {table.file.path} "
                    "gives. Rename the table's."
                )
            obs[heading] = values
        warn_of(table.file.doubts)
        return list(added)

    def _check_rows_above(self, first_used: int, key: int, obs: pd.DataFrame) -> None:
        """Refuse a second row of headings, which would pass for a sample that is not among the cells.

        Either row may hold the names, under group names or above descriptions.
        """
        table = self.table
        if first_used == 0 or any(map(is_number, table.rows[0].cells)):
            return
        columns = [table.text(at) for at in range(len(self.headings))]
        if any(column[0] and column[0] in column[1:] for column in columns):
            return
        named = {*self.options.text_columns, *self.options.number_columns, *obs.columns}
        names = {column_key(str(name)) for name in named}
        line, top = table.rows[0].line, [column[0] for column in columns]
        if (
            any(not is_value(column[0]) and _are_numbers(column[first_used:]) for column in columns)
            or any(column_key(cell) in names for cell in filter(None, top))
            or _KEY_HEADING.fullmatch(column_key(top[key]))
        ):
            raise table.file.error(line, SECOND_HEADINGS)
        table.file.doubt(
            line,
            f"{shown(top[key])} names no cell or sample, so its row is left out. If it is a second row of "
            "headings, keep only the row that names the columns.",
        )

    def _match(self, obs: pd.DataFrame) -> tuple[int, Any]:
        """The first column that names every cell or sample, and the row of each cell."""
        misses = []
        for at, keys, names in list(self._barcodes_within_samples(obs)) or self._pairs(obs):
            if (found := names.isin(keys)).all():
                if not keys.is_unique:
                    again = int(keys.duplicated().argmax())
                    line = self.table.rows[again].line
                    raise self.table.file.error(line, f"{shown(keys[again])} has a row already. Remove one.")
                return at, keys.get_indexer(names)
            misses.append((found.sum(), names[~found].unique()[:6]))
        raise ValueError(
            f"{self.table.file.path} has no row for {listing(max(misses, key=lambda miss: miss[0])[1][:5])}. "
            f"Its first column must name every cell or every sample, and begins "
            f"{listing(self.table.text(0)[:3])}."
        )

    def _pairs(self, obs: pd.DataFrame) -> Iterator[tuple[int, pd.Index, pd.Index]]:
        texts = {key: _texts(obs[key]) for key in obs if obs[key].dtype.kind == "O" or key in self.headings}
        for at, heading in enumerate(self.headings):
            keys = pd.Index(self.table.text(at), dtype=object)
            # Numbers in a later column would match numbered samples by chance.
            if at == 0 or (keys.is_unique and (heading in texts or not keys.str.isdecimal().all())):
                for names in [texts[heading]] if heading in texts else [_texts(obs.index), *texts.values()]:
                    yield at, keys, names

    def _barcodes_within_samples(self, obs: pd.DataFrame) -> Iterator[tuple[int, pd.Index, pd.Index]]:
        """As `_pairs`, for a cell's sample and its barcode in two columns. Barcodes recur between samples."""
        columns = [pd.Index(self.table.text(at), dtype=object) for at in range(len(self.headings))]
        cell_names = _texts(obs.index)
        if cell_names.is_unique and any(own.is_unique and cell_names.isin(own).all() for own in columns):
            return
        for samples in (_texts(obs[key]) for key in obs if obs[key].dtype.kind == "O"):
            for own in (column for column in columns if samples.unique().isin(column).all()):
                # Where barcodes recur, joining the inputs has put the sample before each.
                cells = zip(samples + "_", cell_names, strict=True)
                names = pd.Index([start + name.removeprefix(start) for start, name in cells], dtype=object)
                for at, barcodes in enumerate(columns):
                    if not own.is_unique and names.isin(keys := own + "_" + barcodes).any():
                        yield at, keys, names


def _are_numbers(cells: list[str]) -> bool:
    return all(map(is_value, cells)) and any(map(is_number, cells))


def _texts(values: Any) -> pd.Index:
    codes, names = pd.factorize(values, use_na_sentinel=False)
    return pd.Index([same_looking(str(name)) for name in names], dtype=object)[codes]
