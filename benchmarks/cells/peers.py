"""The integration methods under comparison, each with its defaults, and the real data sets."""

import functools
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Callable

import anndata
import numpy as np
import pandas as pd

from benchmarks.harness import data_folder
from gbalign import GradientBridgedProcrustes

# cellbench was put aside at first, and then used to find why split populations stayed split.
TUNED_ON = (
    *("adt_13_studies", "aml_marrow", "cell_lines", "cellbench", "cortex_cells_nuclei", "covid_pbmc"),
    *("hipc_tcell_flow", "ifnb_2800", "panc8_small", "primate_neural"),
)
HELD_OUT = ("asap_cite_stim", "onek1k_40_donors", "worm_embryo")
DATA_SETS = TUNED_ON + HELD_OUT
RELEASE = "e82ce23"  # version 0.1.0
_SERVER = """
import pickle, sys, warnings, gbalign
warnings.simplefilter("ignore")
while sys.stdin.buffer.peek():
    cells, batch, seed = pickle.load(sys.stdin.buffer)
    aligned = gbalign.GradientBridgedProcrustes(random_state=seed).fit_transform(cells, batch=batch)
    pickle.dump(aligned, sys.stdout.buffer)
    sys.stdout.flush()
"""


def read_cells(name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The PCA, batches and cell types of one data set."""
    adata = anndata.read_h5ad(data_folder() / "cells" / f"{name}.h5ad", backed="r")
    return adata.obsm["X_pca"], *(adata.obs[key].to_numpy(dtype=str) for key in ("batch", "cell_type"))


def subsample(n_cells: int, limit: int, seed: int = 0) -> np.ndarray:
    return np.sort(np.random.default_rng(seed).permutation(n_cells)[:limit])


def gbalign(cells: np.ndarray, batch: np.ndarray, seed: int = 0) -> np.ndarray:
    return GradientBridgedProcrustes(random_state=seed).fit_transform(cells, batch=batch)


def harmony(cells: np.ndarray, batch: np.ndarray, seed: int = 0) -> np.ndarray:
    import harmonypy

    table = pd.DataFrame({"batch": pd.Categorical(batch)})
    return harmonypy.run_harmony(cells, table, "batch", verbose=False, random_state=seed).Z_corr


@functools.cache
def _release_server() -> tuple[subprocess.Popen[bytes], object]:
    folder = tempfile.TemporaryDirectory()
    archive = subprocess.run(["git", "archive", RELEASE, "gbalign"], check=True, capture_output=True).stdout
    subprocess.run(["tar", "-x"], input=archive, cwd=folder.name, check=True)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen([sys.executable, "-c", _SERVER], cwd=folder.name, **pipes), folder


def released(cells: np.ndarray, batch: np.ndarray, seed: int = 0) -> np.ndarray:
    """Version 0.1.0, taken from the git history and run in a process of its own."""
    server, _ = _release_server()
    pickle.dump((cells, batch, seed), server.stdin)
    server.stdin.flush()
    return pickle.load(server.stdout)


def uncorrected(cells: np.ndarray, batch: np.ndarray, seed: int = 0) -> np.ndarray:
    return cells


Method = Callable[[np.ndarray, np.ndarray, int], np.ndarray]
METHODS: dict[str, Method] = {
    "gbalign": gbalign,
    "harmonypy": harmony,
    "0.1.0": released,
    "none": uncorrected,
}
