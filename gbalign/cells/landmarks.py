"""From cluster centroids to weighted landmarks, and from those to one similarity per batch."""

from typing import NamedTuple

import numpy as np

from gbalign.procrustes.mode import (
    Landmarks,
    Similarity,
    average,
    generalised_procrustes,
    nearest_orthogonal,
    rescaled,
)

_SCARCE = 0.4  # a batch with this fraction of the cells expected in a cluster counts half there
_VICINITY = 0.3  # squared reach of the cells that a cluster's count is compared with, in squared cell radii
_HALO = 0.7  # squared reach of a one-batch population into its neighbours, in squared cell radii
_MIN_ANGLE, _MAX_ANGLE = 0.01, 1.0


class Census(NamedTuple):
    """What each batch has in each cluster."""

    centroids: np.ndarray  # (n_batches, n_clusters, n_dims)
    counts: np.ndarray  # (n_batches, n_clusters), all positive
    sizes: np.ndarray  # (n_batches,)


def weigh(census: Census, gaps: np.ndarray, *, trusted: bool) -> tuple[np.ndarray, np.ndarray]:
    """The weight of each centroid as a landmark, and from 0 to 1 how far another batch shares its cluster.

    `gaps` are the clusters' squared distances, in squared cell radii. Where clusters come from
    labels they are `trusted`: a few cells are then a rare type, and not strays from next door.
    """
    counts = census.counts
    present = counts / (counts + 0.2)
    if trusted:
        return counts, _best_other(present)
    # Abundance is judged among the cells nearby, since what else a batch holds says nothing about strays.
    sizes = counts @ np.exp(-gaps / (2 * _VICINITY)) + 0.05 * census.sizes[:, None]
    frequency = counts / sizes
    # One pseudo-cell keeps small counts from looking like evidence of absence.
    weights = counts * _gate((counts + 1) / (sizes * np.average(frequency, axis=0, weights=counts) + 1))
    seen = present * (counts + 1)
    others = (np.delete(seen / (sizes * own + 1), b, axis=0) for b, own in enumerate(frequency))
    shared = _gate(np.array([ratio.max(axis=0, initial=0) for ratio in others]))
    # A one-batch population spills into the clusters around it, and would drag the other batches there.
    lone = np.max((1 - shared) * counts / (counts + 10), axis=0)
    halo = np.max(lone * np.exp(-gaps / _HALO), axis=1)
    return weights * (1 - halo) ** 2, shared


def typical_frequency(census: Census) -> np.ndarray:
    """How common each cluster is in the batches that have it."""
    return np.average(census.counts / census.sizes[:, None], axis=0, weights=census.counts)


def _gate(ratio: np.ndarray) -> np.ndarray:
    return ratio**2 / (ratio**2 + _SCARCE**2)


def _best_other(values: np.ndarray) -> np.ndarray:
    return np.array([np.delete(values, b, axis=0).max(axis=0, initial=0) for b in range(len(values))])


def excess_variance(placed: np.ndarray, weights: np.ndarray, counts: np.ndarray, variance: float) -> float:
    """By how much, per dimension, the batches' centroids disagree beyond their sampling error."""
    total = weights.sum(axis=0) + 1e-300
    errors = np.mean((placed - np.einsum("bk,bkd->kd", weights / total, placed)) ** 2, axis=2)
    freedom = weights * (1 - weights / total)
    excess = np.sum(weights * errors) - variance * np.sum(freedom / counts)
    return float(max(excess, 0) / (freedom.sum() + 1e-9))


def typical_angle(landmarks: Landmarks, maps: Similarity) -> float:
    """The prior standard deviation of a batch's turn in one plane, by MacKay's empirical Bayes update."""
    consensus = average(landmarks, maps)
    n_batches, _, n_dims = landmarks.points.shape
    weights = landmarks.weights.mean(axis=0) + 1e-300
    centred = consensus.points - np.average(consensus.points, axis=0, weights=weights)
    spectrum = np.linalg.eigvalsh((centred.T * weights) @ centred).clip(0)
    evidence = (spectrum[:, None] + spectrum)[np.triu_indices(n_dims, 1)]
    determined = np.sum(evidence / (evidence + 2 * landmarks.pull.mean()))
    turned = np.sum((maps.rotation - nearest_orthogonal(consensus.axes)) ** 2) / 2
    return float(
        np.clip(np.sqrt(turned / (max(n_batches - 1, 1) * determined + 1e-9)), _MIN_ANGLE, _MAX_ANGLE)
    )


def solve(
    landmarks: Landmarks,
    start: Similarity,
    sizes: np.ndarray,
    reference: int | None,
    turns: np.ndarray | None = None,
    *,
    scale_pull: float = 0.0,
    max_iter: int,
    tol: float = 1e-5,
) -> Similarity:
    """The Procrustes maps, in the frame where `reference`, or else the average cell, stays put.

    The pull draws each batch's axes towards the others', or towards `turns` of them. It would hold
    the scales together as firmly, so they are found apart, with `scale_pull` as their prior's weight.
    """
    turns = np.eye(start.shift.shape[1]) if turns is None else turns
    weights = landmarks.weights + 1e-300
    shares = weights / weights.sum(axis=1, keepdims=True)
    centres = np.einsum("bk,bkd->bd", shares, landmarks.points)
    level = start.scale if landmarks.pull.any() else np.ones(len(centres))
    turned = landmarks._replace(points=landmarks.points @ turns / level[:, None, None])
    first = Similarity(turns.mT @ start.rotation, start.scale / level, start.shift)
    maps, consensus = generalised_procrustes(turned, first, max_iter=max_iter, tol=tol)
    rotation, scale = turns @ maps.rotation, level * maps.scale
    if landmarks.pull.any():
        placed = maps.apply(turned.points)
        middles = np.einsum("bk,bkd->bd", shares, placed)
        # Each batch is part of the consensus, so it is measured against the others alone.
        rest = weights.sum(axis=0) - weights + 1e-12
        others = (weights.sum(axis=0)[:, None] * consensus.points - weights[..., None] * placed) / rest[
            ..., None
        ]
        trust = weights * rest / (weights + rest)
        own, theirs = (_spread(points, trust) for points in (placed, others))
        step = own / (own + scale_pull) * np.log((own + 1e-300) / (theirs + 1e-300)).clip(-2, 2) / 2
        step -= scale_pull / (own + scale_pull) * np.log(scale)
        scale = scale * np.exp(step * (len(scale) - 1) / len(scale))
        maps = maps._replace(shift=middles - (centres[:, None] @ rotation)[:, 0] / scale[:, None])
    share = sizes / sizes.sum() if reference is None else np.eye(len(sizes))[reference]
    back = nearest_orthogonal(np.tensordot(share, rotation, axes=1)).T
    maps = rescaled(Similarity(rotation @ back, scale, maps.shift @ back), np.exp(-share @ np.log(scale)))
    return maps._replace(shift=maps.shift - share @ (maps.apply(centres[:, None])[:, 0] - centres))


def _spread(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each batch's weighted sum of squares about its mean."""
    means = np.einsum("bk,bkd->bd", weights / weights.sum(axis=1, keepdims=True), points)
    return np.einsum("bk,bk->b", weights, np.sum((points - means[:, None]) ** 2, axis=2))


def stack(maps: list[Similarity]) -> Similarity:
    """The maps of several sets of batches, as one set."""
    return Similarity(*map(np.concatenate, zip(*maps, strict=True)))
