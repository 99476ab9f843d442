"""From roughly aligned batches, or from their labels, to the first clusters of a group and its fit."""

import numpy as np

from gbalign._distances import squared_distances
from gbalign.cells.clouds import Cloud, pool, share_near
from gbalign.cells.clusters import cluster, cluster_count, prototypes, spread_out
from gbalign.cells.landmarks import excess_variance, solve, stack, typical_angle
from gbalign.cells.maps import BatchMap
from gbalign.cells.matching import Match
from gbalign.cells.model import Atlas, GroupFit, Prior, Problem, assign_batch, fit_group, leverage
from gbalign.procrustes.mode import Consensus, Similarity, align_to

_CELLS_PER_CLUSTER = 20
_WITNESSES = 30  # batches in which a counterpart is looked for; all would take quadratic time
_MIN_VARIANCE = 1e-8  # keeps data without noise finite


def fit_matched(
    cells: list[np.ndarray],
    matches: list[Match],
    rng: np.random.Generator,
    reference: int | None = None,
    frozen: Atlas | None = None,
) -> tuple[Problem, GroupFit]:
    """Fit batches that mutual neighbours have roughly aligned."""
    moved = [match.cells for match in matches]
    cloud, n_dims = pool([match.cloud for match in matches]), moved[0].shape[1]
    if frozen is None:
        shape = (sum(map(len, moved)), n_dims)
        # Seeding at prototypes reaches rare populations, and not single outlying cells.
        weights = np.sqrt(np.maximum(cloud.counts - 1, 1e-3))
        seeds = spread_out(cloud.centres, cluster_count(shape, _CELLS_PER_CLUSTER), rng, weights)
        clusters = cluster(np.vstack(moved), seeds)
        centres, variance = clusters.centres, max(clusters.spread / n_dims, _MIN_VARIANCE)
        clouds = [match.cloud for match in matches[: _WITNESSES + 1]]
        others = (pool(clouds[:b] + clouds[b + 1 :] or [cloud]) for b in range(len(matches)))
    else:
        centres, variance = np.vstack([frozen.centres, _strangers(cloud, frozen.centres)]), frozen.variance
        others = (atlas_cloud(frozen) for _ in matches)
    problem = Problem(cells, None, centres, np.full(len(centres), -1), variance, reference, frozen)
    fit = _fit(problem, moved, stack([match.similarity for match in matches]), Prior(0.03, 0.1 * variance))
    # Offsets can force a match that the similarity does not support: count only what both bring together.
    near = [
        share_near(match.placed, rest, unbiased=True) for match, rest in zip(matches, others, strict=True)
    ]
    return problem, fit._replace(matched=np.minimum(fit.matched, near))


def fit_labelled(
    cells: list[np.ndarray],
    labels: list[np.ndarray],
    rng: np.random.Generator,
    *,
    subdivide: bool,
    reference: int | None = None,
    frozen: Atlas | None = None,
) -> tuple[Problem, GroupFit]:
    """Fit batches linked by their labels. They may have axes of their own."""
    n_dims = cells[0].shape[1]
    n_labels = 1 + max(int(codes.max()) for codes in [*labels, *([] if frozen is None else [frozen.labels])])
    tallies = [_tally(x, codes, np.ones(len(x)), n_labels) for x, codes in zip(cells, labels, strict=True)]
    errors = [
        (x - means[codes])[codes >= 0] for x, codes, (means, _) in zip(cells, labels, tallies, strict=True)
    ]
    variance = max(float(np.median(np.sum(np.vstack(errors) ** 2, axis=1))) / n_dims, _MIN_VARIANCE)
    if frozen is not None:
        tallies.append(_tally(frozen.centres, frozen.labels, frozen.counts, n_labels))
    means, counts = (np.array(part) for part in zip(*tallies, strict=True))
    maps, prior = _align_types(means, counts, variance, reference if frozen is None else len(cells))
    placed = maps.apply(means)
    say = (
        counts if frozen is None else counts * np.where(np.arange(len(counts)) == len(cells), 1e6, 1)[:, None]
    )
    offsets = (counts > 0)[..., None] * (
        np.einsum("bk,bkd->kd", say / (say.sum(axis=0) + 1e-12), placed) - placed
    )
    moved = [
        BatchMap.of(maps, b).place(x) + np.where(codes[:, None] >= 0, offsets[b, codes], 0)
        for b, (x, codes) in enumerate(zip(cells, labels, strict=True))
    ]

    pooled, codes = np.vstack(moved), np.concatenate(labels)
    if frozen is None:
        centres, cluster_labels, variance = _clusters_by_label(pooled, codes, rng, subdivide)
    else:
        centres, cluster_labels, variance = frozen.centres, frozen.labels, frozen.variance
    if (codes < 0).any():
        tiling = prototypes(pooled[codes < 0], rng)
        extra = _strangers(Cloud(tiling.centres, tiling.counts, tiling.spread), centres, variance * n_dims)
        centres, cluster_labels = np.vstack([centres, extra]), np.r_[cluster_labels, np.full(len(extra), -1)]
    problem = Problem(cells, labels, centres, cluster_labels, variance, reference, frozen)
    return problem, _fit(problem, moved, Similarity(*(part[: len(cells)] for part in maps)), prior)


def atlas_cloud(atlas: Atlas) -> Cloud:
    """An atlas's clusters, as prototypes to match against."""
    return Cloud(atlas.centres, atlas.counts, atlas.variance * atlas.centres.shape[1])


def _fit(problem: Problem, moved: list[np.ndarray], start: Similarity, prior: Prior) -> GroupFit:
    one_hot = np.eye(len(problem.centres))
    nearest = [squared_distances(cells, problem.centres).argmin(axis=1) for cells in moved]
    counts = np.bincount(np.concatenate(nearest), minlength=len(one_hot)) + 1e-3
    if problem.frozen is not None:
        counts[: len(problem.frozen.counts)] += problem.frozen.counts
    assigned = [
        assign_batch(
            problem, b, cells, problem.centres, np.log(counts), leverage(one_hot[nearest[b]], counts)
        )
        for b, cells in enumerate(moved)
    ]
    return fit_group(problem, assigned, start, prior)


def _strangers(cloud: Cloud, centres: np.ndarray, radius2: float | None = None) -> np.ndarray:
    """The prototypes that no centre explains. They get clusters of their own, and so bend no other."""
    gaps = squared_distances(cloud.centres, centres).min(axis=1)
    if radius2 is None:
        radius2 = max(
            5 * np.quantile(gaps, 0.25, weights=cloud.counts, method="inverted_cdf"), 0.3 * cloud.spread
        )
    return cloud.centres[(gaps > radius2 + 2 * cloud.spread / cloud.counts) & (cloud.counts >= 3)]


def _tally(
    points: np.ndarray, codes: np.ndarray, weights: np.ndarray, n_labels: int
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the weight of each label."""
    members = (codes == np.arange(n_labels)[:, None]) * weights
    counts = members.sum(axis=1)
    return members @ points / np.maximum(counts, 1e-12)[:, None], counts


def _align_types(
    means: np.ndarray, counts: np.ndarray, variance: float, fixed: int | None
) -> tuple[Similarity, Prior]:
    """Procrustes on the labels' means, learning how far the batches' axes are from each other."""
    prior = Prior(1.0, 0.1 * variance)
    weights = counts * (np.count_nonzero(counts, axis=0) > 1) + 1e-9 * counts
    # The search is local, so it starts from the maps onto the batch with the most labels.
    first = int(np.count_nonzero(counts, axis=1).argmax())
    onto = prior.landmarks(means, weights * np.where(counts[first] > 0, 1, 1e-9), variance)
    maps = align_to(onto, Consensus(means[first], np.eye(means.shape[2])))
    for _ in range(6):
        landmarks = prior.landmarks(means, weights, variance)
        maps = solve(landmarks, maps, counts.sum(axis=1), fixed, scale_pull=variance, max_iter=5)
        excess = excess_variance(maps.apply(means), weights, counts + 1e-12, variance)
        # Left unbounded, a poor fit would make a type of one cell count as much as one of thousands.
        prior = Prior(typical_angle(landmarks, maps), min(excess, 0.03 * variance))
    return maps, prior


def _clusters_by_label(
    cells: np.ndarray, codes: np.ndarray, rng: np.random.Generator, subdivide: bool
) -> tuple[np.ndarray, np.ndarray, float]:
    """Clusters inside each label, their labels, and the variance within them."""
    present, sizes = np.unique(codes[codes >= 0], return_counts=True)
    counts = np.maximum(
        subdivide * cluster_count((sizes.sum(), cells.shape[1]), _CELLS_PER_CLUSTER) * sizes // sizes.sum(), 1
    )
    found = [
        cluster(own := cells[codes == label], own[rng.choice(len(own), min(count, len(own)), replace=False)])
        for label, count in zip(present, counts, strict=True)
    ]
    variance = np.average([clusters.spread for clusters in found], weights=sizes) / cells.shape[1]
    cluster_labels = np.repeat(present, [len(clusters.counts) for clusters in found])
    return np.vstack([clusters.centres for clusters in found]), cluster_labels, max(variance, _MIN_VARIANCE)
