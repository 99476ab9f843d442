"""Time and peak memory beside harmonypy, up to a million simulated cells, each run in a new process."""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from sklearn.neighbors import NearestNeighbors

from benchmarks.cells.peers import METHODS, read_cells, subsample
from benchmarks.harness import print_table, timed
from gbalign.metrics import batch_mixing, label_purity

N_DIMS, N_TYPES, RARE = 50, 20, 0.001


def simulate(n_cells: int, n_batches: int, part: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Part of an atlas whose type 0 is rare. Each batch has its own make-up, noise and shift of each type."""
    world, rng = np.random.default_rng(0), np.random.default_rng([1, part])
    spread = 2.5 / np.sqrt(1 + np.arange(N_DIMS) / 3)
    centres = world.normal(size=(N_TYPES, N_DIMS)) * spread
    means = centres + world.normal(size=(n_batches, 1, N_DIMS)) * 0.5 * spread
    means += world.normal(size=means.shape) * 0.15 * spread
    shares = world.dirichlet(np.full(N_TYPES - 1, 3.0), n_batches) * (1 - RARE)
    noise = np.exp(world.normal(scale=0.1, size=n_batches))
    batch, types = rng.integers(n_batches, size=n_cells, dtype=np.int16), np.empty(n_cells, np.int8)
    cells = rng.standard_normal((n_cells, N_DIMS), dtype=np.float32)
    for b in range(n_batches):
        rows = np.flatnonzero(batch == b)
        types[rows] = rng.choice(N_TYPES, len(rows), p=[RARE, *shares[b]])
        cells[rows] = cells[rows] * noise[b] + means[b, types[rows]]
    return cells, batch, types


def rare_purity(aligned: np.ndarray, types: np.ndarray) -> float:
    """The share of a rare cell's 15 nearest neighbours that are rare too."""
    rare = types == 0
    neighbours = NearestNeighbors(n_neighbors=16).fit(aligned).kneighbors(aligned[rare][:300])[1][:, 1:]
    return float(rare[neighbours].mean())


def measure(method: str, n_cells: int, n_batches: int) -> dict[str, Any]:
    METHODS[method](*simulate(2000, 2)[:2], 0)  # imports are not timed
    cells, batch, types = simulate(n_cells, n_batches)
    aligned, seconds = timed(lambda: METHODS[method](cells, batch, 0))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    rows = subsample(n_cells, 50_000)
    return {
        "method": method,
        "cells": f"{n_cells:,}",
        "batches": n_batches,
        "seconds": round(seconds, 1),
        "GB beyond input and output": round((peak - cells.nbytes - aligned.nbytes) / 1e9, 2),
        "mixing": round(batch_mixing(aligned[rows], batch[rows], types[rows]), 3),
        "purity": round(label_purity(aligned[rows], types[rows]), 3),
        "purity of the 0.1%": round(rare_purity(aligned, types), 3),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--alone", action="store_true", help="leave out harmonypy's large run")
    runs = [("gbalign", 100_000, 20), ("gbalign", 1_000_000, 20), ("gbalign", 1_000_000, 200)]
    runs += [] if parser.parse_args().alone else [("harmonypy", 1_000_000, 20)]
    cells, batch, _ = read_cells("ifnb_2800")
    seconds: dict[str, list[float]] = {"gbalign": [], "harmonypy": []}
    for seed in range(10):
        for name, times in seconds.items():
            times.append(timed(partial(METHODS[name], cells, batch, seed))[1])
    print_table(
        {"method": name, "seconds on ifnb_2800": np.median(times[1:])} for name, times in seconds.items()
    )
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        print_table(pool.map(measure, *zip(*runs, strict=True)))


if __name__ == "__main__":
    main()
