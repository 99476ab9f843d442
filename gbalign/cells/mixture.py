"""The clusters of the aligned cells, among which each sample's cells are shared."""

from typing import NamedTuple

import numpy as np

from gbalign._distances import squared_distances
from gbalign.cells import constants
from gbalign.cells.clusters import cluster, covariances, nearest, spread_out, squared_norms, tally

_MOST_CLUSTERS, _CELLS_PER_CLUSTER = 80, 60
_SAMPLES = 6  # beyond which more samples bring no more clusters: each sample must still fill them
_RARE = 4  # the fewest far cells that get a cluster of their own
_MOST_FAR, _ALIKE = 1000, 0.4  # the far cells looked at, and the cosine at which two stray together
_BARRED = -1e30


class Mixture(NamedTuple):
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

    def log_sizes(self, distances2: np.ndarray, members: np.ndarray) -> np.ndarray:
        """The logarithms of cells' squared distances from their clusters, over those clusters' variances."""
        return np.log(distances2 / np.einsum("kii->k", self.covariance)[members] + 0.01)

    def sized(self, distances2: np.ndarray, members: list[np.ndarray]) -> "Mixture":
        """With each cluster as wide as is typical of these cells. A small one follows the others."""
        logs = self.log_sizes(distances2, own := np.concatenate(members))
        sums, counts = (np.bincount(own, weights, len(self.counts)) for weights in (logs, None))
        factors = np.exp((sums + _RARE * logs.mean()) / (counts + _RARE)).astype(self.covariance.dtype)
        return self._replace(covariance=self.covariance * factors[:, None, None])

    def log_prior(self, group: int, labels: np.ndarray | None = None) -> np.ndarray:
        """The clusters' prior for a sample, or for each of its cells if they have labels."""
        allowed = self.group == group
        if labels is not None:
            allowed = allowed & ((labels[:, None] < 0) | (labels[:, None] == self.labels))
        return np.where(allowed, np.log(self.counts), _BARRED).astype(self.centres.dtype)


def fit_mixture(
    cells: np.ndarray,
    group: np.ndarray,
    labels: np.ndarray,
    sample_size: float,
    previous: Mixture | None,
    rng: np.random.Generator,
) -> Mixture:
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
    return Mixture(centres, counts, next(names), next(names), radius2 / cells.shape[1], covariance)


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
        size = own.sum()
        if size >= _RARE and squared_norms(arms[worst[own]].mean(axis=0)) > radius2 * (0.5 + 3 / size):
            rows.append(worst[own])
            found.append(cells[worst[own]].mean(axis=0, keepdims=True))
        alike[own] = alike[:, own] = False
    return np.concatenate(rows), np.vstack(found)


def _majority(members: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The commonest code in each cluster, or -1 where it has none."""
    table = np.zeros((members.max() + 1, codes.max() + 2))
    np.add.at(table, (members, codes + 1), codes >= 0)
    return table.argmax(axis=1) - 1
