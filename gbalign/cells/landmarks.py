"""From cells to landmarks: the clusters, each sample's centroid in them, and how far that can be trusted."""

from typing import NamedTuple

import numpy as np

from gbalign._distances import squared_distances
from gbalign.cells import constants
from gbalign.cells.clusters import (
    cluster,
    covariances,
    nearest,
    principal_axes,
    spread_out,
    squared_norms,
    tally,
)

_MOST_CLUSTERS, _CELLS_PER_CLUSTER = 80, 60
_SAMPLES = 12  # beyond which more samples bring no more clusters: each sample must still fill them
_RARE = 4  # the fewest far cells that get a cluster of their own
_MOST_FAR, _ALIKE = 1000, 0.4  # the far cells looked at, and the cosine at which two stray together
_VICINITY = 0.3  # squared reach of the cells that a cluster's count is compared with, in squared cell radii
_MATCH = 0.1  # the same, for the cells that show whether another batch has a population
_TRACE = 1e-6  # of a cell, which keeps an empty landmark at its cluster's centre
_BARRED = -1e30


class Tiling(NamedTuple):
    """The clusters of one round."""

    centres: np.ndarray  # (n_clusters, n_dims)
    counts: np.ndarray  # (n_clusters,)
    group: np.ndarray  # (n_clusters,) only this group's samples may enter
    labels: np.ndarray  # (n_clusters,) and only cells with this label or none
    variance: float  # per dimension, within a cluster
    covariance: np.ndarray  # (n_clusters, n_dims, n_dims) of the cells nearest to each

    def vicinity(self, reach2: float) -> np.ndarray:
        """From 0 to 1: how near each two clusters are. `reach2` is in squared cell radii."""
        gaps = squared_distances(self.centres, self.centres) * (1 - np.eye(len(self.counts)))
        return np.exp(-gaps / (2 * reach2 * self.variance * self.centres.shape[1])).astype(self.centres.dtype)

    def log_prior(self, group: int, labels: np.ndarray | None = None) -> np.ndarray:
        """The clusters' prior for a sample, or for each of its cells if they have labels."""
        allowed = self.group == group
        if labels is not None:
            allowed = allowed & ((labels[:, None] < 0) | (labels[:, None] == self.labels))
        return np.where(allowed, np.log(self.counts), _BARRED).astype(self.centres.dtype)


def tile(
    cells: np.ndarray,
    group: np.ndarray,
    labels: np.ndarray,
    sample_size: float,
    previous: Tiling | None,
    rng: np.random.Generator,
) -> Tiling:
    """Cluster aligned cells, each group on its own. Every label gets a cluster."""
    wanted = constants.CLUSTERS * np.sqrt(np.bincount(group))
    wanted *= min(1, min(_MOST_CLUSTERS, constants.CLUSTERS * np.sqrt(_SAMPLES * sample_size)) / wanted.sum())
    if previous is None and labels.max() < 0:
        wanted *= constants.FIRST_CLUSTERS
    order, rows = rng.permutation(len(cells)), []
    members: list[np.ndarray] = []
    for g, count in enumerate(np.ceil(wanted).astype(int)):
        own = order[group[order] == g]
        some = own[: _CELLS_PER_CLUSTER * count]
        if previous is None:
            seeds = spread_out(cells[some[:2000]], count, rng)
        else:
            seeds = previous.centres[previous.group == g]
            far, more = _overlooked(cells[own], seeds, previous.variance * cells.shape[1], rng)
            added = cells[some[: max(count - len(seeds), 0)]]
            some, seeds = np.union1d(some, own[far]), np.vstack([seeds, more, added])
        found = cluster(cells[some], seeds)
        rows.append(some)
        members.append(found.members + sum(m.max() + 1 for m in members[-1:]))
        if labels.max() >= 0:
            for label in np.setdiff1d(labels[own], np.r_[_majority(found.members, labels[some]), -1]):
                rows.append(extra := own[labels[own] == label][:_CELLS_PER_CLUSTER])
                members.append(np.full(len(extra), members[-1].max() + 1))
    chosen = np.concatenate(rows)
    centres, counts, member, radius2 = tally(cells[chosen], np.concatenate(members))
    covariance = covariances(cells[chosen] - centres[member], member, len(counts))
    names = (_majority(member, codes[chosen]) for codes in (group, labels))
    return Tiling(centres, counts, next(names), next(names), radius2 / cells.shape[1], covariance)


def _overlooked(
    cells: np.ndarray, centres: np.ndarray, radius2: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The rows and the centres of rare populations, sought among the cells that `centres` explain worst."""
    arms = cells - centres[nearest(cells, centres)]
    worst = np.argsort(-squared_norms(arms))[: min(1 + len(cells) // 30, _MOST_FAR)]
    # Noisy cells stray each its own way. Those of a population stray together, and are each other's nearest.
    directions = arms[worst] / np.sqrt(squared_norms(arms[worst]) + 1e-12)[:, None]
    alike = (directions @ directions.T > _ALIKE) & (
        squared_distances(cells[worst], cells[worst]) < 3 * radius2
    )
    rows, found = [np.empty(0, int)], [centres[:0]]
    for _ in range(_RARE):
        own = alike[alike.sum(axis=1).argmax()].copy()
        if own.sum() >= _RARE and squared_norms(arms[worst[own]].mean(axis=0)) > radius2 * (
            0.5 + 3 / own.sum()
        ):
            rows.append(worst[own])
            found.append(cells[worst[own]].mean(axis=0, keepdims=True))
        alike[own] = alike[:, own] = False
    return np.concatenate(rows), np.vstack(found)


def _majority(members: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The commonest code in each cluster, or -1 where it has none."""
    table = np.zeros((members.max() + 1, codes.max() + 2))
    np.add.at(table, (members, codes + 1), codes >= 0)
    return table.argmax(axis=1) - 1


class Noise(NamedTuple):
    """How a landmark errs, along the principal axes of its cluster."""

    axes: np.ndarray  # (n_clusters, n_dims, n_dims)
    scatter: np.ndarray  # (n_clusters, n_dims) the variance of its cells
    continuum: np.ndarray  # (n_clusters, n_dims) the part of that which leads to other clusters

    @classmethod
    def of(cls, tiling: Tiling, together: np.ndarray) -> "Noise":
        """`together` counts the cells that each two clusters share."""
        overlap = together / together.sum(axis=1, keepdims=True)
        arms = tiling.centres - (overlap @ tiling.centres)[:, None]
        between = (arms.mT * overlap[:, None]) @ arms
        scatter, axes = principal_axes(np.tensordot(overlap, tiling.covariance, 1) + between)
        floor = 1e-5 * scatter[:, -1:]
        return cls(axes, np.maximum(scatter, floor), np.sum(axes * (between @ axes), axis=1).clip(0))

    @property
    def visible(self) -> np.ndarray:
        """The share of a landmark's information that is not owed to the cells' uncertain memberships."""
        return (1 - self.continuum / self.scatter).clip(0.1, 1)

    def precision(self, counts: np.ndarray) -> np.ndarray:
        """Of centroids of this many cells: they have sampling error, and they slide with the make-up."""
        return 1 / (self.scatter / counts[..., None] + constants.SLIDE * self.continuum)


class Census:
    """Each sample's centroids, and after them each covariate's slopes within the clusters."""

    def __init__(self, centres: np.ndarray, n_samples: int, n_covariates: int) -> None:
        self._n = n_samples
        self.counts = np.full((n_samples + n_covariates, len(centres)), _TRACE, centres.dtype)
        self._sums = np.zeros((*self.counts.shape, centres.shape[1]), centres.dtype)
        self._sums[:n_samples] = _TRACE * centres

    def add(self, sample: int, cells: np.ndarray, memberships: np.ndarray, covariates: np.ndarray) -> None:
        self.counts[sample] += memberships.sum(axis=0)
        self._sums[sample] += memberships.T @ cells
        for row, values in enumerate(covariates.T, self._n):
            # Taken about the sample's own mean in each cluster, a slope is free of batch and cell type.
            deviations = values[:, None] - values @ memberships / self.counts[sample]
            weighted = memberships * deviations
            self.counts[row] += np.einsum("ik,ik->k", weighted, deviations)
            self._sums[row] += weighted.T @ cells

    def misfit(self, centres: np.ndarray) -> np.ndarray:
        """How far the centroids lie from the centres, and the slopes from zero."""
        misfit = self._sums / self.counts[..., None]
        misfit[: self._n] -= centres
        return misfit


def presence(counts: np.ndarray, tiling: Tiling) -> np.ndarray:
    """From 0 to 1: whether a sample's cells in a cluster are of its population, and not strays.

    Abundance is judged among the cells nearby, since what else a sample holds says nothing about strays.
    """
    nearby = counts @ tiling.vicinity(_VICINITY) + 0.05 * counts.sum(axis=1, keepdims=True)
    expected = nearby * np.average(counts / nearby, axis=0, weights=counts)
    # One pseudo-cell keeps small counts from looking like evidence of absence.
    odds = ((counts + 1) / (expected + 1) / constants.SCARCE) ** 2
    return odds / (1 + odds)


def match_probabilities(counts: np.ndarray, tiling: Tiling, batch: np.ndarray) -> np.ndarray:
    """For each sample and cluster, the probability that another batch has the population.

    Another batch's cells there are either a population, a fair share of this sample's, or a few strays.
    """
    sizes = counts.sum(axis=1, keepdims=True)
    counts = counts @ (tiling.vicinity(_MATCH) * (tiling.group[:, None] == tiling.group))
    share = counts / sizes
    # A small sample counts for no more than its cells can show.
    shown = counts**2 / (counts + 1) / sizes
    best = shown.argmax(axis=0)
    rival = batch[:, None] != batch[best]
    other = np.where(rival, shown.max(axis=0), np.max(shown * rival, axis=0))
    odds = (other / share / constants.SCARCE) ** 2
    return odds / (1 + odds)
