"""Ten million cells from Zarr to Zarr, on a local Dask cluster whose two workers may use 2 GB each."""

import resource
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import zarr
from dask.distributed import Client, LocalCluster

from benchmarks.cells.speed import N_DIMS, simulate
from benchmarks.harness import print_table, timed
from gbalign import GradientBridgedProcrustes
from gbalign.metrics import batch_mixing, label_purity

N_PARTS, PART, N_BATCHES = 40, 250_000, 20


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def main() -> None:
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="2GB", dashboard_address=None)
    with cluster, Client(cluster) as client, tempfile.TemporaryDirectory() as folder:
        layout = {
            "shape": (N_PARTS * PART, N_DIMS),
            "chunks": (PART, N_DIMS),
            "dtype": "f4",
            "compressors": None,
        }
        source, target = (zarr.create_array(Path(folder) / name, **layout) for name in ("in", "out"))
        batch = np.empty(N_PARTS * PART, np.int16)
        for part in range(N_PARTS):
            rows = slice(part * PART, (part + 1) * PART)
            source[rows], batch[rows], types = simulate(PART, N_BATCHES, part)
        model, fitting = timed(lambda: GradientBridgedProcrustes().fit(da.from_zarr(source), batch=batch))
        _, writing = timed(lambda: model.transform().store(target, lock=False))
        sample, names, types = target[rows][:20_000], batch[rows][:20_000], types[:20_000]
        in_memory = model.transform(source[rows][:20_000], batch=names)
        result = {
            "fit, s": round(fitting, 1),
            "transform and write, s": round(writing, 1),
            "worker peak, GB": round(max(client.run(peak_gb).values()), 2),
            "client peak, GB": round(peak_gb(), 2),
            "largest difference from memory": float(np.abs(sample - in_memory).max()),
            "mixing": round(batch_mixing(sample, names, types), 3),
            "purity": round(label_purity(sample, types), 3),
        }
    print_table([result])


if __name__ == "__main__":
    main()
