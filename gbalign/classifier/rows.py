"""Centre, measure and compare rows that may be dense or sparse. Sparse rows stay sparse.

The model sees rows only through their distances to the anchors. So `Span` can give sparse rows of any width a
few dense coordinates that leave those distances as they were, and the rest of the fit never meets them.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import lapack, solve_triangular
from sklearn.utils.extmath import row_norms
from sklearn.utils.sparsefuncs import mean_variance_axis

# A spread below this share of a column's size is rounding error.
_ROUNDING = 1e-13
BLOCK_ROWS = 1024

Rows = Any  # an array or a CSR matrix, (n, d)


class Span(NamedTuple):
    """Independent sparse rows, as the parts of a CSR matrix, and the Cholesky factor of their Gram matrix."""

    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray
    factor: np.ndarray

    @classmethod
    def of(cls, rows: Rows) -> "Span":
        factor, order, rank, _ = lapack.dpstrf((rows @ rows.T).toarray(), lower=True)
        basis = rows[order[:rank] - 1]
        return cls(basis.data, basis.indices, basis.indptr, np.tril(factor[:rank, :rank]))

    def locate(self, rows: Rows, *, inside: bool = False) -> np.ndarray:
        """Orthonormal coordinates in the span, then the distance from it, which is 0 for rows `inside`."""
        rows, rank = sparse.csr_array(rows), len(self.factor)
        basis = sparse.csr_array(self[:3], shape=(rank, rows.shape[1])).T.tocsr()
        points = np.zeros((rows.shape[0], rank + 1))
        for start in range(0, len(points), BLOCK_ROWS):
            block = slice(start, start + BLOCK_ROWS)
            points[block, :rank] = solve_triangular(
                self.factor, (rows[block] @ basis).toarray().T, lower=True
            ).T
        if not inside:
            points[:, rank] = np.sqrt(
                np.maximum(row_norms(rows, squared=True) - np.vecdot(points, points), 0)
            )
        return points


def dense_copy(rows: Rows) -> np.ndarray:
    """Dense points with the same distances between them as a few `rows`."""
    return Span.of(rows).locate(rows, inside=True) if sparse.issparse(rows) else rows


def column_medians(rows: Rows) -> np.ndarray:
    """They are 0 where a column is mostly zeros, so subtracting them keeps sparse rows sparse."""
    if not sparse.issparse(rows):
        return np.median(rows, axis=0)
    columns, medians = rows.tocsc(), np.zeros(rows.shape[1])
    for column in np.flatnonzero(2 * np.diff(columns.indptr) >= rows.shape[0]):
        medians[column] = np.median(columns[:, [column]].toarray())
    return medians


def centred(rows: Rows, centre: np.ndarray) -> Rows:
    """A new array or matrix."""
    if not sparse.issparse(rows):
        return rows - centre
    return sparse.csr_array(rows) - sparse.csr_array(np.ones((rows.shape[0], 1))) @ sparse.csr_array(
        centre[None]
    )


def scaled(rows: Rows, scale: np.ndarray, reach: float = np.inf) -> Rows:
    """With each column divided by its `scale`, and held within ±`reach`."""
    if not sparse.issparse(rows):
        return np.clip(rows, -reach * scale, reach * scale) / scale
    values = scaled(rows.data, scale[rows.indices], reach)
    return sparse.csr_array((values, rows.indices.copy(), rows.indptr), shape=rows.shape)


def column_spreads(points: Rows, weights: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The standard deviation of each column of centred `points`, or 0 if it is constant."""
    if sparse.issparse(points):
        variances = mean_variance_axis(points, axis=0, weights=weights)[1]
    else:
        shares = weights / weights.sum()
        variances = shares @ (points - shares @ points) ** 2
    spreads = np.sqrt(np.maximum(variances, 0))
    return np.where(spreads > _ROUNDING * np.abs(centre), spreads, 0.0)


def find_copies(points: Rows) -> tuple[np.ndarray, np.ndarray]:
    """The position of each distinct row, and for every row the number of the distinct one that it equals."""
    if not sparse.issparse(points):
        return np.unique(points, axis=0, return_index=True, return_inverse=True)[1:]
    points = points.sorted_indices()
    spans = map(slice, points.indptr, points.indptr[1:])
    keys = np.array([points.indices[span].tobytes() + points.data[span].tobytes() for span in spans], object)
    return np.unique(pd.factorize(keys)[0], return_index=True, return_inverse=True)[1:]
