"""Time generalised Procrustes analysis of 100 landmarks in 3-D, beside ktch and morphops."""

import contextlib
import io
import multiprocessing
import time
from collections.abc import Callable
from functools import partial

import morphops
import numpy as np
from ktch.landmark import GeneralizedProcrustesAnalysis
from threadpoolctl import threadpool_limits

from benchmarks.harness import print_table, timed
from benchmarks.shapes.simulation import riemannian_distance, simulated, with_gaps
from gbalign import ShapeAligner

# Seconds allowed to morphops, whose time grows with the square of the number of specimens.
BUDGET = 30


def gbalign_mean(specimens: np.ndarray) -> np.ndarray:
    return ShapeAligner().fit(specimens).mean_shape_


def ktch_mean(specimens: np.ndarray) -> np.ndarray:
    rows = GeneralizedProcrustesAnalysis(n_dim=3).fit_transform(specimens.reshape(len(specimens), -1))
    return np.mean(rows, axis=0).reshape(-1, 3)


def morphops_mean(specimens: np.ndarray) -> np.ndarray:
    with contextlib.redirect_stdout(io.StringIO()):
        return morphops.gpa(specimens, no_reflect=True)["mean"]


def best_of_three(align: Callable[[np.ndarray], np.ndarray], data: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean shape and the CPU seconds of the quickest run, on one thread."""
    seconds = []
    with threadpool_limits(1):
        for _ in range(3):
            start = time.process_time()
            mean = align(data)
            seconds.append(time.process_time() - start)
    return mean, min(seconds)


def main() -> None:
    rng = np.random.default_rng(0)
    specimens = simulated(100, 3, correlated=True).sample(rng, 10_000)
    our_mean, our_seconds = best_of_three(gbalign_mean, specimens)
    others = {
        "gbalign, a fifth with gaps": best_of_three(gbalign_mean, with_gaps(specimens, rng)),
        "ktch": best_of_three(ktch_mean, specimens),
    }
    stopped = []
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(riemannian_distance, (our_mean, our_mean))  # Start the worker before the clock.
        try:
            others["morphops"] = pool.apply_async(timed, (partial(morphops_mean, specimens),)).get(BUDGET)
        except multiprocessing.TimeoutError:
            stopped.append({"method": "morphops", "seconds": f"stopped at {BUDGET}"})
    rows = [
        {
            "method": name,
            "seconds": seconds,
            "times gbalign's": seconds / our_seconds,
            "distance to gbalign's mean": riemannian_distance(mean, our_mean),
        }
        for name, (mean, seconds) in {"gbalign": (our_mean, our_seconds), **others}.items()
    ]
    print_table([*rows, *stopped])


if __name__ == "__main__":
    main()
