"""Choose the cells that a fit learns from, in an order that the input's order does not affect."""

from typing import Any

import numpy as np

from gbalign.cells.inputs.checks import check_finite
from gbalign.cells.maps import rows_by_batch

_TOTAL, _PER_BATCH = 30_000, (200, 6_000)
_PER_LABEL = 30


def cells_per_batch(n_batches: int) -> int:
    """How many cells of each batch a fit takes. More would barely sharpen the landmarks."""
    return int(np.clip(_TOTAL // n_batches, *_PER_BATCH))


def choose_rows(codes: np.ndarray, labels: np.ndarray | None, limit: int, seed: int) -> dict[int, np.ndarray]:
    """Up to `limit` rows of each batch, and a few more where a label is rare."""
    chosen = {}
    for code, rows in rows_by_batch(codes).items():
        if len(rows) > limit:
            # Each batch starts the stream afresh, so that no batch affects another's choice.
            rows = np.random.default_rng(seed).permutation(rows)
            rare = (
                [] if labels is None else [rows[i[:_PER_LABEL]] for i in rows_by_batch(labels[rows]).values()]
            )
            rows = np.unique(np.concatenate([rows[:limit], *rare]))
        chosen[code] = rows
    return chosen


def read_rows(data: Any, rows: list[np.ndarray], dtype: Any = np.float64) -> list[np.ndarray]:
    """Those rows of an array, which may be lazy: it is read once, in order."""
    if isinstance(data, np.ndarray):
        return [data[part].astype(dtype, copy=False) for part in rows]
    wanted = np.sort(np.concatenate(rows))
    block = np.asarray(data[wanted], dtype=dtype)
    return [block[np.searchsorted(wanted, part)] for part in rows]


def draw_sketch(embedding: Any, rows: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """The cells in these rows and the rows again, each set sorted by its cells' positions."""
    cells, rows = read_rows(embedding, rows, embedding.dtype), list(rows)
    for b, own in enumerate(cells):
        check_finite(own, "The embedding", None)
        order = np.lexsort(own[:, :3].T[::-1])
        cells[b], rows[b] = own[order], rows[b][order]
    return cells, rows
