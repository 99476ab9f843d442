"""Distances between sets of points, without the checks that make scikit-learn's slow on small ones."""

import numpy as np


def squared_distances(left: np.ndarray, right: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
    """Between each row of `left` and each row of `right`. Centre both first, to keep precision."""
    squared = np.matmul(left, -2 * right.T, out=out)
    squared += np.einsum("ij,ij->i", right, right)
    squared += np.einsum("ij,ij->i", left, left)[:, None]
    return np.maximum(squared, 0, out=squared)
