"""Cluster cells by k-means, and share them softly among clusters.

The k-means here takes a few steps from given centres and drops empty clusters. On sets this small,
scikit-learn's spends most of its time on checks.
"""

from typing import NamedTuple

import numpy as np

_LLOYD_STEPS = 4
_TAIL = 4  # degrees of freedom of the Student kernel
_OUTLIER = 3  # median squared distances from its cluster, beyond which a cell loses weight
_LEAST_RADIUS2 = 1e-6  # keeps data without noise finite


class Clusters(NamedTuple):
    """A hard clustering, with no empty cluster."""

    centres: np.ndarray  # (n_clusters, n_dims)
    counts: np.ndarray  # (n_clusters,)
    members: np.ndarray  # (n_cells,) the cluster of each cell
    radius2: float  # the median squared distance from a cell to its cluster's mean


def squared_norms(rows: np.ndarray) -> np.ndarray:
    return np.einsum("...i,...i->...", rows, rows)


def principal_axes(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors, with signs that rounding cannot flip: random draws depend on them."""
    values, axes = np.linalg.eigh(matrices)
    return values, np.where(np.sum(axes**3, axis=-2, keepdims=True) < 0, -axes, axes)


def by_cluster(values: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Values (..., n_clusters, n_dims), each times its cluster's matrix."""
    result, shape = np.empty(values.shape, values.dtype), (-1, *values.shape[-2:])
    np.matmul(values.reshape(shape).swapaxes(0, 1), matrices, out=result.reshape(shape).swapaxes(0, 1))
    return result


def spread_out(
    points: np.ndarray, count: int, rng: np.random.Generator, weights: np.ndarray | None = None
) -> np.ndarray:
    """Up to `count` of the points, far from each other, by k-means++."""
    if count >= len(points):
        return points
    weights = np.ones(len(points)) if weights is None else weights
    norms, gaps, totals, chosen = squared_norms(points), np.full(len(points), np.inf), weights.cumsum(), []
    for chance in rng.random(count):
        chosen.append(index := totals.searchsorted(chance * totals[-1]))
        np.minimum(gaps, np.abs(norms + norms[index] - points @ (2 * points[index])), out=gaps)
        totals = (weights * gaps).cumsum()
    return points[list(dict.fromkeys(chosen))]


def nearest(cells: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """The nearest centre of each cell."""
    scores = cells @ centres.T
    scores -= squared_norms(centres) / 2
    return scores.argmax(axis=1)


def tally(cells: np.ndarray, members: np.ndarray) -> Clusters:
    """The clusters that have these members, numbered afresh without the empty ones."""
    counts = np.bincount(members)
    members, counts = (np.cumsum(counts > 0) - 1)[members], counts[counts > 0]
    centres, size = _means(cells, members), counts[members]
    errors = (squared_norms(cells - centres[members]) * size)[size > 1] / (size[size > 1] - 1)
    return Clusters(centres, counts, members, max(median(errors) if len(errors) else 0.0, _LEAST_RADIUS2))


def cluster(cells: np.ndarray, centres: np.ndarray) -> Clusters:
    """A few k-means steps from `centres`."""
    for _ in range(_LLOYD_STEPS - 1):
        centres = _means(cells, nearest(cells, centres))
    return tally(cells, nearest(cells, centres))


def _means(cells: np.ndarray, members: np.ndarray) -> np.ndarray:
    counts = np.bincount(members)
    indicator = np.zeros((len(counts), len(cells)), cells.dtype)
    indicator[members, np.arange(len(cells))] = 1 / counts[members]
    return (indicator @ cells)[counts > 0]


def median(values: np.ndarray) -> float:
    """The upper median, at a tenth of the cost of NumPy's on a short array."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


def robust_weights(distances2: np.ndarray) -> np.ndarray:
    """Weights that keep outlying cells from dragging a mean or a covariance."""
    limit = _OUTLIER * median(distances2) + _LEAST_RADIUS2
    return limit / np.maximum(distances2, limit)


def covariances(arms: np.ndarray, members: np.ndarray, n_clusters: int) -> np.ndarray:
    """Each cluster's covariance, from its cells' `arms` about it. A small one's shrinks to the mean."""
    n_dims, freedom = arms.shape[1], (np.bincount(members, minlength=n_clusters) - 1).clip(0)
    arms = arms * np.sqrt(robust_weights(squared_norms(arms)))[:, None]
    sums = np.array([(own := arms[members == k]).T @ own for k in range(n_clusters)])
    pooled = sums.sum(axis=0) / max(freedom.sum(), 1)
    pooled += (0.01 * np.trace(pooled) + _LEAST_RADIUS2) / n_dims * np.eye(n_dims)
    return ((sums + n_dims * pooled) / (freedom + n_dims)[:, None, None]).astype(arms.dtype)


def assign(
    cells: np.ndarray, centres: np.ndarray, log_prior: np.ndarray, variance: float, softness: float
) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's probability of each cluster, and its squared distance to the nearest centre.

    The kernel widens with that distance, as a Student kernel does, so that an outlying cell is shared
    between clusters and does not jump from one to the next. `log_prior` may have a row for each cell.
    """
    # With cells along the last axis, the reductions over clusters are several times quicker.
    logits = (-2 * centres) @ cells.T
    logits += squared_norms(centres)[:, None]
    least = logits.min(axis=0)
    logits -= least
    distances2 = np.maximum(least + squared_norms(cells), 0)
    logits *= -(_TAIL + cells.shape[1]) / (2 * softness) / (_TAIL * variance + distances2)
    logits += np.atleast_2d(log_prior).T
    logits -= logits.max(axis=0)
    # Subnormal numbers would slow every product that follows.
    probabilities = np.exp(np.maximum(logits, -30, out=logits), out=logits)
    probabilities /= probabilities.sum(axis=0)
    return probabilities.T, distances2
