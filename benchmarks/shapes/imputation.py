"""Hide landmarks of real specimens, and compare three ways of putting them back."""

import numpy as np
from scipy import stats

from benchmarks.harness import data_folder, print_table
from benchmarks.shapes.simulation import COMPLETE_SETS, classical_imputations, imputation_errors, with_gaps
from gbalign import ShapeAligner


def score(truth: np.ndarray, n_repeats: int, *, of_specimens: float = 1 / 5) -> dict[str, float]:
    """Root mean square errors, and how often 90% intervals hold a hidden coordinate."""
    rng = np.random.default_rng(0)
    errors: dict[str, list[float]] = {}
    covered: list[bool] = []
    for _ in range(n_repeats):
        gapped = with_gaps(truth, rng, of_specimens=of_specimens)
        filled, std = ShapeAligner().fit(gapped).impute(return_std=True)
        peers = classical_imputations(gapped) if of_specimens < 1 else {}
        for name, result in {"gbalign": filled, **peers}.items():
            errors.setdefault(name, []).extend(imputation_errors(result, gapped, truth))
        covered.extend((np.abs(filled - truth) <= stats.norm.ppf(0.95) * std)[np.isnan(gapped)])
    row = {name: float(np.sqrt(np.mean(np.square(values)))) for name, values in errors.items()}
    if peers:
        row["ratio to the better"] = row["gbalign"] / min(row[name] for name in peers)
    return row | {"90% coverage": float(np.mean(covered))}


def main() -> None:
    sets = {name: np.load(data_folder() / "shapes" / f"{name}.npz")["landmarks"] for name in COMPLETE_SETS}
    print("An eighth of the landmarks hidden in a fifth of the specimens, 100 times:")
    print_table({"set": name, **score(truth, 100)} for name, truth in sets.items())
    print("An eighth of the landmarks hidden in every specimen, 20 times:")
    print_table({"set": name, **score(truth, 20, of_specimens=1)} for name, truth in sets.items())


if __name__ == "__main__":
    main()
