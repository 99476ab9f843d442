"""Compute a PCA of an AnnData's expression, or recover the loadings of the one that it has.

A recipe is a `Projection` without loadings yet: it says only how genes are normalised and scaled.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.linear_model import RidgeCV
from sklearn.utils import gen_batches
from sklearn.utils.extmath import randomized_svd

from gbalign._messages import listing, warn
from gbalign.cells.inputs.checks import rows_by_code
from gbalign.cells.inputs.depth import Depth
from gbalign.cells.inputs.expression import (
    Expression,
    Form,
    check_prepared_alike,
    dense,
    size_factors,
    spaced_rows,
)
from gbalign.cells.inputs.genes import gene_names, padded_genes
from gbalign.cells.inputs.projection import Projection
from gbalign.cells.inputs.variable import variable_genes
from gbalign.cells.sketch import cells_per_batch, choose_rows
from gbalign.exceptions import DataWarning

_N_DIMS = 50
_STAGES = ("counts", "log", "scaled")
_CLIPPED, _UNBOUNDED = np.array([-10.0, 10.0]), np.array([-np.inf, np.inf])
_BLOCK = 1000  # cells held in double precision at once
_MAX_VALUES = 2**25  # of expression held densely to recover loadings
EXACT = 0.02  # the relative error below which a recipe is the one that made the embedding
_TOLERANCE = 0.7  # that, on cells left out, past which a regression no longer stands for it
_NOTABLE = 0.1  # the share of well-detected genes that can be left out of the PCA without a warning
_REGRESSION_CELLS, _FEW_GENES = 4000, 500


class Source(NamedTuple):
    """What an AnnData records of its expression and its PCA."""

    expression: Expression
    flagged: np.ndarray | None  # the columns of the highly variable genes, if any are marked
    loadings: np.ndarray | None
    raw: Expression | None

    @classmethod
    def of(cls, adata: Any, layer: str | None, gene_key: str | None, key: str | None = None) -> "Source":
        flags = np.asarray(adata.var["highly_variable"] if "highly_variable" in adata.var.columns else False)
        flagged = np.flatnonzero(flags) if flags.dtype == bool and flags.any() else None
        # scanpy calls the loadings of X_pca "PCs", and those of any other PCA by its own key.
        name = "PCs" if key == "X_pca" else key
        loadings = np.asarray(adata.varm[name]) if name in adata.varm else None
        expression, raw = Expression.of(adata, layer, gene_names(adata, gene_key)), adata.raw
        if raw is not None:
            raw = (
                None
                if raw.X is None
                else Expression(raw.X, gene_names(raw, gene_key), None, expression.log_unit)
            )
        return cls(expression, flagged, loadings, raw)


def identity(expression: Expression) -> Projection:
    """The projection that only finds the features by name."""
    n_genes = len(expression.genes)
    levels = _levels(expression.rows(spaced_rows(expression.values.shape[0])))
    return _unit(expression.genes)._replace(
        loadings=np.eye(n_genes), intercept=np.zeros(n_genes), levels=levels
    )


def compute(source: Source, codes: np.ndarray, n_pcs: int | None, seed: int) -> Projection:
    """The usual recipe, on a sketch: normalise counts, take variable genes, standardise, and reduce."""
    expression = source.expression
    form = _as_counts(expression.form())
    stage, n_genes = form.stage, len(expression.genes)
    markers = n_genes <= _N_DIMS and not (stage == "counts" and sparse.issparse(expression.values))
    if markers and (n_pcs or n_genes) >= n_genes:
        return identity(expression)
    chosen = choose_rows(codes, None, cells_per_batch(codes.max() + 1), seed)
    rows = np.sort(np.concatenate(list(chosen.values())))
    if markers:
        block = expression.rows(rows)
        recipe, values = _centre(_unit(expression.genes)._replace(levels=_levels(block)), dense(block))
    else:
        recipe, values = _prepared_genes(source, expression.rows(rows), codes[rows], form)
    centre = values.mean(axis=0, dtype=np.float64)
    values -= centre
    # Rows in a fixed order, so that shuffled cells give the same components.
    order = np.argsort(np.einsum("ij,j->i", values, np.cos(np.arange(values.shape[1]))))
    values = values[order].astype(np.float32, copy=False)
    n_dims = max(min(n_pcs or _N_DIMS, len(values) - 1, values.shape[1]), 1)
    loadings = randomized_svd(values, n_dims, n_oversamples=20, random_state=seed)[2].T.astype(np.float64)
    return recipe._replace(loadings=loadings, intercept=-centre @ loadings)


def _prepared_genes(
    source: Source, block: Any, codes: np.ndarray, form: Form
) -> tuple[Projection, np.ndarray]:
    """The variable genes' standardised logarithms, and the recipe that gives them."""
    check_prepared_alike(block, codes)
    measured = _measured_genes(source.expression.genes, block, codes, form)
    some_padded = len(measured) < block.shape[1]
    if source.flagged is None or not len(columns := np.intersect1d(source.flagged, measured)):
        candidates = form.natural(block)[:, measured] if some_padded else form.natural(block)
        columns = measured[variable_genes(candidates, codes, form.stage)]
    recipe = _first_recipe(source, block, columns, form)
    if some_padded and form.stage == "counts":
        recipe = recipe._replace(depth=recipe.depth.over(measured))
    # This array sets the peak memory of a fit, so it is in single precision and is changed in place.
    values, parts = np.empty((len(codes), len(columns)), np.float32), list(gen_batches(len(codes), _BLOCK))
    for part in parts:
        values[part] = _logarithms(block[part], columns, form, recipe.depth.total, measured)
    mean = values.mean(axis=0, dtype=np.float64)
    if form.stage != "scaled":
        variance = sum(np.sum((values[part] - mean) ** 2, axis=0) for part in parts) / max(len(values) - 1, 1)
        for part in parts:
            recipe, values[part] = _standardise(recipe, values[part], _CLIPPED, (mean, np.sqrt(variance)))
    elif recipe.as_is:
        recipe = recipe._replace(mean=mean)
        values -= mean
    return recipe, values


def _measured_genes(genes: pd.Index, block: Any, codes: np.ndarray, form: Form) -> np.ndarray:
    """The columns that no batch has had filled with zeros. Those would be the strongest batch effect."""
    if form.stage == "scaled" or len(batches := rows_by_code(codes)) < 2:
        return np.arange(len(genes))
    samples = [rows[spaced_rows(len(rows))] for rows in batches]
    counts = np.array([np.ravel(form.linear(block[rows]).sum(axis=0)) for rows in samples], dtype=np.float64)
    shares = counts / counts.sum(axis=1, keepdims=True).clip(1e-300)
    # The lowest of the batches that have a gene, so that one batch's own markers count for little.
    typical = np.where(shares > 0, shares, np.inf).min(axis=0)
    rows = np.concatenate(samples)
    padded = padded_genes(block[rows], codes[rows], np.where(np.isfinite(typical), typical, 0))
    if not padded.any() or padded.all():
        return np.arange(len(genes))
    if padded.sum() > _NOTABLE * np.sum(np.isfinite(typical) & (typical >= typical[padded].min())):
        warn(
            f"{padded.sum():,} genes ({listing(genes[padded], 3)}) are zero throughout a batch and common in "
            "the others, as after an outer join. They are left out of the PCA.",
            DataWarning,
        )
    return np.flatnonzero(~padded)


def recover(source: Source, embedding: Any) -> Projection | None:
    """The projection that reproduces a stored embedding from the expression, or None if none does."""
    expression, stored = source.expression, source.loadings
    n_cells, n_genes = expression.values.shape
    if stored is not None and stored.shape[1] >= embedding.shape[1] and np.nan_to_num(stored).any():
        columns = np.flatnonzero(np.nan_to_num(stored).any(axis=1))
        stored = stored[columns, : embedding.shape[1]].astype(np.float64)
    else:
        columns, stored = np.arange(n_genes) if source.flagged is None else source.flagged, None
    rows = spaced_rows(n_cells, max(_MAX_VALUES // len(columns), 2))
    form, block = expression.form(), expression.rows(rows)
    scores = np.asarray(embedding[rows], dtype=np.float64)
    centred = scores - scores.mean(axis=0)
    if not (spread := np.sqrt(np.mean(centred**2))):
        return None

    candidates: list[tuple[float, Projection, np.ndarray]] = []
    for recipe, values in _recipes(source, block, columns, form):
        # Principal axes are also the regression of the genes on the scores.
        loadings = stored if stored is not None else values.T @ np.linalg.pinv(centred, rtol=1e-6).T
        errors = scores - values @ loadings
        error = np.sqrt(errors.var(axis=0).mean()) / spread
        if error < EXACT:
            return recipe._replace(loadings=loadings, intercept=errors.mean(axis=0), error=float(error))
        candidates.append((error, recipe, values[:: -(-len(rows) // _REGRESSION_CELLS)].copy()))
        # With many genes, only the nearest recipe is worth a regression.
        candidates = sorted(candidates, key=lambda item: item[0])[: 1 if len(columns) > _FEW_GENES else None]

    # Cells taken from a larger PCA, and whitened scores, are still linear in the genes.
    scores = scores[:: -(-len(rows) // _REGRESSION_CELLS)]
    fits = [_regress(recipe, values, scores) for _, recipe, values in candidates]
    error, best = min(fits, key=lambda fit: fit[0])
    return (
        best._replace(error=float(error / spread), spread=float(spread))
        if error < _TOLERANCE * spread
        else None
    )


def _recipes(
    source: Source, block: Any, columns: np.ndarray, form: Form
) -> Iterator[tuple[Projection, np.ndarray]]:
    """The usual ways to prepare expression for a PCA, each with the values that it gives."""
    normalised, form = form.stage == "normalised", _as_counts(form)
    recipe = _first_recipe(source, block, columns, form)
    moments, stage, totals = source.expression.moments, form.stage, [recipe.depth.total]
    if stage == "counts":
        totals.append(float(np.median(size_factors(block, 1.0))))
    for total in totals:
        plain = recipe._replace(depth=recipe.depth._replace(total=total))
        values = _logarithms(block, columns, form, total)
        if stage == "scaled":
            yield _centre(plain, values) if plain.as_is else (plain, values)
            break
        if form.units is None:
            yield _centre(plain, values)
        else:
            # The values as they are stored, which may be in another base, or scaled without centring.
            stored = plain._replace(std=form.units[1, columns], bounds=_bounds(block) * [np.inf, 1])
            yield _centre(stored, values)
        for known in (None, *([] if moments is None else [moments[:, columns]])):
            for bounds in (_CLIPPED, _UNBOUNDED):
                yield _standardise(plain, values, bounds, known)
    if stage == "counts" or recipe.as_is:
        values = dense(block[:, columns])
        if normalised:
            depth = Depth.of(source.expression.genes, form._replace(stage="normalised"), source.raw)
            as_is = recipe._replace(depth=depth, logged=False)
            yield _standardise(as_is, values, _CLIPPED)
        else:
            as_is = _as_is(recipe, stage, values)
        yield _standardise(as_is, values, _UNBOUNDED)
        if stage == "counts":
            yield _centre(as_is, values)


def _as_counts(form: Form) -> Form:
    """Normalised counts can be normalised again, like any counts."""
    return form._replace(stage="counts") if form.stage == "normalised" else form


def _logarithms(
    block: Any, columns: np.ndarray, form: Form, total: float, counted: np.ndarray | None = None
) -> np.ndarray:
    """Some genes of a block, dense: counts are normalised over the `counted` genes, and others left alone."""
    counted = None if counted is None or len(counted) == block.shape[1] else counted
    values = dense(form.natural(block)[:, columns])
    return np.log1p(values / size_factors(block, total, counted)) if form.stage == "counts" else values


def _regress(recipe: Projection, values: np.ndarray, scores: np.ndarray) -> tuple[float, Projection]:
    """The ridge regression of the scores on the genes, and its RMS error on cells left out."""
    size = np.sum(values.var(axis=0))
    if len(values) < 3 or not size:
        return np.inf, recipe
    ridge = RidgeCV(alphas=size * np.logspace(-6, 0, 4)).fit(values, scores)
    loadings = ridge.coef_.reshape(scores.shape[1], -1).T
    return np.sqrt(-ridge.best_score_), recipe._replace(
        loadings=loadings, intercept=np.ravel(ridge.intercept_)
    )


def _first_recipe(source: Source, block: Any, columns: np.ndarray, form: Form) -> Projection:
    """The recipe that normalises these genes as the expression was, and scales them no further."""
    recipe = _unit(source.expression.genes[columns])
    if form.stage == "scaled" and form.units is None:
        return _as_is(recipe, form.stage, form.sample[:, columns])
    recipe = recipe._replace(depth=Depth.of(source.expression.genes, form, source.raw), as_is=False)
    if form.stage != "scaled" or form.units is None:
        return recipe._replace(stages=["counts", "log"])
    mean, std = form.units[:, columns]
    return recipe._replace(mean=mean, std=std, bounds=_bounds(block), logged=form.logged)


def _unit(genes: pd.Index) -> Projection:
    """The recipe that takes any values as they are."""
    zeros, names = np.zeros(len(genes)), genes.to_numpy(dtype=str)
    return Projection(
        names, Depth.unknown(), zeros, zeros + 1, _UNBOUNDED, zeros[:, None], zeros[:1], [*_STAGES], True
    )


def _as_is(recipe: Projection, stage: str, values: Any) -> Projection:
    """Values that are not normalised here must come as the reference's did. A few markers do not show how."""
    stages = [stage] if len(recipe.genes) > _N_DIMS else [*_STAGES]
    return recipe._replace(depth=Depth.unknown(), stages=stages, as_is=True, levels=_levels(values))


def _levels(values: Any) -> np.ndarray:
    return np.sqrt(np.mean(dense(values) ** 2, axis=0))


def _bounds(block: Any) -> np.ndarray:
    """Where scaled values were clipped."""
    peak = float(abs(block).max())
    return np.array([-peak, peak]) if peak == round(peak) > 0 else _UNBOUNDED


def _centre(recipe: Projection, values: np.ndarray) -> tuple[Projection, np.ndarray]:
    """Once centred, a gene that a query lacks counts as the mean and not as zero."""
    return recipe._replace(mean=values.mean(axis=0)), (values - values.mean(axis=0)) / recipe.std


def _standardise(
    recipe: Projection, values: np.ndarray, bounds: np.ndarray, moments: Any = None
) -> tuple[Projection, np.ndarray]:
    if moments is None:
        moments = values.mean(axis=0), values.std(axis=0, ddof=min(len(values) - 1, 1))
    mean, std = moments[0], np.where(moments[1] > 1e-12, moments[1], 1)
    stages = recipe.stages if recipe.as_is else [*_STAGES]
    standardised = ((values - mean) / std).clip(*bounds)
    return recipe._replace(mean=mean, std=std, bounds=bounds, stages=stages), standardised
