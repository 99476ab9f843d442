"""Annotation of a batch that was left out: accuracy, calibration, novelty and speed.

python -m benchmarks.cells.annotation [labels] [novelty] [projected] [speed] [classifier]
"""

import sys
import tempfile
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import anndata
import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score
from sklearn.neighbors import KNeighborsClassifier

import gbalign
from benchmarks.cells.peers import HELD_OUT, harmony
from benchmarks.harness import data_folder, print_table
from gbalign.exceptions import ConvergenceWarning, DataWarning

MOST_CELLS, MOST_BATCHES, MOST_REMOVALS = 6000, 4, 4


class Study(NamedTuple):
    name: str
    cells: Any  # the joint PCA, or an AnnData of expression
    batch: np.ndarray
    types: np.ndarray
    queries: list[str]  # the batches that are left out in turn

    expression: Any

    def fit(self, rows: np.ndarray) -> gbalign.GradientBridgedProcrustes:
        return gbalign.GradientBridgedProcrustes().fit(
            self.cells[rows], self.types[rows], batch=self.batch[rows]
        )

    def annotate(self, reference: np.ndarray, query: np.ndarray) -> pd.DataFrame:
        return self.fit(reference).annotate(self.cells[query], batch=self.batch[query])


def studies(held_out: bool) -> Iterator[Study]:
    for path in sorted((data_folder() / "cells").glob("*.h5ad")):
        if (path.stem in HELD_OUT) == held_out:
            adata, rng = anndata.read_h5ad(path), np.random.default_rng(0)
            batch, types = (adata.obs[key].to_numpy(dtype=str) for key in ("batch", "cell_type"))
            rows = np.sort(rng.permutation(np.flatnonzero(types != "undefined"))[:MOST_CELLS])
            batch, types = batch[rows], types[rows]
            queries = [name for name in rng.permutation(np.unique(batch)) if np.sum(batch == name) >= 50]
            genes = anndata.AnnData(adata.X[rows], var=adata.var[[]]) if adata.n_vars > 1000 else None
            yield Study(
                path.stem,
                adata.obsm["X_pca"][rows].astype(float),
                batch,
                types,
                queries[:MOST_BATCHES],
                genes,
            )


def calibration_error(probability: np.ndarray, right: np.ndarray) -> float:
    """The expected calibration error, over ten bins of equal width."""
    bins = np.minimum(10 * probability, 9).astype(int)
    return float(np.abs(np.bincount(bins, probability - right)).sum() / len(right))


def labels(study: Study) -> dict[str, float]:
    joint, parts = harmony(study.cells, study.batch), []
    for name in study.queries:
        query = study.batch == name
        found, truth = study.annotate(~query, query), study.types[query]
        vote = KNeighborsClassifier(10).fit(joint[~query], study.types[~query]).predict(joint[query])
        known = np.isin(truth, study.types[~query])
        parts.append(
            found.assign(right=found["label"].to_numpy(str) == truth, vote=vote == truth, known=known)
        )
    table = pd.concat(parts)
    return {
        "accuracy": table["right"].mean(),
        "Harmony and vote": table["vote"].mean(),
        "calibration error": calibration_error(table["probability"].to_numpy(), table["right"].to_numpy()),
        "known above 0.5": np.mean(table["novelty"][table["known"]] > 0.5),
    }


def novelty(study: Study, removals: int = MOST_REMOVALS) -> dict[str, float]:
    """Remove a type from the reference. It has 15 cells or more in the query, and is at most 70% of it."""
    batch, types, trials = study.batch, study.types, []
    pairs = [
        (name, removed)
        for name in study.queries
        for removed in np.unique(types)
        if 15 <= np.sum((batch == name) & (types == removed)) <= 0.7 * np.sum(batch == name)
        and np.sum((batch != name) & (types != removed)) > 50
    ]
    for index in np.random.default_rng(0).permutation(len(pairs))[:removals]:
        name, removed = pairs[index]
        reference, query = (batch != name) & (types != removed), batch == name
        found = study.annotate(reference, query)["novelty"].to_numpy()
        new, known = types[query] == removed, np.isin(types[query], types[reference])
        area = roc_auc_score(new[new | known], found[new | known]) if known.any() else np.nan
        trials.append(
            [area, np.mean(found[new] > 0.5), np.mean(found[known] > 0.5) if known.any() else np.nan]
        )
    means = np.nanmean(trials, axis=0) if trials else [np.nan] * 3
    return dict(zip(("AUROC", "new above 0.5", "known above 0.5"), means, strict=True))


def projected(study: Study) -> dict[str, float]:
    """Novelty where the reference has a PCA of its own cells, and the query's genes are projected on it."""
    return {} if study.expression is None else novelty(study._replace(cells=study.expression), 2)


def classifier(study: Study) -> dict[str, float]:
    """The first batch, by annotate and by LatentQuadraticClassifier on the same aligned cells."""
    query = study.batch == study.queries[0]
    model, truth = study.fit(~query), study.types[query]
    reference, mapped = model.transform(), model.transform(study.cells[query], batch=study.batch[query])
    start = time.process_time()
    found = model.annotate(study.cells[query], batch=study.batch[query])
    middle = time.process_time()
    other = gbalign.LatentQuadraticClassifier().fit(reference, study.types[~query])
    right = other.classes_[other.predict_proba(mapped).argmax(axis=1)] == truth
    return {
        "accuracy": np.mean(found["label"].to_numpy(str) == truth),
        "the classifier's": right.mean(),
        "seconds": middle - start,
        "the classifier's seconds": time.process_time() - middle,
    }


def speed() -> None:
    """A saved reference of 2,800 real cells annotates 100,000 cells from their counts."""
    adata, rng = anndata.read_h5ad(data_folder() / "cells" / "ifnb_2800.h5ad"), np.random.default_rng(0)
    counts = adata.X[rng.integers(adata.n_obs, size=100_000)]
    counts.data = rng.binomial(counts.data.astype(int), 0.8).astype(np.float32)
    query = anndata.AnnData(counts, var=adata.var[[]])
    query.obs["batch"] = "new"
    with tempfile.TemporaryDirectory() as folder:
        start, path = time.process_time(), Path(folder, "atlas.gbalign")
        gbalign.GradientBridgedProcrustes(label_key="cell_type").fit(adata).save(path)
        middle = time.process_time()
        gbalign.load(path).annotate(query)
        seconds = {"fit and save": middle - start, "load and annotate": time.process_time() - middle}
        print_table([seconds | {"MB": path.stat().st_size / 1e6}])


def main(parts: list[str]) -> None:
    warnings.simplefilter("ignore", DataWarning)
    warnings.simplefilter("ignore", ConvergenceWarning)
    for measure in (labels, novelty, projected, classifier):
        for held_out in (True, False) if measure.__name__ in parts else ():
            table: Any = pd.DataFrame({study.name: measure(study) for study in studies(held_out)}).T
            table = table.dropna(how="all")
            table.loc["mean"] = table.mean()
            print_table(
                table.round(3).reset_index(names="held out" if held_out else "tuned on").to_dict("records")
            )
    if "speed" in parts:
        speed()


if __name__ == "__main__":
    main(sys.argv[1:] or ["labels", "novelty", "projected", "speed"])
