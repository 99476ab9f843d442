"""An AnnData's expression, and how it was prepared: as counts, as their logarithms, or scaled."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gbalign._messages import listing, warn
from gbalign.cells.inputs.checks import is_lazy, rows_by_code
from gbalign.exceptions import DataWarning

_SAMPLE = 500
_MAX_LOG = 30  # no logarithm of a count is larger
_ROUNDING = 1e-3
_FEWEST_JUDGED, _MOST_JUDGED = 5, 50  # cells of a batch, to tell how it was prepared


class Form(NamedTuple):
    """What expression looks like."""

    stage: str  # "counts", "normalised" counts, their "log", or "scaled" about zero
    # (2, n_genes) an offset and a factor that turn the values into natural logarithms; None if none do
    units: np.ndarray | None
    sample: Any  # some rows
    logged: bool = True  # False where counts were scaled without a logarithm: `units` then give counts

    def linear(self, block: Any) -> Any:
        """A block's counts, or what its logarithms were taken of."""
        if self.units is None:
            return block
        if not self.logged:
            return (dense(block) * self.units[1] + self.units[0]).clip(0)
        if self.stage == "log":
            block = self.natural(block)
            return block.expm1() if sparse.issparse(block) else np.expm1(block)
        return np.expm1((dense(block) * self.units[1] + self.units[0]).clip(0, _MAX_LOG))

    def natural(self, block: Any) -> Any:
        """A block, with any logarithms in it made natural."""
        if self.stage != "log" or self.units is None or np.all(self.units[1] == 1):
            return block
        return sparse.csr_array(block * self.units[1]) if sparse.issparse(block) else block * self.units[1]


class Expression(NamedTuple):
    """An AnnData's expression, without the rest of it."""

    values: Any  # dense, sparse, backed or lazy
    genes: pd.Index
    moments: np.ndarray | None  # (2, n_genes) the mean and deviation that scanpy records when it scales
    log_unit: float  # the natural logarithm of the base that it records. The moments include it

    @classmethod
    def of(cls, adata: Any, layer: str | None, genes: pd.Index) -> "Expression":
        values = matrix(adata, layer)
        record = adata.uns.get("log1p")
        log_unit = float(np.log(record["base"])) if isinstance(record, dict) and record.get("base") else 1.0
        moments = None
        if all(name in adata.var.columns and adata.var[name].dtype.kind == "f" for name in ("mean", "std")):
            moments = np.array([np.asarray(adata.var[name]) for name in ("mean", "std")], dtype=np.float64)
            moments[1, moments[1] == 0] = 1
            moments = moments * log_unit if np.isfinite(moments).all() else None
        expression = cls(values, genes, moments, log_unit)
        if layer is not None and moments is not None:
            # The record may be of X. It fits scaled values only if undoing it leaves none below zero.
            sample = dense(expression.rows(spaced_rows(values.shape[0])))
            if np.mean(sample * moments[1] + moments[0] < -_ROUNDING) > 0.01:
                return expression._replace(moments=None)
        return expression

    def rows(self, rows: slice | np.ndarray) -> Any:
        """Some rows, in memory: dense or CSR."""
        block = self.values[rows]
        return in_memory(block.compute() if is_lazy(block) else block)

    def form(self) -> Form:
        """Judge from a sample of the cells."""
        sample = self.rows(spaced_rows(self.values.shape[0]))
        values, zeros = sample.data if sparse.issparse(sample) else sample, np.zeros(len(self.genes))
        if values.min(initial=0) < 0:
            return Form("scaled", self.moments, sample, not self._were_counts(sample))
        if np.all(values == np.round(values)):
            return Form("counts", None, sample)
        if _are_normalised(sample):
            return Form("normalised", None, sample)
        if self.moments is not None and self.moments[0].min() >= 0:
            # The values may be scaled without centring, or be logarithms again under an old record.
            mean, std = self.moments
            expected = np.array([mean.sum() / self.log_unit, np.sum(mean / std)])
            as_logs, as_scaled = np.abs(expected - values.sum(dtype=np.float64) / sample.shape[0])
            if as_scaled < min(as_logs, expected[1] / 2):
                return Form("log", np.array([zeros, std]), sample)
        if values.max() > _MAX_LOG:
            return Form("counts", None, sample)
        return Form("log", np.array([zeros, zeros + self.log_unit]), sample)

    def _were_counts(self, scaled: Any) -> bool:
        """Whether scaled values had no logarithm taken first. Clipping lowers some cells' totals."""
        if self.moments is None or self.moments[0].min() < 0:
            return False
        values = dense(scaled) * self.moments[1] + self.moments[0]
        low, high = np.quantile(totals(values), [0.6, 0.9])
        return bool(values.max() > _MAX_LOG or (len(values) > 1 and high - low < _ROUNDING * high))


def matrix(adata: Any, layer: str | None) -> Any:
    """``adata.X``, or a layer, as it is stored."""
    layers = [name for name in adata.layers if name is not None]
    if layer is not None:
        if not isinstance(layer, str) or layer not in layers:
            raise ValueError(
                f"layer={layer!r} is not in adata.layers. Use one of those there are: {listing(layers)}."
            )
        return adata.layers[layer]
    if adata.X is None or adata.n_vars == 0:
        remedy = f"Set layer to one of its layers ({listing(layers)}), or set" if layers else "Set"
        raise ValueError(
            f"The AnnData has no expression in X to embed. {remedy} use_rep to a key of its obsm: "
            f"{listing(adata.obsm)}."
        )
    return adata.X


def spaced_rows(n_cells: int, limit: int = _SAMPLE) -> np.ndarray:
    """Up to `limit` rows, evenly spaced."""
    return np.arange(n_cells) if n_cells <= limit else np.linspace(0, n_cells - 1, limit).astype(int)


def check_prepared_alike(block: Any, codes: np.ndarray) -> None:
    """Warn if the batches of these cells are at different stages, since one `Form` is used for them all."""
    batches = [rows for rows in rows_by_code(codes) if len(rows) >= _FEWEST_JUDGED]
    stages = {_evident_stage(block[rows[spaced_rows(len(rows), _MOST_JUDGED)]]) for rows in batches}
    if len(stages := stages - {""}) > 1:
        warn(
            f"Some batches hold {' and others '.join(sorted(stages))}, as when samples are joined at "
            "different steps of an analysis. They are all read in one way, so some will be misplaced. Join "
            "their counts, or set layer to one that holds the counts of all.",
            DataWarning,
        )


def _evident_stage(block: Any) -> str:
    """Empty where the values leave doubt, as fractional counts do."""
    values = block.data if sparse.issparse(block) else block
    if not values.any():
        return ""
    if values.min() < 0:
        return "scaled values" if np.mean(values < 0) > 0.25 else ""
    if np.all(values == np.round(values)):
        return "counts"
    return "" if values.max() > _MAX_LOG or _are_normalised(block) else "log values"


def _are_normalised(block: Any) -> bool:
    """Whether values are counts over each cell's size factor, and so not logarithms.

    Then all cells have one total. If genes were dropped since, a cell's values are still whole
    multiples of its smallest.
    """
    block = sparse.csr_array(block, dtype=np.float64, copy=True)
    block.eliminate_zeros()
    sums, lengths = totals(block), np.diff(block.indptr)
    if np.count_nonzero(sums) > 1 and np.ptp(sums[sums > 0]) < _ROUNDING * sums.max():
        return True
    smallest = np.minimum.reduceat(block.data, block.indptr[:-1][lengths > 0])
    multiples = (block.data / np.repeat(smallest, lengths[lengths > 0]))[block.data != np.round(block.data)]
    multiples = multiples[(multiples > 1) & (multiples < 100)]
    return bool(len(multiples)) and np.mean(np.abs(multiples - np.round(multiples)) < _ROUNDING) > 0.5


def in_memory(block: Any) -> Any:
    """A block of finite values, dense or CSR."""
    block = sparse.csr_array(block) if sparse.issparse(block) else np.asarray(block)
    if not np.isfinite(block.data if sparse.issparse(block) else block).all():
        raise ValueError("adata.X contains NaN or infinity. Remove those cells or genes, or set use_rep.")
    return block


def dense(block: Any) -> np.ndarray:
    """A block as an array of doubles."""
    return np.asarray(block.toarray() if sparse.issparse(block) else block, dtype=np.float64)


def totals(block: Any, columns: np.ndarray | None = None) -> np.ndarray:
    """Each cell's sum over some genes, or over all."""
    return np.asarray((block if columns is None else block[:, columns]).sum(axis=1, dtype=np.float64))


def size_factors(block: Any, total: float, columns: np.ndarray | None = None) -> np.ndarray:
    """What each cell's counts are divided by to have that total, as a column."""
    sums = totals(block, columns)[:, None]
    return np.where(sums > 0, sums / total, 1)
