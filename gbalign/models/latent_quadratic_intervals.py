"""Credible intervals for class probabilities.

The kernel pins the latent values to their optimum, so their posterior draws leave out the error of that
optimum. Here each curve is normal about it, with the covariance that the curvature of h gives.
"""

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, ndtr, ndtri

from gbalign.models.latent_quadratic_kernel import Basis, prior_variances
from gbalign.models.latent_quadratic_mode import curvature_factors
from gbalign.models.latent_quadratic_prediction import Curves, in_blocks, log_probabilities
from gbalign.models.latent_quadratic_problem import Problem

_BISECTIONS = 32


def probability_bounds(problem: Problem, curves: Curves, points: np.ndarray, level: float) -> np.ndarray:
    """Equal-tailed bounds on each class's probability, (2, n, n_classes)."""
    fitted = in_blocks(lambda block: curves.latent(problem.anchors, block).T, problem.points).T
    curvatures = [_Curvature(problem, curves, row, fitted[row]) for row in range(len(curves.bandwidths))]
    tail = (1 - level) / 2

    def bounds(block: np.ndarray) -> np.ndarray:
        errors = np.stack([curvature.standard_errors(block) for curvature in curvatures])
        odds = curves.latent(problem.anchors, block)
        if len(problem.targets) > 1:
            # Normalising centres each curve but must not narrow it: rival classes err in opposite directions.
            logarithms = np.minimum(log_probabilities(odds), -1e-16)
            odds = logarithms - np.log(-np.expm1(logarithms))
        lower, upper = (
            sign * mixture_quantile(curves.weights, sign * odds, errors, tail) for sign in (1, -1)
        )
        if len(problem.targets) == 1:
            lower, upper = np.vstack([-upper, lower]), np.vstack([-lower, upper])
        return expit(np.stack([lower.T, upper.T], axis=1))

    return in_blocks(bounds, points).swapaxes(0, 1)


def mixture_quantile(weights: np.ndarray, means: np.ndarray, spreads: np.ndarray, share: float) -> np.ndarray:
    """Of many mixtures of normals at once, by bisection. The first two axes run over the components."""
    quantiles = means + spreads * ndtri(share)
    low, high = quantiles.min(axis=(0, 1)), quantiles.max(axis=(0, 1))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = np.tensordot(weights, ndtr((middle - means) / spreads)) < share
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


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
