"""Credible intervals for class probabilities.

The kernel pins the latent values to their optimum, so their posterior draws leave out the error of that
optimum. Here each curve is normal about it, with the covariance that the curvature of h gives.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, ndtri
from scipy.stats import qmc

from gbalign.models.latent_quadratic_kernel import Basis, prior_variances
from gbalign.models.latent_quadratic_mode import curvature_factors
from gbalign.models.latent_quadratic_prediction import Curves, in_blocks
from gbalign.models.latent_quadratic_problem import Problem

_DRAWS = 2048
_BLOCK_VALUES = 2**22


def probability_bounds(problem: Problem, curves: Curves, points: np.ndarray, level: float) -> np.ndarray:
    """Equal-tailed bounds on each class's probability, (2, n, n_classes)."""
    n_curves = len(problem.targets)
    # Every row gets the same quasi-random draws, so bands are smooth and no row depends on another.
    uniform = qmc.Sobol(n_curves + 1, seed=0).random(_DRAWS).clip(1e-9, 1 - 1e-9)
    cumulative = np.cumsum(curves.weights)
    nodes = np.searchsorted(cumulative / cumulative[-1], uniform[:, 0])
    noise = ndtri(uniform[:, 1:]).T
    fitted = in_blocks(lambda block: curves.latent(problem.anchors, block).T, problem.points).T
    curvatures = [_Curvature(problem, curves, row, fitted[row]) for row in range(len(curves.bandwidths))]

    def moments(block: np.ndarray) -> np.ndarray:
        errors = np.stack([curvature.standard_errors(block) for curvature in curvatures])
        both = np.stack([curves.latent(problem.anchors, block), errors])
        return both.reshape(2, -1, n_curves, len(block)).transpose(3, 0, 2, 1)

    def bounds(block: np.ndarray) -> np.ndarray:
        draws = expit(block[:, 0].take(nodes, axis=-1) + block[:, 1].take(nodes, axis=-1) * noise)
        if n_curves > 1:
            draws = np.maximum(draws, np.finfo(float).tiny)
            draws /= draws.sum(axis=1, keepdims=True)
        ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=-1, method="hazen")
        if n_curves == 1:
            ends = np.concatenate([1 - ends[::-1], ends], axis=-1)
        return ends.swapaxes(0, 1)

    rows = max(_BLOCK_VALUES // noise.size, 1)
    return in_blocks(lambda block: in_blocks(bounds, moments(block), rows), points).swapaxes(0, 1)


class _Curvature:
    """The curvature of h at the quadrature nodes of one bandwidth."""

    def __init__(self, problem: Problem, curves: Curves, row: int, fitted: np.ndarray) -> None:
        self.intercept = problem.intercept
        self.amplitudes = curves.amplitudes[row]
        self.basis = Basis.select(problem.anchors, curves.bandwidths[row])
        features = self.basis.features(problem.points, self.intercept)
        self.factors = [
            curvature_factors(features, prior_variances(amplitude, features.shape[1], self.intercept), latent)
            for amplitude, latent in zip(self.amplitudes, fitted, strict=True)
        ]

    def standard_errors(self, points: np.ndarray) -> np.ndarray:
        """Of each curve at each amplitude, (A, k, n)."""
        features = self.basis.features(points, self.intercept)
        # Away from the anchors the features fade, and the rest of the prior's variance returns.
        unexplained = np.maximum(1 + self.intercept - np.vecdot(features, features), 0)
        variances = [
            [
                np.square(solve_triangular(factor, features.T, lower=True, check_finite=False)).sum(axis=0)
                + amplitude * unexplained
                for factor in factors
            ]
            for amplitude, factors in zip(self.amplitudes, self.factors, strict=True)
        ]
        return np.sqrt(variances)
