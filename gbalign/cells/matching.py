"""Find a starting point without labels: which samples have populations in common, and roughly where.

Each sample is summarised by prototypes, and joins a growing cloud by mutual nearest neighbours, which do not
depend on how common a population is. The start only decides the first clusters: the model judges the moves.
"""

from typing import NamedTuple

import numpy as np

from gbalign._distances import squared_distances
from gbalign.cells import constants
from gbalign.cells.clouds import Cloud, is_credible, mutual_pairs, overlap
from gbalign.cells.clusters import cluster, nearest, spread_out, squared_norms

_MOST_CELLS, _CELLS_PER_PROTOTYPE = 1500, 6
_FOUNDERS = 3  # samples after which the cloud takes only what is new to it, and their order no longer matters
_CLEAR_GAIN = 0.05  # in overlap, without which a sample stays where it is
_TRAVEL_COST = 0.15  # in overlap, for each unit of log(1 + squared length), to favour the shorter move
_PLACED, _STRAYS = 0.3, 0.1  # a gap in squared cell radii, and the share of cells that may exceed it
_SHORT = 0.2  # a squared move, in squared cell radii, that the model can find unaided
_CHANCE_STEP = 0.03  # squared, in squared cell radii
_OVERLAPPING = 0.45  # the overlap at which two samples have a population in common as they lie
_WARP_STEPS, _WARP_LENGTH = 6, 3.0  # the length is squared, in squared cell radii


class Start(NamedTuple):
    """Samples roughly aligned."""

    shifts: np.ndarray  # (n_samples, n_dims) of each sample as a whole
    moved: list[np.ndarray]  # its cells, after that shift and a smooth warp
    group: np.ndarray  # (n_samples,) samples of different groups have nothing in common


def join(samples: list[np.ndarray], rng: np.random.Generator, *, onto_first: bool = False) -> Start:
    """Sort samples into groups, and roughly align each group to its first member."""
    start = Start(np.zeros((len(samples), samples[0].shape[1])), list(samples), np.full(len(samples), -1))
    clouds = [_prototypes(cells, rng) for cells in samples]
    # The richest sample is the likeliest to hold a counterpart for each of the others.
    richness = [c.extent / c.radius2 * np.sqrt(len(cells)) for c, cells in zip(clouds, samples, strict=True)]
    waiting = sorted(range(len(samples)), key=lambda b: (not onto_first or b > 0, -richness[b]))
    while waiting:
        first, *waiting = waiting
        start.group[first], joined, size, before = start.group.max() + 1, clouds[first], 1, 0
        # A sample that fails now may match once another has brought its populations.
        while size > before:
            before, untried, ranked = size, list(waiting), 0
            while untried:
                if ranked < size <= _FOUNDERS:
                    untried, ranked = sorted(untried, key=lambda b: clouds[b].gap_to(joined)), size
                own = clouds[b := untried.pop(0)]
                # A single cell shows no radius.
                radius2 = (own.radius2 + joined.radius2) / 2 if len(samples[b]) > 1 else joined.radius2
                usual2 = squared_norms(start.shifts[start.group == start.group[first]]).mean()
                if (shift := _shift(own, joined, radius2, usual2, rng, thorough=size <= _FOUNDERS)) is None:
                    continue
                start.moved[b], own = _warped(samples[b], own, shift, shift, joined)
                if size <= _FOUNDERS:
                    # Fresh prototypes free populations that stuck half-way.
                    own, travel = (
                        _prototypes(start.moved[b], rng),
                        np.mean(start.moved[b] - samples[b], axis=0),
                    )
                    start.moved[b], own = _warped(start.moved[b], own, 0 * shift, travel, joined)
                start.shifts[b], start.group[b], size = shift, start.group[first], size + 1
                waiting.remove(b)
                new = own.lacks_counterpart(joined, radius2) | (size <= _FOUNDERS)
                joined = Cloud.of(
                    np.vstack([joined.centres, own.centres[new]]),
                    np.r_[joined.counts, own.counts[new]],
                    joined.radius2 + (own.radius2 - joined.radius2) / size,
                )
    return start


def _prototypes(cells: np.ndarray, rng: np.random.Generator) -> Cloud:
    some = cells[rng.permutation(len(cells))[:_MOST_CELLS]]
    count = max(int(min(len(some) / _CELLS_PER_PROTOTYPE, constants.PROTOTYPES * np.sqrt(len(some)))), 1)
    # Random seeds cover the large populations, and far-flung seeds find the rare ones.
    seeds = np.vstack([some[: count - count // 2], spread_out(some[count:], count // 2, rng)])
    found = cluster(some, seeds)
    return Cloud.of(found.centres, found.counts.astype(cells.dtype), found.radius2)


def _shift(
    own: Cloud, other: Cloud, radius2: float, usual2: float, rng: np.random.Generator, *, thorough: bool
) -> np.ndarray | None:
    """The shift that best lays `own` on `other`, or None if there is no reason to think it right."""
    # In few dimensions prototypes are small, and a search at their scale alone would stick.
    wide2 = max(radius2, 0.15 * min(own.extent, other.extent))

    def settled(shift: np.ndarray) -> np.ndarray:
        for reach2 in (wide2, (wide2 * radius2) ** 0.5, radius2):
            pairs = mutual_pairs(own.moved(shift), other, reach2) * own.rarity[:, None]
            shift = (pairs.sum(axis=0) @ other.centres - pairs.sum(axis=1) @ own.centres) / pairs.sum()
        return shift

    def merit(shift: np.ndarray) -> float:
        travel = min(np.log1p(shift @ shift / wide2), 2)
        return overlap(own.moved(shift), other, radius2, wide2) - _TRAVEL_COST * travel

    stay, join = np.zeros_like(own.mean), other.mean - own.mean
    as_it_is, short2 = merit(stay), radius2 * (_SHORT + 2 / own.counts.sum())
    likelier, second = (stay, join) if as_it_is > merit(join) else (join, stay)
    best = settled(likelier)
    is_doubtful = thorough or (best @ best >= short2 and merit(best) < _OVERLAPPING)
    if is_doubtful and not _is_placed(own.moved(best), other, radius2):
        # Where make-ups differ, joining the means is wrong: so also try laying one population on another.
        ends, origins = (spread_out(c.centres, n, rng, c.counts) for c, n in ((other, 6), (own, 3)))
        votes = (ends[:, None] - origins).reshape(-1, len(join))
        vote = max(votes, key=lambda shift: overlap(own.moved(shift), other, wide2))
        best = max(best, settled(second), settled(vote), key=merit)
    if best @ best < short2:
        return stay
    is_better = merit(best) > as_it_is + _CLEAR_GAIN or as_it_is < _OVERLAPPING
    if is_better and is_credible(own, best, other, radius2, usual2):
        return best
    return stay if as_it_is >= _OVERLAPPING else None


def _is_placed(own: Cloud, other: Cloud, radius2: float) -> bool:
    """Whether nearly all of `own` has a counterpart, to within the prototypes' own error."""
    return bool(np.average(own.lacks_counterpart(other, _PLACED * radius2), weights=own.counts) < _STRAYS)


def _warped(
    cells: np.ndarray, own: Cloud, shift: np.ndarray, travel: np.ndarray, other: Cloud
) -> tuple[np.ndarray, Cloud]:
    """The cells and their prototypes, after the shift and a warp."""
    if travel @ travel < _SHORT * own.radius2:
        return cells + shift.astype(cells.dtype), own.moved(shift)
    warped = _warp(own.moved(shift), other, (own.radius2 + other.radius2) / 2, travel)
    steps = (warped - own.centres).astype(cells.dtype)
    return cells + steps[nearest(cells, own.centres)], own._replace(centres=warped)


def _warp(own: Cloud, other: Cloud, radius2: float, travel: np.ndarray) -> np.ndarray:
    """Move prototypes towards their mutual neighbours along a smooth field.

    They have already moved by `travel`. Populations that lag mostly lag in that direction, so the first
    steps discount it: or else only their facing edges would be neighbours.
    """
    if _is_placed(own, other, radius2):
        return own.centres
    kernel = np.exp(-squared_distances(own.centres, own.centres) / (2 * _WARP_LENGTH * radius2))
    warped, share = own.centres, own.counts / own.counts.sum()
    # Among few dimensions, each is needed to tell populations apart, and neighbours are often strangers.
    spare = min(max((len(travel) - 7) / 3, 0), 1)
    for step in range(_WARP_STEPS):
        heading = travel + share @ (warped - own.centres)
        heading *= np.sqrt(0.8 * spare * (2 * step < _WARP_STEPS) / (squared_norms(heading) + 1e-30))
        here, there = (points - np.outer(points @ heading, heading) for points in (warped, other.centres))
        pairs = mutual_pairs(own._replace(centres=here), other._replace(centres=there), radius2, strict=True)
        pairs /= own.counts.mean() * (0.5 - 0.4 * spare)
        mass = pairs.sum(axis=1, keepdims=True)
        forces = pairs @ other.centres - mass * own.centres
        warped = own.centres + kernel @ np.linalg.solve(
            mass * kernel + np.eye(len(kernel), dtype=kernel.dtype), forces
        )
    # Small moves in any other direction are as likely to be chance, and are left to the model.
    heading = travel + share @ (steps := warped - own.centres)
    aside = steps - np.outer(steps @ heading, heading) / (squared_norms(heading) + 1e-30)
    doubted = np.minimum(_CHANCE_STEP * radius2 / (squared_norms(aside) + 1e-30), 1)
    return (warped - doubted[:, None] * aside).astype(own.centres.dtype)
