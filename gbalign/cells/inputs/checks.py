"""Check and convert what users pass to the cell estimator: embeddings, batches and labels."""

import sys
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from gbalign._annotated import obs_column
from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning

MAX_DIMS = 1024
MAX_BATCHES = 2000
_CHECK_BLOCK = 65_536
_BLANKS = ("", "nan", "<NA>")  # what a missing value becomes when its column is turned into text


class Factor(NamedTuple):
    """A name for each cell."""

    codes: np.ndarray  # (n_cells,) positions in `names`, -1 where missing
    names: list[Any]  # text, numbers, or tuples of them


class Cells(NamedTuple):
    """Checked input."""

    embedding: Any  # (n_cells, n_dims) float32 or float64: a NumPy array, or a Dask array of whole rows
    batches: Factor
    labels: Factor | None
    row_names: pd.Index | None


def is_lazy(data: Any) -> bool:
    """Whether `data` is a Dask array."""
    module = sys.modules.get("dask.array")
    return module is not None and isinstance(data, module.Array)


def as_embedding(data: Any, source: str) -> Any:
    """`data` as an array of floats, without a copy where it is one."""
    if len(data.shape) != 2 or 0 in data.shape:
        raise ValueError(
            f"{source} must have a row for each cell and at least one column; its shape is {data.shape}."
        )
    if data.shape[1] > MAX_DIMS:
        raise ValueError(
            f"{source} has {data.shape[1]:,} columns, and the limit is {MAX_DIMS:,}. Reduce it by PCA first, "
            "or pass an AnnData with use_rep=None to have that done."
        )
    if is_lazy(data):
        if np.isnan(data.shape).any():
            raise ValueError(f"{source} has chunks of unknown size. Call compute_chunk_sizes() on it first.")
        if data.dtype.kind not in "biuf":
            raise ValueError(f"{source} must hold real numbers only; it holds {data.dtype}.")
        # A filter can leave chunks without rows.
        data = data.rechunk({0: tuple(size for size in data.chunks[0] if size), 1: -1})
        if issparse(data._meta):
            data = data.map_blocks(lambda block: block.toarray(), meta=np.empty((0, 0), data.dtype))
        return data if data.dtype == np.float32 else data.astype(np.float64)
    data = data if isinstance(data, np.ndarray | pd.DataFrame) or issparse(data) else data[:]
    values = np.asarray(data.toarray() if issparse(data) else data)
    if values.dtype not in (np.float32, np.float64):
        try:
            values = values.astype(np.float64, casting="unsafe" if values.dtype.kind == "O" else "same_kind")
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{source} must hold real numbers only ({error}). Drop its other columns."
            ) from error
    check_finite(values, source)
    return values


def check_finite(values: np.ndarray, source: str, first_row: int | None = 0) -> None:
    """Refuse NaN and infinity, naming the row unless `first_row` is None."""
    for start in range(0, len(values), _CHECK_BLOCK):
        finite = np.isfinite(values[start : start + _CHECK_BLOCK])
        if not finite.all():
            where = (
                ""
                if first_row is None
                else f", first in row {first_row + start + finite.all(axis=1).argmin()}"
            )
            raise ValueError(
                f"{source} contains NaN or infinity{where}. Remove those cells, or recompute it."
            )


def batch_columns(adata: Any, batch_key: Any) -> pd.DataFrame:
    """The columns of ``adata.obs`` that `batch_key` names."""
    keys = list(batch_key) if isinstance(batch_key, list | tuple | np.ndarray | pd.Index) else [batch_key]
    if not keys:
        raise ValueError(f"batch_key is empty. Name a column of adata.obs: {listing(adata.obs.columns)}.")
    return pd.concat([obs_column(adata, key, "batch_key").reset_index(drop=True) for key in keys], axis=1)


def check_order(values: Any, rows: pd.Index | None, argument: str) -> None:
    """Refuse a Series or DataFrame that names the same cells as `rows`, in another order."""
    if rows is None or not isinstance(values, pd.Series | pd.DataFrame) or len(values) != len(rows):
        return
    # Row numbers are often left over from a shuffle, and say nothing of the cells.
    named = not pd.api.types.is_numeric_dtype(rows) and not isinstance(values.index, pd.RangeIndex)
    if named and not values.index.equals(rows) and values.index.isin(rows).all():
        raise ValueError(
            f"{argument} names the cells in another order than X does, and values are taken by position. "
            f"Put it in the cells' order, with {argument}.loc[their names]."
        )


def as_batches(batch: Any, n_cells: int, n_fitted: int = 0) -> Factor:
    """One batch for each cell. With several columns, each combination is a batch.

    A few cells may come from each of the `n_fitted` batches that a model already has.
    """
    table = _table(batch, n_cells, "batch")
    columns = [_factor(table.iloc[:, j]) for j in range(table.shape[1])]
    for name, column in zip(table.columns, columns, strict=True):
        source = f"column {name!r}" if isinstance(name, str) else "batch"
        if (missing := column.codes < 0).any():
            raise ValueError(
                f"The batch label is missing for {missing.sum():,} of {n_cells:,} cells in {source}, first "
                f"in row {missing.argmax()}. Give those cells a batch, or remove them."
            )
        if blanks := [code for code, value in enumerate(column.names) if _is_blank(value)]:
            warn(
                f"The batch label is blank ({listing(column.names[code] for code in blanks)}) for "
                f"{np.isin(column.codes, blanks).sum():,} of {n_cells:,} cells in {source}. They are taken "
                "to be a batch of their own. Give those cells a batch, or remove them.",
                DataWarning,
            )
    batches = columns[0]
    if len(columns) > 1:
        codes, combinations = pd.MultiIndex.from_arrays([column.codes for column in columns]).factorize(
            sort=True
        )
        names = [tuple(c.names[code] for c, code in zip(columns, row, strict=True)) for row in combinations]
        batches = Factor(codes, names)
    if len(batches.names) - n_fitted > min(MAX_BATCHES, max(50, n_cells // 2)):
        raise ValueError(
            f"There are {len(batches.names):,} batches for {n_cells:,} cells; the limit is {MAX_BATCHES:,}, "
            "with two cells each on average. Use a column that names samples or runs, not a measurement or "
            "a cell ID."
        )
    return batches


def as_labels(labels: Any, n_cells: int) -> Factor:
    """One label for each cell. NaN, None, empty text and scikit-learn's -1 mean that it has none."""
    table = _table(labels, n_cells, "y")
    if table.shape[1] != 1:
        raise ValueError(f"y must hold one label for each cell; it has {table.shape[1]} columns.")
    factor = _factor(table.iloc[:, 0])
    names = [name for name in factor.names if name != -1 and not _is_blank(name)]
    if len(names) > MAX_BATCHES:
        raise ValueError(
            f"There are {len(names):,} labels; the limit is {MAX_BATCHES:,}. Use a column of cell types."
        )
    return Factor(recode(factor, names), names)


def locate(name: Any, names: list[Any]) -> int:
    """The position of `name`, or -1. Files and command lines turn numbers into text, so 1 finds "1"."""
    name = plain_name(name)
    if name in names:
        return names.index(name)
    return next((index for index, other in enumerate(names) if _text(other) == _text(name)), -1)


def recode(factor: Factor, names: list[Any]) -> np.ndarray:
    """The factor's codes as positions in other `names`, and -1 for those not there."""
    return np.array([*(locate(name, names) for name in factor.names), -1])[factor.codes]


def rows_by_code(codes: np.ndarray) -> list[np.ndarray]:
    """The row numbers of each code that occurs, in the codes' order."""
    # Short integers are sorted by radix, in linear time.
    order = np.argsort(codes.astype(np.int16) if codes.max(initial=0) < 2**15 else codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)


def flat_name(name: Any) -> Any:
    """A combination of names as one text, which files can hold. Any other name as it is."""
    return " | ".join(map(str, name)) if isinstance(name, tuple) else name


def name_index(names: list[Any], title: str) -> pd.Index:
    """Names as a flat index."""
    return pd.Index(names, name=title, tupleize_cols=False)


def _is_blank(name: Any) -> bool:
    return isinstance(name, str) and name.strip() in _BLANKS


def _text(name: Any) -> Any:
    return tuple(map(str, name)) if isinstance(name, tuple) else str(name)


def _table(values: Any, n_cells: int, argument: str) -> pd.DataFrame:
    if isinstance(values, str | bytes | dict | set) or not hasattr(values, "__len__"):
        raise ValueError(
            f"{argument} must hold one value for each cell; got {values!r:.60}. To name a column of an "
            "AnnData, set batch_key or label_key."
        )
    table = pd.DataFrame(
        values if isinstance(values, pd.DataFrame | pd.Series | pd.Categorical | list) else np.asarray(values)
    )
    if len(table) != n_cells:
        raise ValueError(
            f"{argument} has {len(table):,} values for {n_cells:,} cells. Give one for each cell."
        )
    return table


def _factor(column: pd.Series) -> Factor:
    codes, uniques = pd.factorize(column, sort=True)
    return Factor(codes.astype(np.int32), [plain_name(name) for name in uniques.tolist()])


def plain_name(name: Any) -> Any:
    """A name in a form that a saved model can hold."""
    if isinstance(name, tuple | list):
        return tuple(map(plain_name, name))
    name = name.item() if isinstance(name, np.number | np.bool_ | np.str_) else name
    return name if isinstance(name, str | int | float) else str(name)
