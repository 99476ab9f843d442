"""Fit one mixture to a group of matched batches, with a map of its own for each batch.

The steps alternate: centroids of each batch in each cluster, Procrustes on those landmarks, local
offsets, and a new soft assignment. Each batch keeps its own cluster frequencies, so nothing forces
two batches to have the same make-up.
"""

from typing import NamedTuple

import numpy as np

from gbalign._distances import squared_distances
from gbalign.cells.clusters import assign
from gbalign.cells.landmarks import (
    Census,
    excess_variance,
    solve,
    stack,
    typical_angle,
    typical_frequency,
    weigh,
)
from gbalign.cells.maps import BatchMap, LocalMap
from gbalign.cells.offsets import hold_back, smooth_offsets
from gbalign.cells.spread import Deviations, Scatter, common_spread
from gbalign.procrustes.mode import Landmarks, Similarity

_STEPS = 4  # more steps let populations on a continuum creep into each other
_OUTLIER = 3.0  # cells beyond this many median squared distances from their cluster lose weight
_SCALE_SD = 0.1  # of a batch's log scale, before seeing its cells
_DETECTABLE = 5.0  # the least prior variance of an offset, in sampling variances of a typical centroid
# A batch's log frequencies count only beyond this, or they would absorb shifts inside a population.
_SLACK = 0.4


class Atlas(NamedTuple):
    """The consensus of a group: all that a new batch is aligned to."""

    centres: np.ndarray  # (n_clusters, n_dims)
    counts: np.ndarray  # (n_clusters,) as if every batch were like those that have the cluster
    size: float
    variance: float  # per dimension, within a cluster
    labels: np.ndarray  # (n_clusters,) the code of each cluster's label, or -1
    scatter: Scatter


class Problem(NamedTuple):
    """A group of batches and its first clusters."""

    cells: list[np.ndarray]  # one (n_cells, n_dims) for each batch
    labels: list[np.ndarray] | None  # label codes, -1 where missing
    centres: np.ndarray
    cluster_labels: np.ndarray
    variance: float
    reference: int | None = None  # the batch that stays put
    frozen: Atlas | None = None  # or else an atlas that stays put: its clusters come first


class Prior(NamedTuple):
    """How much batches differ."""

    angle: float  # the standard deviation of a turn in one plane
    excess: float  # the variance of an offset in one dimension

    def landmarks(self, centroids: np.ndarray, weights: np.ndarray, variance: float) -> Landmarks:
        """Centroids as landmarks. However many cells one has, its own offset limits what it tells."""
        pull = np.full(len(weights), variance / (2 * self.angle**2))
        return Landmarks(centroids, weights / (1 + weights * self.excess / variance), pull)


class Assignment(NamedTuple):
    """One batch's cells in the clusters."""

    memberships: np.ndarray  # (n_cells, n_clusters)
    weights: np.ndarray  # (n_cells,) low for outliers


class GroupFit(NamedTuple):
    """The maps of a group's batches, and how they were found."""

    maps: list[BatchMap]
    atlas: Atlas
    landmarks: Landmarks
    prior: Prior
    matched: np.ndarray  # (n_batches,) the share of cells in clusters that another batch has
    residual: np.ndarray  # (n_batches,) RMS distance from landmarks to the consensus, after the similarity


class Noise(NamedTuple):
    """The randomness of one draw. A frozen atlas is the last batch of `turns` and `errors`."""

    weights: list[np.ndarray]  # of each batch's cells
    turns: np.ndarray  # (n_batches, n_dims, n_dims) where the prior pulls each rotation
    errors: np.ndarray  # (n_batches, n_clusters, n_dims) added to the centroids


def assign_batch(
    problem: Problem,
    batch: int,
    placed: np.ndarray,
    centres: np.ndarray,
    log_prior: np.ndarray,
    leverage: np.ndarray | None = None,
) -> Assignment:
    """Soft clusters for one batch's cells. A labelled cell keeps to the clusters of its label."""
    if problem.labels is not None:
        labels = problem.labels[batch][:, None]
        log_prior = np.where((labels < 0) | (labels == problem.cluster_labels), log_prior, -1e18)
    memberships, nearest = assign(placed, centres, log_prior, problem.variance, leverage)
    limit = _OUTLIER * max(float(np.median(nearest)), 0.1 * problem.variance * placed.shape[1])
    return Assignment(memberships, limit / np.maximum(nearest, limit))


def leverage(memberships: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """How far each cell has drawn each centre towards itself: once in the centre, and again in its offset."""
    return memberships * np.minimum(2 / counts, 0.5)


def fit_group(
    problem: Problem,
    assigned: list[Assignment],
    start: Similarity,
    prior: Prior,
    noise: Noise | None = None,
) -> GroupFit:
    """Refine first assignments and similarities into the batches' maps. A draw keeps the prior.

    `assigned` is updated in place, since it is the largest thing that a fit holds.
    """
    variance, n_dims, n_batches = problem.variance, problem.centres.shape[1], len(problem.cells)
    gaps = squared_distances(problem.centres, problem.centres) / (variance * n_dims)
    maps, fixed = start, problem.reference
    if problem.frozen is not None:
        # The atlas takes part as one more batch, the last, which does not move.
        maps, fixed = stack([start, Similarity.identity(1, n_dims)]), n_batches
    # Against a batch that stays put, another must take on both their offsets.
    free, burden = (np.arange(len(maps.scale)) != fixed)[:, None], 1 if fixed is None else 2

    for step in range(_STEPS):
        last = step == _STEPS - 1
        census = _census(problem, assigned, noise)
        counts, pooled = census.counts, census.counts.sum(axis=0)
        weights, shared = weigh(census, gaps, trusted=problem.labels is not None)
        landmarks = prior.landmarks(census.centroids, weights, variance)
        turns = None if noise is None else noise.turns
        maps = solve(
            landmarks,
            maps,
            census.sizes,
            fixed,
            turns,
            scale_pull=variance / _SCALE_SD**2,
            max_iter=12 if last and noise is None else 2,
        )
        placed = maps.apply(census.centroids)
        if noise is None and not last:
            prior = Prior(typical_angle(landmarks, maps), excess_variance(placed, weights, counts, variance))

        # Offsets too small to detect with these counts are not taken to be zero.
        typical_count = np.average(counts[:n_batches], weights=np.sqrt(counts[:n_batches]))
        amplitude = (
            np.sqrt(max(burden * prior.excess, _DETECTABLE * variance / typical_count)) * shared * free
        )
        offsets = smooth_offsets(placed, weights / variance, amplitude, gaps)
        consensus = np.einsum("bk,bkd->kd", counts / pooled, placed + offsets)
        centres = consensus - offsets
        expected = np.outer(census.sizes / census.sizes.sum(), pooled)
        surplus = np.log((counts + 0.5) / (expected + 0.5))
        log_prior = np.log(pooled) + surplus - surplus.clip(-_SLACK, _SLACK)
        for b, x in enumerate(problem.cells):
            own_pull = None if last else leverage(assigned[b].memberships, pooled)
            assigned[b] = assign_batch(
                problem, b, BatchMap.of(maps, b).place(x), centres[b], log_prior[b], own_pull
            )

    deviations = [
        Deviations(
            BatchMap.of(maps, b).place(x) - soft @ centres[b],
            soft,
            soft.argmax(axis=1),
            robust * (1 if noise is None else noise.weights[b]),
        )
        for b, (x, (soft, robust)) in enumerate(zip(problem.cells, assigned, strict=True))
    ]
    frozen = None if problem.frozen is None else problem.frozen.scatter
    stretches, gains, scatter = common_spread(deviations, gaps, variance, problem.reference, frozen)
    disagreement = np.average(np.sum(offsets**2, axis=2), weights=weights + 1e-300)
    targets = consensus - hold_back(consensus - census.centroids, shared, disagreement)
    signal = float(prior.excess / (prior.excess + variance / typical_count))
    batch_maps = [
        BatchMap.of(
            maps, b, LocalMap(centres[b], targets[b], log_prior[b], variance, stretches[b], gains[b], signal)
        )
        for b in range(n_batches)
    ]
    size, landed = float(census.sizes.sum()), np.einsum("bk,bkd->kd", counts / pooled, targets)
    atlas = Atlas(landed, size * typical_frequency(census), size, variance, problem.cluster_labels, scatter)
    matched = np.average(shared > 0.25, axis=1, weights=counts)
    residual = np.sqrt(
        np.average(np.sum((placed - consensus) ** 2, axis=2), axis=1, weights=weights + 1e-300)
    )
    return GroupFit(batch_maps, atlas, landmarks, prior, matched[:n_batches], residual[:n_batches])


def _census(problem: Problem, assigned: list[Assignment], noise: Noise | None) -> Census:
    centroids, counts = [], []
    for b, (cells, (soft, robust)) in enumerate(zip(problem.cells, assigned, strict=True)):
        weights = robust if noise is None else robust * noise.weights[b]
        # A cluster without cells keeps a harmless position: that of the batch.
        counts.append(weights @ soft + 1e-12)
        centroids.append((soft.T @ (cells * weights[:, None]) + 1e-12 * cells[0]) / counts[-1][:, None])
    sizes = [float(len(cells)) for cells in problem.cells]
    if (atlas := problem.frozen) is not None:
        counts.append(np.pad(atlas.counts, (0, len(problem.centres) - len(atlas.counts))) + 1e-12)
        centroids.append(problem.centres)
        sizes.append(atlas.size)
    return Census(
        np.array(centroids) + (0 if noise is None else noise.errors), np.array(counts), np.array(sizes)
    )
