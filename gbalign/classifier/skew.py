"""How far the mean of exp(−h) lies from its mode, which is several standard errors where classes separate.

This is expectation propagation with each row's precision held at its value at the mode. So the curvature is
factorised once, and a step costs as much as a gradient. A series about the mode overshoots badly.
"""

from functools import cache

import numpy as np
from scipy import stats
from scipy.special import expit, log_ndtr

from gbalign.classifier.curvature import solve_curvature
from gbalign.classifier.prediction import gauss_rule
from gbalign.classifier.problem import Problem

_PROBITS = 6
# On the largest move that is left, in standard errors.
_TOLERANCE = 0.02
_MAX_STEPS = 60


def mean_shift(
    problem: Problem,
    features: np.ndarray,
    factors: list[np.ndarray],
    mode: np.ndarray,
    variance: np.ndarray,
) -> np.ndarray:
    """The shift of the coefficients, (k, m), from the latent values' `mode` and `variance`, each (k, n)."""
    targets, precision = problem.targets, expit(mode) * expit(-mode)
    # A row of weight w is w sites, and a cavity leaves out only one of them.
    inflation = 1 / np.maximum(1 - np.minimum(problem.weights, 1) * precision * variance, 1e-9)
    left_out_variance, error = variance * inflation, np.sqrt(variance) + 1e-9
    signs, latent, slope = 2 * targets - 1, mode.copy(), targets - expit(mode)
    shift = np.zeros((len(mode), features.shape[1]))
    length, last = np.ones((len(mode), 1)), np.zeros_like(mode)
    for _ in range(_MAX_STEPS):
        wanted = signs * _log_likelihood_slope(
            signs * (latent - left_out_variance * slope), left_out_variance
        )
        pull = (wanted - slope) * inflation
        step = solve_curvature(factors, (problem.weights * pull) @ features)
        change = step @ features.T
        move = change / error
        largest = np.abs(move).max(axis=1, keepdims=True)
        if largest.max() < _TOLERANCE:
            break
        # Rows that pull together overshoot, so steps shrink when they reverse, and never pass one error.
        length = np.where(np.vecdot(move, last)[:, None] < 0, length / 2, np.minimum(1.5 * length, 1))
        share, last = length / np.maximum(largest * length, 1), move
        shift += share * step
        latent += share * change
        slope += share * (pull - precision * change)
    return shift


def _log_likelihood_slope(mean: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The derivative in `mean` of log E expit(z), for a normal z."""
    scales, weights = _probits()
    spread = np.sqrt(scales[:, None, None] ** 2 + variance)
    scores = mean / spread
    masses = log_ndtr(scores)
    top = masses.max(axis=0)
    density = np.tensordot(weights, np.exp(-(scores**2) / 2 - top) / spread, 1) / np.sqrt(2 * np.pi)
    # The logistic function's tail is exponential, and no normal's is.
    return np.minimum(density / np.tensordot(weights, np.exp(masses - top), 1), 1)


@cache
def _probits() -> tuple[np.ndarray, np.ndarray]:
    """Scales and weights. A logistic variable is a normal one times twice a Kolmogorov variable."""
    scale = np.geomspace(0.2, 4.5, 400)
    masses = stats.kstwobign.pdf(scale) * scale
    nodes, weights = gauss_rule(np.log(2 * scale), masses / masses.sum(), _PROBITS)
    return np.exp(nodes), weights
