"""The link between expression and its principal components: to embed cells, and to correct their genes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gbalign.estimators.annotated import listing
from gbalign.estimators.cells_input import check_finite, is_lazy, warn_of_data

_BLOCK = 2**24  # values made dense at once
_MAX_LOG = 30  # no logarithm of a count is larger


class Projection(NamedTuple):
    """counts → logarithms → standardised values → scores. Expression enters at the stage where it is."""

    genes: np.ndarray  # (n_genes,) names
    target_sum: float  # counts are scaled to this total
    mean: np.ndarray  # (n_genes,) of the logarithms
    std: np.ndarray  # (n_genes,)
    bounds: np.ndarray  # (2,) standardised values are clipped to these
    loadings: np.ndarray  # (n_genes, n_dims)
    intercept: np.ndarray  # (n_dims,)
    stages: list[str]  # those that expression may be at: "counts", "log", "scaled", or "raw" for other data


class Expression(NamedTuple):
    """An AnnData's expression, without the rest of it."""

    values: Any  # dense, sparse, backed or lazy
    genes: pd.Index
    moments: np.ndarray | None  # (2, n_genes) the mean and deviation that scanpy records when it scales

    @classmethod
    def of(cls, adata: Any) -> "Expression":
        if adata.X is None or adata.n_vars == 0:
            raise ValueError(
                "The AnnData has no expression in X to embed. Set use_rep to a key of its obsm: "
                f"{listing(adata.obsm)}."
            )
        moments = None
        if all(name in adata.var.columns and adata.var[name].dtype.kind == "f" for name in ("mean", "std")):
            moments = np.array([np.asarray(adata.var[name]) for name in ("mean", "std")], dtype=np.float64)
            moments[1, moments[1] == 0] = 1
            moments = moments if np.isfinite(moments).all() else None
        return cls(adata.X, pd.Index(np.asarray(adata.var_names).astype(str)), moments)

    def rows(self, rows: slice | np.ndarray) -> Any:
        """Some rows, in memory: dense or CSR."""
        block = self.values[rows]
        return _in_memory(block.compute() if is_lazy(block) else block)

    def stage(self) -> str:
        """Whether the values look like "counts", like their "log", or are "scaled" about zero."""
        n_cells = self.values.shape[0]
        sample = self.rows(np.unique(np.linspace(0, n_cells - 1, 500).astype(int)))
        values = sample.data if sparse.issparse(sample) else sample
        if values.min(initial=0) < 0:
            return "scaled"
        return "counts" if values.max(initial=0) > _MAX_LOG or np.all(values == np.round(values)) else "log"


def _in_memory(block: Any) -> Any:
    block = sparse.csr_array(block) if sparse.issparse(block) else np.asarray(block)
    if not np.isfinite(block.data if sparse.issparse(block) else block).all():
        raise ValueError("adata.X contains NaN or infinity. Remove those cells or genes, or set use_rep.")
    return block


def size_factors(block: Any, target_sum: float) -> np.ndarray:
    """What each cell's counts are divided by, as a column."""
    totals = np.asarray(block.sum(axis=1, dtype=np.float64)).reshape(-1, 1)
    return np.where(totals > 0, totals / target_sum, 1)


def logarithms(block: Any, columns: np.ndarray, stage: str, target_sum: float) -> np.ndarray:
    """Some genes of a block, dense, and normalised if they are counts."""
    values = block[:, columns]
    values = np.asarray(values.toarray() if sparse.issparse(values) else values, dtype=np.float64)
    return np.log1p(values / size_factors(block, target_sum)) if stage == "counts" else values


class _Reading(NamedTuple):
    """How one AnnData's expression enters a projection."""

    projection: Projection
    stage: str
    columns: np.ndarray  # of the AnnData
    found: np.ndarray  # (n_genes,) which of the projection's genes those are
    moments: np.ndarray  # (2, n_found) those that turn scaled values back into logarithms

    @classmethod
    def of(cls, projection: Projection, expression: Expression) -> "_Reading":
        stage = "raw" if "raw" in projection.stages else expression.stage()
        undone = stage == "scaled" and expression.moments is not None
        if stage not in projection.stages and not undone:
            raise ValueError(
                f"adata.X looks like {stage} values, which cannot be brought to the reference's scale. "
                f"Pass {' or '.join(projection.stages)} values."
            )
        genes = _numbered(expression.genes)
        columns = genes.get_indexer(_numbered(pd.Index(projection.genes)))
        found = columns >= 0
        weight = np.sum(projection.loadings**2, axis=1)
        lacking = weight[~found].sum() / (weight.sum() or 1)
        problem = (
            f"{np.sum(~found):,} of the reference's {len(found):,} genes are not in adata.var_names "
            f"({listing(projection.genes[~found], 3)}), and they carry {lacking:.0%} of the loadings."
        )
        if lacking > 0.5:
            raise ValueError(
                f"{problem} Name the genes as the reference does; these begin "
                f"{listing(expression.genes[:3])}."
            )
        if lacking > 0.1:
            warn_of_data(f"{problem} They are taken to be at the reference's mean.")
        # Without a record of their own, scaled values are taken to be on the reference's scale.
        moments = np.array([projection.mean, projection.std])[:, found]
        if undone and expression.moments is not None:
            moments = expression.moments[:, columns[found]]
        return cls(projection, stage, columns[found], found, moments)

    def scores(self, block: Any) -> np.ndarray:
        projection, found = self.projection, self.found
        values = logarithms(_in_memory(block), self.columns, self.stage, projection.target_sum)
        if self.stage == "scaled":
            values = values * self.moments[1] + self.moments[0]
        values = ((values - projection.mean[found]) / projection.std[found]).clip(*projection.bounds)
        return values @ projection.loadings[found] + projection.intercept

    def directions(self) -> np.ndarray:
        """(n_dims, n_found): the least change in the genes that moves each score by one."""
        directions = np.linalg.pinv(self.projection.loadings, rtol=1e-8) * self.projection.std
        return directions[:, self.found] / (self.moments[1] if self.stage == "scaled" else 1)

    def corrected(self, block: Any, moves: np.ndarray, directions: np.ndarray) -> Any:
        projection = self.projection
        values = logarithms(block, self.columns, self.stage, projection.target_sum) + moves @ directions
        if self.stage in ("counts", "log"):
            values = np.maximum(values, 0)
        if self.stage == "counts":
            values = np.expm1(values) * size_factors(block, projection.target_sum)
        result = np.array(
            block.toarray() if sparse.issparse(block) else block, np.result_type(block.dtype, np.float32)
        )
        moved = moves.any(axis=1)
        result[np.ix_(moved, self.columns)] = values[moved]
        return sparse.csr_matrix(result) if sparse.issparse(block) else result


def _numbered(genes: pd.Index) -> pd.MultiIndex:
    """Repeated names match in their order."""
    return pd.MultiIndex.from_arrays([genes, genes.to_series().groupby(level=0).cumcount()])


def _blocks(expression: Expression) -> list[slice]:
    n_cells, n_genes = expression.values.shape
    step = max(_BLOCK // n_genes, 1)
    return [slice(start, min(start + step, n_cells)) for start in range(0, n_cells, step)]


def project(projection: Projection, expression: Expression) -> Any:
    """The cells' scores. They are lazy if the expression is."""
    reading, values = _Reading.of(projection, expression), expression.values
    if is_lazy(values):
        values = values.rechunk({0: _blocks(expression)[0].stop, 1: -1})
        chunks = (values.chunks[0], len(projection.intercept))
        return values.map_blocks(reading.scores, chunks=chunks, meta=np.empty((0, 0)))
    scores = np.vstack([reading.scores(values[rows]) for rows in _blocks(expression)])
    check_finite(scores, "The projection of adata.X")
    return scores


def correct(projection: Projection, expression: Expression, moves: np.ndarray) -> Any:
    """The expression, with each cell moved by `moves` along the loadings. Sparse input gives CSR."""
    reading = _Reading.of(projection, expression)
    directions = reading.directions()
    blocks = [
        reading.corrected(expression.rows(rows), moves[rows], directions) for rows in _blocks(expression)
    ]
    return sparse.vstack(blocks, format="csr") if sparse.issparse(blocks[0]) else np.vstack(blocks)
