"""Apply a fitted integration to cells: those of its own batches, and new batches."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import trange

from gbalign._messages import listing, warn
from gbalign._threads import one_thread
from gbalign.cells.groups import PairedGroup
from gbalign.cells.inputs.checks import Factor, check_finite, is_lazy, locate
from gbalign.cells.integration import Integration, Part, align_new
from gbalign.cells.maps import BatchMap, Frame, apply_maps, blend, stack_maps
from gbalign.cells.sketch import Sketch, cells_per_batch, choose_rows, read_rows
from gbalign.exceptions import DataWarning
from gbalign.procrustes.mode import Consensus, Landmarks, Similarity, average

_POOR_MATCH = 0.6


def draw_sketch(
    embedding: Any, codes: np.ndarray, labels: np.ndarray | None, limit: int, seed: int
) -> Sketch:
    """Read up to `limit` cells of each batch, in the order of the batches' codes."""
    rows = list(choose_rows(codes, labels, limit, seed).values())
    cells = read_rows(embedding, rows)
    for part in cells:
        check_finite(part, "The embedding", None)
    return Sketch(cells, None if labels is None else [labels[part] for part in rows])


def warn_of_poor_matches(names: list[Any], matched: np.ndarray, apart: np.ndarray, by_labels: bool) -> None:
    """Say which batches were left `apart`, or else whether the rest match poorly."""
    advice = (
        "If they do share cell types, give those the same labels in each batch."
        if by_labels
        else "If they do share cell types, or each has a PCA of its own, label some cells and use "
        "matching='labels'."
    )
    if apart.any():
        which = listing([name for name, left in zip(names, apart, strict=True) if left], 10)
        message = f"No population in common with the other batches was found for {which}: left apart."
    elif matched.mean() < _POOR_MATCH:
        share = f"{matched.mean():.0%}"
        message = f"The batches match poorly: on average {share} of a batch's cells have a counterpart."
    else:
        return
    warn(f"{message} {advice}", DataWarning)


class Mapping(NamedTuple):
    """Cells with the map of each one's batch."""

    embedding: Any
    codes: np.ndarray  # (n_cells,) positions in `maps`
    maps: list[BatchMap]
    frame: Frame
    parts: list[Part]  # the fits that can be redrawn

    def aligned(self, maps: list[BatchMap] | None = None, seed: int | None = None) -> Any:
        """The aligned cells, lazy if the embedding is. With a seed, each cell's cluster is drawn."""
        work = partial(apply_maps, maps=maps or self.maps, frame=self.frame)
        if not is_lazy(self.embedding):
            return work(self.embedding, self.codes, seed=seed)
        import dask
        import dask.array as da

        compact = self.codes.astype(np.min_scalar_type(len(self.maps)))[:, None]
        codes = da.from_array(compact, chunks=(self.embedding.chunks[0], 1))
        # One task holds the maps, or every block's task would carry a copy.
        shared = dask.delayed(work, traverse=False)
        meta = np.empty((0, 0), self.embedding.dtype)
        return da.map_blocks(
            _apply_block, self.embedding, codes, shared, seed, chunks=self.embedding.chunks, meta=meta
        )

    def drawn_maps(self, rng: np.random.Generator) -> list[BatchMap]:
        """The maps of one draw."""
        maps = list(self.maps)
        with one_thread():
            for batches, group in self.parts:
                if np.isin(batches, self.codes).any():
                    for batch, batch_map in zip(batches, group.redraw(rng), strict=True):
                        maps[batch] = batch_map
        return maps

    def errors(self, n_draws: int, seed: int) -> Iterator[Any]:
        """Draws of where each cell may truly belong, relative to its aligned position.

        Refits scatter about a point slightly off the fit. Each is therefore taken from the mean of those
        before it. So scaled, as Helmert's contrasts are, the draws are centred and uncorrelated.
        """
        rng = np.random.default_rng(seed)
        mean = self.drawn_maps(rng)
        for count in trange(1, n_draws + 1, desc="Draws", disable=None, leave=False, delay=1):
            maps = self.drawn_maps(rng)
            draw = self.aligned(maps, int(rng.integers(2**31)))
            draw -= self.aligned(mean)
            draw *= (count / (count + 1)) ** 0.5
            yield draw
            mean = [blend(old, new, 1 / (count + 1)) for old, new in zip(mean, maps, strict=True)]


def _apply_block(
    block: np.ndarray, codes: np.ndarray, work: Any, seed: int | None, block_info: Any = None
) -> np.ndarray:
    first_row = block_info[0]["array-location"][0][0]
    check_finite(block, "The embedding", first_row)
    # Dask already runs the blocks side by side.
    return work(block, codes[:, 0], seed=None if seed is None else [seed, first_row], parallel=False)


class Reference(NamedTuple):
    """A fitted integration, with the names and settings that map cells through it."""

    integration: Integration
    frame: Frame
    batch_names: list[Any]
    sizes: np.ndarray  # (n_batches,)
    label_names: list[Any] | None  # where matching is by labels
    anchor: int | None  # the batch that stays put
    local: bool
    seed: int
    chosen: list[BatchMap] | None = None  # a draw that stands in for the mode's maps

    @property
    def maps(self) -> list[BatchMap]:
        return self.chosen or self.integration.maps

    def similarity(self, maps: list[BatchMap] | None = None) -> Similarity:
        """The batches' rotations, scales and shifts, in the input's units."""
        rotation, scale, shift = stack_maps(maps or self.maps)
        return Similarity(
            rotation, scale, self.frame.leave(shift) - self.frame.origin @ rotation / scale[:, None]
        )

    def landmarks(self) -> tuple[Landmarks, Similarity, Consensus]:
        """The Procrustes problem and its mode, in the input's units."""
        points, weights, pull = self.integration.landmarks
        landmarks = Landmarks(self.frame.leave(points), weights, pull * self.frame.unit**2)
        mode = self.similarity(self.integration.maps)
        return landmarks, mode, average(landmarks, mode)

    def map(
        self, embedding: Any, batches: Factor, labels: np.ndarray | None, parts: list[Part] | None
    ) -> Mapping:
        """Give each batch its fitted map, or else align it to the frozen consensus.

        `parts` can redraw the fitted maps. If None, the spread of a fitted map is wanted without its
        training cells, and comes from aligning these cells afresh.
        """
        maps, known = list(self.maps), np.array([locate(n, self.batch_names) for n in batches.names])
        fresh = np.flatnonzero((known < 0) | (parts is None))
        parts, positions = list(parts or []), known.copy()
        if len(fresh):
            limit = len(batches.codes) if self.is_paired else cells_per_batch(1)
            sketch = draw_sketch(embedding, batches.codes, labels, limit, self.seed)
            matched = np.full(len(known), np.nan)
            for code in fresh:
                own_labels = None if sketch.labels is None else sketch.labels[code]
                group, share = self._align(
                    self.frame.enter(sketch.cells[code]), own_labels, batches.names[code]
                )
                if known[code] < 0:
                    positions[code], matched[code] = len(maps), share
                    maps.append(BatchMap.identity(embedding.shape[1]) if group is None else group.maps[0])
                if group is not None and not (known[code] >= 0 and maps[known[code]].is_identity):
                    parts.append(Part([positions[code]], group))
            if len(new := np.flatnonzero(known < 0)):
                names = [batches.names[code] for code in new]
                warn_of_poor_matches(names, matched[new], matched[new] == 0, labels is not None)
        return Mapping(embedding, positions.astype(np.int32)[batches.codes], maps, self.frame, parts)

    @property
    def is_paired(self) -> bool:
        return not self.integration.atlases

    def _align(self, cells: np.ndarray, labels: np.ndarray | None, name: Any) -> tuple[Any, float]:
        with one_thread():
            if not self.is_paired:
                group = align_new(
                    cells,
                    labels,
                    self.integration.atlases,
                    local=self.local,
                    seed=self.seed,
                    expand=self.local,
                )
                return group, 0.0 if group is None else max(float(group.fit.matched[0]), 1e-9)
            consensus = average(self.integration.landmarks, stack_maps(self.integration.maps)).points
            if len(cells) != len(consensus):
                raise ValueError(
                    f"With matching='paired', a new batch needs a row for each of the {len(consensus):,} "
                    f"fitted rows; {name!r} has {len(cells):,}. Use matching='clusters' for batches whose "
                    "rows do not correspond."
                )
            return PairedGroup.fit([cells], None, consensus), 1.0
