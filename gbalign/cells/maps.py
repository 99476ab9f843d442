"""The frozen map of one sample. It acts on each cell alone, so it can be streamed, saved and reused."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from gbalign._threads import one_thread
from gbalign.cells.clusters import assign
from gbalign.cells.inputs.checks import rows_by_code
from gbalign.procrustes.mode import Similarity

_BLOCK = 2048  # rows; the temporaries of a block stay in the processor's cache
_MOST_THREADS = 8


class LocalMap(NamedTuple):
    """After the similarity, each cell goes with its clusters, and its deviation from them is rescaled."""

    centres: np.ndarray  # (n_clusters, n_dims) where the sample has each cluster
    targets: np.ndarray  # (n_clusters, n_dims) where each one goes
    log_prior: np.ndarray  # (n_clusters,)
    variance: float  # within a cluster, per dimension
    softness: float
    gain: float = 1.0  # applied to every deviation
    slopes: np.ndarray | None = None  # (n_covariates, n_clusters, n_dims) beyond the drift
    # In place of the gain, format 1 had a matrix for every deviation and a factor for each cluster.
    stretch: np.ndarray | None = None
    gains: np.ndarray | None = None

    def assign(self, placed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return assign(placed, self.centres, self.log_prior, self.variance, self.softness)

    def apply(self, placed: np.ndarray, memberships: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        if self.stretch is None or self.gains is None:
            aligned = memberships @ (self.targets - self.gain * self.centres)
            aligned += placed if self.gain == 1 else self.gain * placed
        else:
            aligned = (placed - memberships @ self.centres) @ self.stretch
            aligned = aligned * (memberships @ self.gains)[:, None] + memberships @ self.targets
        for j, slopes in enumerate(() if self.slopes is None else self.slopes):
            aligned -= covariates[:, j, None] * (memberships @ slopes)
        return aligned


class BatchMap(NamedTuple):
    """``x @ rotation / scale + shift``, less the covariates' drift, then the local map if there is one."""

    rotation: np.ndarray
    scale: float
    shift: np.ndarray
    local: LocalMap | None = None
    drift: np.ndarray | None = None  # (n_covariates, n_dims)

    @classmethod
    def identity(cls, n_dims: int) -> "BatchMap":
        return cls(np.eye(n_dims), 1.0, np.zeros(n_dims))

    @property
    def is_identity(self) -> bool:
        local = self.local
        still = local is None or (
            local.gain == 1 and local.stretch is None and np.array_equal(local.centres, local.targets)
        )
        unmoved = still and self.drift is None and self.scale == 1 and not self.shift.any()
        return unmoved and np.array_equal(self.rotation, np.eye(len(self.shift)))

    def astype(self, dtype: np.dtype) -> "BatchMap":
        """The same map in the cells' precision. In float32 it takes half the time."""

        def cast(record: Any) -> Any:
            return type(record)(
                *(part.astype(dtype, copy=False) if isinstance(part, np.ndarray) else part for part in record)
            )

        return cast(self)._replace(local=self.local and cast(self.local))

    def after(self, first: "BatchMap") -> "BatchMap":
        """This map, preceded by the similarity of `first`."""
        shift = first.shift @ self.rotation / self.scale + self.shift
        return self._replace(
            rotation=first.rotation @ self.rotation, scale=first.scale * self.scale, shift=shift
        )

    def place(self, cells: np.ndarray, covariates: np.ndarray | None = None) -> np.ndarray:
        """Apply all but the local map."""
        placed = cells @ (self.rotation / self.scale)
        placed += self.shift
        return placed if self.drift is None else placed - covariates @ self.drift

    def apply(self, cells: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        placed = self.place(cells, covariates)
        return (
            placed
            if self.local is None
            else self.local.apply(placed, self.local.assign(placed)[0], covariates)
        )


def similarities(shift: np.ndarray, turn: np.ndarray, log_scale: np.ndarray) -> Similarity:
    """The maps that undo these effects. The rotation is the Cayley transform of the skew `turn`."""
    identity = np.eye(turn.shape[-1], dtype=turn.dtype)
    rotation, scale = np.linalg.solve(identity + turn / 2, identity - turn / 2), np.exp(log_scale[..., 0, 0])
    return Similarity(rotation, scale, -(shift @ rotation)[..., 0, :] / scale[..., None])


def stack_maps(maps: list[BatchMap]) -> Similarity:
    """The similarities of several samples."""
    return Similarity(*(np.array(part, dtype=float) for part in zip(*(m[:3] for m in maps), strict=True)))


class Frame(NamedTuple):
    """The maps work on ``(x - origin) / unit``, so that no constant depends on the data's units."""

    origin: np.ndarray
    unit: float

    @classmethod
    def of(cls, batches: list[np.ndarray]) -> "Frame":
        """The frame in which the cells are centred, and spread about 1 within their batches."""
        means = np.array([cells.mean(axis=0, dtype=float) for cells in batches])
        origin = np.average(means, axis=0, weights=[len(cells) for cells in batches])
        within = np.mean([np.abs(x - mean).mean() for x, mean in zip(batches, means, strict=True)])
        between = np.abs(means - origin).mean()
        return cls(origin, float(max(within, 1e-4 * between)) or 1.0)

    def enter(self, cells: np.ndarray) -> np.ndarray:
        return (cells - self.origin.astype(cells.dtype)) / self.unit

    def leave(self, cells: np.ndarray) -> np.ndarray:
        return cells * self.unit + self.origin.astype(cells.dtype)

    def leave_similarity(self, maps: Similarity) -> Similarity:
        """The same maps, with any leading axes, in the input's units."""
        rotation, scale, shift = maps
        moved = self.origin.astype(rotation.dtype) @ rotation / scale[..., None]
        return Similarity(rotation, scale, self.leave(shift.astype(float)) - moved)


def rows_by_batch(codes: np.ndarray) -> dict[int, np.ndarray]:
    """The row numbers of each batch that has any."""
    return {int(codes[rows[0]]): rows for rows in rows_by_code(codes) if len(rows)}


def in_blocks(
    work: Callable[[int, np.ndarray], np.ndarray], codes: np.ndarray, result: np.ndarray, *, parallel: bool
) -> np.ndarray:
    """Fill `result` with ``work(code, rows)``, for blocks of rows of one code. No other array is large."""

    def run(code: int, rows: np.ndarray) -> None:
        result[rows] = work(code, rows)

    pieces = rows_by_batch(codes).items()
    blocks = [(code, rows[i : i + _BLOCK]) for code, rows in pieces for i in range(0, len(rows), _BLOCK)]
    with one_thread() as allowed, ThreadPoolExecutor(min(allowed, _MOST_THREADS)) as pool:
        list((pool.map if parallel and len(codes) > 8 * _BLOCK else map)(run, *zip(*blocks, strict=True)))
    return result
