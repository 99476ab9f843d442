"""Scores for an integrated embedding: batch mixing, cell-type purity, and the paper's two indices."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from sklearn.metrics import normalized_mutual_info_score
from sklearn.neighbors import NearestNeighbors
from sklearn.utils import check_array

from gbalign._annotated import is_anndata
from gbalign._checks import check_count, draw_seed

__all__ = ["batch_mixing", "cluster_davies_bouldin", "cluster_nmi", "label_purity"]

# The search for medoids holds two square matrices of float32, 3.2 GB at this size.
_MOST_CLUSTERED = 20_000


def cluster_davies_bouldin(
    aligned: Any, n_clusters: int = 5, *, max_samples: int = 3000, random_state: Any = 0
) -> Any:
    """The paper's Davies–Bouldin index: lower means tighter clusters, further apart.

    The cells are clustered by partitioning around medoids (PAM), and the clusters are scored with
    root-mean-square dispersion about their centroids. The index reads no batch labels, so it does not
    measure how well batches mix: `batch_mixing` does.

    Parameters
    ----------
    aligned : array of shape (n_cells, n_dims) or (n_draws, n_cells, n_dims), or iterator of embeddings
        One embedding, or one per draw, as `sample_aligned` yields them.
    n_clusters : int, default 5
        The paper takes the number of batches.
    max_samples : int, default 3000
        The medoids are sought among this many random cells, at most 20,000. Every cell is scored.
    random_state : int, RandomState, Generator or None, default 0
        Picks those cells, the same ones in every draw.

    Returns
    -------
    float, or array of shape (n_draws,)

    Examples
    --------
    >>> from gbalign.metrics import cluster_davies_bouldin
    >>> cluster_davies_bouldin([[0.0], [2.0], [10.0], [12.0]], n_clusters=2)
    0.2
    """
    check_count("n_clusters", n_clusters, least=2)
    seed = draw_seed(random_state)

    def score(points: np.ndarray) -> float:
        clusters = _partition(points, n_clusters, max_samples, seed)
        groups = [points[clusters == cluster] for cluster in np.unique(clusters)]
        if len(groups) < n_clusters:
            raise ValueError(f"The embedding has fewer than {n_clusters} distinct points: lower n_clusters.")
        centroids = np.array([group.mean(axis=0) for group in groups])
        dispersion = np.sqrt([group.var(axis=0).sum() for group in groups])
        separation = cdist(centroids, centroids)
        np.fill_diagonal(separation, np.inf)
        return float(((dispersion[:, None] + dispersion) / separation).max(axis=1).mean())

    return _over_draws(score, aligned)


def cluster_nmi(
    aligned: Any,
    labels: Any,
    *,
    n_clusters: int | None = None,
    max_samples: int = 3000,
    random_state: Any = 0,
) -> Any:
    """Normalised mutual information between the labels and a PAM clustering: 1 is a perfect match.

    A draw that was chosen by this score is flattered by it, on the labels that chose it.

    Parameters
    ----------
    aligned : array of shape (n_cells, n_dims) or (n_draws, n_cells, n_dims), or iterator of embeddings
        One embedding, or one per draw.
    labels : array of shape (n_cells,)
        Cell types. Cells whose label is missing are left out.
    n_clusters : int, optional
        By default, the number of cell types.
    max_samples, random_state
        As in `cluster_davies_bouldin`.

    Returns
    -------
    float, or array of shape (n_draws,)

    Examples
    --------
    >>> from gbalign.metrics import cluster_nmi
    >>> cluster_nmi([[0.0], [2.0], [10.0], [12.0]], ["T", "T", "B", "B"])
    1.0
    """
    types = _codes(labels, "labels")
    count = int(types.max()) + 1 if n_clusters is None else n_clusters
    check_count("n_clusters", count)
    seed = draw_seed(random_state)

    def score(points: np.ndarray) -> float:
        _check_length(types, "labels", points)
        clusters = _partition(points[types >= 0], count, max_samples, seed)
        return float(normalized_mutual_info_score(types[types >= 0], clusters))

    return _over_draws(score, aligned)


def batch_mixing(
    aligned: Any,
    batch: Any,
    labels: Any = None,
    *,
    n_neighbors: int = 15,
    max_samples: int = 20_000,
    random_state: Any = 0,
) -> Any:
    """How well batches mix within each cell type: 0 is not at all, 1 is as if shuffled.

    Among each cell's nearest neighbours of its own type, those from other batches are counted. Their total
    is divided by the total that perfect mixing gives, so a type that one batch alone has does not count.

    Parameters
    ----------
    aligned : array of shape (n_cells, n_dims) or (n_draws, n_cells, n_dims), or iterator of embeddings
        One embedding, or one per draw.
    batch : array of shape (n_cells,)
        The batch of each cell.
    labels : array of shape (n_cells,), optional
        Cell types. Cells whose label is missing are left out. Without labels, all cells are of one type.
    n_neighbors : int, default 15
        A type with too few cells uses all that it has.
    max_samples : int, default 20,000
        At most this many random cells are scored. Their neighbours are sought among all cells.
    random_state : int, RandomState, Generator or None, default 0
        Picks those cells, the same ones in every draw.

    Returns
    -------
    float, or array of shape (n_draws,)
        NaN if no type occurs in two batches.

    Examples
    --------
    >>> from gbalign.metrics import batch_mixing
    >>> batch_mixing([[0.0], [2.0], [10.0], [12.0]], ["a", "a", "b", "b"], n_neighbors=1)
    0.0
    """
    batches = _codes(batch, "batch")
    if (batches < 0).any():
        raise ValueError(f"batch is missing for {(batches < 0).sum()} cells: fill it in, or drop them.")
    types = np.zeros_like(batches) if labels is None else _codes(labels, "labels")
    scored = np.zeros(len(types), dtype=bool)
    scored[types >= 0] = _subsample(int((types >= 0).sum()), max_samples, draw_seed(random_state))

    def score(points: np.ndarray) -> float:
        _check_length(batches, "batch", points)
        _check_length(types, "labels", points)
        found = expected = 0.0
        for cell_type in np.unique(types[scored]):
            members = np.flatnonzero(types == cell_type)
            origin, queries = batches[members], np.flatnonzero(scored[members])
            foreign = len(members) - np.bincount(origin)[origin[queries]]
            if foreign.any():
                neighbours = _neighbours(points[members], queries, n_neighbors)
                found += np.sum(origin[neighbours] != origin[queries, None])
                expected += neighbours.shape[1] * foreign.sum() / (len(members) - 1)
        return float(found / expected) if expected else np.nan

    return _over_draws(score, aligned)


def label_purity(
    aligned: Any, labels: Any, *, n_neighbors: int = 15, max_samples: int = 20_000, random_state: Any = 0
) -> Any:
    """The share of a cell's nearest neighbours that have its type, averaged over cells.

    Parameters
    ----------
    aligned : array of shape (n_cells, n_dims) or (n_draws, n_cells, n_dims), or iterator of embeddings
        One embedding, or one per draw.
    labels : array of shape (n_cells,)
        Cell types. Cells whose label is missing are left out.
    n_neighbors, max_samples, random_state
        As in `batch_mixing`.

    Returns
    -------
    float, or array of shape (n_draws,)

    Examples
    --------
    >>> from gbalign.metrics import label_purity
    >>> label_purity([[0.0], [2.0], [10.0], [12.0]], ["T", "T", "B", "B"], n_neighbors=1)
    1.0
    """
    types = _codes(labels, "labels")
    known = types[types >= 0]
    if len(known) < 2:
        raise ValueError("Purity needs at least two labelled cells: add labels.")
    queries = np.flatnonzero(_subsample(len(known), max_samples, draw_seed(random_state)))

    def score(points: np.ndarray) -> float:
        _check_length(types, "labels", points)
        return float(
            np.mean(known[_neighbours(points[types >= 0], queries, n_neighbors)] == known[queries, None])
        )

    return _over_draws(score, aligned)


def _over_draws(score: Callable[[np.ndarray], float], aligned: Any) -> Any:
    def checked(embedding: Any) -> float:
        points = check_array(embedding, dtype=[np.float64, np.float32], input_name="aligned")
        # Neighbour searches expand ‖a − b‖², which cancels badly far from the origin.
        return score(points - points.mean(axis=0))

    if is_anndata(aligned):
        raise TypeError("aligned must be an embedding, not an AnnData: pass adata.obsm['X_gbalign'].")
    if isinstance(aligned, list | tuple):
        several = len(aligned) > 0 and np.ndim(aligned[0]) == 2
    else:
        several = isinstance(aligned, Iterator) or np.ndim(aligned) == 3
    return np.array([checked(embedding) for embedding in aligned]) if several else checked(aligned)


def _codes(values: Any, name: str) -> np.ndarray:
    """Number the distinct values from 0, with -1 for a missing one."""
    if np.ndim(values) != 1:
        raise ValueError(f"{name} must hold one value per cell, but has shape {np.shape(values)}.")
    codes = pd.factorize(pd.Series(values))[0]
    if not (codes >= 0).any():
        raise ValueError(f"{name} is empty or all missing: give a value for each cell.")
    return codes


def _check_length(codes: np.ndarray, name: str, points: np.ndarray) -> None:
    if len(codes) != len(points):
        raise ValueError(f"{name} has {len(codes)} values for {len(points)} cells: give one per cell.")


def _subsample(n_cells: int, max_samples: int, seed: int) -> np.ndarray:
    check_count("max_samples", max_samples)
    return np.random.default_rng(seed).permutation(n_cells) < max_samples


def _neighbours(points: np.ndarray, queries: np.ndarray, n_neighbors: int) -> np.ndarray:
    """The rows nearest to each of the rows `queries`, not counting itself."""
    check_count("n_neighbors", n_neighbors)
    search = NearestNeighbors(n_neighbors=min(n_neighbors + 1, len(points))).fit(points)
    found = search.kneighbors(points[queries], return_distance=False)
    own = found == queries[:, None]
    # Among many duplicates a cell may not find itself.
    own[~own.any(axis=1), -1] = True
    return found[~own].reshape(len(queries), -1)


def _partition(points: np.ndarray, n_clusters: int, max_samples: int, seed: int) -> np.ndarray:
    """The number of each point's nearest medoid."""
    sample = points[_subsample(len(points), max_samples, seed)]
    if len(sample) > _MOST_CLUSTERED:
        raise ValueError(f"PAM is limited to {_MOST_CLUSTERED:,} cells: lower max_samples.")
    if len(sample) < n_clusters:
        raise ValueError(f"{len(sample)} cells cannot form {n_clusters} clusters: lower n_clusters.")
    return cdist(points, sample[_medoids(sample, n_clusters)]).argmin(axis=1)


def _medoids(points: np.ndarray, n_clusters: int) -> np.ndarray:
    """PAM: add medoids greedily, then make the best exchange with another point until none helps."""
    distance = np.empty((len(points), len(points)), dtype=np.float32)
    unit = np.abs(points).max() or 1.0
    for start in range(0, len(points), 256):
        distance[start : start + 256] = cdist(points[start : start + 256] / unit, points / unit)
    work, ones = np.empty_like(distance), np.ones(len(points), dtype=np.float32)

    def cost_with_each_added(nearest: np.ndarray) -> np.ndarray:
        return ones @ np.minimum(distance, nearest[:, None], out=work)

    medoids = np.array([np.argmin(ones @ distance)])
    while len(medoids) < n_clusters:
        medoids = np.append(medoids, cost_with_each_added(distance[medoids].min(axis=0)).argmin())
    while n_clusters > 1:
        first, second = np.sort(distance[medoids], axis=0)[:2]
        members = (distance[medoids].argmin(axis=0) == np.arange(n_clusters)[:, None]).astype(np.float32)
        # Only a medoid's own members pay for its removal, so one pass prices every exchange.
        cost = cost_with_each_added(first)
        np.maximum(np.minimum(distance, second[:, None], out=work), first[:, None], out=work)
        cost = cost + members @ work - (members @ first)[:, None]
        leaving, entering = np.unravel_index(cost.argmin(), cost.shape)
        proposal = np.where(np.arange(n_clusters) == leaving, entering, medoids)
        if distance[proposal].min(axis=0).sum(dtype=float) >= first.sum(dtype=float):
            break
        medoids = proposal
    return medoids
