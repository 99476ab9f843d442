"""Compare two clouds of prototypes: mutual neighbours, overlap, and likeness of inner structure."""

from typing import NamedTuple

import numpy as np
from scipy.stats import ortho_group

from gbalign.alignment.clusters import cluster, spread_out, squared_distances

_NEIGHBOURS = 4
_CLEAR, _AMBIGUOUS = 0.5, 0.7  # a pair's squared gap over that to another population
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
    return np.clip((_AMBIGUOUS - distances / rival) / (_AMBIGUOUS - _CLEAR), 0, 1)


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


def share_near(own: Cloud, other: Cloud) -> float:
    """The share of one cloud's cells that lie within reach of the other's."""
    gaps = squared_distances(own.centres, other.centres).min(axis=1)
    return float(np.average(gaps <= 2 * max(own.spread, other.spread, 1e-6), weights=own.counts))


def is_credible(
    own: Cloud, placed: np.ndarray, other: Cloud, radius2: float, rng: np.random.Generator
) -> bool:
    """Whether the parts that meet are alike enough to justify moving `own` to `placed`.

    A shift can lay any population on any other, so closeness afterwards proves nothing. The evidence
    is that both vary in the same directions, and the longer the move, the more of it is needed.
    """
    n_dims = placed.shape[1]
    distances = squared_distances(placed, other.centres)
    pairs = mutual_pairs(own.at(placed), other, radius2)
    reach2 = max(2 * np.sum(pairs * distances) / pairs.sum(), radius2 / 2)
    here, there = (
        (weights := np.sqrt(counts) * np.exp((gaps.min() - gaps) / reach2)) / weights.sum()
        for gaps, counts in ((distances.min(axis=1), own.counts), (distances.min(axis=0), other.counts))
    )
    mine, theirs = placed - here @ placed, other.centres - there @ other.centres
    covariance = ((mine.T * here) @ mine + (theirs.T * there) @ theirs) / 2 + radius2 / n_dims * np.eye(
        n_dims
    )
    travel = here @ (placed - own.centres)
    if (travel @ travel) ** 2 <= 9 * travel @ covariance @ travel:
        return True  # within three standard deviations: they overlap as they are
    distance = np.sqrt(travel @ travel / np.trace(covariance))
    # Judged in the batch's own axes, since a turn can make any two clouds vary alike.
    structure, agreement = _shared_structure(own.centres - here @ own.centres, here, theirs, there)
    prototypes = 1 / max(here @ here, there @ there)
    alike = prototypes > 8 and agreement > 0.7
    if alike and structure > 2:
        return True
    # Structure cannot show in a featureless cloud or a few cells, and barely through far greater noise.
    noisier = max(own.spread, other.spread) > 8 * min(own.spread, other.spread)
    untestable = structure < 0.5 or min(len(mine), len(theirs)) < 5
    plausible = untestable or agreement > (0 if noisier else 0.15)
    short = (plausible and distance < 1.5) or (alike and structure > 0.5 and distance < 2.1)
    if short and _is_nearest(own, other, distances, pairs, radius2):
        return True

    # Several populations can fill all of a few dimensions evenly. Then their layout is the evidence.
    def misfit(turn: np.ndarray) -> float:
        gaps = squared_distances(mine @ turn, theirs)
        return here @ gaps.min(axis=1) + there @ gaps.min(axis=0) + 1e-3 * radius2

    turns = ortho_group.rvs(n_dims, size=6, random_state=rng) if n_dims > 1 else -np.ones((1, 1, 1))
    # In many dimensions a layout is harder to meet by chance, but a handful of points can be turned to fit.
    needed = np.clip(28 / n_dims, 1.8, 5) if prototypes > 4.5 else 5
    return bool(np.mean([misfit(turn) for turn in turns]) > needed * misfit(np.eye(n_dims)))


def _is_nearest(own: Cloud, other: Cloud, distances: np.ndarray, pairs: np.ndarray, radius2: float) -> bool:
    """Whether, before the move, the paired parts were clearly nearer each other than to what is left over."""
    before = squared_distances(own.centres, other.centres)
    weights = pairs * (distances <= 2 * np.sum(pairs * distances) / pairs.sum())
    for gaps, after, paired, counts in (
        (before, distances, weights, other.counts),
        (before.T, distances.T, weights.T, own.counts),
    ):
        left = (after.min(axis=0) > 1.5 * radius2) & (counts >= 3)
        if left.any() and np.sum(paired * gaps) > _AMBIGUOUS * paired.sum(axis=1) @ gaps[:, left].min(axis=1):
            return False
    return True


def _shared_structure(
    mine: np.ndarray, here: np.ndarray, theirs: np.ndarray, there: np.ndarray
) -> tuple[float, float]:
    """How strongly the plainer of two centred clouds prefers some directions, and how far both agree.

    Random directions have a mean squared cosine of 1 / n_dims, and both figures measure the excess.
    """
    n_dims = mine.shape[1]
    mine, theirs = (arms / (np.linalg.norm(arms, axis=1, keepdims=True) + 1e-12) for arms in (mine, theirs))
    own = [
        n_dims
        * (weights @ (arms @ arms.T) ** 2 @ weights - weights @ weights)
        / (1 - weights @ weights + 1e-9)
        - 1
        for arms, weights in ((mine, here), (theirs, there))
    ]
    cross = n_dims * here @ (mine @ theirs.T) ** 2 @ there - 1
    return float(min(own)), float(cross / np.sqrt(max(own[0] * own[1], 0.01)))
