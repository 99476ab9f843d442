"""Add the columns of a table about the cells, or about their samples, to ``obs``."""

from pathlib import Path

import numpy as np
import pandas as pd

from gbalign._messages import listing
from gbalign.io._table import Table, read_headed_table
from gbalign.io._text import same_looking, shown, warn_of
from gbalign.io.cells.tables import MaybeCompressed, TableOptions, headings_of, typed_column


def metadata_columns(path: Path, options: TableOptions) -> list[str]:
    """The table's headings."""
    return _read(path, options)[1]


def add_metadata(obs: pd.DataFrame, path: Path, options: TableOptions) -> list[str]:
    """Join a table whose first column names the cells, or a column's values. Return its other headings."""
    table, headings = _read(path, options)
    file, keys = table.file, pd.Index(table.text(0), dtype=object)
    if not keys.is_unique:
        again = int(keys.duplicated().argmax())
        raise file.error(table.rows[again].line, f"{shown(keys[again])} has a row already. Remove one.")
    columns = [key for key in obs if obs[key].dtype.kind not in "fb"]
    candidates = [obs[headings[0]]] if headings[0] in obs else [obs.index, *(obs[key] for key in columns)]
    names = max((_texts(values) for values in candidates), key=lambda texts: texts.isin(keys).sum())
    rows = keys.get_indexer(names)
    if (rows < 0).any():
        raise ValueError(
            f"{path} has no row for {listing(names[rows < 0].unique(), 5)}. Its first column must name every "
            f"cell or every sample, and begins {listing(keys[:3])}."
        )
    added = {heading: at for at, heading in enumerate(headings) if at and heading}
    for heading, at in added.items():
        values = typed_column(file, heading, table.text(at), options)[rows]
        if heading in obs and not _texts(obs[heading]).equals(_texts(values)):
            raise file.error(
                table.rows[0].line,
                f"The cells have a column {shown(heading)} with other values. Rename this one.",
            )
        obs[heading] = values
    warn_of(file.doubts)
    return list(added)


def _read(path: Path, options: TableOptions) -> tuple[Table, list[str]]:
    table = read_headed_table(MaybeCompressed(path, encoding=options.encoding, decimal=options.decimal))
    assert table.header is not None
    return table, headings_of(table.header, options)


def _texts(values: pd.Index | pd.Series | pd.Categorical | np.ndarray) -> pd.Index:
    codes, names = pd.factorize(values, use_na_sentinel=False)
    return pd.Index([same_looking(str(name)) for name in names], dtype=object)[codes]
