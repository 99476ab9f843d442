"""How often `outliers` names two consecutive landmarks that were exchanged in one real specimen."""

import warnings

import numpy as np

from benchmarks.harness import data_folder, print_table
from benchmarks.shapes.simulation import COMPLETE_SETS
from gbalign import ShapeAligner, shapes
from gbalign.exceptions import DataWarning


def detection(specimens: np.ndarray, n_repeats: int) -> dict[str, float]:
    rng, outcomes = np.random.default_rng(1), []
    for _ in range(n_repeats):
        row, first = rng.integers(len(specimens)), rng.integers(specimens.shape[1] - 1)
        swapped = specimens.copy()
        swapped[row, [first, first + 1]] = specimens[row, [first + 1, first]]
        found = shapes.outliers(ShapeAligner().fit(swapped)).loc[row]
        named = found["swap"] == (first, first + 1)
        outcomes.append([found["outlier"], named, found["swap"] is not None and not named])
    alarms = shapes.outliers(ShapeAligner().fit(specimens))["swap"].notna().sum()
    rates = dict(zip(("outlier", "pair named", "wrong pair"), np.mean(outcomes, axis=0), strict=True))
    return rates | {"named as digitised": int(alarms)}


def main() -> None:
    warnings.simplefilter("ignore", DataWarning)
    sets = {name: np.load(data_folder() / "shapes" / f"{name}.npz")["landmarks"] for name in COMPLETE_SETS}
    print_table({"set": name} | detection(specimens, 100) for name, specimens in sets.items())


if __name__ == "__main__":
    main()
