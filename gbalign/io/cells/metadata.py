"""Add the columns of a table about the cells, or about their samples, to ``obs``."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from gbalign._messages import listing
from gbalign.io._table import Table, read_headed_table
from gbalign.io._text import same_looking, shown, warn_of
from gbalign.io.cells.tables import MaybeCompressed, TableOptions, headings_of, typed_column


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
        return cls(table, headings, options)

    def add_to(self, obs: pd.DataFrame) -> list[str]:
        """Join the table to `obs`, and return the columns that it gave."""
        table, (key, rows) = self.table, self._match(obs)
        lines = [row.line for row in table.rows]
        added = {heading: at for at, heading in enumerate(self.headings) if at != key and heading}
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

    def _match(self, obs: pd.DataFrame) -> tuple[int, Any]:
        """The first column that names every cell or sample, and the row of each cell."""
        misses = []
        for at, keys, names in self._pairs(obs):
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


def _texts(values: Any) -> pd.Index:
    codes, names = pd.factorize(values, use_na_sentinel=False)
    return pd.Index([same_looking(str(name)) for name in names], dtype=object)[codes]
