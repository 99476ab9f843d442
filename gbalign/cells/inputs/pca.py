"""Compute a PCA of an AnnData's expression, or recover the loadings of the one that it has."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.linear_model import RidgeCV
from sklearn.utils.extmath import randomized_svd

from gbalign.cells.inputs.depth import USUAL_TOTALS, Depth
from gbalign.cells.inputs.expression import Expression, Form, dense, gene_names, size_factors
from gbalign.cells.inputs.projection import Projection
from gbalign.cells.maps import rows_by_batch
from gbalign.cells.sketch import cells_per_batch, choose_rows, read_rows

_N_DIMS, _N_GENES = 50, 2000
_STAGES = ("counts", "log", "scaled")
_CLIPPED, _UNBOUNDED = np.array([-10.0, 10.0]), np.array([-np.inf, np.inf])
_MAX_VALUES = 2**25  # of expression held densely to recover loadings
_EXACT = 0.02  # the relative error below which a recipe is the one that made the embedding
_TOLERANCE = 0.7  # that, on cells left out, past which a regression no longer stands for it
_REGRESSION_CELLS, _FEW_GENES = 4000, 500


class Source(NamedTuple):
    """What an AnnData records of its expression and its PCA."""

    expression: Expression
    flagged: np.ndarray | None  # the columns of the highly variable genes, if any are marked
    loadings: np.ndarray | None
    raw: Expression | None

    @classmethod
    def of(cls, adata: Any, key: str | None = None) -> "Source":
        flags = np.asarray(adata.var["highly_variable"] if "highly_variable" in adata.var.columns else False)
        flagged = np.flatnonzero(flags) if flags.dtype == bool and flags.any() else None
        # scanpy calls the loadings of X_pca "PCs", and those of any other PCA by its own key.
        name = "PCs" if key == "X_pca" else key
        loadings = np.asarray(adata.varm[name]) if name in adata.varm else None
        expression, raw = Expression.of(adata), adata.raw
        if raw is not None:
            raw = None if raw.X is None else Expression(raw.X, gene_names(raw), None, expression.log_unit)
        return cls(expression, flagged, loadings, raw)


def identity(expression: Expression) -> Projection:
    """The projection that only finds the features by name."""
    n_genes = len(expression.genes)
    return _unit(expression.genes)._replace(loadings=np.eye(n_genes), intercept=np.zeros(n_genes))


def compute(source: Source, codes: np.ndarray, seed: int) -> Projection:
    """The usual recipe, on a sketch: normalise counts, take variable genes, standardise, and reduce."""
    expression = source.expression
    form = expression.form()
    stage = form.stage
    if len(expression.genes) <= _N_DIMS and not (stage == "counts" and sparse.issparse(expression.values)):
        return identity(expression)
    chosen = choose_rows(codes, None, cells_per_batch(codes.max() + 1), seed)
    rows = np.sort(np.concatenate(list(chosen.values())))
    block = expression.rows(rows)
    columns = source.flagged
    if columns is None:
        columns = _variable_genes(form.natural(block), codes[rows], stage)
    blank = _blank(source, block, columns, form)
    values = _logarithms(block, columns, form, blank.depth.total)
    if stage != "scaled":
        blank, values = _standardise(blank, values, _CLIPPED)
    elif blank.as_is:
        blank, values = _centre(blank, values)
    centre = values.mean(axis=0)
    values -= centre
    # Rows in a fixed order, so that shuffled cells give the same components.
    values = values[np.argsort(values @ np.cos(np.arange(len(columns))))].astype(np.float32)
    n_dims = max(min(_N_DIMS, len(values) - 1, len(columns)), 1)
    loadings = randomized_svd(values, n_dims, n_oversamples=20, random_state=seed)[2].T.astype(np.float64)
    return blank._replace(loadings=loadings, intercept=-centre @ loadings)


def recover(source: Source, embedding: Any) -> Projection | None:
    """The projection that reproduces a stored embedding from the expression, or None if none does."""
    expression, stored = source.expression, source.loadings
    n_cells, n_genes = expression.values.shape
    if stored is not None and stored.shape[1] >= embedding.shape[1] and np.nan_to_num(stored).any():
        columns = np.flatnonzero(np.nan_to_num(stored).any(axis=1))
        stored = stored[columns, : embedding.shape[1]].astype(np.float64)
    else:
        columns, stored = np.arange(n_genes) if source.flagged is None else source.flagged, None
    rows = np.unique(np.linspace(0, n_cells - 1, max(_MAX_VALUES // len(columns), 2)).astype(int))
    form, block = expression.form(), expression.rows(rows)
    (scores,) = read_rows(embedding, [rows])
    centred = scores - scores.mean(axis=0)
    if not (spread := np.sqrt(np.mean(centred**2))):
        return None

    candidates: list[tuple[float, Projection, np.ndarray]] = []
    for blank, values in _recipes(source, block, columns, form):
        # Principal axes are also the regression of the genes on the scores.
        loadings = stored if stored is not None else values.T @ np.linalg.pinv(centred, rtol=1e-6).T
        errors = scores - values @ loadings
        error = np.sqrt(errors.var(axis=0).mean()) / spread
        if error < _EXACT:
            return blank._replace(loadings=loadings, intercept=errors.mean(axis=0))
        candidates.append((error, blank, values[:: -(-len(rows) // _REGRESSION_CELLS)].copy()))
        # With many genes, only the nearest recipe is worth a regression.
        candidates = sorted(candidates, key=lambda item: item[0])[: 1 if len(columns) > _FEW_GENES else None]

    # Cells taken from a larger PCA, and whitened scores, are still linear in the genes.
    scores = scores[:: -(-len(rows) // _REGRESSION_CELLS)]
    fits = [_regress(blank, values, scores) for _, blank, values in candidates]
    error, best = min(fits, key=lambda fit: fit[0])
    return best if error < _TOLERANCE * spread else None


def _recipes(
    source: Source, block: Any, columns: np.ndarray, form: Form
) -> Iterator[tuple[Projection, np.ndarray]]:
    """The usual ways to prepare expression for a PCA, each with the values that it gives."""
    blank, moments, stage = _blank(source, block, columns, form), source.expression.moments, form.stage
    totals = [blank.depth.total, *([float(np.median(size_factors(block, 1.0)))] if stage == "counts" else [])]
    for total in totals:
        plain = blank._replace(depth=blank.depth._replace(total=total))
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
    if stage == "counts" or blank.as_is:
        as_is, values = _as_is(blank, stage), dense(block[:, columns])
        yield _standardise(as_is, values, _UNBOUNDED)
        if stage == "counts":
            yield _centre(as_is, values)


def _logarithms(block: Any, columns: np.ndarray, form: Form, total: float) -> np.ndarray:
    """Some genes of a block, dense: normalised if they are counts, and as they are if scaled."""
    values = dense(form.natural(block)[:, columns])
    return np.log1p(values / size_factors(block, total)) if form.stage == "counts" else values


def _regress(blank: Projection, values: np.ndarray, scores: np.ndarray) -> tuple[float, Projection]:
    """The ridge regression of the scores on the genes, and its RMS error on cells left out."""
    size = np.sum(values.var(axis=0))
    if len(values) < 3 or not size:
        return np.inf, blank
    ridge = RidgeCV(alphas=size * np.logspace(-6, 0, 4)).fit(values, scores)
    loadings = ridge.coef_.reshape(scores.shape[1], -1).T
    return np.sqrt(-ridge.best_score_), blank._replace(
        loadings=loadings, intercept=np.ravel(ridge.intercept_)
    )


def _blank(source: Source, block: Any, columns: np.ndarray, form: Form) -> Projection:
    """A projection of these genes that does not standardise them further, and has no loadings yet."""
    blank = _unit(source.expression.genes[columns])
    if form.stage == "scaled" and form.units is None:
        return _as_is(blank, form.stage)
    blank = blank._replace(depth=Depth.of(source.expression.genes, form, source.raw), as_is=False)
    if form.stage != "scaled" or form.units is None:
        return blank._replace(stages=["counts", "log"])
    mean, std = form.units[:, columns]
    return blank._replace(mean=mean, std=std, bounds=_bounds(block))


def _unit(genes: pd.Index) -> Projection:
    """A projection that takes any values as they are, and has no loadings yet."""
    zeros, names = np.zeros(len(genes)), genes.to_numpy(dtype=str)
    return Projection(
        names, Depth.unknown(), zeros, zeros + 1, _UNBOUNDED, zeros[:, None], zeros[:1], [*_STAGES], True
    )


def _as_is(blank: Projection, stage: str) -> Projection:
    """Values that are not normalised here must come as the reference's did. A few markers do not show how."""
    stages = [stage] if len(blank.genes) > _N_DIMS else [*_STAGES]
    return blank._replace(depth=Depth.unknown(), stages=stages, as_is=True)


def _bounds(block: Any) -> np.ndarray:
    """Where scaled values were clipped."""
    peak = float(abs(block).max())
    return np.array([-peak, peak]) if peak == round(peak) > 0 else _UNBOUNDED


def _centre(blank: Projection, values: np.ndarray) -> tuple[Projection, np.ndarray]:
    """Once centred, a gene that a query lacks counts as the mean and not as zero."""
    return blank._replace(mean=values.mean(axis=0)), (values - values.mean(axis=0)) / blank.std


def _standardise(
    blank: Projection, values: np.ndarray, bounds: np.ndarray, moments: Any = None
) -> tuple[Projection, np.ndarray]:
    if moments is None:
        moments = values.mean(axis=0), values.std(axis=0, ddof=min(len(values) - 1, 1))
    mean, std = moments[0], np.where(moments[1] > 1e-12, moments[1], 1)
    stages = blank.stages if blank.as_is else [*_STAGES]
    standardised = ((values - mean) / std).clip(*bounds)
    return blank._replace(mean=mean, std=std, bounds=bounds, stages=stages), standardised


def _variable_genes(block: Any, codes: np.ndarray, stage: str) -> np.ndarray:
    """The columns of the genes that vary most within batches."""
    if block.shape[1] <= _N_GENES:
        return np.arange(block.shape[1])
    if stage == "scaled":
        variances = (block * block).mean(axis=0) - block.mean(axis=0) ** 2
        # After scaling all genes vary alike, and none can be preferred.
        return np.sort(
            np.argsort(-variances)[: _N_GENES if variances.std() > 0.5 * variances.mean() else None]
        )
    block = sparse.csr_array(block, dtype=np.float64)
    block = (
        block.expm1() if stage == "log" else sparse.csr_array(block / size_factors(block, USUAL_TOTALS[0]))
    )
    # Batches too small to rank genes are pooled.
    codes = np.where(np.bincount(codes)[codes] < 30, np.bincount(codes).argmax(), codes)
    dispersions = pd.DataFrame([_dispersions(block[rows]) for rows in rows_by_batch(codes).values()])
    votes = (dispersions.rank(axis=1, ascending=False) <= _N_GENES).sum()
    return np.sort(np.lexsort([-dispersions.fillna(0).mean(), -votes])[:_N_GENES])


def _dispersions(block: Any) -> np.ndarray:
    """Each gene's log dispersion, standardised among genes of like mean (Satija et al. 2015). NaN if silent.

    scanpy has this too, but its arguments and defaults differ between the releases that we support.
    """
    mean = block.mean(axis=0)
    variance = (block * block).mean(axis=0) - mean**2
    varies, result = variance > 1e-12 * mean**2, np.full(len(mean), np.nan)
    if varies.any():
        values = pd.Series(np.log(variance[varies] / mean[varies]))
        alike = values.groupby(pd.cut(np.log1p(mean[varies]), 20, labels=False))
        result[varies] = ((values - alike.transform("mean")) / alike.transform("std")).fillna(1)
    return result
