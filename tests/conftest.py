import os
from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from scipy import sparse

from gbalign import datasets

os.environ.setdefault("MPLBACKEND", "Agg")
# Test models are tiny, so optimising their code takes longer than running it. XLA aborts at a flag that it
# does not know, and later releases lack the others. Set XLA_FLAGS="" to compile as users do.
_XLA_FLAGS = ["--xla_backend_optimization_level=0"]
if version("jaxlib").startswith("0.10."):
    _XLA_FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ.setdefault("XLA_FLAGS", " ".join(_XLA_FLAGS))
settings.register_profile("gbalign", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("gbalign")

_NO_DATA = "needs the real data sets"


def pytest_collection_modifyitems(items):
    """End with the many short files, so that no worker is left alone with a long one."""
    items.sort(key=lambda item: item.nodeid.startswith(("tests/io/", "gbalign/")))


def pytest_terminal_summary(terminalreporter):
    if count := sum(_NO_DATA in str(test.longrepr) for test in terminalreporter.stats.get("skipped", [])):
        terminalreporter.section(f"{count} skipped without the real data sets")
        terminalreporter.line("To get them, set GBALIGN_DATA to a folder, activate .venv, and run:")
        terminalreporter.line("    python -m data_scripts")
        terminalreporter.line("data_scripts/README.md lists their sources and licences.")


@pytest.fixture(scope="session")
def real_data():
    """The folder of real data sets, which are other people's and so not in the repository."""
    folder = os.environ.get("GBALIGN_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip(_NO_DATA)
    return Path(folder)


@pytest.fixture
def cells():
    """Three batches of an embedding, with no expression."""
    return datasets.simulated_cells(450, n_types=6, n_dims=6, local_effect=0.3)


@pytest.fixture
def counts():
    """Sparse counts of four cell types in three batches, each with its own effect on every gene."""
    from anndata import AnnData

    rng = np.random.default_rng(0)
    n_cells, n_genes = 480, 90
    batch, types = rng.permutation(n_cells) % 3, rng.integers(4, size=n_cells)
    log_rate = rng.normal(1.5, 0.9, (4, n_genes))[types] + rng.normal(0, 0.3, (3, n_genes))[batch]
    values = rng.poisson(np.exp(log_rate + rng.normal(0, 0.2, (n_cells, 1)))).astype(np.float32)
    obs = {"batch": pd.Categorical(np.array(["a", "b", "c"])[batch]), "cell_type": pd.Categorical(types)}
    return AnnData(
        sparse.csr_matrix(values),
        obs=pd.DataFrame(obs, index=pd.Index([f"cell {i}" for i in range(n_cells)], dtype=object)),
        var=pd.DataFrame(index=pd.Index([f"gene {i}" for i in range(n_genes)], dtype=object)),
    )
