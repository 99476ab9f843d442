"""Batch mixing, cell-type purity and the scib-metrics total on the real data sets, beside the peers."""

import argparse
import logging
import warnings

import anndata
import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

from benchmarks.cells.peers import METHODS, data_sets, subsample
from benchmarks.harness import print_table
from gbalign.metrics import batch_mixing, label_purity

SEEDS = {"gbalign": 3, "harmonypy": 3, "Scanorama": 1, "none": 1}
SCORED_CELLS = 5000


def scib_totals(
    embeddings: dict[str, np.ndarray], before: np.ndarray, batch: np.ndarray, types: np.ndarray
) -> pd.Series:
    """The unscaled total of each embedding, with the Benchmarker's default metrics and exact neighbours."""
    from scib_metrics.benchmark import Benchmarker
    from scib_metrics.nearest_neighbors import NeighborsResults

    def neighbours(points: np.ndarray, count: int) -> NeighborsResults:
        distances, indices = NearestNeighbors(n_neighbors=count).fit(points).kneighbors(points)
        return NeighborsResults(indices=indices, distances=distances)

    obs = pd.DataFrame({"batch": batch, "type": types}, index=np.arange(len(batch)).astype(str))
    obsm = {name: points.astype(np.float32) for name, points in (embeddings | {"before": before}).items()}
    benchmarker = Benchmarker(
        anndata.AnnData(obs=obs, obsm=obsm),
        "batch",
        "type",
        list(embeddings),
        pre_integrated_embedding_obsm_key="before",
        progress_bar=False,
    )
    logging.getLogger("scib_metrics").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        benchmarker.prepare(neighbours)
        benchmarker.benchmark()
    return benchmarker.get_results(min_max_scale=False).loc[list(embeddings), "Total"].astype(float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="leave out scib-metrics and Scanorama")
    quick = parser.parse_args().quick
    rows = []
    for name, cells, batch, types in data_sets():
        scored = subsample(len(cells), SCORED_CELLS)
        runs = {}
        for method, count in SEEDS.items():
            if method != "Scanorama":
                runs |= {(method, seed): METHODS[method](cells, batch, seed)[scored] for seed in range(count)}
            elif not quick:
                # Its time grows with the square of the cells, so it aligns only those that are scored.
                runs[method, 0] = METHODS[method](cells[scored], batch[scored], 0)
        batch, types = batch[scored], types[scored]
        scores = pd.DataFrame(index=pd.MultiIndex.from_tuples(runs))
        scores["mixing"] = [batch_mixing(points, batch, types) for points in runs.values()]
        scores["purity"] = [label_purity(points, types) for points in runs.values()]
        if not quick:
            named = {f"{method} {seed}": points for (method, seed), points in runs.items()}
            scores["scib total"] = scib_totals(named, cells[scored], batch, types).to_numpy()
        means = scores.groupby(level=0, sort=False).mean().round(3)
        rows += [{"data": name, "method": method, **values} for method, values in means.iterrows()]
        print_table(rows[-len(means) :])
    means = pd.DataFrame(rows).groupby("method", sort=False).mean(numeric_only=True).round(3)
    print_table({"data": "mean", "method": method, **values} for method, values in means.iterrows())


if __name__ == "__main__":
    main()
