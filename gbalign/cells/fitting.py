"""Fit checked cells: sketch them, integrate the sketch, and choose the point estimate."""

from typing import Any

import numpy as np

from gbalign._messages import listing
from gbalign._threads import one_thread
from gbalign.cells.inputs.checks import Cells, is_lazy, locate
from gbalign.cells.integration import Part, integrate, integrate_paired
from gbalign.cells.mapping import Mapping, Reference, draw_sketch, warn_of_poor_matches
from gbalign.cells.maps import Frame
from gbalign.cells.sketch import cells_per_batch, read_rows
from gbalign.metrics import cluster_nmi

_COPY_LIMIT = 2**26  # bytes
_NMI_DRAWS, _NMI_CELLS = 20, 1000


def fit_reference(
    cells: Cells, matching: str, anchor: Any, local: bool, seed: int
) -> tuple[Reference, list[Part]]:
    """Integrate the batches. `anchor` names the one that stays put."""
    codes, names = cells.batches
    sizes = np.bincount(codes)
    position = None if anchor is None else locate(anchor, names)
    if position == -1:
        raise ValueError(
            f"reference={anchor!r} is not a batch. Use one of those there are: {listing(names)}."
        )
    if matching == "paired" and np.ptp(sizes):
        raise ValueError(
            "matching='paired' needs batches of equal size, with row i the same in each; "
            f"{names[sizes.argmin()]!r} has {sizes.min():,} rows and {names[sizes.argmax()]!r} has "
            f"{sizes.max():,}. Use matching='clusters' or 'labels' for batches whose rows do not correspond."
        )
    labels = cells.labels if matching == "labels" else None
    limit = len(codes) if matching == "paired" else cells_per_batch(len(names))
    sketch = draw_sketch(cells.embedding, codes, labels and labels.codes, limit, seed)
    frame = Frame.of(sketch.cells)
    sketch = sketch._replace(cells=[frame.enter(part) for part in sketch.cells])
    with one_thread():
        if matching == "paired":
            integration, parts = integrate_paired(sketch, position)
        else:
            integration, parts = integrate(sketch, position, local=local, seed=seed)
    if len(names) > 1:
        # With no group larger than one batch, none is "the others".
        members = np.bincount(integration.group)
        apart = (integration.group != members.argmax()) | (members.max() == 1)
        warn_of_poor_matches(names, integration.matched, apart, labels is not None)
    return Reference(
        integration, frame, names, sizes, labels and labels.names, position, bool(local), seed
    ), parts


def choose_by_nmi(reference: Reference, parts: list[Part], cells: Cells) -> Reference:
    """Take the maps of the draw whose clustering best matches the labels."""
    assert cells.labels is not None
    rng, labels = np.random.default_rng(reference.seed), cells.labels.codes
    rows = rng.permutation(np.flatnonzero(labels >= 0))[:_NMI_CELLS]
    (sample,) = read_rows(cells.embedding, [rows])
    mapping = Mapping(sample, cells.batches.codes[rows], reference.integration.maps, reference.frame, parts)
    draws = [mapping.drawn_maps(rng) for _ in range(_NMI_DRAWS)]
    best = max(draws, key=lambda maps: cluster_nmi(mapping.aligned(maps), labels[rows]))
    return reference._replace(chosen=best)


def keep(cells: Cells) -> Cells:
    """The cells to hold after a fit: a copy where that is cheap, safe from later changes to the input."""
    small = not is_lazy(cells.embedding) and cells.embedding.nbytes <= _COPY_LIMIT
    return cells._replace(embedding=cells.embedding.copy()) if small else cells
