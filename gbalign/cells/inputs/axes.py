"""Tell whether cells are in one set of axes, or some of them have a PCA of their own."""

from typing import Any

import numpy as np
from scipy.special import chdtr

from gbalign.cells.inputs.checks import is_lazy, rows_by_code

_AXES, _MOST_BATCHES, _FEWEST_CELLS = 15, 4, 20
_N_FINGERPRINTS = 64
# How rarely cells drawn from a wider PCA would be as well centred, and as uncorrelated.
_CHANCE_OF_MEANS, _CHANCE_OF_CORRELATIONS = 1e-3, 1e-4
_ROUNDING = 1e-3  # of a sum of scores, in standard errors


def is_own_pca(embedding: Any, rows: np.ndarray, share: float = 0.0) -> bool:
    """Whether these rows look like a PCA of themselves alone. They are a `share` of a set that may be one.

    A PCA's scores are centred and uncorrelated over its own cells. Any part of them is so only up to
    sampling error, even if a correction has removed its mean. Some cells may have been filtered out since.
    """
    if len(rows) < _FEWEST_CELLS or embedding.shape[1] < 2:
        return False
    scores = np.asarray(embedding[rows, :_AXES], dtype=np.float64)
    scores /= np.abs(scores).max() or 1
    squares = scores**2
    if not squares.sum(axis=0).all():
        return False
    means = scores.sum(axis=0) ** 2 / squares.sum(axis=0)
    if chdtr(len(means), means.sum() / (1 - share)) > _CHANCE_OF_MEANS:
        return False
    pairs = np.triu_indices(scores.shape[1], 1)
    products = (scores.T @ scores)[pairs] ** 2 / ((squares.T @ squares)[pairs] + 1e-300)
    return bool(chdtr(len(products), products.sum() / (1 - share)) < _CHANCE_OF_CORRELATIONS)


def has_separate_pcas(embedding: Any, codes: np.ndarray) -> bool:
    """Whether the embedding was joined from PCAs of each batch, or of blocks of rows that span batches."""
    n_cells, sizes = len(codes), np.bincount(codes)
    if len(sizes) < 2:
        return False
    # The smallest batches are the quickest to read, and the first that fails settles it.
    smallest = [code for code in np.argsort(sizes) if sizes[code] >= _FEWEST_CELLS][:_MOST_BATCHES]
    if len(smallest) > 1 and all(
        is_own_pca(embedding, np.flatnonzero(codes == code), sizes[code] / n_cells) for code in smallest
    ):
        return True
    if is_lazy(embedding):
        return False
    # Where one PCA ends, the running sum of its scores is back at zero.
    sums = np.cumsum(embedding[:, 0], dtype=np.float64)[:-1]
    scale = np.sqrt(n_cells) * embedding[:: -(-n_cells // 1000), 0].std(dtype=np.float64)
    ends = 1 + np.flatnonzero((np.abs(sums) < _ROUNDING * scale) & (np.diff(codes) != 0))
    ends = ends[np.argsort(np.abs(sums[ends - 1]))][:_MOST_BATCHES]
    return any(
        all(is_own_pca(embedding, rows, len(rows) / n_cells) for rows in np.split(np.arange(n_cells), [end]))
        for end in ends
    )


def fingerprints(embedding: Any) -> np.ndarray:
    """Hashes of the first cells. An embedding that has one of those cells is in the same axes."""
    return np.unique(_hashes(embedding[:_N_FINGERPRINTS]))


def has_foreign_pca(embedding: Any, codes: np.ndarray, fitted: np.ndarray) -> bool:
    """Whether a query, or one of its batches, has a PCA of its own. `fitted` are fingerprints."""
    if is_lazy(embedding):
        return False
    batches = rows_by_code(codes)
    groups = [(np.arange(len(codes)), 0.0)]
    groups += [(rows, len(rows) / len(codes)) for rows in batches if len(batches) > 1]
    return any(
        is_own_pca(embedding, rows, share) and not np.isin(_hashes(embedding[rows]), fitted).any()
        for rows, share in groups
    )


def share_disagreeing(stored: np.ndarray, projected: np.ndarray) -> float:
    """The share of the axes, by length, on which two centred embeddings of the same cells disagree.

    They do so where they correlate by less than a half, as flipped or swapped axes do.
    """
    first, second = (np.sqrt(np.mean(scores**2, axis=0)) for scores in (stored, projected))
    disagree = np.mean((stored - projected) ** 2, axis=0) > first * second
    return float(np.average(disagree, weights=first + 1e-300))


def _hashes(scores: Any) -> np.ndarray:
    """A hash of each row's leading scores, in single precision so that a change of type keeps it."""
    bits = np.asarray(scores[:, :4], dtype=np.float32).view(np.uint32).astype(np.int64)
    return bits @ 1021 ** np.arange(bits.shape[1], dtype=np.int64)
