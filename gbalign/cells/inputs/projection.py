"""The link between expression and its principal components: to embed cells, and to correct their genes."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gbalign._messages import listing, warn
from gbalign.cells.inputs.checks import check_finite, is_lazy
from gbalign.cells.inputs.depth import Depth, Scaling, are_residuals
from gbalign.cells.inputs.expression import (
    Expression,
    Form,
    check_prepared_alike,
    dense,
    in_memory,
    size_factors,
    spaced_rows,
    totals,
)
from gbalign.cells.inputs.genes import find_genes, padded_genes
from gbalign.exceptions import DataWarning

_BLOCK = 2**24  # values made dense at once
_OTHER_SCALE = 3  # the ratio of typical values past which a query was prepared differently
_ROUGH = 0.5  # the relative error of the loadings past which users are told
_LACKING, _TOO_FEW = 0.1, 0.5  # shares of the loadings on absent genes: for a warning, and an error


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
    logged: bool = True  # False where the PCA is of normalised counts, with no logarithm
    levels: np.ndarray | None = None  # (n_genes,) the root mean square of values that are taken as they are
    error: float = 0.0  # of the reference's own scores, relative to their spread
    spread: float = np.inf  # the root mean square of those scores about their mean, where there is an error

    @property
    def is_identity(self) -> bool:
        """Whether the features are the embedding."""
        return self.as_is and np.array_equal(self.loadings, np.eye(*self.loadings.shape[::-1]))

    @property
    def weights(self) -> np.ndarray:
        """(n_genes,) each gene's share of the loadings."""
        squares = np.sum(self.loadings**2, axis=1)
        return squares / (squares.sum() or 1)

    def lacks_genes(self, genes: pd.Index) -> bool:
        """Whether expression of only these genes would be projected notably worse."""
        return bool(self.weights[find_genes(self.genes, genes) < 0].sum() > _LACKING)

    def check_level(self, sample: Any, columns: np.ndarray) -> None:
        """Warn if values that are taken as they are have another scale. `columns` is -1 for absent genes."""
        if self.levels is None or not (found := (columns >= 0) & (self.levels > 0)).any():
            return
        ratio = np.sqrt(np.mean(dense(sample[:, columns[found]]) ** 2) / np.mean(self.levels[found] ** 2))
        if not 1 / _OTHER_SCALE < ratio < _OTHER_SCALE:
            warn(
                f"These cells' values are {ratio:,.3g} times the size of the reference's, so they seem to be "
                "prepared differently. Normalise and transform them as the reference's were.",
                DataWarning,
            )


class _Reading(NamedTuple):
    """How one AnnData's expression enters a projection."""

    projection: Projection
    form: Form
    columns: np.ndarray  # of the AnnData
    found: np.ndarray  # (n_genes,) which of the projection's genes those are
    units: np.ndarray  # (2, n_found) the offset and factor that turn values into logarithms
    scaling: Scaling | None  # where the cells are to be normalised

    @classmethod
    def of(
        cls, projection: Projection, expression: Expression, codes: np.ndarray | None = None
    ) -> "_Reading":
        form = expression.form()
        if form.stage == "normalised" and projection.logged:
            form = form._replace(stage="counts")
        if codes is not None and not projection.as_is:
            check_prepared_alike(form.sample, codes[spaced_rows(len(codes))])
        named = find_genes(projection.genes, expression.genes) >= 0
        expression = _without_padding(projection.depth, expression, form, codes)
        columns = find_genes(projection.genes, expression.genes)
        found = columns >= 0
        _check_genes(projection, named, found, expression)
        _check_stage(projection, form)
        projection.check_level(form.sample, columns)
        if projection.error > _ROUGH:
            warn(
                "No usual recipe turns the reference's expression into its embedding, so the genes are "
                f"projected by a regression that explains only {1 - projection.error**2:.0%} of its "
                "variance. Embed these cells as the reference was, or give the reference a PCA of its own.",
                DataWarning,
            )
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
        logged = self.form.stage in ("log", "scaled") and self.form.logged
        as_stored = self.projection.as_is or self.form.units is None or logged == self.projection.logged
        if self.scaling is None and as_stored:
            return dense(block[:, self.columns]) * self.units[1] + self.units[0], None
        block = self.form.linear(block)
        sizes = np.ones((block.shape[0], 1)) if self.scaling is None else size_factors(block, *self.scaling)
        values = dense(block[:, self.columns]) / sizes
        return np.log1p(values) if self.projection.logged else values, sizes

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
            values = (np.expm1(values) if self.projection.logged else values) * sizes
            values = np.log1p(values) if self.form.units is not None and self.form.logged else values
        result = np.array(
            block.toarray() if sparse.issparse(block) else block, np.result_type(block.dtype, np.float32)
        )
        moved = moves.any(axis=1) & (sizes is None or totals(block) > 0)
        result[np.ix_(moved, self.columns)] = (values[moved] - self.units[0]) / self.units[1]
        return sparse.csr_matrix(result) if sparse.issparse(block) else result


def _without_padding(
    depth: Depth, expression: Expression, form: Form, codes: np.ndarray | None
) -> Expression:
    """The expression, with no name for the genes that were filled with zeros."""
    if form.stage == "scaled" or not len(depth.genes):
        return expression
    columns, shares = find_genes(depth.genes, expression.genes), np.zeros(len(expression.genes))
    shares[columns[columns >= 0]] = depth.shares[columns >= 0]
    codes = np.zeros(form.sample.shape[0], int) if codes is None else codes[spaced_rows(len(codes))]
    padded = padded_genes(form.sample, codes, shares)
    return expression._replace(genes=expression.genes.where(~padded, ""))


def _check_genes(
    projection: Projection, named: np.ndarray, found: np.ndarray, expression: Expression
) -> None:
    """Of the projection's genes, the query has those `named`, and has measured those `found`."""
    weight = projection.weights
    causes = {
        "genes are not in adata.var_names": ~named,
        "genes are filled with zeros, as by an outer join": named & ~found,
    }
    absent = " and ".join(
        f"{genes.sum():,} of the reference's {len(found):,} {cause} ({listing(projection.genes[genes], 3)})"
        for cause, genes in causes.items()
        if genes.any()
    )
    problem = f"{absent}, and they carry {weight[~found].sum():.0%} of the loadings."
    if weight[~named].sum() > _TOO_FEW:
        raise ValueError(
            f"{problem} Pass all genes, named as the reference names them; these begin "
            f"{listing(expression.genes[:3])}. If the reference has such names in a column of its var, fit "
            "it with that gene_key."
        )
    if weight[~found].sum() > _LACKING:
        warn(f"{problem} They are taken to be at the reference's mean.", DataWarning)


def _check_stage(projection: Projection, form: Form) -> None:
    undone = form.stage == "scaled" and form.units is not None and not projection.as_is
    if form.stage.replace("normalised", "counts") not in projection.stages and not undone:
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


def project(projection: Projection, expression: Expression, codes: np.ndarray | None = None) -> Any:
    """The cells' scores. They are lazy if the expression is. `codes` are the cells' batches."""
    reading, values = _Reading.of(projection, expression, codes), expression.values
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
