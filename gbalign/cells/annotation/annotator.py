"""Learn from a sample of the aligned reference, and annotate a query."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gbalign.cells.annotation.labels import Classifier
from gbalign.cells.annotation.novelty import Detector
from gbalign.cells.inputs.checks import Cells, name_index, rows_by_code

_MOST_CELLS, _MOST_DIMS = 12_000, 64
_N_FOLDS = 3
_BLOCK = 20_000  # cells classified at once


class Annotator(NamedTuple):
    """What a reference knows of its cell types. It holds summaries of cells, and no cell."""

    names: list[Any]
    centre: np.ndarray  # (n_dims,)
    axes: np.ndarray  # (n_dims, n_kept) principal axes, scaled so that the total variance is 1
    classifier: Classifier
    detector: Detector

    @classmethod
    def fit(cls, aligned: Any, reference: Cells, seed: int) -> "Annotator":
        """Learn the types from the aligned reference, which may be lazy."""
        assert reference.labels is not None
        rng = np.random.default_rng(seed)
        rows, weights = _stratified_sample(reference.labels.codes, rng)
        cells, types = np.asarray(aligned[rows], dtype=np.float64), reference.labels.codes[rows]
        centre = cells.mean(axis=0)
        _, lengths, directions = np.linalg.svd(cells - centre, full_matrices=False)
        axes = directions[:_MOST_DIMS].T / (np.sqrt(np.sum(lengths**2) / len(cells)) or 1)
        cells = (cells - centre) @ axes
        folds = _folds(reference.batches.codes[rows], types, rng)
        # Neither k-means nor the regression needs to converge fully, and tiny types are harmless.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            classifier = Classifier.fit(cells, types, weights, folds, seed)
            shares = np.average(classifier.probabilities(cells), axis=0, weights=weights)
            detector = Detector.fit(cells, types, shares, seed)
        return cls(reference.labels.names, centre, axes, classifier, detector)

    def annotate(self, aligned: Any, query: Cells | None = None) -> pd.DataFrame:
        """Each aligned cell's ``label``, its ``probability`` and its ``novelty``, indexed as `query` is."""
        aligned = np.asarray(aligned)
        blocks = [slice(start, start + _BLOCK) for start in range(0, len(aligned), _BLOCK)]
        cells = np.vstack([((aligned[rows] - self.centre) @ self.axes).astype(np.float32) for rows in blocks])
        labels, probability = np.empty(len(cells), int), np.empty(len(cells))
        for rows in blocks:
            probabilities = self.classifier.probabilities(cells[rows])
            labels[rows], probability[rows] = probabilities.argmax(axis=1), probabilities.max(axis=1)
        columns = {
            "label": pd.Categorical.from_codes(labels, name_index(self.names, "label").rename(None)),
            "probability": probability,
            "novelty": self.detector.novelty(cells, self.classifier.probabilities),
        }
        return pd.DataFrame(columns, index=None if query is None else query.row_names)

    def state(self) -> dict[str, Any]:
        return self._asdict() | {"classifier": self.classifier._asdict(), "detector": self.detector._asdict()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Annotator":
        classifier, detector = Classifier(**state["classifier"]), Detector(**state["detector"])
        return cls(state["names"], state["centre"], state["axes"], classifier, detector)


def _stratified_sample(types: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Rows that include all cells of rare types, and the weights that restore the types' shares."""
    members = rows_by_code(types)
    sizes = np.array([len(rows) for rows in members])
    limits = np.arange(1, _MOST_CELLS + 1)
    limit = limits[np.searchsorted(sum(np.minimum(size, limits) for size in sizes), _MOST_CELLS, "right") - 1]
    rows = np.concatenate([rng.choice(rows, min(len(rows), limit), replace=False) for rows in members])
    taken = np.minimum(sizes, limit)
    weights = np.repeat(sizes / taken, taken)
    return np.sort(rows), weights[np.argsort(rows)] / weights.mean()


def _folds(batches: np.ndarray, types: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A fold for each cell. A query is a new batch, so whole batches are held out where that is possible."""
    sizes, load = np.bincount(batches, types >= 0), np.zeros(_N_FOLDS)
    fold_of = np.zeros(len(sizes), int)
    for batch in np.argsort(-sizes, kind="stable"):
        fold_of[batch] = load.argmin()
        load[fold_of[batch]] += sizes[batch]
    folds = fold_of[batches]
    # Holding out batches says little if most cells are of types that their fold alone has.
    table = pd.crosstab(types[types >= 0], folds[types >= 0]).to_numpy()
    shared = table[table < 0.9 * table.sum(axis=1, keepdims=True)].sum()
    return folds if shared > table.sum() / 2 else rng.permutation(len(batches)) % _N_FOLDS
