"""Time and peak memory beside Harmony, on real and simulated cells, each run in a new process."""

import argparse
import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

from benchmarks.cells.peers import DATA_SETS, METHODS, read_cells
from benchmarks.harness import print_table, timed
from gbalign import GradientBridgedProcrustes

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


def scanpy_harmony(cells: np.ndarray, batch: np.ndarray, seed: int) -> np.ndarray:
    """The Harmony of scanpy 1.13 and later."""
    import anndata
    import scanpy as sc

    adata = anndata.AnnData(obs={"batch": pd.Categorical(batch.astype(str))}, obsm={"X_pca": cells})
    return sc.pp.harmony_integrate(adata, "obs.batch", use="obsm.X_pca", out=False, rng=seed)


def measure(method: str, data: str | tuple[int, int]) -> dict[str, float]:
    """Seconds and memory. Small sets take the best of three runs."""
    call = scanpy_harmony if method == "scanpy" else METHODS[method]
    call(*simulate(2000, 2)[:2], 0)  # imports and compiling are not timed
    cells, batch, _ = read_cells(data) if isinstance(data, str) else simulate(*data)
    repeats = 3 if len(cells) < 20_000 else 1
    found = {"seconds": min(timed(lambda: call(cells, batch, 0))[1] for _ in range(repeats))}
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    found["GB"] = (peak - 2 * cells.nbytes) / 1e9
    if method == "gbalign":
        model, seconds = timed(lambda: GradientBridgedProcrustes().fit(cells, batch=batch))
        found["fits"] = timed(model.uncertainty)[1] / seconds
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="*", help="real sets, or sizes such as 100000x200; by default, all")
    parser.add_argument("--scanpy", action="store_true", help="also time the Harmony of scanpy 1.13")
    arguments = parser.parse_args()
    peers = ["harmonypy", "scanpy"] if arguments.scanpy else ["harmonypy"]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in arguments.data or (*DATA_SETS, "100000x200", "500000x1000", "1000000x20"):
            data = tuple(map(int, name.split("x"))) if name[0].isdigit() else name
            ours, *theirs = (pool.submit(measure, method, data).result() for method in ("gbalign", *peers))
            row = {"data": name, "seconds": round(ours["seconds"], 2)}
            row |= {peer: round(found["seconds"], 2) for peer, found in zip(peers, theirs, strict=True)}
            row["times faster"] = round(min(found["seconds"] for found in theirs) / ours["seconds"], 2)
            row |= {
                "GB beyond input and output": round(ours["GB"], 2),
                "uncertainty, in fits": round(ours["fits"], 1),
            }
            print_table([row])


if __name__ == "__main__":
    main()
