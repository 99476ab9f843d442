"""Carry the model's posterior to the cells: draws of where each belongs, and their spread.

To first order, a cell's error is its features times a matrix that is drawn for its sample. The features are
a constant, its position, its memberships, those times each covariate, and the size of what the clusters are
too coarse to show.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from gbalign._distances import squared_distances
from gbalign._threads import one_thread
from gbalign.cells.clusters import squared_norms
from gbalign.cells.mapping import Mapping
from gbalign.cells.maps import BatchMap, similarities
from gbalign.cells.model import Effects, Posterior, Problem
from gbalign.cells.reference import Alignment
from gbalign.metrics import cluster_nmi

MOST_STEPS = 60
_TOLERANCE = 0.05  # leaves the cells' spread within 5% of the exact one
_MISSED = 0.1  # the chance that a population which seems to be alone was only not matched
_MOST_VALUES = 200_000  # of the landmarks of all the draws that are solved together
_NMI_DRAWS, _NMI_CELLS = 20, 1000


def draw_errors(
    problem: Problem, n_draws: int, rng: np.random.Generator, tolerance: float = _TOLERANCE
) -> Iterator[tuple[Effects, Effects, np.ndarray]]:
    """Blocks of posterior draws less the mode: the levels' effects, the rows', and the noise behind them.

    The error of the mode on data simulated from the model has the posterior's law.
    """
    posterior, block = Posterior(problem), max(_MOST_VALUES // problem.precision.size, 1)
    for done in range(0, n_draws, block):
        with one_thread():
            levels, noise = posterior.simulate(posterior.normals(min(block, n_draws - done), rng))
            truth = [problem.design.scatter(effect) for effect in levels]
            found, _ = posterior.solve(noise, truth, MOST_STEPS, tolerance)
        yield (
            [
                true - prior.levels(rows)
                for true, prior, rows in zip(levels, posterior.priors, found, strict=True)
            ],
            [problem.design.anchored(true - rows) for true, rows in zip(truth, found, strict=True)],
            noise,
        )


def sample_aligned(mapping: Mapping, n_draws: int, seed: int) -> Iterator[np.ndarray]:
    """Draws of the aligned cells."""
    aligned, n_dims = mapping.aligned(), mapping.embedding.shape[1]
    with tqdm(total=n_draws, desc="Draws", disable=None, leave=False, delay=1) as bar:
        streams = {key: _one_by_one(blocks) for key, blocks in _matrices(mapping, n_draws, seed).items()}
        for _ in range(n_draws):
            drawn = {key: next(stream) for key, stream in streams.items()}
            matrices = [drawn[id(alignment)][row] for alignment, row, _ in mapping.sources]
            work = partial(_errors, mapping.without_cells(), matrices)
            yield aligned + mapping.each_cell(work, n_dims)
            bar.update()


def uncertainty(mapping: Mapping, n_draws: int, seed: int) -> np.ndarray:
    """Each cell's root-mean-square error over the same draws, without making them."""
    moments: dict[int, Any] = {}
    for key, blocks in _matrices(mapping, n_draws, seed).items():
        flat = (block.swapaxes(1, 2).reshape(len(block), block.shape[2], -1) for block in blocks)
        with one_thread():
            moments[key] = sum(matrices @ matrices.mT for matrices in flat) / n_draws
    grams = [moments[id(alignment)][row] for alignment, row, _ in mapping.sources]
    work = partial(_spreads, mapping.without_cells(), grams)
    spread = np.asarray(mapping.each_cell(work, 1), dtype=float)[:, 0]
    # A new sample that matched nothing could belong anywhere.
    lost = np.array([is_new and alignment.apart[row] for alignment, row, is_new in mapping.sources])
    return np.where(lost[mapping.codes], np.inf, spread)


def match_probability(mapping: Mapping) -> np.ndarray:
    """For each cell, the probability that another batch has its population."""
    work = partial(_matches, mapping.without_cells())
    return np.asarray(mapping.each_cell(work, 1), dtype=float)[:, 0].clip(0, 1)


def best_draw(mapping: Mapping, labels: np.ndarray, seed: int) -> list[BatchMap]:
    """The fitted maps under the draw whose clustering best matches the labels."""
    rng, alignment = np.random.default_rng(seed), mapping.sources[0].alignment
    assert alignment.problem is not None
    rows = np.sort(rng.permutation(np.flatnonzero(labels >= 0))[:_NMI_CELLS])
    some, draws = mapping.rows(rows), []
    for _, errors, _ in draw_errors(alignment.problem, _NMI_DRAWS, rng):
        natural = alignment.problem.natural(errors)
        for draw in range(errors[0].shape[1]):
            draws.append(
                [
                    own if own.is_identity else _moved(own, [effect[b, draw] for effect in natural])
                    for b, own in enumerate(alignment.maps)
                ]
            )

    def score(maps: list[BatchMap]) -> float:
        return cluster_nmi(
            some._replace(maps=[maps[source.row] for source in some.sources]).aligned(), labels[rows]
        )

    return max(draws, key=score)


def _moved(own: BatchMap, errors: Effects) -> BatchMap:
    rotation, scale, shift = similarities(*errors[:3])
    local = own.local and own.local._replace(centres=own.local.centres + errors[3])
    return BatchMap(rotation, float(scale), shift, local, own.drift).after(own)


def _matrices(mapping: Mapping, n_draws: int, seed: int) -> dict[int, Iterator[np.ndarray]]:
    """For each fit, blocks (n_samples, n_draws, n_features, n_dims) of what multiplies the features."""
    fits = {id(source.alignment): source.alignment.problem for source in mapping.sources}
    return {key: _blocks(problem, n_draws, seed) for key, problem in fits.items() if problem is not None}


def _blocks(problem: Problem, n_draws: int, seed: int) -> Iterator[np.ndarray]:
    rng, n, n_dims = np.random.default_rng(seed), problem.design.n_samples, problem.axes.shape[1]
    for _, errors, _ in draw_errors(problem, n_draws, rng):
        shift, turn, scale, offsets = problem.natural([effect[:n] for effect in errors])
        slopes = list(problem.field([effect[n:] for effect in errors])) if len(errors[0]) > n else []
        unresolved = rng.standard_normal(shift.shape).astype(shift.dtype) / n_dims**0.5
        # Most populations keep little of an effect and a few keep much, so this error has Laplace tails.
        unresolved *= np.sqrt(rng.exponential(size=(*shift.shape[:3], 1)))
        rows = [shift, turn + scale * np.eye(n_dims, dtype=shift.dtype), offsets]
        yield np.concatenate(
            [*rows, *(np.broadcast_to(own, offsets.shape) for own in slopes), unresolved], axis=2
        )


def _one_by_one(blocks: Iterator[np.ndarray]) -> Iterator[np.ndarray]:
    for block in blocks:
        yield from block.swapaxes(0, 1)


def _features(mapping: Mapping, code: int, cells: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    """What each cell's error is linear in, in the input's units."""
    (alignment, row, _), given = mapping.sources[code], mapping.frame.enter(cells)
    assert alignment.problem is not None
    own = alignment.maps[row].astype(cells.dtype)
    aligned = placed = own.place(given, covariates)
    memberships = np.zeros((len(cells), len(alignment.problem.axes)), cells.dtype)
    unresolved2 = np.zeros(len(cells), cells.dtype)
    if own.local is not None:
        memberships, offsets = own.local.assign(placed)[0], own.local.centres - own.local.targets
        aligned = own.local.apply(placed, memberships, covariates)
        # A cell takes the offset of one of its clusters and not their blend, and those are smoothed already.
        blended2 = memberships @ squared_norms(offsets) - squared_norms(memberships @ offsets)
        unresolved2 += 2 * blended2.clip(0) + memberships @ _unresolved(alignment, row)
    if (share := min(mapping.strength, 1)) < 1 or not mapping.local:
        # What the options leave uncorrected is error too.
        returned = given + share * ((aligned if mapping.local else placed) - given)
        unresolved2 += squared_norms(returned - aligned)
    # A sign that varies from cell to cell keeps their own errors from adding up in a mean.
    unresolved = np.copysign(np.sqrt(unresolved2), np.sin(100 * given[:, 0]))
    moves = np.hstack([np.ones((len(cells), 1), cells.dtype), placed, memberships]) * (
        not alignment.still[row]
    )
    slopes = (memberships * values[:, None] for values in covariates.T)
    return mapping.frame.unit * np.hstack([moves, *slopes, unresolved[:, None]])


def _unresolved(alignment: Alignment, row: int) -> np.ndarray:
    """For each cluster, the squared error that its landmark cannot show.

    The fit leaves some of the effects. And a population that seems to be alone may have a counterpart
    after all: the nearest cluster that other batches have, or anything within a cell's radius.
    """
    problem, local, match = alignment.problem, alignment.maps[row].local, alignment.match
    assert problem is not None
    if local is None or match is None or alignment.still[row]:
        return np.zeros(len(problem.axes), np.float32)
    n_dims = local.targets.shape[1]
    gaps = squared_distances(local.targets, local.targets)[:, match[row] > 0.5]
    missed = _MISSED * (1 - match[row]) * (gaps.min(axis=1) if gaps.size else local.variance * n_dims)
    # Against a reference, a sample bears the reference's leftover effect as well as its own.
    return missed + alignment.leftover * (1 + alignment.still.any())


def _errors(mapping: Mapping, matrices: list[np.ndarray], code: int, *cells: np.ndarray) -> np.ndarray:
    return _features(mapping, code, *cells) @ matrices[code]


def _spreads(mapping: Mapping, grams: list[np.ndarray], code: int, *cells: np.ndarray) -> np.ndarray:
    values = _features(mapping, code, *cells)
    return np.sqrt(np.einsum("ij,ij->i", values @ grams[code], values).clip(0))[:, None]


def _matches(mapping: Mapping, code: int, cells: np.ndarray, covariates: np.ndarray) -> np.ndarray:
    alignment, row, _ = mapping.sources[code]
    own = alignment.maps[row]
    if alignment.match is None or own.local is None:
        return np.full((len(cells), 1), len(alignment.maps) > 1)
    placed = own.place(mapping.frame.enter(cells), covariates)
    return own.local.assign(placed)[0] @ alignment.match[row, :, None]
