"""Usual inputs get no false warning and are projected rightly, and two steps beside their libraries'.

python -m benchmarks.cells.inputs [sets] [recipes] [genes] [kmeans]
"""

import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import anndata
import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans

from benchmarks.harness import data_folder, print_table
from gbalign.cells import clusters
from gbalign.cells.inputs.checks import as_batches
from gbalign.cells.inputs.embedder import Choices, Embedder
from gbalign.cells.inputs.variable import variable_genes
from gbalign.exceptions import DataWarning


def told(call: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, list[str]]:
    """The result, or None if it was refused, and the start of each warning or error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call(*arguments, **options)
        except ValueError as error:
            return None, [f"error: {error!s:.50}"]
    return result, [f"{w.message!s:.50}" for w in caught if w.category is DataWarning]


def codes(adata: Any) -> np.ndarray:
    return as_batches(adata.obs["batch"], adata.n_obs).codes


def fit(adata: Any) -> tuple[Embedder, Any]:
    return Embedder.fit(adata, Choices(), codes(adata), 0, shared_axes=True)


def embed(embedder: Embedder, query: Any) -> tuple[Any, list[str]]:
    return told(embedder.embed, query, codes(query), shared_axes=True)


def bare(adata: Any) -> Any:
    """The expression without its embedding."""
    return anndata.AnnData(adata.X, adata.obs, adata.var)


def relative_error(found: Any, expected: np.ndarray) -> Any:
    return (
        "" if found is None else round(float(np.sqrt(np.mean((found - expected) ** 2) / expected.var())), 3)
    )


def sets() -> None:
    """Fit each set whole and without its last batch, and embed that batch, and each type, as a query."""
    rows = []
    for path in sorted((data_folder() / "cells").glob("*.h5ad")):
        adata = anndata.read_h5ad(path)
        new, said = codes(adata) == codes(adata).max(), told(fit, adata)[1]
        (embedder, _), more = told(fit, adata[~new])
        queries = [
            adata[new],
            adata,
            *(adata[adata.obs["cell_type"] == t] for t in adata.obs["cell_type"].unique()),
        ]
        stored = [(embed(embedder, query), query.obsm["X_pca"]) for query in queries]
        said += more + [text for (_, texts), _ in stored for text in texts]
        row = {"data": path.stem, "replaced": sum(not np.array_equal(got, own) for (got, _), own in stored)}
        if adata.n_vars:
            projected = [embed(embedder, bare(query)) for query in queries]
            said += [text for _, texts in projected for text in texts] + told(fit, bare(adata))[1]
            row["error from genes"] = relative_error(projected[0][0], adata.obsm["X_pca"][new])
        rows.append(row | {"warnings": "; ".join(sorted(set(said)))})
    print_table(rows)


def recipes() -> None:
    """Prepare a reference by scanpy's steps. Its own counts should land on its PCA, or get a warning."""
    import scanpy as sc

    def subset(adata: Any) -> None:
        adata._inplace_subset_var(adata.var_names.isin(variable))

    steps = {
        "total": lambda a: sc.pp.normalize_total(a, target_sum=1e4),
        "median": sc.pp.normalize_total,
        "log": sc.pp.log1p,
        "log2": lambda a: sc.pp.log1p(a, base=2),
        "sqrt": lambda a: setattr(a, "X", a.X.sqrt()),
        "raw": lambda a: setattr(a, "raw", a.copy()),
        "flag": lambda a: a.var.insert(0, "highly_variable", a.var_names.isin(variable)),
        "subset": subset,
        "scale": lambda a: sc.pp.scale(a, max_value=10),
        "combat": lambda a: sc.pp.combat(a, "batch"),
    }
    counts = anndata.read_h5ad(data_folder() / "cells" / "ifnb_2800.h5ad")[::3]
    counts = counts[:, np.ravel((counts.X > 0).sum(axis=0)) > 20]
    variable = counts.var_names[counts.var["highly_variable"]]
    counts = anndata.AnnData(counts.X.astype(np.float32), counts.obs, pd.DataFrame(index=counts.var_names))
    rows = []
    for recipe in (
        "total log flag",
        "median log flag",
        "median log2 flag scale",
        "total log raw subset scale",
        "total log subset scale",
        "median log subset scale",
        "flag",
        "total flag",
        "median flag",
        "median raw subset",
        "median subset",
        "total flag scale",
        "median sqrt flag",
        "total log raw subset combat",
    ):
        reference = counts.copy()
        with warnings.catch_warnings(action="ignore"):
            for step in recipe.split():
                steps[step](reference)
            sc.pp.pca(reference, 20)
        (embedder, scores), said = told(fit, reference)
        row = {"recipe": recipe, "at the fit": "; ".join(said)}
        for name, query in (("counts", counts.copy()), ("prepared alike", bare(reference))):
            query.uns = {"log1p": reference.uns["log1p"]} if name != "counts" and "log" in recipe else {}
            found, said = embed(embedder, query)
            row[name] = f"{relative_error(found, scores)} {'; '.join(said)}"
        rows.append(row)
    print_table(rows)


def genes() -> None:
    """Processor time in a new process, where scanpy must be imported, and on a second call."""
    rows = []
    adata = anndata.read_h5ad(data_folder() / "cells" / "ifnb_2800.h5ad")
    counts = sparse.csr_array(adata.X, dtype=np.float64)
    logs = sparse.csr_matrix(counts / counts.sum(axis=1)[:, None] * 1e4).log1p()
    for call, batch in (("first", codes(adata)), ("second", codes(adata)), ("third", np.arange(2800) % 40)):
        start = time.process_time()
        ours = variable_genes(counts, batch, "counts")
        middle = time.process_time()
        import scanpy as sc

        logged = anndata.AnnData(logs.copy(), pd.DataFrame({"batch": pd.Categorical(batch)}, adata.obs_names))
        sc.pp.highly_variable_genes(logged, n_top_genes=2000, batch_key="batch")
        seconds = {"gbalign": round(middle - start, 2), "scanpy": round(time.process_time() - middle, 2)}
        shared = logged.var["highly_variable"].to_numpy()[ours].mean()
        rows.append({"call": call, "batches": batch.max() + 1, **seconds, "genes in common": float(shared)})
    print_table(rows)


def kmeans(repeats: int = 30) -> None:
    """A k-means++ start and four steps, on as many real cells as a fit clusters at a time."""
    pca = anndata.read_h5ad(data_folder() / "cells" / "ifnb_2800.h5ad", backed="r").obsm["X_pca"]
    rng, rows = np.random.default_rng(0), []
    methods = {
        "gbalign": lambda cells, k: clusters.cluster(cells, clusters.spread_out(cells, k, rng)).centres,
        "scikit-learn": lambda cells, k: KMeans(k, max_iter=4, random_state=0).fit(cells).cluster_centers_,
    }
    for n_cells, count in ((200, 20), (600, 50), (2000, 100)):
        cells, row = rng.permutation(pca)[:n_cells].astype(np.float32), {"cells": n_cells, "clusters": count}
        for name, method in methods.items():
            method(cells, count)  # the first call loads libraries
            start = time.process_time()
            found = [method(cells, count) for _ in range(repeats)]
            row[f"ms, {name}"] = 1000 * (time.process_time() - start) / repeats
            errors = [cdist(cells, centres, "sqeuclidean").min(axis=1).mean() for centres in found]
            row[f"squared error, {name}"] = float(np.mean(errors))
        rows.append(row)
    print_table(rows)


if __name__ == "__main__":
    for part in (genes, kmeans, sets, recipes):
        if part.__name__ in (sys.argv[1:] or [part.__name__]):
            part()
