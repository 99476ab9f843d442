"""Coverage in simulations with known maps, and whether uncertainty finds misplaced real cells."""

import itertools

import numpy as np
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import NearestNeighbors

from benchmarks.cells.peers import data_sets, subsample
from benchmarks.harness import print_table
from gbalign import GradientBridgedProcrustes, datasets

N_DRAWS, N_DATA_SETS = 39, 8


def coverage(noise: float, batch_size: int, seed: int, **options: object) -> tuple[float, float]:
    """The share of cells whose 90% ball holds their true position, and the same for single coordinates."""
    adata = datasets.simulated_cells(3 * batch_size, noise=noise, random_state=seed)
    model = (
        GradientBridgedProcrustes(reference="batch 0", label_key="cell_type").set_params(**options).fit(adata)
    )
    moved = (adata.obs["batch"] != "batch 0").to_numpy()
    aligned = model.transform()[moved]
    errors = np.array([draw[moved] - aligned for draw in model.sample_aligned(N_DRAWS)])
    truth = adata.obsm["X_true"][moved] - aligned
    # This kind of quantile is exact for a further draw, however few there are.
    radius = np.quantile(np.linalg.norm(errors, axis=2), 0.9, axis=0, method="weibull")
    low, high = np.quantile(errors, [0.05, 0.95], axis=0, method="weibull")
    return float(np.mean(np.linalg.norm(truth, axis=1) <= radius)), float(
        np.mean((low <= truth) & (truth <= high))
    )


def main() -> None:
    rows = []
    settings = [(noise, size, {}) for noise, size in itertools.product((0.5, 1.5), (300, 1500))]
    settings += [(1.0, 500, options) for options in ({"matching": "labels"}, {"local_correction": False})]
    for noise, size, options in settings:
        ball, interval = np.mean(
            [coverage(noise, size, seed, **options) for seed in range(N_DATA_SETS)], axis=0
        )
        label = ", ".join(f"{name}={value!r}" for name, value in options.items()) or "defaults"
        rows.append(
            {
                "options": label,
                "noise": noise,
                "cells a batch": size,
                "balls": f"{ball:.1%}",
                "coordinates": f"{interval:.1%}",
            }
        )
    print_table(rows)

    rows = []
    for name, cells, batch, types in data_sets():
        model, scored = GradientBridgedProcrustes().fit(cells, batch=batch), subsample(len(cells), 20_000)
        cells, batch, types = cells[scored], batch[scored], types[scored]
        neighbours = NearestNeighbors(n_neighbors=15).fit(model.transform(cells, batch=batch)).kneighbors()[1]
        misplaced = (types[neighbours] == types[:, None]).mean(axis=1) < 0.5
        auroc = (
            round(roc_auc_score(misplaced, model.uncertainty(cells, batch=batch)), 2)
            if misplaced.any()
            else ""
        )
        rows.append({"data": name, "misplaced cells": int(misplaced.sum()), "AUROC": auroc})
    print_table(rows)


if __name__ == "__main__":
    main()
