"""Find which cells of different batches correspond, without labels.

Each batch is summarised by prototypes, and joins a growing reference by mutual nearest neighbours.
Mutual neighbours do not depend on how common a population is, and leave out one that has no counterpart.
"""

from typing import NamedTuple

import numpy as np

from gbalign._distances import squared_distances
from gbalign.cells.clouds import Cloud, merge_down, mutual_pairs, overlap, pool, share_near
from gbalign.cells.clusters import Clusters, prototypes, spread_out
from gbalign.cells.credibility import is_credible
from gbalign.procrustes.mode import Consensus, Landmarks, Similarity, align_to

_MAX_REFERENCE = 200  # prototypes; this bounds the cost of a batch, however many came before
_ORDERED = 8  # batches, after which the reference has most populations and the order no longer matters
_PARTNERS = 6  # batches that each one is compared with in the second pass
_TILINGS = 5  # of a new batch
# The field's squared length, in squared cell radii, and the discount on the batch's heading.
_WARP_STEPS = ((4.0, 0.8), (3.5, 0.8), (3.0, 0.8), (2.6, 0.0), (2.3, 0.0), (2.0, 0.0))
_WARP_STIFFNESS = (0.5, 0.1)  # in few dimensions, and in many


class Match(NamedTuple):
    """A first, rough alignment of one batch."""

    similarity: Similarity  # of this batch alone
    cells: np.ndarray  # (n_cells, n_dims) the cells, moved
    cloud: Cloud  # their prototypes, moved
    placed: Cloud  # prototypes, moved by the similarity alone


def match_batches(batches: list[np.ndarray], rng: np.random.Generator) -> list[dict[int, Match]]:
    """Sort batches into groups that have populations in common, and roughly align each group."""
    tilings = [prototypes(cells, rng) for cells in batches]
    # The richest batch is the likeliest to hold a counterpart for each of the others.
    waiting = sorted(range(len(batches)), key=lambda b: -_richness(batches[b], tilings[b]))
    groups = []
    while waiting:
        group = _grow(waiting, batches, tilings, rng)
        waiting = [batch for batch in waiting if batch not in group]
        groups.append(_second_pass(group, batches, rng) if len(group) > 1 else group)
    return groups


def _grow(
    order: list[int], batches: list[np.ndarray], tilings: list[Clusters], rng: np.random.Generator
) -> dict[int, Match]:
    """Join to the first batch of `order` all the others that match."""
    first, *untried = order
    reference, identity = _cloud(tilings[first]), Similarity.identity(1, batches[first].shape[1])
    group, size = {first: Match(identity, batches[first], reference, reference)}, 0
    # A batch that fails now may match once another has brought its populations.
    while len(group) > size:
        size = len(group)
        found: Match | None = group[first]
        while untried:
            if found and len(group) <= _ORDERED:
                # One that shares nothing with the first few could be mismatched, so the nearest goes next.
                joined = np.vstack([tilings[b].centres for b in group])
                untried = [b for _, b in sorted((_median_gap(tilings[b], joined), b) for b in untried)]
            batch = untried.pop(0)
            if found := _match_batch(batches[batch], tilings[batch], reference, rng):
                group[batch] = found
                reference = merge_down(pool([reference, found.cloud]), _MAX_REFERENCE, rng)
                reference = reference._replace(spread=np.median([m.cloud.spread for m in group.values()]))
        untried = [batch for batch in order if batch not in group]
    return group


def match_new(cells: np.ndarray, reference: Cloud, rng: np.random.Generator) -> Match | None:
    """Roughly align a new batch, or return None if it has nothing in common with `reference`.

    One tiling can pair a population wrongly, and no other batch follows to mend that. So several vote.
    """
    matches = [
        _rematch(match, cells, prototypes(match.cells, rng), reference)
        for _ in range(_TILINGS)
        if (match := _match_batch(cells, prototypes(cells, rng), reference, rng))
    ]
    if len(matches) < _TILINGS / 2:
        return None
    moved = np.median([match.cells for match in matches], axis=0)
    typical = min(matches, key=lambda match: np.sum((match.cells - moved) ** 2))
    return typical._replace(cells=moved, cloud=_cloud(prototypes(moved, rng)))


def _match_batch(
    cells: np.ndarray, tiling: Clusters, reference: Cloud, rng: np.random.Generator
) -> Match | None:
    """Roughly align one batch to `reference`, or return None if they have nothing in common."""
    own = _cloud(tiling)
    radius2 = max((own.spread + reference.spread) / 2, 1e-6)
    for similarity in _Search(own, reference, radius2).candidates(rng):
        placed = similarity.apply(own.centres[None])[0]
        if is_credible(own, placed, reference, radius2, rng):
            cloud = Cloud(placed, own.counts, own.spread / similarity.scale[0] ** 2)
            match = Match(similarity, similarity.apply(cells[None])[0], cloud, cloud)
            return _warp_match(match, cells, tiling.members, reference, radius2)
    return None


def _rematch(match: Match, cells: np.ndarray, tiling: Clusters, reference: Cloud) -> Match:
    """Warp a match further. A fresh `tiling` of its moved cells frees populations that stuck half-way."""
    radius2 = max((tiling.spread + reference.spread) / 2, 1e-6)
    return _warp_match(match._replace(cloud=_cloud(tiling)), cells, tiling.members, reference, radius2)


def _second_pass(
    group: dict[int, Match], batches: list[np.ndarray], rng: np.random.Generator
) -> dict[int, Match]:
    order = list(group)
    tilings = [prototypes(match.cells, rng) for match in group.values()]
    clouds = [_cloud(tiling) for tiling in tilings]
    for index, batch in enumerate(order[1:], 1):
        partners = [clouds[0], *(clouds[index + 1 :] + clouds[1:index])[: _PARTNERS - 1]]
        group[batch] = _rematch(group[batch], batches[batch], tilings[index], pool(partners))
        clouds[index] = group[batch].cloud
    return group


def _warp_match(
    match: Match, cells: np.ndarray, members: np.ndarray, reference: Cloud, radius2: float
) -> Match:
    warped = _warp(match.cloud, reference, radius2, np.mean(match.cells - cells, axis=0))
    return match._replace(
        cells=match.cells + (warped - match.cloud.centres)[members], cloud=match.cloud.at(warped)
    )


def _cloud(tiling: Clusters) -> Cloud:
    return Cloud(tiling.centres, tiling.counts, tiling.spread)


def _median_gap(tiling: Clusters, others: np.ndarray) -> float:
    gaps = squared_distances(tiling.centres, others).min(axis=1)
    return float(np.quantile(gaps, 0.5, weights=tiling.counts, method="inverted_cdf"))


def _richness(cells: np.ndarray, tiling: Clusters) -> float:
    extent = np.median(np.sum((cells - cells.mean(axis=0)) ** 2, axis=1))
    return float(extent / tiling.spread * np.sqrt(len(cells))) if tiling.spread > 0 else 0.0


class _Search:
    """Find similarities that lay `own` on `reference`, by mutual neighbours from several starts."""

    def __init__(self, own: Cloud, reference: Cloud, radius2: float) -> None:
        self.own, self.reference, self.radius2 = own, reference, radius2
        self.identity = np.eye(own.centres.shape[1])
        (self.mean, self.extent), (self.target_mean, self.target_extent) = own.moments(), reference.moments()
        # In few dimensions prototypes are small, and a search at their scale alone would stick.
        self.wide2 = max(radius2, 0.15 * min(self.extent, self.target_extent))

    def candidates(self, rng: np.random.Generator) -> list[Similarity]:
        """The similarities found, best first."""
        own, reference = self.own, self.reference
        join = self.target_mean - self.mean
        # Where make-ups differ, joining the means is wrong: so also try laying one population on another.
        ends = spread_out(reference.centres, 10, rng, reference.counts)
        votes = (ends[:, None] - spread_out(own.centres, 4, rng, own.counts)).reshape(-1, len(join))
        vote = max(votes, key=lambda shift: overlap(own.at(own.centres + shift), reference, (self.wide2,)))
        shifts = [self._settle(shift) for shift in (0 * join, join, vote)]
        ranked = sorted(((self._merit(found), found) for found in shifts), key=lambda pair: -pair[0])
        if len(own.centres) >= 5 and self.extent * self.target_extent > 0:
            ratio = np.sqrt(self.extent / self.target_extent)
            shifted = share_near(self._moved(ranked[0][1]), reference)
            for start in (ranked[0][1], self._shift(self.target_mean - self.mean / ratio, ratio)):
                found = self._turn(start)
                # A turn can pair a few populations by chance: it must place most, and do clearly better.
                moved = self._moved(found)
                if max(share_near(moved, reference), share_near(reference, moved)) > 0.8:
                    ranked.append((self._merit(found, shifted) - 0.05, found))
        ranked.sort(key=lambda pair: -pair[0])
        return [found for merit, found in ranked if merit > ranked[0][0] - 0.15]

    def _shift(self, shift: np.ndarray, scale: float = 1.0) -> Similarity:
        return Similarity(self.identity[None], np.array([scale]), shift[None])

    def _moved(self, similarity: Similarity) -> Cloud:
        return self.own.at(similarity.apply(self.own.centres[None])[0])

    def _merit(self, similarity: Similarity, shifted: float = 0.0) -> float:
        """The overlap, less a price for moving, and for turning: that can pair any populations.

        A turn costs more where a shift alone has already placed the share `shifted` of the cells.
        """
        own, moved = self.own, self._moved(similarity)
        travel = np.average(np.sum((moved.centres - own.centres) ** 2, axis=1), weights=own.counts)
        arms = (own.centres - self.mean) * np.sqrt(own.counts)[:, None]
        turned = np.sum((arms @ similarity.rotation[0] - arms) ** 2) / (np.sum(arms**2) + 1e-12)
        fit = overlap(moved, self.reference, (self.radius2, self.wide2))
        return fit - 0.1 * min(np.log1p(travel / self.wide2), 3) - (0.6 + shifted) * turned

    def _settle(self, shift: np.ndarray) -> Similarity:
        for reach2 in np.geomspace(self.wide2, self.radius2, 5):
            pairs = mutual_pairs(self.own.at(self.own.centres + shift), self.reference, reach2)
            shift = (
                pairs.sum(axis=0) @ self.reference.centres - pairs.sum(axis=1) @ self.own.centres
            ) / pairs.sum()
        return self._shift(shift)

    def _turn(self, similarity: Similarity) -> Similarity:
        pull, axes = (
            np.array([self.radius2 / np.sqrt(len(self.identity))]),
            self.identity / similarity.scale[0],
        )
        for reach2 in np.geomspace(self.wide2, self.radius2, 4):
            pairs = mutual_pairs(self._moved(similarity), self.reference, reach2)
            rows, columns = np.nonzero(pairs)
            landmarks = Landmarks(
                self.own.centres[None, rows], pairs[None, rows, columns] / pairs.sum(), pull
            )
            similarity = align_to(landmarks, Consensus(self.reference.centres[columns], axes))
        return similarity


def _warp(own: Cloud, reference: Cloud, radius2: float, travel: np.ndarray) -> np.ndarray:
    """Move prototypes towards their mutual neighbours along a smooth field, from coarse to fine.

    They have already moved by `travel` on average. Populations that lag mostly lag in that direction,
    so the coarse steps discount it: or else only their facing edges would be neighbours.
    """
    gaps = squared_distances(own.centres, own.centres) / radius2
    warped, share = own.centres, own.counts / own.counts.sum()
    # Among few dimensions, each is needed to tell populations apart, and neighbours are often strangers.
    spare = np.clip((len(travel) - 7) / 3, 0, 1)
    for length, discount in _WARP_STEPS:
        heading = travel + share @ (warped - own.centres)
        view = np.eye(len(heading)) - spare * discount * np.outer(heading, heading) / (
            heading @ heading + 1e-300
        )
        pairs = mutual_pairs(
            own.at(warped @ view), reference.at(reference.centres @ view), radius2, anneal=True
        )
        pairs /= own.counts.mean() * np.interp(spare, (0, 1), _WARP_STIFFNESS)
        kernel, weights = np.exp(-gaps / (2 * length)), pairs.sum(axis=1, keepdims=True)
        forces = pairs @ reference.centres - weights * own.centres
        warped = own.centres + kernel @ np.linalg.solve(weights * kernel + np.eye(len(kernel)), forces)
    return warped
