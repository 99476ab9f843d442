"""An inverse-Wishart prior for the covariance of shapes, chosen by marginal likelihood.

Its scale is a smooth field over the mean shape, under which neighbouring landmarks move together,
plus independent digitising error.
"""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import gammaln

from gbalign.shapes.space import pose_directions

# Correlation lengths in root mean square radii of the mean, and digitising error's share of the variance.
_LENGTHS = (0.3, 1.0, 3.0)
_NOISE_SHARES = (1e-6, 1e-5, 1e-4, 1e-3, 0.004, 0.015, 0.06, 0.2, 0.5)
# How many specimens the prior is worth.
_STRENGTHS = np.geomspace(1, 4096, 19)


class CovariancePrior(NamedTuple):
    """The scale matrix is ``kron(scale, I)``, restricted to the tangent space."""

    scale: np.ndarray  # (n_landmarks, n_landmarks)
    degrees_of_freedom: float


def choose_prior(residuals: np.ndarray, mean: np.ndarray) -> CovariancePrior:
    """The prior under which `residuals`, tangent coordinates of complete shapes, are most probable."""
    n_landmarks, n_dims = mean.shape
    pose = pose_directions(mean)
    n_free, n_shape = max(len(residuals) - 1, 1), max(mean.size - pose.shape[1], 1)
    rows = (residuals - residuals.mean(axis=0)).reshape(len(residuals), -1)
    columns = np.hstack([pose, np.transpose(np.linalg.qr(rows, mode="r"))]).reshape(n_landmarks, -1)
    distances = cdist(mean, mean) * np.sqrt(n_landmarks)

    best = -np.inf
    for length, noise in [(1.0, 1.0), *product(_LENGTHS, _NOISE_SHARES)]:
        reach = np.sqrt(3) * distances / length
        kernel = (1 - noise) * (1 + reach) * np.exp(-reach) + noise * np.eye(n_landmarks)  # Matérn 3/2
        root = np.linalg.cholesky(kernel)
        white = solve_triangular(root, columns, lower=True).reshape(mean.size, -1)
        free, triangle = np.linalg.qr(white[:, : pose.shape[1]])
        spread = white[:, pose.shape[1] :]
        spread = spread - free @ (free.T @ spread)
        variances = np.maximum(np.linalg.eigvalsh(spread.T @ spread), 0)
        log_det = 2 * (n_dims * np.log(np.diag(root)).sum() + np.log(np.abs(np.diag(triangle))).sum())
        evidence, level, freedom = _best_level(variances, n_free, n_shape)
        # Kernels that the data cannot tell apart keep the earlier one, whatever the rounding.
        if (evidence := evidence - n_free * log_det / 2) > best + 1e-6:
            best, prior = evidence, CovariancePrior(level * kernel, freedom)
    return prior


def _best_level(variances: np.ndarray, n_free: int, n_shape: int) -> tuple[float, float, float]:
    """Maximise the matrix-t evidence of a whitened scatter over the prior's level and degrees of freedom."""
    freedom = n_shape + 1 + _STRENGTHS
    # Identical or exactly symmetric specimens would drive the level to zero.
    centre = np.log(max(variances.sum() / (n_free * n_shape), 1e-16) * _STRENGTHS)
    low, high = centre - 12, centre + 12
    for _ in range(25):  # Bisect the score equation for every strength at once.
        middle = (low + high) / 2
        explained = (variances / (variances + np.exp(middle)[:, None])).sum(axis=1)
        too_low = (freedom + n_free) * explained > n_free * n_shape
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    halves = (freedom[:, None] - np.arange(n_shape)) / 2
    evidence = (
        (gammaln(halves + n_free / 2) - gammaln(halves)).sum(axis=1)
        - n_free * n_shape * low / 2
        - (freedom + n_free) / 2 * np.log1p(variances / np.exp(low)[:, None]).sum(axis=1)
    )
    best = evidence.argmax()
    return float(evidence[best]), float(np.exp(low[best])), float(freedom[best])
