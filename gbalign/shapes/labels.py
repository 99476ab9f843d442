"""Match a user's labels and tables to the fitted specimens."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning

_ID_HEADING = re.compile(r"(?i:specimen|(?<![a-z])id(?![a-z]))|(?<=[a-z])I[Dd]$")


def group_labels(groups: Any, ids: pd.Index) -> tuple[np.ndarray, list[Any]]:
    """The position of each specimen's label among the distinct ones, or -1 if it has none, and those.

    The columns of a DataFrame are combined, into labels such as "male:marsh".
    """
    if isinstance(groups, pd.DataFrame) and groups.shape[1]:
        groups = _combined(_in_order_of(ids, groups))
    elif isinstance(groups, pd.Series):
        groups = _in_order_of(ids, groups)
    if np.ndim(groups) != 1 or len(groups) != len(ids):
        raise ValueError(
            f"groups must hold one label for each of the {len(ids)} fitted specimens; "
            f"got shape {np.shape(groups)}."
        )
    labels = pd.Categorical(groups).remove_unused_categories()
    return labels.codes.astype(np.int64), labels.categories.tolist()


def specimen_table(data: Any, ids: pd.Index) -> pd.DataFrame:
    """`data` with a row for each specimen, numbered from 0. One that it lacks has missing values."""
    if data is None:
        return pd.DataFrame(index=pd.RangeIndex(len(ids)))
    if hasattr(data, "metadata") and hasattr(data, "ids"):
        data = data.metadata.reindex(range(len(data.ids))).set_axis(pd.Index(data.ids))
    if not isinstance(data, pd.DataFrame | pd.Series | Mapping):
        raise ValueError(
            "data must be a DataFrame, a dict of columns or Specimens, with a row for each specimen; "
            f"got {type(data).__name__}."
        )
    table = pd.DataFrame(data if isinstance(data, pd.DataFrame | pd.Series) else dict(data))
    if table.index.dtype.kind in "iu" and not _is_unnamed(ids):
        table = _indexed_by_id(table, _as_text(ids))
    table = _in_order_of(ids, table)
    if len(table) != len(ids):
        raise ValueError(
            f"data has {len(table)} rows for {len(ids)} fitted specimens. Give one row for each, in their "
            f"order, or index the rows by the specimens' IDs: {listing(ids, limit=3)}."
        )
    return table.reset_index(drop=True)


def _indexed_by_id(table: pd.DataFrame, wanted: pd.Index) -> pd.DataFrame:
    """A spreadsheet that was read with no index_col has its IDs in a column."""
    doubtful = []
    for name, column in table.items():
        if not column.is_unique or (found := wanted.isin(known := _as_text(column))).mean() <= 0.5:
            continue
        if column.dtype.kind not in "iuf" or _ID_HEADING.search(str(name)):
            return table.set_axis(known)
        # Ranks and counts may hold the same numbers as the IDs.
        doubtful += [name] * bool(found.all() and not wanted.equals(known))
    if doubtful and not wanted.isin(_as_text(table.index)).all():
        warn(
            f"The column {doubtful[0]!r} may hold the specimens' IDs, in another order. It is not the index, "
            "so the rows were matched by position. If it does, pass data.set_index of that column.",
            DataWarning,
        )
    return table


def _in_order_of(ids: pd.Index, rows: Any) -> Any:
    """A Series or DataFrame matched to the specimens by name, if both have names and they share them."""
    if _is_unnamed(ids) or _is_unnamed(rows.index):
        return rows
    # A landmark file's IDs are text, and a spreadsheet's may have been read as numbers.
    wanted, known = _as_text(ids), _as_text(rows.index)
    found = wanted.isin(known)
    # Row numbers that are left over from filtering a table match some numeric IDs by chance.
    by_chance = rows.index.dtype.kind in "iu" and len(rows) == len(ids)
    if wanted.equals(known) or (by_chance and not (found.all() and known.is_unique)):
        return rows
    if not found.any():
        if len(rows) == len(ids):
            warn(
                f"The rows are named {listing(known, limit=2)}, and the specimens "
                f"{listing(wanted, limit=2)}. No name is in both, so they were matched by position.",
                DataWarning,
            )
        return rows
    if len(repeated := known[known.duplicated() & known.isin(wanted)].unique()):
        raise ValueError(f"Several rows have the IDs {listing(repeated, limit=10)}. Keep one for each.")
    if not found.all():
        warn(f"No row has the ID of specimens {listing(ids[~found], limit=20)}.", DataWarning)
    return rows.set_axis(known)[~known.duplicated()].reindex(wanted)


def _combined(table: pd.DataFrame) -> pd.Series:
    if table.shape[1] == 1:
        return table.iloc[:, 0]
    names = [":".join(map(str, row)) for row in table.itertuples(index=False)]
    return pd.Series(names).where(table.notna().all(axis=1).to_numpy())


def _is_unnamed(index: pd.Index) -> bool:
    return index.equals(pd.RangeIndex(len(index)))


def _as_text(names: Any) -> pd.Index:
    return pd.Index([str(name) for name in names], dtype=object)
