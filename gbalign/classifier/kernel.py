"""The latent quadratic model's covariance, Q = τ ΦΦᵀ + c, as features Φ built on anchor points.

With every distinct row as an anchor, ΦΦᵀ is the Gaussian kernel's matrix to within `TOLERANCE`.
With fewer it is the Nyström approximation. The constant c is the prior variance of an intercept.
"""

import warnings
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack, solve_triangular
from scipy.spatial.distance import pdist
from sklearn.cluster import KMeans, kmeans_plusplus
from sklearn.preprocessing import normalize
from sklearn.utils.extmath import row_norms
from threadpoolctl import threadpool_limits

from gbalign._distances import squared_distances
from gbalign.classifier.rows import Rows, dense_copy
from gbalign.exceptions import ConvergenceWarning

# An anchor is left out when the others explain all but this share of its variance.
TOLERANCE = 1e-7
INTERCEPT_VARIANCE = 9.0
# Below this, ratios of squared distances to a bandwidth can overflow.
LEAST_BANDWIDTH = 1e-100
_ROWS_PER_ANCHOR = 10
_KMEANS_STEPS = 5
_SPREAD_ROWS = 500


class Basis(NamedTuple):
    """The anchors that one bandwidth needs, and the Cholesky factor of their kernel matrix."""

    anchors: np.ndarray  # (m, d)
    chosen: np.ndarray  # (m,) their positions among all the anchors
    factor: np.ndarray  # (m, m), lower
    bandwidth: float

    @classmethod
    def select(cls, anchors: np.ndarray, bandwidth: float, tolerance: float = TOLERANCE) -> "Basis":
        """Keep as many anchors as the kernel's numerical rank, by pivoted Cholesky."""
        matrix = gaussian_kernel(anchors, anchors, bandwidth)
        np.fill_diagonal(matrix, 1.0)
        factor, order, rank, _ = lapack.dpstrf(matrix.T, tol=tolerance, lower=True, overwrite_a=True)
        chosen = order[:rank] - 1
        return cls(anchors[chosen], chosen, np.asfortranarray(np.tril(factor[:rank, :rank])), bandwidth)

    def in_anchor_order(self) -> "Basis":
        """The same span, in features that change smoothly with the bandwidth. The pivots' order does not."""
        order = np.argsort(self.chosen)
        upper = np.asarray(np.linalg.qr(self.factor[order].T, mode="r"))
        factor = upper.T * np.sign(upper.diagonal())
        return Basis(self.anchors[order], self.chosen[order], factor, self.bandwidth)

    def features(self, points: np.ndarray, intercept: bool) -> np.ndarray:
        """Φ, (n, m), and after it a column of ones if there is an intercept."""
        rank = len(self.chosen)
        transposed = np.ones((rank + intercept, len(points)))
        kernel = gaussian_kernel(self.anchors, points, self.bandwidth, out=transposed[:rank])
        # In place: at 50,000 rows, a copy is most of the memory that a fit takes.
        blas.dtrsm(1.0, self.factor, kernel.T, side=1, lower=True, trans_a=True, overwrite_b=True)
        return transposed.T

    def coefficients(self, on_features: np.ndarray) -> np.ndarray:
        """Turn coefficients on Φ, (k, m), into coefficients on the kernel at the anchors."""
        return solve_triangular(self.factor, on_features.T, lower=True, trans="T", check_finite=False).T


def prior_variances(amplitude: float, n_features: int, intercept: bool) -> np.ndarray:
    """The variance of the coefficient on each column of `Basis.features`."""
    variances = np.full(n_features, amplitude)
    if intercept:
        variances[-1] = INTERCEPT_VARIANCE
    return variances


def gaussian_kernel(
    left: np.ndarray, right: np.ndarray, bandwidth: float, out: np.ndarray | None = None
) -> np.ndarray:
    """exp(−‖x − x′‖² / 2b)."""
    exponent = squared_distances(left, right, out)
    exponent *= -0.5 / bandwidth
    # Products of smaller values are subnormal, and slow matrix products many times over.
    return np.exp(np.maximum(exponent, -100, out=exponent), out=exponent)


def choose_anchors(distinct: Rows, max_rank: int, seed: int) -> Rows:
    """All the distinct rows if there are at most `max_rank`, or else that many k-means centres."""
    if distinct.shape[0] <= max_rank:
        return distinct
    rows = np.random.default_rng(seed).permutation(distinct.shape[0])[: _ROWS_PER_ANCHOR * max_rank]
    sample = distinct[rows]
    if sparse.issparse(sample):
        return _sparse_centres(sample, max_rank)
    centres, _ = kmeans_plusplus(sample, max_rank, random_state=seed, n_local_trials=1)
    # Threads would add in an order that changes from run to run.
    with threadpool_limits(1, "openmp"), warnings.catch_warnings():
        # Centres that coincide do no harm, since a basis keeps only one of them.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return KMeans(max_rank, init=centres, n_init=1, max_iter=_KMEANS_STEPS).fit(sample).cluster_centers_


def _sparse_centres(sample: Rows, n_centres: int) -> Rows:
    """k-means from the first rows. scikit-learn's makes the centres dense, which wide rows cannot afford."""
    centres, rows = sample[:n_centres], np.arange(sample.shape[0])
    for _ in range(_KMEANS_STEPS):
        nearest = (row_norms(centres, squared=True) - 2 * (sample @ centres.T).toarray()).argmin(axis=1)
        members = sparse.csr_array((np.ones(len(rows)), (np.unique(nearest, return_inverse=True)[1], rows)))
        centres = normalize(members, "l1") @ sample
    return centres


def typical_bandwidth(distinct: Rows) -> float:
    """Half the median squared distance between distinct rows."""
    if distinct.shape[0] < 2:
        return 1.0
    rows = np.linspace(0, distinct.shape[0] - 1, min(distinct.shape[0], _SPREAD_ROWS)).astype(int)
    return float(np.median(pdist(dense_copy(distinct[rows]), "sqeuclidean"))) / 2
