"""Say which of a query's cells belong to a population that the reference lacks.

One cell is too noisy to tell, so each is judged with its nearest neighbours in the query, on three signs:
they lie off the reference's populations in one direction, they are nearer to each other than to the
reference, and no one type claims them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit
from sklearn.cluster import KMeans
from sklearn.neighbors import NearestNeighbors

from gbalign.cells.annotation.labels import groups_of
from gbalign.cells.inputs.checks import rows_by_code
from gbalign.cells.inputs.expression import spaced_rows

_NEIGHBOURS = 15
_MOST_JUDGED = 10_000  # of a query's cells. The rest take the score of their neighbours among these
_CELLS_PER_POPULATION, _MOST_POPULATIONS = 150, 8  # into which a type is split
_CELLS_PER_PROTOTYPE, _MOST_PROTOTYPES, _NEAREST_PROTOTYPES = 8, 800, 2
_SIGN_WEIGHTS = np.array([1.0, 4.0, 2.0])  # tuned: see docs/benchmarks/annotation.md
# Novelty is a half at this quantile of the held-out reference's scores, plus a margin.
_KNOWN, _MARGIN = 0.98, 1.0
# A query's batch effect is never wholly removed, which raises all its scores. The rise is read at a low
# quantile, which new populations do not reach. It is forgiven up to a limit, since a whole query can be new.
_BASELINE, _MOST_FORGIVEN = 0.3, 3.0
_TINY = 1e-10  # a squared distance, where the total variance is 1


class _Summary(NamedTuple):
    """A reference as Gaussian populations, and as prototypes: the centroids of a few cells each."""

    means: np.ndarray  # (n_populations, n_dims)
    whiteners: np.ndarray  # (n_populations, n_dims, n_dims)
    prototypes: np.ndarray  # (n_prototypes, n_dims)
    radii: np.ndarray  # (n_prototypes,) mean squared distances of their cells

    @classmethod
    def of(cls, cells: np.ndarray, populations: np.ndarray, prototypes: np.ndarray) -> "_Summary":
        """From each cell's population and prototype."""
        n_dims, groups = cells.shape[1], groups_of(cells, populations)
        scatters = np.array([len(group) * np.atleast_2d(np.cov(group.T, ddof=0)) for group in groups])
        pooled = scatters.sum(axis=0) / len(cells)
        pooled += (1e-3 * np.trace(pooled) / n_dims + _TINY) * np.eye(n_dims)
        # The pooled covariance counts for as many cells as there are dimensions.
        sizes = np.array([len(group) for group in groups])[:, None, None]
        whiteners = np.linalg.cholesky(np.linalg.inv((scatters + n_dims * pooled) / (sizes + n_dims)))
        small = groups_of(cells, prototypes)
        return cls(
            np.array([group.mean(axis=0) for group in groups]),
            whiteners.astype(np.float32),
            np.array([group.mean(axis=0) for group in small], dtype=np.float32),
            np.array([group.var(axis=0).sum() for group in small]),
        )

    def signs(self, cells: np.ndarray, chances: np.ndarray) -> tuple[np.ndarray, NearestNeighbors]:
        """The three signs (n_cells, 3) of a query with these probabilities of types, and its index."""
        cells, count = cells.astype(np.float32), min(_NEIGHBOURS, len(cells))
        index = NearestNeighbors(n_neighbors=count).fit(cells)
        within, nearest = index.kneighbors(cells)
        average = sparse.csr_array(
            (np.full(nearest.size, 1 / count), nearest.ravel(), np.arange(0, nearest.size + 1, count)),
            shape=(len(cells), len(cells)),
        )
        centroids = average @ cells
        offset = np.min(
            [
                np.mean(((centroids - m) @ w) ** 2, axis=1)
                for m, w in zip(self.means, self.whiteners, strict=True)
            ],
            axis=0,
        )
        search = NearestNeighbors(n_neighbors=min(_NEAREST_PROTOTYPES, len(self.radii))).fit(self.prototypes)
        gaps, closest = search.kneighbors(cells)
        to_reference = np.mean(gaps**2 + self.radii[closest], axis=1)
        # Without a floor, repeated cells would be infinitely close to each other.
        to_query = np.mean(within[:, 1:] ** 2, axis=1) if count > 1 else to_reference
        to_query = np.maximum(to_query, np.quantile(self.radii, 0.05))
        signs = [
            # The centroid of fewer cells is noisier.
            average @ np.log(offset * count / _NEIGHBOURS + _TINY),
            average @ np.log((to_reference + _TINY) / (to_query + _TINY)) / 2,
            1 - (average @ (average @ chances)).max(axis=1),
        ]
        return np.column_stack(signs), index


class Detector(NamedTuple):
    """A summary of the reference, and the scores that its own cells get when they are held out."""

    summary: _Summary
    baseline: float
    threshold: float

    @classmethod
    def fit(
        cls,
        cells: np.ndarray,
        types: np.ndarray,
        weights: np.ndarray,
        folds: np.ndarray,
        chances: np.ndarray,
        seed: int,
    ) -> "Detector":
        """`chances` are held-out probabilities of the types. Unlabelled cells count as known."""
        populations = np.zeros(len(cells), int)
        for rows in rows_by_code(types):
            count = min(
                len(rows) // _CELLS_PER_POPULATION, _MOST_POPULATIONS * (1 if types[rows[0]] >= 0 else 4)
            )
            populations[rows] = populations.max() + 1 + _clusters(cells[rows], count, seed)
        count = min(len(cells) // _CELLS_PER_PROTOTYPE, _MOST_PROTOTYPES)
        prototypes = _clusters(cells, count, seed)

        scores, known = np.zeros(len(cells)), np.zeros(len(cells), bool)
        for fold in np.unique(folds):
            if not (held := folds == fold).all():
                rest = _Summary.of(cells[~held], populations[~held], prototypes[~held])
                scores[held] = rest.signs(cells[held], chances[held])[0] @ _SIGN_WEIGHTS
                # A type that the other folds all but lack is new to them.
                outside, overall = (np.bincount(types + 1, rows) for rows in (~held, np.ones(len(cells))))
                known[held] = (outside > 0.1 * overall)[types[held] + 1]
        known |= not known.any()
        levels = np.quantile(
            scores[known], [_BASELINE, _KNOWN], weights=weights[known], method="inverted_cdf"
        )
        return cls(_Summary.of(cells, populations, prototypes), float(levels[0]), float(levels[1] + _MARGIN))

    def novelty(self, cells: np.ndarray, classify: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """From 0 to 1 for each of a query's cells. `classify` gives the probabilities of the types."""
        # Chosen by position in space, so that the order of the cells does not matter.
        rows = np.argsort(cells[:, 0], kind="stable")[spaced_rows(len(cells), _MOST_JUDGED)]
        signs, index = self.summary.signs(cells[rows], classify(cells[rows]))
        judged, scores = signs @ _SIGN_WEIGHTS, np.empty(len(cells))
        if len(rows) < len(cells):
            scores = judged[index.kneighbors(cells, 3, return_distance=False)].mean(axis=1)
        scores[rows] = judged
        forgiven = np.clip(np.quantile(judged, _BASELINE) - self.baseline, 0, _MOST_FORGIVEN)
        return expit(scores - forgiven - self.threshold)

    def state(self) -> dict[str, Any]:
        return self._asdict() | {"summary": self.summary._asdict()}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Detector":
        return cls(_Summary(**state["summary"]), state["baseline"], state["threshold"])


def _clusters(cells: np.ndarray, count: int, seed: int) -> np.ndarray:
    if count < 2:
        return np.zeros(len(cells), int)
    # A random start follows the cells' density, where k-means++ would give outliers clusters of their own.
    return KMeans(count, init="random", n_init=1, max_iter=10, random_state=seed).fit_predict(cells)
