"""Give the batches one spread about their clusters.

Depth and protocol change how noisy cells are. With equal centroids and unequal noise, the cells of the
tighter batch are everyone's nearest neighbours, and the batches still do not mix.
"""

from typing import NamedTuple

import numpy as np

_ROUNDS = 2
_GAIN_LENGTH = 0.3  # squared, in squared cell radii
_GAIN_PRIOR = 5.0  # cells
_FIXED = 1e4  # the weight of a batch that must not change


class Deviations(NamedTuple):
    """One batch's cells about its own cluster centres."""

    values: np.ndarray  # (n_cells, n_dims)
    memberships: np.ndarray  # (n_cells, n_clusters)
    members: np.ndarray  # (n_cells,) the likeliest cluster
    weights: np.ndarray  # (n_cells,)


class Scatter(NamedTuple):
    """The common spread in each cluster."""

    covariance: np.ndarray  # (n_clusters, n_dims, n_dims)
    log_radius2: np.ndarray  # (n_clusters,)
    counts: np.ndarray  # (n_clusters,)


def common_spread(
    batches: list[Deviations],
    gaps: np.ndarray,
    variance: float,
    reference: int | None,
    frozen: Scatter | None,
) -> tuple[np.ndarray, np.ndarray, Scatter]:
    """Each batch's stretch (n_dims, n_dims) and gains (n_clusters,), and the spread that results.

    A batch is compared with the others cluster by cluster, so a different make-up changes nothing.
    """
    n_dims = batches[0].values.shape[1]
    say = np.where(np.arange(len(batches)) == reference, _FIXED, 1.0)
    floor = 1e-3 * variance
    stretches = np.tile(np.eye(n_dims), (len(batches), 1, 1))
    scatter = _pool(batches, stretches, say, floor, frozen)
    # Technical noise only adds, so early rounds only contract: the target is nearer the tightest batch.
    rounds = _ROUNDS if reference is None and frozen is None else 0
    for remaining in range(rounds, -1, -1):
        stretches = np.array([_stretch(batch, scatter, floor, contract=remaining > 0) for batch in batches])
        scatter = _pool(batches, stretches, say, floor, frozen)
    kernel = np.exp(-gaps / (2 * _GAIN_LENGTH))
    gains = []
    for batch, stretch in zip(batches, stretches, strict=True):
        counts = batch.weights @ batch.memberships
        radii = _log_radius2(batch.values @ stretch, floor)
        shortfall = counts * scatter.log_radius2 - (batch.weights * radii) @ batch.memberships
        gains.append(np.exp(0.5 * (kernel @ shortfall) / (kernel @ counts + _GAIN_PRIOR)))
    return stretches, np.array(gains), scatter


def _log_radius2(values: np.ndarray, floor: float) -> np.ndarray:
    return np.log(np.einsum("ij,ij->i", values, values) + floor * values.shape[1])


def _pool(
    batches: list[Deviations], stretches: np.ndarray, say: np.ndarray, floor: float, frozen: Scatter | None
) -> Scatter:
    n_clusters, n_dims = batches[0].memberships.shape[1], stretches.shape[1]
    hard, soft, radii = np.zeros((3, n_clusters))
    members = np.concatenate([batch.members for batch in batches])
    scaled, start = np.empty((len(members), n_dims)), 0
    for batch, stretch, factor in zip(batches, stretches, say, strict=True):
        values, weights = batch.values @ stretch, batch.weights * factor
        hard += np.bincount(batch.members, weights, n_clusters)
        soft += weights @ batch.memberships
        radii += (weights * _log_radius2(values, floor)) @ batch.memberships
        scaled[start : (start := start + len(values))] = values * np.sqrt(weights)[:, None]
    products = np.array([(part := scaled[members == k]).T @ part for k in range(n_clusters)])
    if frozen is not None:
        known, counts = slice(len(frozen.counts)), _FIXED * frozen.counts
        products[known] += counts[:, None, None] * frozen.covariance
        radii[known] += counts * frozen.log_radius2
        hard[known] += counts
        soft[known] += counts
    return Scatter(products / (hard[:, None, None] + 1e-300), radii / (soft + 1e-300), hard / say.max())


def _stretch(batch: Deviations, scatter: Scatter, floor: float, *, contract: bool) -> np.ndarray:
    """The symmetric map that carries the batch's covariance to the common one with the least movement."""
    identity = np.eye(batch.values.shape[1])
    counts = np.bincount(batch.members, batch.weights, len(scatter.counts))
    size, n_dims = counts.sum(), len(identity)
    own = (batch.values.T * batch.weights) @ batch.values / size + floor * identity
    target = np.tensordot(counts / size, scatter.covariance, axes=1) + floor * identity
    values, axes = np.linalg.eigh(target)
    own = axes.T @ own @ axes / np.sqrt(np.outer(values, values))
    # Keep only the part of the difference, in level and in shape, that sampling error does not explain.
    noise = max(1 - counts @ np.minimum(counts / (scatter.counts + 1e-300), 1) / size, 0.05) / size
    level = np.trace(own) / n_dims
    shape = own / level - identity
    shape *= max(1 - noise * n_dims * (n_dims + 1) / (np.sum(shape**2) + 1e-300), 0) * size / (size + n_dims)
    log_level = np.log(level) * size / (size + 3)
    level = np.exp(log_level * max(1 - 2 * noise / n_dims / (log_level**2 + 1e-300), 0))
    middle, turn = np.linalg.eigh(level * (identity + shape) * np.outer(values, values))
    half = (axes * np.sqrt(values)) @ turn * middle.clip(1e-300) ** -0.25
    stretch = half @ half.T
    if not contract:
        return stretch
    factors, axes = np.linalg.eigh(stretch)
    return (axes * np.minimum(factors, 1)) @ axes.T
