"""Whole workflows beside their peers: from counts to an embedding, and from a query to its cell types."""

import argparse
import multiprocessing
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

import gbalign
from benchmarks.cells.peers import harmony, subsample
from benchmarks.cells.speed import simulate
from benchmarks.harness import data_folder, print_table
from gbalign.metrics import batch_mixing, label_purity

N_GENES, N_BATCHES, N_TYPES, DEPTH = 12_000, 10, 15, 1500
WITH_COUNTS = ("aml_marrow", "cellbench", "ifnb_2800", "onek1k_40_donors", "panc8_small", "worm_embryo")
MOST_CELLS = 6000


def simulate_counts(n_cells: int) -> anndata.AnnData:
    """Multinomial counts. Types differ in 3% of the genes, and batches a little in all."""
    rng = np.random.default_rng(0)
    markers = rng.normal(0, 1.5, (N_TYPES, N_GENES)) * (rng.random((N_TYPES, N_GENES)) < 0.03)
    level, effects = rng.normal(0, 1.5, N_GENES), rng.normal(0, 0.3, (N_BATCHES, N_GENES))
    size, blocks, obs = n_cells // (N_BATCHES * N_TYPES) + 1, [], []
    for batch, kind in np.ndindex(N_BATCHES, N_TYPES):
        rates = np.exp(level + markers[kind] + effects[batch])
        molecules = np.repeat(np.arange(N_GENES, dtype=np.int32), rng.poisson(rates / rates.sum() * 2**20))
        ends = np.r_[0, np.cumsum(rng.lognormal(np.log(DEPTH), 0.3, size).astype(int))]
        genes = rng.choice(molecules, ends[-1])
        blocks.append(sparse.csr_matrix((np.ones(ends[-1], np.float32), genes, ends), (size, N_GENES)))
        blocks[-1].sum_duplicates()
        obs += [(f"b{batch}", f"t{kind}")] * size
    table = pd.DataFrame(obs, columns=["batch", "cell_type"], dtype="category").rename(index=str)
    return anndata.AnnData(sparse.vstack(blocks, format="csr")[:n_cells], table[:n_cells])


def scanpy_pca(adata: anndata.AnnData) -> anndata.AnnData:
    """The steps of scanpy's tutorials, in place for as long as they can be."""
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000, batch_key="batch")
    adata = adata[:, adata.var["highly_variable"]].copy()
    sc.pp.scale(adata, max_value=10)
    sc.pp.pca(adata, n_comps=50)
    return adata


def with_scanpy(adata: anndata.AnnData) -> np.ndarray:
    return harmony(scanpy_pca(adata).obsm["X_pca"], adata.obs["batch"].to_numpy())


def with_gbalign(adata: anndata.AnnData) -> np.ndarray:
    gbalign.pp.integrate(adata)
    return adata.obsm["X_gbalign"]


FROM_COUNTS = {"pp.integrate": with_gbalign, "scanpy and harmonypy": with_scanpy}


def processor_time(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    start = time.process_time()
    return call(*arguments), time.process_time() - start


def gigabytes(field: str) -> float:
    """This process's memory, by Linux's count. Unlike getrusage's, its peak is not inherited."""
    return int(Path("/proc/self/status").read_text().partition(f"{field}:")[2].split()[0]) * 1024 / 1e9


def measure(method: str, path: Path) -> dict[str, Any]:
    warnings.simplefilter("ignore")
    FROM_COUNTS[method](simulate_counts(1500))  # imports and compilation are not timed
    adata = anndata.read_h5ad(path)
    loaded = gigabytes("VmRSS")
    aligned, seconds = processor_time(FROM_COUNTS[method], adata)
    peak, rows = gigabytes("VmHWM"), subsample(adata.n_obs, 20_000)
    batch, types = (adata.obs[key].to_numpy()[rows] for key in ("batch", "cell_type"))
    return {
        "method": method,
        "CPU seconds": seconds,
        "peak GB": peak,
        "GB beyond the input": peak - loaded,
        "mixing": batch_mixing(aligned[rows], batch, types),
        "purity": label_purity(aligned[rows], types),
    }


def write_counts(n_cells: int, path: Path) -> None:
    (adata := simulate_counts(n_cells)).write_h5ad(path)
    print(f"{n_cells:,} cells by {N_GENES:,} genes, {adata.X.nnz / n_cells / N_GENES:.1%} of them not zero\n")


def counts(n_cells: int = 200_000) -> None:
    """Time and memory from sparse counts, each method in a new process."""
    spawn = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, spawn, max_tasks_per_child=1) as pool,
    ):
        pool.submit(write_counts, n_cells, path := Path(folder, "counts.h5ad")).result()
        ours, theirs = (pool.submit(measure, method, path).result() for method in FROM_COUNTS)
    ratios = {key: theirs[key] / ours[key] for key in ("CPU seconds", "peak GB", "GB beyond the input")}
    print_table([ours, theirs, {"method": "ratio", **ratios}])


def splits() -> Iterator[tuple[str, anndata.AnnData, anndata.AnnData]]:
    """Each real set's counts, with its batch of median size as the query."""
    for name in WITH_COUNTS:
        stored = anndata.read_h5ad(data_folder() / "cells" / f"{name}.h5ad")
        stored = stored[subsample(stored.n_obs, MOST_CELLS)]
        obs = stored.obs[["batch", "cell_type"]].astype(str)
        adata = anndata.AnnData(stored.X.astype(np.float32), obs, pd.DataFrame(index=stored.var_names))
        sizes = obs["batch"].value_counts()
        held = (obs["batch"] == sizes.index[len(sizes) // 2]).to_numpy()
        yield name, adata[~held].copy(), adata[held].copy()


def by_symphony(reference: anndata.AnnData, query: anndata.AnnData) -> tuple[Any, Any, Any, float]:
    import symphonypy

    def map_query() -> None:
        sc.pp.normalize_total(query, target_sum=1e4)
        sc.pp.log1p(query)
        symphonypy.tl.map_embedding(query, reference, key="batch")
        symphonypy.tl.transfer_labels_kNN(query, reference, "cell_type", 10, query_labels="label")

    reference = scanpy_pca(reference)
    if reference.obs["batch"].nunique() > 1:
        symphonypy.pp.harmony_integrate(reference, key="batch")
    else:
        reference.obsm["X_pca_harmony"] = reference.obsm["X_pca"]
    seconds = processor_time(map_query)[1]
    return reference.obsm["X_pca_harmony"], query.obsm["X_pca_harmony"], query.obs["label"], seconds


def by_gbalign(reference: anndata.AnnData, query: anndata.AnnData) -> tuple[Any, Any, Any, float]:
    model = gbalign.GradientBridgedProcrustes(label_key="cell_type").fit(reference)
    with tempfile.TemporaryDirectory() as folder:
        model.save(path := Path(folder, "atlas.gbalign"))
        seconds = processor_time(gbalign.pp.map_query, query, path)[1]
    return model.transform(), query.obsm["X_gbalign"], query.obs["gbalign_label"], seconds


def mapping() -> None:
    """The query's types, and its mixing with the reference, from counts."""
    rows = []
    for name, reference, query in splits():
        types, row = np.r_[reference.obs["cell_type"], query.obs["cell_type"]], {"data": name}
        known = query.obs["cell_type"].isin(reference.obs["cell_type"]).to_numpy()
        for method, call in (("gbalign", by_gbalign), ("symphonypy", by_symphony)):
            atlas, mapped, labels, seconds = call(reference.copy(), query.copy())
            is_query = np.arange(len(types)) >= len(atlas)
            row[f"accuracy, {method}"] = np.mean((np.asarray(labels) == types[is_query])[known])
            row[f"mixing, {method}"] = batch_mixing(np.vstack([atlas, mapped]), is_query, types)
            row[f"CPU seconds, {method}"] = seconds
        rows.append(row)
    table = pd.DataFrame(rows).set_index("data").sort_index(axis=1)
    table.loc["mean"] = table.mean()
    print_table(table.round(3).reset_index().to_dict("records"))


def report() -> None:
    """The size and the cost of the report on a million simulated cells."""
    cells, batch, types = simulate(1_000_000, 200)
    model, fitting = processor_time(
        lambda: gbalign.GradientBridgedProcrustes().fit(cells, types, batch=batch)
    )
    with tempfile.TemporaryDirectory() as folder:
        writing = processor_time(model.report, path := Path(folder, "report.html"))[1]
        print_table([{"MB": path.stat().st_size / 1e6, "CPU seconds to fit": fitting, "to report": writing}])


PARTS = {"counts": counts, "mapping": mapping, "report": report}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=PARTS)
    warnings.simplefilter("ignore")
    PARTS[parser.parse_args().part]()


if __name__ == "__main__":
    main()
