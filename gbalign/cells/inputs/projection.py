"""The link between expression and its principal components: to embed cells, and to correct their genes."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gbalign._messages import listing, warn
from gbalign.cells.inputs.checks import check_finite, is_lazy
from gbalign.cells.inputs.depth import Depth, Scaling, are_residuals
from gbalign.cells.inputs.expression import (
    Expression,
    Form,
    dense,
    find_genes,
    in_memory,
    size_factors,
    totals,
)
from gbalign.exceptions import DataWarning

_BLOCK = 2**24  # values made dense at once


class Projection(NamedTuple):
    """counts → logarithms → standardised values → scores. Expression enters at the stage where it is."""

    genes: np.ndarray  # (n_genes,) names
    depth: Depth
    mean: np.ndarray  # (n_genes,) of the logarithms
    std: np.ndarray  # (n_genes,)
    bounds: np.ndarray  # (2,) standardised values are clipped to these
    loadings: np.ndarray  # (n_genes, n_dims)
    intercept: np.ndarray  # (n_dims,)
    stages: list[str]  # those that expression may be at: "counts", "log" or "scaled"
    as_is: bool  # whether values are taken as they are, and not as counts or their logarithms


class _Reading(NamedTuple):
    """How one AnnData's expression enters a projection."""

    projection: Projection
    form: Form
    columns: np.ndarray  # of the AnnData
    found: np.ndarray  # (n_genes,) which of the projection's genes those are
    units: np.ndarray  # (2, n_found) the offset and factor that turn values into logarithms
    scaling: Scaling | None  # where the cells are to be normalised

    @classmethod
    def of(cls, projection: Projection, expression: Expression) -> "_Reading":
        columns = find_genes(projection.genes, expression.genes)
        found, form = columns >= 0, expression.form()
        _check_genes(projection, found, expression)
        _check_stage(projection, form)
        columns, scaling = columns[found], None
        units = np.array([np.zeros(len(columns)), np.ones(len(columns))])
        if not projection.as_is:
            scaling = projection.depth.scaling(expression.genes, form)
            if form.units is not None:
                units = form.units[:, columns]
            elif form.stage == "scaled":
                # Without a record of their own, scaled values are taken to be on the reference's scale.
                units = np.array([projection.mean, projection.std])[:, found]
        return cls(projection, form._replace(sample=None), columns, found, units, scaling)

    def logarithms(self, block: Any) -> tuple[np.ndarray, np.ndarray | None]:
        """The block's genes on the reference's scale, and the size factors that brought them there."""
        if self.scaling is None:
            return dense(block[:, self.columns]) * self.units[1] + self.units[0], None
        block = self.form.linear(block)
        sizes = size_factors(block, *self.scaling)
        return np.log1p(dense(block[:, self.columns]) / sizes), sizes

    def scores(self, block: Any) -> np.ndarray:
        projection, found = self.projection, self.found
        values, _ = self.logarithms(in_memory(block))
        values = ((values - projection.mean[found]) / projection.std[found]).clip(*projection.bounds)
        return values @ projection.loadings[found] + projection.intercept

    def directions(self) -> np.ndarray:
        """(n_dims, n_found): the least change in the logarithms that moves each score by one."""
        return (np.linalg.pinv(self.projection.loadings, rtol=1e-8) * self.projection.std)[:, self.found]

    def corrected(self, block: Any, moves: np.ndarray, directions: np.ndarray) -> Any:
        values, sizes = self.logarithms(block)
        values += moves @ directions
        if self.form.stage != "scaled" and not self.projection.as_is:
            values = np.maximum(values, 0)
        if sizes is not None:
            values = np.expm1(values) * sizes
            values = values if self.form.stage == "counts" else np.log1p(values)
        result = np.array(
            block.toarray() if sparse.issparse(block) else block, np.result_type(block.dtype, np.float32)
        )
        moved = moves.any(axis=1) & (sizes is None or totals(block) > 0)
        result[np.ix_(moved, self.columns)] = (values[moved] - self.units[0]) / self.units[1]
        return sparse.csr_matrix(result) if sparse.issparse(block) else result


def _check_genes(projection: Projection, found: np.ndarray, expression: Expression) -> None:
    weight = np.sum(projection.loadings**2, axis=1)
    lacking = weight[~found].sum() / (weight.sum() or 1)
    problem = (
        f"{np.sum(~found):,} of the reference's {len(found):,} genes are not in adata.var_names "
        f"({listing(projection.genes[~found], 3)}), and they carry {lacking:.0%} of the loadings."
    )
    if lacking > 0.5:
        raise ValueError(
            f"{problem} Pass all genes, named as the reference names them; these begin "
            f"{listing(expression.genes[:3])}."
        )
    if lacking > 0.1:
        warn(f"{problem} They are taken to be at the reference's mean.", DataWarning)


def _check_stage(projection: Projection, form: Form) -> None:
    undone = form.stage == "scaled" and form.units is not None and not projection.as_is
    if form.stage not in projection.stages and not undone:
        remedy = (
            f"Prepare them as the reference's were, which look like {projection.stages[0]} values."
            if projection.as_is
            else f"Pass {' or '.join(projection.stages)} values."
        )
        raise ValueError(
            f"adata.X looks like {form.stage} values, which cannot be brought to the reference's scale. "
            f"{remedy}"
        )
    if form.stage != "scaled" and not projection.as_is and are_residuals(projection.mean, projection.std):
        warn(
            "The reference holds residuals, as after regress_out, and these cells do not, so their "
            "projection is rough. For an exact one, fit a reference without that step.",
            DataWarning,
        )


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
