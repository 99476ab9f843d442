"""Apply a fitted integration to cells: those of its own samples, and new ones."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gbalign._messages import listing, warn
from gbalign._threads import one_thread
from gbalign.cells.clusters import squared_norms
from gbalign.cells.inputs.checks import Cells, check_finite, is_lazy, locate, recode
from gbalign.cells.integration import sample_codes, warn_of_poor_matches
from gbalign.cells.maps import BatchMap, Frame, in_blocks
from gbalign.cells.query import align_query
from gbalign.cells.reference import Alignment, Reference
from gbalign.cells.sketch import cells_per_batch, choose_rows, draw_sketch, read_rows
from gbalign.cells.study import Study
from gbalign.exceptions import DataWarning

_CHECKED_CELLS = 300  # of each sample that bears a fitted name
_MISPLACED = 0.1  # the squared offset, in squared cell radii, beyond which they are not of that sample

Work = Callable[[int, np.ndarray, np.ndarray], np.ndarray]  # of a sample, its cells and their covariates


class Source(NamedTuple):
    """The fit that tells of one sample's error."""

    alignment: Alignment
    row: int
    is_new: bool = False


class Mapping(NamedTuple):
    """Cells with the map of each one's sample."""

    embedding: Any
    codes: np.ndarray  # (n_cells,) positions in `maps` and `sources`
    covariates: np.ndarray  # (n_cells, n_covariates) standardised
    maps: list[BatchMap]
    sources: list[Source]
    frame: Frame
    local: bool
    strength: float

    def rows(self, rows: np.ndarray) -> "Mapping":
        """The same for some of the cells, in memory."""
        (cells,) = read_rows(self.embedding, [rows], self.embedding.dtype)
        return self._replace(embedding=cells, codes=self.codes[rows], covariates=self.covariates[rows])

    def without_cells(self) -> "Mapping":
        """The same for no cells, light enough to send with a task."""
        return self._replace(
            embedding=None, codes=self.codes[:0].copy(), covariates=self.covariates[:0].copy()
        )

    def aligned(self) -> Any:
        """The aligned cells, lazy if the embedding is."""
        maps = [own.astype(self.embedding.dtype) for own in self.maps]
        maps = [own if self.local and not own.is_identity else own._replace(local=None) for own in maps]
        moving = {code: own for code, own in enumerate(maps) if self.strength and not own.is_identity}
        work = partial(_aligned, maps=moving, frame=self.frame, share=min(self.strength, 1))
        return self.each_cell(work, self.embedding.shape[1])

    def each_cell(self, work: Work, width: int) -> Any:
        """A row of `width` numbers for each cell, lazy if the embedding is."""
        if not is_lazy(self.embedding):
            return _in_memory(self.embedding, self.codes[:, None], self.covariates, work, width)
        import dask
        import dask.array as da

        rows = self.embedding.chunks[0]
        codes = da.from_array(self.codes.astype(np.min_scalar_type(len(self.maps)))[:, None], (rows, 1))
        covariates = da.from_array(self.covariates, (rows, -1)) if self.covariates.size else None
        # One task holds the maps, or every block's task would carry a copy.
        shared, meta = dask.delayed(work, traverse=False), np.empty((0, 0), self.embedding.dtype)
        arguments = (self.embedding, codes, covariates, shared, width)
        return da.map_blocks(_in_memory, *arguments, chunks=(rows, (width,)), meta=meta)


def _aligned(
    code: int,
    cells: np.ndarray,
    covariates: np.ndarray,
    maps: dict[int, BatchMap],
    frame: Frame,
    share: float,
) -> np.ndarray:
    if code not in maps:
        return cells
    aligned = frame.leave(maps[code].apply(frame.enter(cells), covariates))
    return aligned if share == 1 else cells + share * (aligned - cells)


def _in_memory(
    cells: np.ndarray, codes: np.ndarray, covariates: Any, work: Work, width: int, block_info: Any = None
) -> np.ndarray:
    if block_info:
        check_finite(cells, "The embedding", block_info[0]["array-location"][0][0])
    covariates = cells[:, :0] if covariates is None else covariates
    result = np.empty((len(cells), width), cells.dtype)
    # Dask already runs its blocks side by side.
    return in_blocks(
        lambda b, rows: work(b, cells[rows], covariates[rows]), codes[:, 0], result, parallel=not block_info
    )


def map_cells(reference: Reference, cells: Cells, study: Study, *, errors: bool = False) -> Mapping:
    """Give each sample its fitted map, or else align it to the frozen consensus.

    A model of format 1 holds no posterior. If `errors` are wanted, its samples are aligned afresh for those.
    """
    sheet, settings, embedding = reference.samples, reference.settings, cells.embedding
    codes, batch, condition = sample_codes(cells, study)
    positions = {name: b for b, name in enumerate(sheet.batch_names)}
    known = [
        positions.get(name) if name in positions else locate(name, sheet.batch_names)
        for name in cells.batches.names
    ]
    fitted = {pair: row for row, pair in enumerate(zip(sheet.batch, sheet.condition, strict=True))}
    rows = np.array([fitted.get((known[b], c), -1) for b, c in zip(batch, condition, strict=True)])
    maps, sources = [reference.maps[row] for row in rows], [Source(reference.alignment, row) for row in rows]
    covariates = sheet.standardised(study.covariates, embedding.dtype)

    if len(fresh := np.flatnonzero((rows < 0) | (errors and reference.alignment.problem is None))):
        by_labels = settings.label_names is not None and cells.labels is not None
        labels = recode(cells.labels, settings.label_names) if by_labels else None  # type: ignore[arg-type]
        names, matched = [cells.batches.names[b] for b in batch], np.zeros(len(rows))
        for code, own, index in zip(
            fresh, *_sketch(reference, embedding, codes, labels, fresh, names), strict=True
        ):
            with one_thread():
                found, matched[code] = align_query(
                    reference,
                    reference.frame.enter(own),
                    covariates[index],
                    None if labels is None else labels[index],
                    condition[code],
                )
            if rows[code] < 0:
                maps[code] = found.maps[1]
            else:
                found = found._replace(still=np.array([True, reference.alignment.still[rows[code]]]))
            sources[code] = Source(found, 1, rows[code] < 0)
        if len(new := np.flatnonzero(rows < 0)):
            apart = np.array([sources[code].alignment.apart[1] for code in new])
            warn_of_poor_matches([names[code] for code in new], matched[new], apart, by_labels)
    return Mapping(
        embedding, codes, covariates, maps, sources, reference.frame, settings.local, settings.strength
    )


def _sketch(
    reference: Reference, embedding: Any, codes: np.ndarray, labels: Any, fresh: np.ndarray, names: list[Any]
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Some cells of each sample that is to be aligned, and their rows."""
    limit = cells_per_batch(1) if reference.atlas is not None else len(codes)
    chosen = choose_rows(codes, labels, limit, reference.settings.seed)
    rows = [chosen[code] for code in fresh]
    if reference.atlas is not None:
        return draw_sketch(embedding, rows)
    for code, own in zip(fresh, rows, strict=True):
        if len(own) != (wanted := reference.samples.sizes[0]):
            raise ValueError(
                f"With matching='paired', a new batch needs a row for each of the {wanted:,} fitted rows; "
                f"{names[code]!r} has {len(own):,}. Use matching='clusters' for batches whose rows do not "
                "correspond."
            )
    return read_rows(embedding, rows), rows


def warn_of_reused_names(mapping: Mapping, reference: Reference) -> None:
    """Notice cells that bear a fitted batch's name, but do not lie where that batch did."""
    if is_lazy(mapping.embedding) or reference.solution is None:
        return
    misplaced = []
    for code, rows in choose_rows(mapping.codes, None, _CHECKED_CELLS, 0).items():
        (alignment, row, is_new) = mapping.sources[code]
        if is_new or (local := alignment.maps[row].local) is None:
            continue
        placed = alignment.maps[row].place(
            mapping.frame.enter(mapping.embedding[rows]), mapping.covariates[rows]
        )
        memberships, distances2 = local.assign(placed)
        offset = np.median(placed - memberships @ (local.centres + reference.solution.misfit[row]), axis=0)
        if squared_norms(offset) > (_MISPLACED + 10 / len(rows)) * np.median(distances2):
            misplaced.append(reference.samples.batch_names[reference.samples.batch[row]])
    if misplaced:
        warn(
            f"The cells of {listing(dict.fromkeys(misplaced))} were given the map that was fitted under that "
            "name, but lie elsewhere. If they are another sample, give them a name that was not fitted.",
            DataWarning,
        )
