"""Say which of a query's cells belong to a population that the reference lacks.

One cell is too noisy to tell, so each is judged with its nearest neighbours in the query. A new population
lies off the reference in one direction, gets uncertain labels, and swells the type that it is taken for.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import entr, expit
from sklearn.cluster import KMeans
from sklearn.neighbors import NearestNeighbors

from gbalign.cells.annotation.labels import members_of
from gbalign.cells.inputs.expression import spaced_rows

_NEIGHBOURS = (8, 20)  # a tenth of the query's cells, within these limits
_MOST_SCORED = 10_000  # of a query's cells. The rest take the score of the nearest of these
_CELLS_PER_METACELL, _MOST_METACELLS, _NEAREST_METACELLS = 8, 800, 2
_RARE = 0.01  # added to a type's shares of the query and of the reference, before their ratio is taken
# What is left of a query's batch effect is read from the share of its cells that fit best. Only so much is
# put down to that, since a whole query can be new: a shift in standard deviations, and a log distance.
_BEST_FITTING, _MOST_SHIFT, _MOST_DISTANCE = 0.4, 2.0, 1.5
# Tuned: see docs/benchmarks/annotation.md.
_ENTROPY_WEIGHT, _ENRICHMENT_WEIGHT, _THRESHOLD, _STEEPNESS = 1.2, 0.5, 1.4, 3.0
_TINY = 1e-10  # a variance, where the total is 1


class Detector(NamedTuple):
    """A reference as metacells: the centroids of a few cells each."""

    metacells: np.ndarray  # (n_metacells, n_dims)
    labelled: np.ndarray  # (n_metacells,) the share of their cells that have a type
    whitener: np.ndarray  # (n_dims, n_dims) of the covariance within types
    shares: np.ndarray  # (n_types,) of the reference's cells, by the classifier

    @classmethod
    def fit(cls, cells: np.ndarray, types: np.ndarray, shares: np.ndarray, seed: int) -> "Detector":
        """Summarise the reference. Cells of type -1 are unlabelled, and count as known."""
        count = int(np.clip(len(cells) // _CELLS_PER_METACELL, 1, _MOST_METACELLS))
        # A random start follows the cells' density, where k-means++ would single out outliers.
        k_means = KMeans(count, init="random", n_init=1, max_iter=10, random_state=seed)
        members = members_of(k_means.fit_predict(cells))
        residuals = np.vstack([cells[rows] - cells[rows].mean(axis=0) for rows in members_of(types)])
        # The mean variance counts for as many cells as there are dimensions.
        n_dims = cells.shape[1]
        prior = n_dims * (np.mean(residuals**2) + _TINY) * np.eye(n_dims)
        variances, axes = np.linalg.eigh((residuals.T @ residuals + prior) / (len(residuals) + n_dims))
        return cls(
            np.array([cells[rows].mean(axis=0) for rows in members], dtype=np.float32),
            np.array([np.mean(types[rows] >= 0) for rows in members]),
            axes / np.sqrt(variances + 1e-3 * variances.mean()),
            shares,
        )

    def novelty(self, cells: np.ndarray, classify: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """From 0 to 1 for each of a query's cells. `classify` gives the probabilities of the types."""
        # Chosen by position in space, so that neither the order of the cells nor copies of them matter.
        rows = np.argsort(cells[:, 0], kind="stable")[spaced_rows(len(cells), _MOST_SCORED)]
        scored = np.unique(cells[rows], axis=0)
        index = NearestNeighbors().fit(scored)
        scores = self._scores(scored, classify(scored), _neighbourhoods(index, scored))
        nearest = index.kneighbors(cells, 1, return_distance=False)[:, 0]
        return expit(_STEEPNESS * (scores[nearest] - _THRESHOLD))

    def _scores(self, cells: np.ndarray, probabilities: np.ndarray, average: sparse.csr_array) -> np.ndarray:
        """About 0 for a known cell. `average` takes the mean over each cell's neighbourhood."""
        search = NearestNeighbors(n_neighbors=min(_NEAREST_METACELLS, len(self.metacells)))
        nearest = search.fit(self.metacells).kneighbors(cells, return_distance=False)
        offsets = average @ (cells - self.metacells[nearest].mean(axis=1)) @ self.whitener
        noise = average.power(2).sum(axis=1)  # the variance of such a mean, where a cell's is 1

        lengths = np.mean(offsets**2, axis=1) / noise
        shift = offsets[lengths <= np.quantile(lengths, _BEST_FITTING)].mean(axis=0)
        offsets -= shift * _MOST_SHIFT / max(np.linalg.norm(shift), _MOST_SHIFT)
        distance = average @ np.log1p(np.mean(offsets**2, axis=1) / noise)

        log_ratios = np.log((probabilities.mean(axis=0) + _RARE) / (self.shares + _RARE))
        enrichment = average @ (probabilities @ log_ratios)
        # Bounded well below the threshold, because a sample may be rich in a known type.
        enrichment = np.tanh(2 * (enrichment - np.quantile(enrichment, _BEST_FITTING)))
        doubt = _ENTROPY_WEIGHT * average @ entr(probabilities).sum(axis=1) + _ENRICHMENT_WEIGHT * enrichment
        # Among the reference's unlabelled cells, the probabilities mean nothing.
        scores = distance + doubt * (average @ self.labelled[nearest].mean(axis=1))
        excess = max(np.quantile(distance, _BEST_FITTING) - _MOST_DISTANCE, 0)
        return scores - np.quantile(scores, _BEST_FITTING) + excess


def _neighbourhoods(index: NearestNeighbors, cells: np.ndarray) -> sparse.csr_array:
    """Weights (n_cells, n_cells) of each cell's neighbours, by how many neighbours they share with it.

    A cell at the edge of a small population thus takes little from the next one.
    """
    graph = sparse.csr_array(
        index.kneighbors_graph(cells, min(int(np.clip(len(cells) // 10, *_NEIGHBOURS)), len(cells)))
    )
    shared = graph * (graph @ graph.T)
    return sparse.csr_array(shared / shared.sum(axis=1)[:, None])
