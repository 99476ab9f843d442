"""The landmarks: each sample's centroid in each cluster, and how far it can be trusted."""

from typing import NamedTuple

import numpy as np

from gbalign.cells import constants
from gbalign.cells.clusters import by_cluster, median, principal_axes, robust_weights
from gbalign.cells.mixture import Mixture

_VICINITY = 0.3  # squared reach of the cells that a cluster's count is compared with, in squared cell radii
_MATCH = 0.1  # the same, for the cells that show whether another batch has a population
_TRACE = 1e-6  # of a cell, which keeps an empty landmark at its cluster's centre


class Noise(NamedTuple):
    """How a landmark errs, along the principal axes of its cluster."""

    axes: np.ndarray  # (n_clusters, n_dims, n_dims)
    scatter: np.ndarray  # (n_clusters, n_dims) the variance of its cells
    continuum: np.ndarray  # (n_clusters, n_dims) the part of that which leads to other clusters
    unlabelled: np.ndarray  # (n_clusters, 1) labels say which cells correspond, so only these clusters slide
    overlap: np.ndarray  # (n_clusters, n_clusters) the share of its cells that each other cluster holds
    arms: np.ndarray  # (n_clusters, n_clusters, n_dims) from its landmark to those clusters

    @classmethod
    def of(cls, mixture: Mixture, together: np.ndarray) -> "Noise":
        """`together` counts the cells that each two clusters share."""
        overlap = together / together.sum(axis=1, keepdims=True)
        arms = mixture.centres - (overlap @ mixture.centres)[:, None]
        between = (arms.mT * overlap[:, None]) @ arms
        scatter, axes = principal_axes(np.tensordot(overlap, mixture.covariance, 1) + between)
        floor = 1e-5 * scatter[:, -1:]
        continuum = np.sum(axes * (between @ axes), axis=1).clip(0)
        return cls(axes, np.maximum(scatter, floor), continuum, mixture.labels[:, None] < 0, overlap, arms)

    @property
    def visible(self) -> np.ndarray:
        """The share of a landmark's information that is not owed to the cells' uncertain memberships.

        They hide the continuum's share of a contrast between clusters, and none of a shift that the clusters
        have in common. An effect has some of each, so this is the geometric mean.
        """
        return np.sqrt((1 - self.continuum / self.scatter).clip(0.1, 1))

    def slides(self, counts: np.ndarray) -> np.ndarray:
        """How far make-up alone moves each sample's landmarks: towards the clusters that it is rich in."""
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0) / counts.sum())
        excess = (counts + 1) / (expected + 1)
        pulls = excess @ (self.overlap[..., None] * self.arms)
        return self.unlabelled * pulls.swapaxes(0, 1) / (excess @ self.overlap.T)[..., None]

    def precision(self, counts: np.ndarray, slides: np.ndarray) -> np.ndarray:
        """Of centroids of this many cells: they have sampling error, and they slide with the make-up."""
        sliding = by_cluster(slides, self.axes) ** 2 + constants.SLIDE * self.continuum * self.unlabelled
        return 1 / (self.scatter / counts[..., None] + sliding)


class Centroids:
    """Each sample's centroids, and after them each covariate's slopes within the clusters."""

    def __init__(self, centres: np.ndarray, n_samples: int, n_covariates: int) -> None:
        self._n, self.radii2 = n_samples, np.empty(n_samples)
        self.counts = np.full((n_samples + n_covariates, len(centres)), _TRACE, centres.dtype)
        self._sums = np.zeros((*self.counts.shape, centres.shape[1]), centres.dtype)
        self._sums[:n_samples] = _TRACE * centres

    def add(
        self,
        sample: int,
        cells: np.ndarray,
        shares: np.ndarray,
        distances2: np.ndarray,
        covariates: np.ndarray,
    ) -> None:
        """Add a sample's cells, given their shares in the clusters and squared distances to the nearest."""
        memberships, self.radii2[sample] = (
            shares * robust_weights(distances2)[:, None],
            median(distances2) + _TRACE,
        )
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


def presence(counts: np.ndarray, mixture: Mixture) -> np.ndarray:
    """From 0 to 1: whether a sample's cells in a cluster are of its population, and not strays.

    Abundance is judged among the cells nearby, since what else a sample holds says nothing about strays.
    """
    nearby = counts @ mixture.vicinity(_VICINITY) + 0.05 * counts.sum(axis=1, keepdims=True)
    expected = nearby * np.average(counts / nearby, axis=0, weights=counts)
    # One pseudo-cell keeps small counts from looking like evidence of absence.
    odds = ((counts + 1) / (expected + 1) / constants.SCARCE) ** 2
    return odds / (1 + odds)


def match_probabilities(counts: np.ndarray, mixture: Mixture, batch: np.ndarray) -> np.ndarray:
    """For each sample and cluster, the probability that another batch has the population.

    Another batch's cells there are either a population, a fair share of this sample's, or a few strays.
    """
    sizes = counts.sum(axis=1, keepdims=True)
    counts = counts @ (mixture.vicinity(_MATCH) * (mixture.group[:, None] == mixture.group))
    share = counts / sizes
    # A small sample counts for no more than its cells can show.
    shown = counts**2 / (counts + 1) / sizes
    best = shown.argmax(axis=0)
    rival = batch[:, None] != batch[best]
    other = np.where(rival, shown.max(axis=0), np.max(shown * rival, axis=0))
    odds = (other / share / constants.SCARCE) ** 2
    return odds / (1 + odds)
