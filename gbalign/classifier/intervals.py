"""Credible intervals for class probabilities.

The kernel pins the latent values to their optimum, so their posterior draws leave out the error of that
optimum. Here each curve is normal, with the covariance that the curvature of h gives, and a mean that allows
for the skew of exp(−h).
"""

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, ndtr, ndtri

from gbalign.classifier.curvature import Curvature
from gbalign.classifier.kernel import Basis, prior_variances
from gbalign.classifier.prediction import Curves, in_blocks, log_probabilities
from gbalign.classifier.problem import Problem
from gbalign.classifier.skew import mean_shift

_BISECTIONS = 32


def probability_bounds(
    problem: Problem, curves: Curves, blocks: Iterable[np.ndarray], level: float
) -> np.ndarray:
    """Bounds on each class's probability, (2, n, n_classes), at the points of all `blocks`."""
    fitted = in_blocks(lambda block: curves.latent(problem.anchors, block).T, problem.points).T
    nodes = [_Errors(problem, curves, row, fitted[row]) for row in range(len(curves.bandwidths))]
    tail = (1 - level) / 2

    def bounds(block: np.ndarray) -> np.ndarray:
        shifts, errors = np.stack([node.moments(block) for node in nodes], axis=1)
        odds = curves.latent(problem.anchors, block) + shifts
        if len(problem.targets) > 1:
            odds, errors = _normalise(odds, errors, curves.offsets)
        else:
            odds += curves.offsets[1] - curves.offsets[0]
        lower, upper = (
            sign * mixture_quantile(curves.weights, sign * odds, errors, tail) for sign in (1, -1)
        )
        if len(problem.targets) == 1:
            lower, upper = np.vstack([-upper, lower]), np.vstack([-lower, upper])
        # Near certainty the prediction can be more cautious than the interval, which then extends to it.
        predicted = np.exp(curves.log_predictive(problem.anchors, block))
        return np.stack(
            [np.minimum(expit(lower.T), predicted), np.maximum(expit(upper.T), predicted)], axis=1
        )

    return np.concatenate([bounds(block) for block in blocks]).swapaxes(0, 1)


def mixture_quantile(weights: np.ndarray, means: np.ndarray, spreads: np.ndarray, share: float) -> np.ndarray:
    """Of many mixtures of normals at once, by bisection. The first two axes run over the components."""
    quantiles = means + spreads * ndtri(share)
    low, high = quantiles.min(axis=(0, 1)), quantiles.max(axis=(0, 1))
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        below = np.tensordot(weights, ndtr((middle - means) / spreads)) < share
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return (low + high) / 2


class _Errors:
    """The errors of the curves at the quadrature nodes of one bandwidth."""

    def __init__(self, problem: Problem, curves: Curves, row: int, fitted: np.ndarray) -> None:
        self.intercept = problem.intercept
        self.amplitudes = curves.amplitudes[row]
        self.basis = Basis.select(problem.anchors, curves.bandwidths[row])
        features = self.basis.features(problem.points, self.intercept)
        self.factors, self.shifts = [], []
        for amplitude, latent in zip(self.amplitudes, fitted, strict=True):
            variances = prior_variances(amplitude, features.shape[1], self.intercept)
            factors = Curvature(features).factors(variances, problem.precisions(latent))
            spread = in_blocks(partial(_variances, factors), features).T
            self.shifts.append(mean_shift(problem, features, factors, latent, spread))
            self.factors.append(factors)

    def moments(self, points: np.ndarray) -> np.ndarray:
        """How far each curve's mean lies from its optimum, and its standard error: (2, A, k, n)."""
        features = self.basis.features(points, self.intercept)
        # Away from the anchors the features fade, and the rest of the prior's variance returns.
        unexplained = np.maximum(1 + self.intercept - np.vecdot(features, features), 0)
        variances = np.array([_variances(factors, features).T for factors in self.factors])
        variances += self.amplitudes[:, None, None] * unexplained
        return np.stack([np.array(self.shifts) @ features.T, np.sqrt(variances)])


def _normalise(latent: np.ndarray, errors: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log odds of each class once the curves' probabilities sum to one, and their standard errors."""
    shares = np.exp(np.maximum(log_probabilities(latent) + offsets, -600))
    rivals = _sum_of_others(shares)
    own = errors * expit(-latent)
    independent = np.hypot(own, _sum_of_others(shares * own) / rivals)
    # Where classes overlap their curves err in opposite directions, and normalising averages nothing away.
    return np.log(shares / rivals), np.maximum(errors, independent)


def _sum_of_others(values: np.ndarray) -> np.ndarray:
    """Over the other curves. Subtracting from the total would lose them beside a dominant one."""
    others = np.zeros_like(values)
    others[..., 1:, :] += values[..., :-1, :].cumsum(axis=-2)
    others[..., :-1, :] += values[..., :0:-1, :].cumsum(axis=-2)[..., ::-1, :]
    return others


def _variances(factors: list[np.ndarray], features: np.ndarray) -> np.ndarray:
    solved = (solve_triangular(factor, features.T, lower=True, check_finite=False) for factor in factors)
    return np.array([np.square(values).sum(axis=0) for values in solved]).T
