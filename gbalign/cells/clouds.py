"""Compare two clouds of prototypes: their mutual neighbours and their overlap."""

from typing import NamedTuple

import numpy as np

from gbalign._distances import squared_distances
from gbalign.cells.clusters import cluster, spread_out

_NEIGHBOURS = 4
_CLEAR, AMBIGUOUS = 0.5, 0.7  # a pair's squared gap over that to another population
_ANNEAL = 2.0  # when annealed, a pair at this many times the median squared gap counts a quarter


class Cloud(NamedTuple):
    """Weighted prototypes."""

    centres: np.ndarray  # (n_prototypes, n_dims)
    counts: np.ndarray  # (n_prototypes,)
    spread: float  # a cell's typical squared distance from its prototype: its squared radius

    def at(self, centres: np.ndarray) -> "Cloud":
        return self._replace(centres=centres)

    def moments(self) -> tuple[np.ndarray, float]:
        """The mean of the cloud's cells, and their squared distance from it."""
        share = self.counts / self.counts.sum()
        mean = share @ self.centres
        return mean, float(share @ np.sum((self.centres - mean) ** 2, axis=1)) + self.spread


def pool(clouds: list[Cloud]) -> Cloud:
    """The prototypes of all the clouds."""
    centres, counts, spreads = zip(*clouds, strict=True)
    return Cloud(np.vstack(centres), np.concatenate(counts), float(np.median(spreads)))


def merge_down(cloud: Cloud, limit: int, rng: np.random.Generator) -> Cloud:
    """The same cloud in fewer prototypes, if it has more than `limit`."""
    if len(cloud.counts) <= limit:
        return cloud
    merged = cluster(
        cloud.centres, spread_out(cloud.centres, 3 * limit // 4, rng, np.sqrt(cloud.counts)), cloud.counts
    )
    return Cloud(merged.centres, merged.counts, cloud.spread)


def mutual_pairs(own: Cloud, other: Cloud, reach2: float, *, anneal: bool = False) -> np.ndarray:
    """A weight for each pair of prototypes: 0 unless they are mutual neighbours, and less if far apart."""
    distances = squared_distances(own.centres, other.centres)
    closeness = _closeness(distances) * _closeness(distances.T).T
    if anneal:
        typical = float(np.median(distances[closeness == closeness.max()]))
        closeness *= _distinct(distances, closeness > 0, typical, reach2)
        reach2 = min(reach2, _ANNEAL * typical + 1e-6 * reach2)
    support = 2 / (1 / own.counts[:, None] + 1 / other.counts)
    return support * (closeness / (1 + distances / reach2)) ** 2


def _distinct(distances: np.ndarray, mutual: np.ndarray, typical: float, radius2: float) -> np.ndarray:
    """From 0 to 1: whether a pair is clearly nearer each other than to populations that have their match.

    Two populations without counterparts are mutual neighbours by default. Those that are matched show how
    far away a different population lies.
    """
    settled = mutual & (distances <= typical)
    rivals = distances[:, settled.any(axis=0)].min(axis=1), distances[settled.any(axis=1)].min(axis=0)
    # Anything nearer than this is the same population, and no rival.
    rival = np.maximum(np.minimum.outer(*rivals), 0.7 * radius2 + 2 * typical)
    return np.clip((AMBIGUOUS - distances / rival) / (AMBIGUOUS - _CLEAR), 0, 1)


def _closeness(distances: np.ndarray) -> np.ndarray:
    """1, 1/2, 1/3 and so on for the nearest columns of each row, and 0 for the rest."""
    left, closeness, rows = distances.copy(), np.zeros(distances.shape), np.arange(len(distances))
    for rank in range(min(_NEIGHBOURS, distances.shape[1])):
        nearest = left.argmin(axis=1)
        closeness[rows, nearest], left[rows, nearest] = 1 / (rank + 1), np.inf
    return closeness


def overlap(own: Cloud, other: Cloud, reaches2: tuple[float, ...]) -> float:
    """From 0 to 1: how close each cloud's prototypes lie to the other's, on average over the reaches."""
    distances = squared_distances(own.centres, other.centres)
    scores = [
        sum(np.sqrt(counts) @ np.exp(-gaps / reach2) for reach2 in reaches2) / np.sqrt(counts).sum()
        for gaps, counts in ((distances.min(axis=1), own.counts), (distances.min(axis=0), other.counts))
    ]
    # One batch may hold only a part of what the other holds.
    return (0.75 * max(scores) + 0.25 * min(scores)) / len(reaches2)


def share_near(own: Cloud, other: Cloud, *, unbiased: bool = False) -> float:
    """The share of one cloud's cells that lie within reach of the other's.

    `unbiased` takes off each gap what sampling adds to it, which is much for prototypes of few cells.
    """
    gaps, radius2 = squared_distances(own.centres, other.centres), max(own.spread, other.spread, 1e-6)
    if unbiased:
        gaps -= radius2 * (1 / np.maximum(own.counts, 1)[:, None] + 1 / np.maximum(other.counts, 1))
    return float(np.average(gaps.min(axis=1) <= 2 * radius2, weights=own.counts))
