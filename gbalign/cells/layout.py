"""Place cells on a UMAP that was computed for other cells, from their neighbours in the aligned space."""

import weakref
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

from gbalign._messages import warn
from gbalign.exceptions import DataWarning

# As scanpy, Seurat's converters and Bioconductor name it.
UMAP_KEYS = ("X_umap", "umap", "UMAP", "X_UMAP")
_ANCHORS = 20_000  # 4 MB of a saved model, at 50 dimensions
_NEIGHBOURS = 15  # as in scanpy's graph
_GRID = 64  # squares along each axis, among which the anchors are shared out
_BLOCK = 8192


class Layout(NamedTuple):
    """Some cells of a reference, in the aligned space and on its UMAP."""

    aligned: np.ndarray  # (n_anchors, n_dims)
    positions: np.ndarray  # (n_anchors, n_components)

    @classmethod
    def of(cls, adata: Any, aligned_rows: Callable[[np.ndarray], Any]) -> "Layout | None":
        """The layout of an AnnData's UMAP, or None if it has no usable one.

        `aligned_rows` gives the aligned coordinates of the cells in some rows, which are in ascending order.
        """
        if (stored := _umap(adata)) is None:
            return None
        try:
            positions = np.asarray(stored.to_memory() if hasattr(stored, "to_memory") else stored, np.float32)
        except (TypeError, ValueError):
            # A fit does not need the UMAP, so a malformed one must not stop it.
            return None
        if positions.ndim != 2 or positions.shape[1] < 2:
            return None
        rows = np.flatnonzero(np.isfinite(positions).all(axis=1))
        if not len(rows):
            return None
        if len(rows) > _ANCHORS:
            rows = rows[_spread_over(positions[rows, :2])]
        return cls(np.asarray(aligned_rows(rows), dtype=np.float32), positions[rows])

    def place(self, aligned: Any) -> np.ndarray:
        """The positions (n_cells, n_components) of aligned cells. Each depends on that cell alone."""
        # The search expands ‖a − b‖², which cancels badly far from the origin.
        centre = self.aligned.mean(axis=0)
        search = NearestNeighbors(n_neighbors=min(_NEIGHBOURS, len(self.aligned)), algorithm="brute")
        search.fit(self.aligned - centre)
        cells = np.asarray(aligned, dtype=np.float32)
        placed = np.empty((len(cells), self.positions.shape[1]), dtype=np.float32)
        for start in range(0, len(cells), _BLOCK):
            distances, neighbours = search.kneighbors(cells[start : start + _BLOCK] - centre)
            placed[start : start + _BLOCK] = _among(self.positions[neighbours], distances)
        return placed

    def state(self) -> dict[str, Any]:
        """The layout as plain data."""
        return self._asdict()

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Layout":
        """The inverse of `state`."""
        return cls(**state)


class Watch:
    """Notices a new UMAP in the fitted AnnData, which it does not keep alive."""

    def __init__(self, adata: Any) -> None:
        self._adata, self._names, self._seen = weakref.ref(adata), adata.obs_names, _checksum(adata)

    def updated(self, layout: Layout | None, aligned_rows: Callable[[np.ndarray], Any]) -> Layout | None:
        """The layout of the UMAP if that has changed since the last call, and otherwise `layout`."""
        adata = self._adata()
        if adata is None or (checksum := _checksum(adata)) in (None, self._seen):
            return layout
        if (rows := _fitted_rows(adata.obs_names, self._names)) is None:
            warn(
                "The reference has a new UMAP, but the names of its cells no longer tell which fitted cell "
                "each is. The model does not use that UMAP. Fit again, or pass umap_from to map_query.",
                DataWarning,
            )
            return layout

        def aligned(chosen: np.ndarray) -> np.ndarray:
            ascending, back = np.unique(rows[chosen], return_inverse=True)
            return np.asarray(aligned_rows(ascending))[back]

        layout, self._seen = Layout.of(adata, aligned) or layout, checksum
        return layout


def _umap(adata: Any) -> Any:
    return next((adata.obsm[key] for key in UMAP_KEYS if key in adata.obsm), None)


def _checksum(adata: Any) -> int | None:
    """Of a UMAP in memory. A lazy one was read at the fit, and its file may be closed by now."""
    stored = _umap(adata)
    if not isinstance(stored, np.ndarray | pd.DataFrame):
        return None
    return zlib.crc32(np.asarray(stored).tobytes())


def _fitted_rows(now: pd.Index, fitted: pd.Index) -> np.ndarray | None:
    """The fitted row of each cell, after any filter or shuffle, if the names tell."""
    if now.equals(fitted):
        return np.arange(len(now))
    if not fitted.is_unique:
        from anndata.utils import make_index_unique

        return np.arange(len(now)) if now.equals(make_index_unique(fitted)) else None
    rows = fitted.get_indexer(now)
    # Cells that were numbered anew after a filter would pass for the first ones.
    renumbered = np.array_equal(rows, np.arange(len(rows))) and now.astype(str).str.isdecimal().all()
    return None if renumbered or (rows < 0).any() else rows


def _spread_over(positions: np.ndarray) -> np.ndarray:
    """Rows taken from each square of a grid in turn, so that a rare population keeps its island."""
    order = np.random.default_rng(0).permutation(len(positions))
    low, width = positions.min(axis=0), np.ptp(positions, axis=0)
    x, y = ((positions[order] - low) / np.where(width > 0, width, 1) * (_GRID - 1)).astype(np.int16).T
    square = x * _GRID + y
    by_square = np.argsort(square, kind="stable")
    turn = np.empty(len(square), dtype=np.intp)
    turn[by_square] = np.arange(len(square)) - np.searchsorted(square[by_square], square[by_square])
    return np.sort(order[np.argsort(turn, kind="stable")[:_ANCHORS]])


def _among(positions: np.ndarray, distances: np.ndarray) -> np.ndarray:
    """A weighted mean of each cell's neighbours' positions (n_cells, n_neighbours, n_components).

    Neighbours may lie on two islands, and their plain mean in the gap between. So only the half that
    lies nearest to their medoid counts.
    """
    excess = distances - distances[:, :1]
    weights = np.exp(-excess / np.maximum(excess.mean(axis=1, keepdims=True), np.finfo(np.float32).tiny))
    apart = np.linalg.norm(positions[:, :, None] - positions[:, None], axis=-1)
    medoid = np.einsum("nij,nj->ni", apart, weights).argmin(axis=1)
    from_medoid = apart[np.arange(len(apart)), medoid]
    # The weighted median, since the medoid's island holds most of the weight and maybe not of the cells.
    within = np.einsum("nij,nj->ni", from_medoid[:, None, :] < from_medoid[:, :, None], weights)
    weights = weights * (within <= weights.sum(axis=1, keepdims=True) / 2)
    return np.einsum("ni,nid->nd", weights / weights.sum(axis=1, keepdims=True), positions)
