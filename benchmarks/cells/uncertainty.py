"""Coverage of the true positions, and whether `match_probability` finds populations of one batch."""

import warnings

import numpy as np
from sklearn.metrics import roc_auc_score

from benchmarks.cells.peers import DATA_SETS, read_cells, subsample
from benchmarks.cells.scores import deal, largest_batch
from benchmarks.harness import print_table
from gbalign import GradientBridgedProcrustes, datasets
from gbalign.exceptions import DataWarning

N_DRAWS, N_DATA_SETS = 39, 12


def covered(model: GradientBridgedProcrustes, truth: np.ndarray, rows: np.ndarray) -> tuple[float, float]:
    """The share of cells whose 90% ball holds their true position, and the same for single coordinates."""
    aligned = model.transform()[rows]
    errors = np.array([draw[rows] - aligned for draw in model.sample_aligned(N_DRAWS)])
    missed = truth[rows] - aligned
    # This kind of quantile is exact for a further draw, however few there are.
    radius = np.quantile(np.linalg.norm(errors, axis=2), 0.9, axis=0, method="weibull")
    low, high = np.quantile(errors, [0.05, 0.95], axis=0, method="weibull")
    inside = np.linalg.norm(missed, axis=1) <= radius, (low <= missed) & (missed <= high)
    return float(inside[0].mean()), float(inside[1].mean())


def simulated(n_cells: int, local_effect: float, seed: int, **options: object) -> tuple[float, float]:
    adata = datasets.simulated_cells(n_cells, local_effect=local_effect, random_state=seed)
    model = GradientBridgedProcrustes(reference="batch 0", label_key="cell_type").set_params(**options)
    return covered(model.fit(adata), adata.obsm["X_true"], (adata.obs["batch"] != "batch 0").to_numpy())


def radius(cells: np.ndarray, types: np.ndarray) -> float:
    """The root-mean-square distance of a cell from the mean of its type."""
    return float(np.sqrt(np.mean([cells[types == name].var(axis=0).sum() for name in np.unique(types)])))


def planted(cells: np.ndarray, types: np.ndarray, local: float, seed: int) -> tuple[float, float]:
    """Real cells dealt into 4 batches, each shifted by 0.7 of a type's radius, and each type by `local`."""
    rng, batch = np.random.default_rng(seed), deal(types, 4, even=True, seed=seed)
    codes, n_dims = np.unique(types, return_inverse=True)[1], cells.shape[1]
    shifts = 0.7 * rng.normal(size=(4, 1, n_dims)) + local * rng.normal(size=(4, codes.max() + 1, n_dims))
    shifts[0] = 0
    seen = cells + shifts[batch, codes] * radius(cells, types) / np.sqrt(n_dims)
    return covered(GradientBridgedProcrustes(reference=0).fit(seen, batch=batch), cells, batch > 0)


def lone_type(cells: np.ndarray, batch: np.ndarray, types: np.ndarray, name: str) -> tuple[float, float]:
    """With a type kept in one batch only: the AUROC that finds it, and its uncertainty over the rest's."""
    home = max(np.unique(batch), key=lambda b: np.sum((batch == b) & (types == name)))
    kept = (types != name) | (batch == home)
    model, lone = GradientBridgedProcrustes().fit(cells[kept], batch=batch[kept]), types[kept] == name
    spread = model.uncertainty(n_draws=10)
    return roc_auc_score(lone, -model.match_probability()), np.median(spread[lone]) / np.median(spread[~lone])


def lone_types(name: str, count: int = 4) -> np.ndarray:
    """The mean of `lone_type` over the commonest types of a data set."""
    cells, batch, types = read_cells(name)
    rows = subsample(len(cells), 6000)
    names, sizes = np.unique(types[rows], return_counts=True)
    common = [names[j] for j in np.argsort(-sizes)[:count] if names[j] != "undefined"]
    return np.mean([lone_type(cells[rows], batch[rows], types[rows], kind) for kind in common], axis=0)


def main() -> None:
    rows = []
    settings = [(n_cells, effect, {}) for n_cells in (1500, 6000) for effect in (0, 0.3, 1.0)]
    for n_cells, effect, options in [*settings, (1500, 0.3, {"matching": "labels"})]:
        ball, interval = np.mean(
            [simulated(n_cells, effect, s, **options) for s in range(N_DATA_SETS)], axis=0
        )
        setting = {"cells": n_cells, "local_effect": effect, "options": options or ""}
        rows.append(setting | {"balls": f"{ball:.1%}", "coordinates": f"{interval:.1%}"})
    print_table(rows)

    rows = []
    for name in DATA_SETS:
        cells, batch, types = read_cells(name)
        one, row = largest_batch(batch)[:3000], {"data": name}
        if len(one) >= 400:
            for local in (0.15, 0.4):
                ball, interval = np.mean(
                    [planted(cells[one], types[one], local, s) for s in range(3)], axis=0
                )
                row[f"balls, coordinates at {local}"] = f"{ball:.0%}, {interval:.0%}"
        if len(np.unique(types)) > 2:
            auroc, widening = lone_types(name)
            row |= {"AUROC of a lone type": f"{auroc:.2f}", "its uncertainty": f"{widening:.1f}"}
        rows.append(row)
    print_table(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    main()
