"""An AnnData's expression, and how it was prepared: as counts, as their logarithms, or scaled."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gbalign._messages import listing
from gbalign.cells.inputs.checks import is_lazy

_SAMPLE = 500
_MAX_LOG = 30  # no logarithm of a count is larger


class Form(NamedTuple):
    """What expression looks like."""

    stage: str  # "counts", their "log", or "scaled" about zero
    # (2, n_genes) an offset and a factor that turn the values into natural logarithms; None if none do
    units: np.ndarray | None
    sample: Any  # some rows

    def linear(self, block: Any) -> Any:
        """A block's counts, or what its logarithms were taken of."""
        if self.units is None:
            return block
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
    def of(cls, adata: Any) -> "Expression":
        if adata.X is None or adata.n_vars == 0:
            layers = [name for name in adata.layers if name is not None]
            remedy = f"Set adata.X to one of its layers ({listing(layers)}), or set" if layers else "Set"
            raise ValueError(
                f"The AnnData has no expression in X to embed. {remedy} use_rep to a key of its obsm: "
                f"{listing(adata.obsm)}."
            )
        record = adata.uns.get("log1p")
        log_unit = float(np.log(record["base"])) if isinstance(record, dict) and record.get("base") else 1.0
        moments = None
        if all(name in adata.var.columns and adata.var[name].dtype.kind == "f" for name in ("mean", "std")):
            moments = np.array([np.asarray(adata.var[name]) for name in ("mean", "std")], dtype=np.float64)
            moments[1, moments[1] == 0] = 1
            moments = moments * log_unit if np.isfinite(moments).all() else None
        return cls(adata.X, gene_names(adata), moments, log_unit)

    def rows(self, rows: slice | np.ndarray) -> Any:
        """Some rows, in memory: dense or CSR."""
        block = self.values[rows]
        return in_memory(block.compute() if is_lazy(block) else block)

    def form(self) -> Form:
        """Judge from a sample of the cells."""
        sample = self.rows(np.unique(np.linspace(0, self.values.shape[0] - 1, _SAMPLE).astype(int)))
        values, zeros = sample.data if sparse.issparse(sample) else sample, np.zeros(len(self.genes))
        if values.min(initial=0) < 0:
            return Form("scaled", self.moments, sample)
        if np.all(values == np.round(values)):
            return Form("counts", None, sample)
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


def gene_names(adata: Any) -> pd.Index:
    """The names of the genes, as text."""
    return pd.Index(np.asarray(adata.var_names).astype(str))


def find_genes(wanted: Any, genes: pd.Index) -> np.ndarray:
    """The position of each wanted name in `genes`, or -1. Repeated names match in their order."""
    among, names = (
        pd.MultiIndex.from_arrays([index, index.to_series().groupby(level=0).cumcount()])
        for index in (genes, pd.Index(wanted))
    )
    return among.get_indexer(names)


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
