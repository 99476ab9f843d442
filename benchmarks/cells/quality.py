"""Mixing, transfer, stability and harm on the real data sets, beside the peers. With --scib, scib's total."""

import argparse
import logging
import warnings

import anndata
import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

from benchmarks.cells.peers import DATA_SETS, HELD_OUT, METHODS, TUNED_ON, read_cells, subsample
from benchmarks.cells.scores import MOST_CELLS, all_scores
from benchmarks.harness import print_table
from gbalign import GradientBridgedProcrustes
from gbalign.exceptions import DataWarning
from gbalign.metrics import batch_mixing

SCIB_CELLS = 3000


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


def unseen_mixing(cells: np.ndarray, batch: np.ndarray, types: np.ndarray) -> float:
    """The mixing of half the cells, through the maps that were fitted to the other half."""
    fitted = np.random.default_rng(0).permutation(len(cells)) % 2 == 0
    model, rest = GradientBridgedProcrustes().fit(cells[fitted], batch=batch[fitted]), np.flatnonzero(~fitted)
    rest = rest[subsample(len(rest), MOST_CELLS)]
    return batch_mixing(model.transform(cells[rest], batch=batch[rest]), batch[rest], types[rest])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scib", action="store_true", help="the scib-metrics total alone, which is slow")
    parser.add_argument("data", nargs="*", help="the sets to score; by default, all")
    scib, chosen, rows = (arguments := parser.parse_args()).scib, arguments.data or DATA_SETS, {}
    for name in chosen:
        cells, batch, types = read_cells(name)
        if scib:
            some = subsample(len(cells), SCIB_CELLS)
            runs = {
                method: METHODS[method](cells[some], batch[some], 0) for method in ("gbalign", "harmonypy")
            }
            totals = scib_totals(runs, cells[some], batch[some], types[some])
            found = {method: {"scib total": total} for method, total in totals.items()}
        else:
            found = {method: all_scores(call, cells, batch, types) for method, call in METHODS.items()}
            found["gbalign"]["mixing of unseen cells"] = unseen_mixing(cells, batch, types)
        rows |= {(name, method): scores for method, scores in found.items()}
        print_table(
            {"data": name, "method": method} | pd.Series(s).round(3).to_dict() for method, s in found.items()
        )
    table = pd.DataFrame(rows).T
    for title, names in (("tuned on", TUNED_ON), ("held out", HELD_OUT), ("all", DATA_SETS)):
        means = table[table.index.isin(names, level=0)].groupby(level=1, sort=False).mean().round(3)
        print_table({"data": title, "method": method, **values} for method, values in means.iterrows())


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    main()
