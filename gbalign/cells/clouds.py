"""Compare two clouds of prototypes: their mutual neighbours, their overlap, and whether they are alike."""

from typing import NamedTuple

import numpy as np

from gbalign._distances import squared_distances
from gbalign.cells import constants
from gbalign.cells.clusters import median, squared_norms

_NEIGHBOURS = 4
_CLEAR, _AMBIGUOUS = 0.5, 0.7  # a pair's squared gap over that to another population
_ORDINARY = 2  # a squared shift over the variance between a sample's own populations
_SAME_LAYOUT = 0.4  # the overlap that a cloud loses when mirrored, beyond which its match is no accident


class Cloud(NamedTuple):
    """Weighted prototypes."""

    centres: np.ndarray  # (n_prototypes, n_dims)
    counts: np.ndarray  # (n_prototypes,)
    radius2: float  # a cell's typical squared distance from its prototype
    rarity: np.ndarray  # (n_prototypes,) weights under which each population counts alike

    @classmethod
    def of(cls, centres: np.ndarray, counts: np.ndarray, radius2: float) -> "Cloud":
        near = np.exp(-squared_distances(centres, centres) / (2 * radius2))
        return cls(centres, counts, radius2, 1 / (near @ np.sqrt(counts) / np.sqrt(counts).mean() + 1))

    @property
    def mean(self) -> np.ndarray:
        return self.counts @ self.centres / self.counts.sum()

    @property
    def extent(self) -> float:
        """The mean squared distance of the cells from their mean."""
        return float(self.counts @ squared_norms(self.centres - self.mean) / self.counts.sum()) + self.radius2

    @property
    def variety2(self) -> float:
        """The variance between the prototypes, less what chance and k-means put there."""
        return self.extent - self.radius2 * (1 + 2 * len(self.counts) / self.counts.sum())

    def moved(self, shift: np.ndarray) -> "Cloud":
        return self._replace(centres=self.centres + shift)

    def lacks_counterpart(self, other: "Cloud", reach2: float) -> np.ndarray:
        """Whether each prototype is further from the other's than `reach2` and sampling error explain."""
        gaps = squared_distances(self.centres, other.centres).min(axis=1)
        return gaps > reach2 + 2 * self.radius2 / self.counts

    def gap_to(self, other: "Cloud") -> float:
        """The mean squared distance to the other's nearest prototype."""
        return float(self.counts @ squared_distances(self.centres, other.centres).min(1) / self.counts.sum())


def mutual_pairs(own: Cloud, other: Cloud, reach2: float, *, strict: bool = False) -> np.ndarray:
    """A weight for each pair of prototypes: 0 unless they are mutual neighbours, and less if far apart.

    Two populations without counterparts are mutual neighbours by default. If `strict`, a pair must be clearly
    nearer each other than to the populations that have their match.
    """
    distances = squared_distances(own.centres, other.centres)
    closeness = _closeness(distances) * _closeness(distances.T).T
    if strict:
        typical = median(distances[closeness == closeness.max()])
        settled = (closeness > 0) & (distances <= typical)
        rivals = distances[:, settled.any(axis=0)].min(axis=1), distances[settled.any(axis=1)].min(axis=0)
        rival = np.maximum(np.minimum.outer(*rivals), _AMBIGUOUS * reach2 + 2 * typical)
        closeness *= np.clip((_AMBIGUOUS - distances / rival) / (_AMBIGUOUS - _CLEAR), 0, 1)
        reach2 = min(reach2, 2 * typical + 1e-6 * reach2)
    return 2 / (1 / own.counts[:, None] + 1 / other.counts) * (closeness / (1 + distances / reach2)) ** 2


def _closeness(distances: np.ndarray) -> np.ndarray:
    """1, 1/2, 1/3 and so on for the nearest columns of each row, and 0 for the rest."""
    left, closeness, rows = distances.copy(), np.zeros_like(distances), np.arange(len(distances))
    for rank in range(min(_NEIGHBOURS, distances.shape[1])):
        nearest = left.argmin(axis=1)
        closeness[rows, nearest], left[rows, nearest] = 1 / (rank + 1), np.inf
    return closeness


def overlap(own: Cloud, other: Cloud, *reaches2: float) -> float:
    """From 0 to 1: how close each cloud's prototypes lie to the other's, on average over the reaches."""
    distances = squared_distances(own.centres, other.centres)
    scores = []
    for cloud, gaps in ((own, distances.min(axis=1)), (other, distances.min(axis=0))):
        weights = np.sqrt(cloud.counts) * cloud.rarity
        closeness = sum(weights @ np.exp(gaps / -reach2) for reach2 in reaches2)
        scores.append(float(closeness / (len(reaches2) * weights.sum())))
    # One sample may hold only a part of what the other holds.
    return 0.75 * max(scores) + 0.25 * min(scores)


def is_credible(own: Cloud, shift: np.ndarray, other: Cloud, radius2: float, usual2: float) -> bool:
    """Whether the parts that meet are alike enough to justify the shift.

    A shift can lay any population on any other, so closeness afterwards proves nothing. The evidence is that
    both vary in the same directions or have the same layout, and the longer the move, the more is needed.
    None is needed for a move like the others' (`usual2`), or like the differences within the sample itself.
    """
    variety2 = min(own.variety2, other.variety2)
    chance2 = 2 * radius2 / own.counts.sum()
    if shift @ shift - chance2 <= max(
        constants.REACH**2 * radius2, _ORDINARY * variety2, 2 * _ORDINARY * usual2
    ):
        return True
    own = own.moved(shift)
    distances, pairs = squared_distances(own.centres, other.centres), mutual_pairs(own, other, radius2)
    reach2 = max(2 * np.sum(pairs * distances) / pairs.sum(), radius2 / 2)
    here, there = (
        (weights := np.sqrt(counts) * np.exp((gaps.min() - gaps) / reach2)) / weights.sum()
        for gaps, counts in ((distances.min(axis=1), own.counts), (distances.min(axis=0), other.counts))
    )
    mine, theirs = own.centres - here @ own.centres, other.centres - there @ other.centres
    structure, agreement = _shared_structure(mine, here, theirs, there)
    quiet, noisy = sorted((own, other), key=lambda cloud: cloud.radius2)
    # One sample's noise may be wider than the gaps between the other's populations, and then shows nothing.
    hidden = noisy.radius2 > quiet.variety2 > _ORDINARY * quiet.radius2
    structure *= not hidden
    size2 = (here @ squared_norms(mine) + there @ squared_norms(theirs)) / 2
    size2 += noisy.radius2 if hidden else radius2
    # Featureless populations can show no likeness, so its absence counts less against them: unless both
    # samples have others left over, which makes the pairing arbitrary.
    sides = ((1, own.counts), (0, other.counts))
    met = max(np.average(distances.min(axis=axis) < radius2, weights=counts) for axis, counts in sides)
    allowed = np.log(constants.REACH * (1 + 1.5 * met * np.exp(-2 * structure))) + agreement**1.5 * min(
        structure, 1
    )
    mirrored = own._replace(centres=own.centres - 2 * mine)
    layout = overlap(own, other, 2 * radius2) - overlap(mirrored, other, 2 * radius2)
    return bool(np.log(shift @ shift / size2) / 2 < allowed or layout > _SAME_LAYOUT)


def _shared_structure(
    mine: np.ndarray, here: np.ndarray, theirs: np.ndarray, there: np.ndarray
) -> tuple[float, float]:
    """How strongly the plainer of two centred clouds prefers some directions, and how far both agree.

    Random directions have a mean squared cosine of 1 / n_dims, and both figures measure the excess.
    """
    if min(len(mine), len(theirs)) < 5:
        return 0.5, 0.0  # too few to tell a featureless cloud from any other
    n_dims = mine.shape[1]
    mine, theirs = (arms / (np.linalg.norm(arms, axis=1, keepdims=True) + 1e-12) for arms in (mine, theirs))
    own = [
        max(n_dims * (w @ (arms @ arms.T) ** 2 @ w - w @ w) / (1 - w @ w + 1e-9) - 1, 0.01)
        for arms, w in ((mine, here), (theirs, there))
    ]
    cross = n_dims * here @ (mine @ theirs.T) ** 2 @ there - 1
    return min(own), float(np.clip(cross / np.sqrt(own[0] * own[1]), 0, 1))
