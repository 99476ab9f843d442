"""Compute a PCA of an AnnData's expression, or recover the loadings of the one that it has."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils.extmath import randomized_svd

from gbalign.alignment.sketch import cells_per_batch, choose_rows, read_rows
from gbalign.estimators.cells_expression import Expression, Projection, logarithms, size_factors

_N_DIMS, _N_GENES, _CLIP, _TARGET_SUM = 50, 2000, 10.0, 1e4
_UNBOUNDED = np.array([-np.inf, np.inf])
_MAX_VALUES = 2**25  # of expression held densely to recover loadings
_TOLERANCE = 0.25  # the relative error at which recovered loadings no longer stand for the embedding


class Source(NamedTuple):
    """What an AnnData records of its expression and its PCA."""

    expression: Expression
    var: dict[str, np.ndarray]  # those of highly_variable, mean and std that it has
    loadings: np.ndarray | None

    @classmethod
    def of(cls, adata: Any, key: str | None = None) -> "Source":
        var = {
            name: np.asarray(adata.var[name])
            for name in ("highly_variable", "mean", "std")
            if name in adata.var.columns
        }
        # scanpy calls the loadings of X_pca "PCs", and those of any other PCA by its own key.
        name = "PCs" if key == "X_pca" else key
        return cls(Expression.of(adata), var, np.asarray(adata.varm[name]) if name in adata.varm else None)

    def flagged(self) -> np.ndarray | None:
        """The columns of the highly variable genes, if any are marked."""
        flags = self.var.get("highly_variable")
        return np.flatnonzero(flags) if flags is not None and flags.dtype == bool and flags.any() else None


def identity(expression: Expression) -> Projection:
    """The projection that only finds the features by name."""
    n_genes = len(expression.genes)
    zeros, genes = np.zeros(n_genes), expression.genes.to_numpy(dtype=str)
    return Projection(genes, 1.0, zeros, zeros + 1, _UNBOUNDED, np.eye(n_genes), zeros, ["raw"])


def compute(source: Source, codes: np.ndarray, seed: int) -> Projection:
    """The usual recipe, on a sketch: normalise counts, take variable genes, standardise, and reduce."""
    expression = source.expression
    stage = expression.stage()
    if len(expression.genes) <= _N_DIMS and not (stage == "counts" and sparse.issparse(expression.values)):
        return identity(expression)
    chosen = choose_rows(codes, None, cells_per_batch(codes.max() + 1), seed)
    rows = np.sort(np.concatenate(list(chosen.values())))
    block = expression.rows(rows)
    columns = source.flagged()
    if columns is None:
        columns = _variable_genes(block, codes[rows], stage)
    blank = _blank(source, block, columns, stage)
    values = logarithms(block, columns, stage, blank.target_sum)
    if stage != "scaled":
        blank, values = _standardise(blank, values)
    centre = values.mean(axis=0)
    values -= centre
    # Rows in a fixed order, so that shuffled cells give the same components.
    values = values[np.argsort(values @ np.cos(np.arange(len(columns))))].astype(np.float32)
    n_dims = max(min(_N_DIMS, len(values) - 1, len(columns)), 1)
    loadings = randomized_svd(values, n_dims, n_oversamples=20, random_state=seed)[2].T.astype(np.float64)
    return blank._replace(loadings=loadings, intercept=-centre @ loadings)


def recover(source: Source, embedding: Any) -> Projection | None:
    """The projection that reproduces a stored PCA from the expression, or None if no usual recipe does."""
    expression, stored = source.expression, source.loadings
    n_cells, n_genes = expression.values.shape
    if stored is not None and stored.shape[1] >= embedding.shape[1]:
        columns = np.flatnonzero(np.any(stored != 0, axis=1))
        stored = stored[columns, : embedding.shape[1]].astype(np.float64)
    else:
        flagged = source.flagged()
        columns, stored = np.arange(n_genes) if flagged is None else flagged, None
    rows = np.unique(np.linspace(0, n_cells - 1, max(_MAX_VALUES // max(len(columns), 1), 2)).astype(int))
    stage, block = expression.stage(), expression.rows(rows)
    (scores,) = read_rows(embedding, [rows])
    centred = scores - scores.mean(axis=0)

    def recipes() -> Any:
        blank = _blank(source, block, columns, stage)
        totals = (
            [_TARGET_SUM, float(np.median(size_factors(block, 1.0)))]
            if stage == "counts"
            else [blank.target_sum]
        )
        for total in totals:
            values = logarithms(block, columns, stage, total)
            yield blank._replace(target_sum=total), values
            if stage != "scaled":
                for bounds in (np.array([-_CLIP, _CLIP]), _UNBOUNDED):
                    yield _standardise(blank._replace(target_sum=total), values, bounds)
        if stage == "counts":
            yield blank._replace(stages=["raw"]), logarithms(block, columns, "raw", 1.0)

    best, least = None, _TOLERANCE
    for blank, values in recipes():
        # Principal axes are also the regression of the genes on the scores.
        loadings = stored if stored is not None else values.T @ np.linalg.pinv(centred).T
        errors = scores - values @ loadings
        error = np.linalg.norm(errors - errors.mean(axis=0)) / (np.linalg.norm(centred) + 1e-300)
        if error < least:
            best, least = blank._replace(loadings=loadings, intercept=errors.mean(axis=0)), error
        if least < 1e-3:
            break
    return best


def _blank(source: Source, block: Any, columns: np.ndarray, stage: str) -> Projection:
    """A projection of these genes that does not standardise them further, and has no loadings yet."""
    genes, zeros = source.expression.genes[columns].to_numpy(dtype=str), np.zeros(len(columns))
    blank = Projection(
        genes, _TARGET_SUM, zeros, zeros + 1, _UNBOUNDED, zeros[:, None], zeros[:1], ["counts", "log"]
    )
    if stage == "log":
        # Where the genes are all there, undoing the logarithm gives back the total that was used.
        totals = size_factors(block.expm1() if sparse.issparse(block) else np.expm1(block), 1.0)
        return (
            blank._replace(target_sum=float(np.median(totals)))
            if totals.std() < 0.01 * totals.mean()
            else blank
        )
    if stage == "scaled" and {"mean", "std"} <= source.var.keys():
        mean, std = (source.var[name][columns].astype(np.float64) for name in ("mean", "std"))
        peak = float(abs(block).max())
        bounds = np.array([-peak, peak]) if peak == round(peak) else _UNBOUNDED
        return blank._replace(
            mean=mean, std=np.where(std > 0, std, 1), bounds=bounds, stages=["counts", "log", "scaled"]
        )
    return blank._replace(stages=["raw"]) if stage == "scaled" else blank


def _standardise(
    blank: Projection, values: np.ndarray, bounds: np.ndarray | None = None
) -> tuple[Projection, np.ndarray]:
    mean, std = values.mean(axis=0), values.std(axis=0, ddof=min(len(values) - 1, 1))
    std, bounds = np.where(std > 1e-12, std, 1), np.array([-_CLIP, _CLIP]) if bounds is None else bounds
    return blank._replace(mean=mean, std=std, bounds=bounds), ((values - mean) / std).clip(*bounds)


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
    import anndata
    import scanpy as sc

    block = sparse.csr_matrix(block, dtype=np.float32)
    if stage == "counts":
        block = sparse.csr_matrix(block.multiply(1 / size_factors(block, _TARGET_SUM))).log1p()
    # Batches too small to rank genes are pooled.
    codes = np.where(np.bincount(codes)[codes] < 30, np.bincount(codes).argmax(), codes)
    sample = anndata.AnnData(block)
    sample.obs["batch"] = codes.astype(str)
    sample.obs["batch"] = sample.obs["batch"].astype("category")
    sc.pp.highly_variable_genes(sample, n_top_genes=_N_GENES, batch_key="batch")
    return np.flatnonzero(sample.var["highly_variable"])
