"""The preprocessing of the paper's appendix, for any AnnData.

python -m data_scripts.preprocess in.h5ad out.h5ad --batch-key tech --label-key celltype
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

from gbalign.io._atomic import atomic_path


def preprocess(
    adata: anndata.AnnData,
    *,
    batch_key: str,
    label_key: str,
    n_components: int = 5,
    n_top_genes: int = 2000,
    rare: int = 20,
    counts: bool = True,
    random_state: int = 0,
) -> anndata.AnnData:
    """Return equally many cells of each batch, with each batch's own PCA in ``obsm["X_pca"]``.

    The result holds the batches one after another, ready for ``matching="paired"``. Types with `rare`
    cells or fewer in the smallest batch are removed. If `counts` is false, `X` is already on a log scale.
    """
    for key in (batch_key, label_key):
        if key not in adata.obs:
            raise ValueError(f"obs has no column {key!r}. It has {list(adata.obs)}.")
    if adata.X is None:
        raise ValueError("The AnnData has no X, from which each batch's PCA is computed.")
    if adata.obs[batch_key].isna().any():
        raise ValueError(f"Some cells have no {batch_key!r}. Remove them or give them one.")
    batches = adata.obs.groupby(batch_key, observed=True).indices
    labels = adata.obs[label_key].to_numpy()
    picks = stratified_sample([labels[rows] for rows in batches.values()], rare, random_state)
    embeddings = [
        _embedding(adata[rows], n_components, n_top_genes, counts)[pick]
        for rows, pick in zip(batches.values(), picks, strict=True)
    ]
    kept = np.concatenate([rows[pick] for rows, pick in zip(batches.values(), picks, strict=True)])
    return anndata.AnnData(obs=adata.obs.iloc[kept].copy(), obsm={"X_pca": np.vstack(embeddings)})


def stratified_sample(labels: Sequence[np.ndarray], rare: int, random_state: int) -> list[np.ndarray]:
    """For each batch, the rows that match the common types of the smallest batch, type by type.

    Where a batch has too few of a type, its other cells fill the places: the common types first.
    """
    rng = np.random.default_rng(random_state)
    sizes = pd.Series(min(labels, key=len)).value_counts(sort=False)
    quotas = sizes[sizes > rare]
    if quotas.empty:
        raise ValueError(f"No type has more than {rare} cells in the smallest batch. Lower `rare`.")
    wanted = np.repeat(np.arange(len(quotas)), quotas)
    picks = []
    for batch in labels:
        order = rng.permutation(len(batch))
        kinds = quotas.index.get_indexer(batch)
        pick = np.full(len(wanted), -1)
        for kind, quota in enumerate(quotas):
            rows = order[kinds[order] == kind][:quota]
            pick[np.flatnonzero(wanted == kind)[: len(rows)]] = rows
        spare = order[~np.isin(order, pick)]
        spare = spare[np.argsort(kinds[spare] < 0, kind="stable")]
        pick[pick < 0] = spare[: (pick < 0).sum()]
        picks.append(pick)
    return picks


def log_normalised(adata: anndata.AnnData) -> anndata.AnnData:
    """A copy with the logarithm of one plus the counts per 10,000."""
    if adata.X.min() < 0:
        raise ValueError("X has negative values, so it is not counts. Pass counts=False (--not-counts).")
    logged = anndata.AnnData(adata.X.astype(np.float32), obs=adata.obs.copy())
    sc.pp.normalize_total(logged, target_sum=1e4)
    sc.pp.log1p(logged)
    return logged


def scaled_pca(values: Any, n_components: int, *, clip: float | None = 10) -> np.ndarray:
    """The principal components of standardised columns, in which no value passes `clip`."""
    dense = np.asarray(values.toarray() if sparse.issparse(values) else values, dtype=float)
    standard = scale(dense) * np.sqrt(1 - 1 / len(dense))
    if clip is not None:
        standard = standard.clip(-clip, clip)
    solver = "arpack" if n_components < min(dense.shape) else "full"
    return PCA(n_components, svd_solver=solver, random_state=0).fit_transform(standard).astype(np.float32)


def _embedding(batch: anndata.AnnData, n_components: int, n_top_genes: int, counts: bool) -> np.ndarray:
    logged = log_normalised(batch) if counts else anndata.AnnData(batch.X.astype(np.float32))
    if logged.n_vars > n_top_genes:
        sc.pp.highly_variable_genes(logged, n_top_genes=n_top_genes)
        logged = logged[:, logged.var["highly_variable"]]
    return scaled_pca(logged.X, n_components)


def main(arguments: Sequence[str] | None = None) -> None:
    """Preprocess one file."""
    parser = argparse.ArgumentParser(
        description="PCA per batch, rare types removed, stratified downsampling."
    )
    parser.add_argument("input", type=Path)
    parser.add_argument("output", type=Path)
    parser.add_argument("--batch-key", required=True)
    parser.add_argument("--label-key", required=True)
    parser.add_argument("--n-components", type=int, default=5)
    parser.add_argument("--n-top-genes", type=int, default=2000)
    parser.add_argument("--rare", type=int, default=20, help="remove types with this many cells or fewer")
    parser.add_argument("--not-counts", dest="counts", action="store_false", help="X is on a log scale")
    parser.add_argument("--random-state", type=int, default=0)
    options = vars(parser.parse_args(arguments))
    source, target = options.pop("input"), options.pop("output")
    try:
        if target.exists() and target.samefile(source):
            raise ValueError("The output would replace the input. Choose another name.")
        with atomic_path(target) as temporary:
            preprocess(anndata.read_h5ad(source), **options).write_h5ad(temporary)
    except (OSError, ValueError) as error:
        parser.exit(1, f"{error}\n")


if __name__ == "__main__":
    main()
