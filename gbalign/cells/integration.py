"""Align the batches of a sketch, or one new batch to the result, by any kind of matching."""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from gbalign.cells.groups import ClusterGroup, Group, PairedGroup
from gbalign.cells.maps import BatchMap
from gbalign.cells.matching import match_batches, match_new
from gbalign.cells.model import Atlas
from gbalign.cells.seeding import atlas_cloud, fit_labelled, fit_matched
from gbalign.cells.shrinkage import expansion
from gbalign.cells.sketch import Sketch, sort_cells
from gbalign.procrustes.mode import Landmarks


class Integration(NamedTuple):
    """All that a fit learned, without its cells."""

    maps: list[BatchMap]
    atlases: list[Atlas]  # one for each group, largest first; none for paired rows
    landmarks: Landmarks
    group: np.ndarray  # (n_batches,)
    matched: np.ndarray  # (n_batches,)
    residual: np.ndarray  # (n_batches,)


class Part(NamedTuple):
    """A group, and which batches it holds."""

    batches: list[int]
    group: Group


def integrate_paired(sketch: Sketch, reference: int | None) -> tuple[Integration, list[Part]]:
    """Align batches whose rows correspond."""
    group, n_batches = PairedGroup.fit(sketch.cells, reference), len(sketch.cells)
    matched = np.ones(n_batches)
    result = Integration(group.maps, [], group.landmarks, np.zeros(n_batches, int), matched, group.residual)
    return result, [Part(list(range(n_batches)), group)]


def integrate(
    sketch: Sketch, reference: int | None, *, local: bool, seed: int
) -> tuple[Integration, list[Part]]:
    """Align batches by their labels if the sketch has any, and else by mutual neighbours."""
    cells, labels = sort_cells(sketch)
    n_batches, rng = len(cells), np.random.default_rng(seed)
    # The order of batches comes from their cells, so that their names do not matter.
    order = sorted(range(n_batches), key=lambda b: (-len(cells[b]), *cells[b][0]))
    found: list[tuple[list[int], ClusterGroup]] = []

    def position(batches: list[int]) -> int | None:
        return batches.index(reference) if reference in batches else None

    if labels is not None:
        for batches in _linked_by_labels(labels, order):
            own, codes = [cells[b] for b in batches], [labels[b] for b in batches]
            fit = fit_labelled(own, codes, rng, subdivide=local, reference=position(batches))
            found.append((batches, ClusterGroup(*fit, local)))
        order = [b for b in order if labels[b].max() < 0]
    # A batch with no label at all is aligned to the labelled ones as a new batch would be.
    hosts = [group.fit.atlas for _, group in found]
    guests = {b: guest for b in order if (guest := align_new(cells[b], None, hosts, local=local, seed=seed))}
    order = [b for b in order if b not in guests]
    for matches in match_batches([cells[b] for b in order], rng):
        batches = [order[index] for index in matches]
        fit = fit_matched([cells[b] for b in batches], list(matches.values()), rng, position(batches))
        found.append((batches, ClusterGroup(*fit, local)))

    found.sort(key=lambda pair: -pair[1].fit.atlas.size)
    atlases = [group.fit.atlas for _, group in found]
    landmarks = _side_by_side([pair for pair in found if len(pair[0]) > 1] or found[:1], n_batches)
    found += [([b], guest) for b, guest in guests.items()]
    maps: dict[int, BatchMap] = {}
    number = np.empty(n_batches, int)
    matched, residual = np.empty((2, n_batches))
    for batches, group in found:
        maps.update(zip(batches, group.maps, strict=True))
        home = group.problem.frozen or group.fit.atlas
        number[batches] = next(index for index, atlas in enumerate(atlases) if atlas is home)
        matched[batches], residual[batches] = group.fit.matched, group.fit.residual
    result = Integration([maps[b] for b in range(n_batches)], atlases, landmarks, number, matched, residual)
    return result, [Part(*pair) for pair in found]


def align_new(
    cells: np.ndarray,
    labels: np.ndarray | None,
    atlases: list[Atlas],
    *,
    local: bool,
    seed: int,
    expand: bool = False,
) -> ClusterGroup | None:
    """Align one batch to the atlas that it matches best, or return None if it matches none.

    With `expand`, it may have shrunk in a projection, and its map is then no similarity.
    """
    (given,), codes = sort_cells(Sketch([cells], None if labels is None else [labels]))
    groups = []
    for atlas in atlases:
        rng = np.random.default_rng(seed)
        first = expansion(given, atlas, np.random.default_rng(seed)) if expand else None
        cells = given if first is None else first.place(given)
        if codes is not None and (known := np.isin(codes[0], atlas.labels[atlas.labels >= 0])).any():
            fit = fit_labelled([cells], [np.where(known, codes[0], -1)], rng, subdivide=local, frozen=atlas)
            groups.append(ClusterGroup(*fit, local, first))
        elif match := match_new(cells, atlas_cloud(atlas), rng):
            groups.append(ClusterGroup(*fit_matched([cells], [match], rng, frozen=atlas), local, first))
    if len(groups) < 2:
        return groups[0] if groups else None
    # A small atlas can be matched as well as the right one, but from further away.
    best = max(group.fit.matched[0] for group in groups)
    good = [group for group in groups if group.fit.matched[0] >= 0.7 * best]
    return min(good, key=lambda group: np.sum(np.mean(group.maps[0].apply(given) - given, axis=0) ** 2))


def _linked_by_labels(labels: list[np.ndarray], order: list[int]) -> list[list[int]]:
    """The labelled batches, in groups that chains of common labels connect."""
    n_labels = 1 + max(int(codes.max()) for codes in labels)
    has = np.array([np.bincount(labels[b] + 1, minlength=n_labels + 1)[1:] > 0 for b in order])
    _, component = connected_components(has @ has.T)
    groups = [np.flatnonzero((component == c) & has.any(axis=1)) for c in range(component.max() + 1)]
    return [[order[index] for index in members] for members in groups if len(members)]


def _side_by_side(groups: list[tuple[list[int], ClusterGroup]], n_batches: int) -> Landmarks:
    """The landmarks of several groups as one set. A batch has no weight outside its own group."""
    points, weights, pull = [], [], np.full(n_batches, groups[0][1].fit.landmarks.pull[0])
    for batches, group in groups:
        own = group.fit.landmarks
        points.append(np.zeros((n_batches, *own.points.shape[1:])))
        weights.append(np.zeros((n_batches, own.weights.shape[1])))
        points[-1][batches], weights[-1][batches], pull[batches] = own
    return Landmarks(np.concatenate(points, axis=1), np.concatenate(weights, axis=1), pull)
