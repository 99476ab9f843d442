"""The integration methods under comparison, each with its defaults, and the real data sets."""

import warnings
from collections.abc import Callable, Iterator

import anndata
import numpy as np
import pandas as pd

from benchmarks.harness import data_folder
from gbalign import GradientBridgedProcrustes

DATA_SETS = ("cell_lines", "cellbench", "hipc_tcell_flow", "ifnb_2800", "panc8_small")


def read_cells(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The PCA, batches and cell types of one data set."""
    adata = anndata.read_h5ad(data_folder() / "cells" / f"{name}.h5ad", backed="r")
    return adata.obsm["X_pca"], *(adata.obs[key].to_numpy(dtype=str) for key in ("batch", "cell_type"))


def data_sets() -> Iterator[tuple[str, np.ndarray, np.ndarray, np.ndarray]]:
    for name in DATA_SETS:
        yield name, *read_cells(name)


def subsample(n_cells: int, limit: int) -> np.ndarray:
    return np.sort(np.random.default_rng(0).permutation(n_cells)[:limit])


def gbalign(cells: np.ndarray, batch: np.ndarray, seed: int = 0) -> np.ndarray:
    return GradientBridgedProcrustes(random_state=seed).fit_transform(cells, batch=batch)


def harmony(cells: np.ndarray, batch: np.ndarray, seed: int = 0) -> np.ndarray:
    import harmonypy

    table = pd.DataFrame({"batch": pd.Categorical(batch)})
    return harmonypy.run_harmony(cells, table, "batch", verbose=False, random_state=seed).Z_corr


def scanorama(cells: np.ndarray, batch: np.ndarray, seed: int = 0) -> np.ndarray:
    """Scanorama's alignment of a given PCA, as scanpy calls it. It has no seed."""
    import scanorama

    rows = [np.flatnonzero(batch == name) for name in np.unique(batch)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parts = scanorama.assemble([cells[part] for part in rows], verbose=0, batch_size=5000)
    aligned = np.empty_like(cells)
    aligned[np.concatenate(rows)] = np.vstack(parts)
    return aligned


def uncorrected(cells: np.ndarray, batch: np.ndarray, seed: int = 0) -> np.ndarray:
    return cells


Method = Callable[[np.ndarray, np.ndarray, int], np.ndarray]
METHODS: dict[str, Method] = {
    "gbalign": gbalign,
    "harmonypy": harmony,
    "Scanorama": scanorama,
    "none": uncorrected,
}
