"""The frozen map of one batch. It acts on each cell alone, so it can be streamed, saved and reused."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from gbalign._threads import one_thread
from gbalign.cells.clusters import assign
from gbalign.procrustes.mode import Similarity

_BLOCK = 2048  # rows; the temporaries of a block stay in the processor's cache
_MOST_THREADS = 8


class LocalMap(NamedTuple):
    """After the similarity, each cell goes with its clusters, and its deviation from them is rescaled."""

    centres: np.ndarray  # (n_clusters, n_dims) where the batch has each cluster
    targets: np.ndarray  # (n_clusters, n_dims) where each one goes
    log_prior: np.ndarray  # (n_clusters,)
    variance: float  # of the assignment kernel
    stretch: np.ndarray  # (n_dims, n_dims) applied to every deviation
    gains: np.ndarray  # (n_clusters,) applied to the deviations in each cluster
    signal: float  # the share of the offsets' variance that is not sampling error


class BatchMap(NamedTuple):
    """``x @ rotation / scale + shift``, then the local map if there is one."""

    rotation: np.ndarray
    scale: float
    shift: np.ndarray
    local: LocalMap | None = None

    @classmethod
    def identity(cls, n_dims: int) -> "BatchMap":
        return cls(np.eye(n_dims), 1.0, np.zeros(n_dims))

    @classmethod
    def of(cls, maps: Similarity, batch: int, local: LocalMap | None = None) -> "BatchMap":
        return cls(maps.rotation[batch], float(maps.scale[batch]), maps.shift[batch], local)

    @property
    def is_identity(self) -> bool:
        unmoved = self.local is None and self.scale == 1 and not self.shift.any()
        return unmoved and np.array_equal(self.rotation, np.eye(len(self.shift)))

    def astype(self, dtype: np.dtype) -> "BatchMap":
        """The same map in the cells' precision. In float32 it takes half the time."""

        def cast(record: Any) -> Any:
            return type(record)(
                *(part.astype(dtype) if isinstance(part, np.ndarray) else part for part in record)
            )

        return cast(self)._replace(local=self.local and cast(self.local))

    def after(self, first: "BatchMap") -> "BatchMap":
        """This map, preceded by the linear part of `first`."""
        return self._replace(
            rotation=first.rotation / first.scale @ self.rotation, shift=self.place(first.shift)
        )

    def place(self, cells: np.ndarray) -> np.ndarray:
        """Apply the similarity alone."""
        return cells @ (self.rotation / self.scale) + self.shift

    def apply(self, cells: np.ndarray, chances: np.ndarray | None = None) -> np.ndarray:
        """Apply the whole map. With uniform `chances`, each cell leans towards the cluster that they draw."""
        placed = self.place(cells)
        if self.local is None:
            return placed
        centres, targets, log_prior, variance, stretch, gains, signal = self.local
        memberships, _ = assign(placed, centres, log_prior, variance)
        if chances is not None:
            drawn = (memberships.cumsum(axis=1)[:, :-1] < chances[:, None]).sum(axis=1)
            memberships += np.sqrt(signal) * (np.eye(len(centres))[drawn] - memberships)
        placed -= memberships @ centres
        aligned = placed @ stretch
        aligned *= (memberships @ gains)[:, None]
        aligned += memberships @ targets
        return aligned


def blend(first: Any, second: Any, share: float) -> Any:
    """The map `share` of the way from `first` to `second`, field by field."""
    if first is None or first is second:
        return first
    if isinstance(first, BatchMap | LocalMap):
        return type(first)(*(blend(one, other, share) for one, other in zip(first, second, strict=True)))
    return first + share * (second - first)


def stack_maps(maps: list[BatchMap]) -> Similarity:
    """The similarities of several batches."""
    return Similarity(*(np.array(part) for part in zip(*(m[:3] for m in maps), strict=True)))


class Frame(NamedTuple):
    """The maps work on ``(x - origin) / unit``, so that no constant depends on the data's units."""

    origin: np.ndarray
    unit: float

    @classmethod
    def of(cls, batches: list[np.ndarray]) -> "Frame":
        """The frame in which the cells are centred, and spread about 1 within their batches."""
        origin = np.vstack(batches).mean(axis=0)
        within = np.mean([np.abs(cells - cells.mean(axis=0)).mean() for cells in batches])
        between = np.mean([np.abs(cells.mean(axis=0) - origin).mean() for cells in batches])
        return cls(origin, float(max(within, 1e-4 * between)) or 1.0)

    def enter(self, cells: np.ndarray) -> np.ndarray:
        return (cells - self.origin) / self.unit

    def leave(self, cells: np.ndarray) -> np.ndarray:
        return cells * self.unit + self.origin


def rows_by_batch(codes: np.ndarray) -> dict[int, np.ndarray]:
    """The row numbers of each batch that has any."""
    # Short integers are sorted by radix, in linear time.
    order = np.argsort(codes.astype(np.int16) if codes.max(initial=0) < 2**15 else codes, kind="stable")
    pieces = np.split(order, np.flatnonzero(np.diff(codes[order])) + 1)
    return {int(codes[rows[0]]): rows for rows in pieces if len(rows)}


def apply_maps(
    cells: np.ndarray,
    codes: np.ndarray,
    maps: list[BatchMap],
    frame: Frame,
    seed: int | list[int] | None = None,
    *,
    parallel: bool = True,
) -> np.ndarray:
    """Send each row through ``maps[code]``, in blocks: the only large array made is the result."""
    aligned, rows_of = np.empty(cells.shape, cells.dtype), rows_by_batch(codes)
    chances = None if seed is None else np.random.default_rng(seed).random(len(cells))
    moving = {code: maps[code].astype(cells.dtype) for code in rows_of if not maps[code].is_identity}
    frame = frame._replace(origin=frame.origin.astype(cells.dtype))

    def run(code: int, rows: np.ndarray) -> None:
        block = cells[rows]
        if code in moving:
            block = frame.leave(
                moving[code].apply(frame.enter(block), None if chances is None else chances[rows])
            )
        aligned[rows] = block

    blocks = [
        (code, rows[i : i + _BLOCK]) for code, rows in rows_of.items() for i in range(0, len(rows), _BLOCK)
    ]
    with one_thread() as allowed, ThreadPoolExecutor(min(allowed, _MOST_THREADS)) as pool:
        list((pool.map if parallel and len(cells) > 8 * _BLOCK else map)(run, *zip(*blocks, strict=True)))
    return aligned
