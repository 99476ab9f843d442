"""Summarise cells by k-means centroids, and assign cells softly to centroids."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gbalign._distances import squared_distances

_CELLS_PER_PROTOTYPE = 5
_LLOYD_STEPS = 6
_TAIL = 4.0  # degrees of freedom of the Student kernel


class Clusters(NamedTuple):
    """A hard clustering, with no empty cluster."""

    centres: np.ndarray  # (n_clusters, n_dims)
    counts: np.ndarray  # (n_clusters,)
    members: np.ndarray  # (n_cells,) the cluster of each cell
    spread: float  # the median squared distance from a cell to its cluster's mean


def spread_out(
    points: np.ndarray, count: int, rng: np.random.Generator, weights: np.ndarray | None = None
) -> np.ndarray:
    """Up to `count` of the points, far from each other, by k-means++.

    On sets this small, scikit-learn's spends most of its time on checks: a quarter of a whole fit.
    """
    if count >= len(points):
        return points
    weights = np.ones(len(points)) if weights is None else weights
    norms, gaps, chosen = np.einsum("ij,ij->i", points, points), np.full(len(points), np.inf), []
    totals = weights.cumsum()
    for chance in rng.random(count):
        chosen.append(index := totals.searchsorted(chance * totals[-1]))
        np.minimum(gaps, np.abs(norms + norms[index] - points @ (2 * points[index])), out=gaps)
        totals = (weights * gaps).cumsum()
    return points[chosen]


def cluster(cells: np.ndarray, centres: np.ndarray, weights: np.ndarray | None = None) -> Clusters:
    """A few k-means steps from `centres`. Empty clusters are dropped, where a library would move them."""
    weights = np.ones(len(cells)) if weights is None else weights
    # Two equal centres would share out their cells by rounding error, which differs between machines.
    centres = np.array(list({centre.tobytes(): centre for centre in centres}.values()))
    # Single precision is enough to choose a cluster, and twice as quick.
    extended = np.column_stack([cells - cells[0], np.ones(len(cells))]).astype(np.float32)
    for _ in range(_LLOYD_STEPS):
        arms = centres - cells[0]
        planes = np.vstack([arms.T, -0.5 * np.sum(arms**2, axis=1)]).astype(np.float32)
        members = np.argmax(extended @ planes, axis=1)
        counts = np.bincount(members, weights, len(centres))
        indicator = csr_array((weights, members, np.arange(len(cells) + 1)), shape=(len(cells), len(centres)))
        centres = (indicator.T @ cells)[counts > 0] / counts[counts > 0, None]
    members, counts = (np.cumsum(counts > 0) - 1)[members], counts[counts > 0]
    size = counts[members]
    errors = np.sum((cells - centres[members]) ** 2, axis=1)[size > 1] * size[size > 1] / (size[size > 1] - 1)
    return Clusters(centres, counts, members, float(np.median(errors)) if len(errors) else 0.0)


def cluster_count(shape: tuple[int, ...], cells_each: int) -> int:
    """How many clusters to make: 50 if the cells allow, and up to 100 for many cells in many dimensions."""
    n_cells, n_dims = shape
    return int(np.clip(n_cells // cells_each, 1, np.clip(min(0.7 * np.sqrt(n_cells), 2 * n_dims), 50, 100)))


def prototypes(cells: np.ndarray, rng: np.random.Generator) -> Clusters:
    """Small clusters that tile one batch."""
    count = cluster_count(cells.shape, _CELLS_PER_PROTOTYPE)
    # Random seeds tile the large populations, and far-flung seeds find the rare ones.
    typical = cells[rng.choice(len(cells), count - count // 2, replace=False)]
    return cluster(cells, np.vstack([typical, spread_out(cells, count // 2, rng)]) if count > 1 else typical)


def assign(
    cells: np.ndarray,
    centres: np.ndarray,
    log_prior: np.ndarray,
    variance: float,
    leverage: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's probability of each cluster, and its squared distance to the nearest centre.

    The kernel widens with that distance, as a Student kernel does, so that an outlying cell is
    shared between clusters and does not jump from one to the next. `leverage` is how far each cell has
    drawn each centre towards itself. Undoing that keeps a small cluster from holding on to chance members.
    """
    logits = squared_distances(cells, centres)
    if leverage is not None:
        logits /= (1 - leverage) ** 2
    nearest = logits.min(axis=1)
    logits *= (-0.5 * (_TAIL + cells.shape[1]) / (_TAIL * variance + nearest))[:, None]
    logits += log_prior
    logits -= logits.max(axis=1, keepdims=True)
    # Subnormal numbers would slow every product that follows.
    probabilities = np.exp(np.maximum(logits, -40, out=logits), out=logits)
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    return probabilities, nearest
