"""Time generalised Procrustes analysis of 100 landmarks in 3-D, beside ktch and morphops."""

import contextlib
import io
from collections.abc import Callable
from functools import partial

import morphops
import numpy as np
from ktch.landmark import GeneralizedProcrustesAnalysis

from benchmarks.harness import print_table, timed
from benchmarks.shapes_simulation import riemannian_distance, simulated, with_gaps
from gbalign import ShapeAligner

# The time that morphops takes grows with the square of the number of specimens.
MORPHOPS_LIMIT = 500


def gbalign_mean(specimens: np.ndarray) -> np.ndarray:
    return ShapeAligner().fit(specimens).mean_shape_


def ktch_mean(specimens: np.ndarray) -> np.ndarray:
    rows = GeneralizedProcrustesAnalysis(n_dim=3).fit_transform(specimens.reshape(len(specimens), -1))
    return np.mean(rows, axis=0).reshape(-1, 3)


def morphops_mean(specimens: np.ndarray) -> np.ndarray:
    with contextlib.redirect_stdout(io.StringIO()):
        return morphops.gpa(specimens, no_reflect=True)["mean"]


def main() -> None:
    rng = np.random.default_rng(0)
    specimens = simulated(100, 3, correlated=True).sample(rng, 10_000)
    cases: list[tuple[str, Callable[[np.ndarray], np.ndarray], np.ndarray]] = [
        ("gbalign", gbalign_mean, specimens),
        ("ktch", ktch_mean, specimens),
        ("gbalign, a fifth with gaps", gbalign_mean, with_gaps(specimens, rng)),
        ("gbalign", gbalign_mean, specimens[:MORPHOPS_LIMIT]),
        ("ktch", ktch_mean, specimens[:MORPHOPS_LIMIT]),
        ("morphops", morphops_mean, specimens[:MORPHOPS_LIMIT]),
    ]
    rows = []
    ours: dict[int, tuple[np.ndarray, float]] = {}
    for name, align, data in cases:
        runs = [timed(partial(align, data)) for _ in range(3)]
        mean, seconds = runs[0][0], min(seconds for _, seconds in runs)
        our_mean, our_seconds = ours.setdefault(len(data), (mean, seconds))
        rows.append(
            {
                "method": name,
                "specimens": len(data),
                "seconds, best of 3": seconds,
                "times gbalign's": seconds / our_seconds,
                "distance to gbalign's mean": riemannian_distance(mean, our_mean),
            }
        )
    print_table(rows)


if __name__ == "__main__":
    main()
