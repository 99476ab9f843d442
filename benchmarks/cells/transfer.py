"""Label transfer: onto a frozen reference beside a joint fit, and between batches with axes of their own."""

import itertools
import warnings

import anndata
import numpy as np
import pandas as pd
from sklearn.decomposition import PCA
from sklearn.neighbors import KNeighborsClassifier
from sklearn.preprocessing import StandardScaler

from benchmarks.cells.peers import gbalign, harmony, read_cells, subsample
from benchmarks.harness import data_folder, print_table
from gbalign import GradientBridgedProcrustes
from gbalign.exceptions import DataWarning


def transferred(points: np.ndarray, types: np.ndarray, query: np.ndarray) -> np.ndarray:
    """Whether the 10 nearest other cells vote each query cell's own type."""
    return KNeighborsClassifier(10).fit(points[~query], types[~query]).predict(points[query]) == types[query]


def across_batches(points: np.ndarray, batch: np.ndarray, types: np.ndarray) -> float:
    return float(
        np.concatenate([transferred(points, types, batch == name) for name in np.unique(batch)]).mean()
    )


def leave_one_out(cells: np.ndarray, batch: np.ndarray, types: np.ndarray, seed: int) -> np.ndarray:
    """The accuracy on a batch that is mapped onto the others, and in a joint fit, on average over batches."""
    scored, right = subsample(len(cells), 20_000), []
    joint = gbalign(cells, batch, seed)[scored]
    for query in np.unique(batch):
        rest, held = batch != query, batch[scored] == query
        # Without its third batch, cell_lines has nothing in common.
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            model = GradientBridgedProcrustes(random_state=seed).fit(cells[rest], batch=batch[rest])
            mapped = model.transform(cells, batch=batch)[scored]
        right.append([transferred(points, types[scored], held).mean() for points in (mapped, joint)])
    return np.mean(right, axis=0)


def projected(name: str, n_dims: int) -> np.ndarray:
    """The accuracy where the reference has a PCA of its own cells, and the query is projected on it.

    It is given without correction, mapped, and in a joint fit of the same scores.
    """
    adata, right = anndata.read_h5ad(data_folder() / "cells" / f"{name}.h5ad"), []
    batch, types = (adata.obs[key].to_numpy(dtype=str) for key in ("batch", "cell_type"))
    counts = adata.X.toarray()
    values = np.log1p(1e4 * counts / counts.sum(axis=1, keepdims=True))[:, adata.var["highly_variable"]]
    for query in np.unique(batch):
        held = batch == query
        scaled = StandardScaler().fit(values[~held]).transform(values).clip(-10, 10)
        cells = PCA(n_dims, random_state=0).fit(scaled[~held]).transform(scaled)
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            model = GradientBridgedProcrustes().fit(cells[~held], batch=batch[~held])
            runs = cells, model.transform(cells, batch=batch), gbalign(cells, batch)
        right.append([transferred(points, types, held).mean() for points in runs])
    return np.mean(right, axis=0)


def read_pancreas() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The paper's cells, each batch in the axes of its own PCA, with their batches and types."""
    files = sorted((data_folder() / "cells" / "panc8").glob("pca_matrix_*.csv"))
    table = pd.concat({path.stem: pd.read_csv(path, index_col=0) for path in files})
    types = table.pop("CellType").to_numpy(dtype=str)
    return table.to_numpy(), table.index.get_level_values(0).to_numpy(dtype=str), types


def main() -> None:
    rows = []
    for name in ("cell_lines", "ifnb_2800", "panc8_small", "worm_embryo"):
        frozen, joint = leave_one_out(*read_cells(name), seed=0).round(3)
        rows.append({"data": name, "frozen reference": frozen, "joint fit": joint})
    print_table(rows)

    rows = []
    for name, n_dims in itertools.product(("cellbench", "ifnb_2800", "panc8_small"), (20, 50)):
        scores = zip(
            ("uncorrected", "frozen reference", "joint fit"), projected(name, n_dims).round(3), strict=True
        )
        rows.append({"data": name, "the reference's own components": n_dims, **dict(scores)})
    print_table(rows)

    cells, batch, types = read_pancreas()
    few = np.where(np.random.default_rng(0).random(len(types)) < 0.1, types, "")
    runs = {"harmonypy": harmony(cells, batch)}
    for label, options, labels in (
        ("matching='labels'", {"matching": "labels"}, types),
        ("the same, with a tenth of the labels", {"matching": "labels"}, few),
        ("the same, with local_correction=False", {"matching": "labels", "local_correction": False}, types),
        ("matching='clusters'", {}, None),
    ):
        runs[label] = GradientBridgedProcrustes(**options).fit_transform(cells, labels, batch=batch)
    print_table(
        {"method": name, "accuracy": round(across_batches(run, batch, types), 3)}
        for name, run in runs.items()
    )


if __name__ == "__main__":
    main()
