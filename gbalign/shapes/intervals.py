"""The sampling error of mean shapes, with no assumption on how landmarks vary together."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import fdtri


class MeanError(NamedTuple):
    """The error of an estimated mean: Student's t, with scale matrix ``factor.T @ factor``."""

    factor: np.ndarray  # (n_specimens, n_landmarks, n_dims)
    degrees_of_freedom: np.ndarray  # (n_landmarks,)

    @property
    def covariance(self) -> np.ndarray:
        """The scale matrix of each landmark, (n_landmarks, n_dims, n_dims)."""
        return np.einsum("nki,nkj->kij", self.factor, self.factor)


class Noise(NamedTuple):
    """The three summaries of an estimate d's covariance V that the distribution of ‖d‖² depends on."""

    trace: float  # tr V
    square: float  # tr V²
    along: float  # dᵀVd
    degrees_of_freedom: float


def mean_error(residuals: np.ndarray, n_observed: np.ndarray) -> MeanError:
    """The error of the average of `residuals`, of whose landmarks `n_observed` were measured."""
    freedom = np.maximum(n_observed - 1, 1)
    factor = (residuals - residuals.mean(axis=0)) * np.sqrt(n_observed / freedom)[:, None] / len(residuals)
    return MeanError(factor, freedom)


def distance_interval(
    difference: np.ndarray, errors: tuple[MeanError, MeanError], level: float
) -> tuple[float, float, float]:
    """The length of the true `difference` between two means: an estimate, and bounds at `level`."""
    factors = [error.factor.reshape(len(error.factor), -1) for error in errors]
    freedoms = [float(error.degrees_of_freedom.mean()) for error in errors]
    traces = [float(np.sum(factor**2)) for factor in factors]
    observed, noise = float(np.sum(difference**2)), sum(traces)
    if noise == 0:
        return (observed**0.5,) * 3
    freedom = noise**2 / sum(trace**2 / count for trace, count in zip(traces, freedoms, strict=True))
    # tr V², which the square of an estimated V overstates by about (tr V)² over its degrees of freedom.
    square = 2 * _trace_of_product(*factors) + sum(
        (_trace_of_product(factor, factor) - trace**2 / count) * count**2 / max((count - 1) * (count + 2), 1)
        for factor, trace, count in zip(factors, traces, freedoms, strict=True)
    )
    square = np.clip(square, noise**2 / difference.size, noise**2)
    along = sum(np.sum((factor @ difference.ravel()) ** 2) for factor in factors)
    return length_interval(observed, Noise(noise, square, along, freedom), level)


def length_interval(observed: float, error: Noise, level: float) -> tuple[float, float, float]:
    """The true length δ of an estimate d whose squared length is `observed`, and its bounds at `level`.

    Noise lengthens an estimate: E‖d‖² = δ² + tr V. Lengths of posterior draws would add that bias twice.
    So this inverts the distribution of ‖d‖² given δ, as an F with the same mean and variance.
    """
    noise, square, along, freedom = error
    if noise <= 1e-16 * observed:
        return (observed**0.5,) * 3
    along = max(along / max(observed, noise), 1e-3 * square / noise)

    def excess(distance: float, probability: float, target: float) -> float:
        expected = distance**2 + noise
        shape = expected**2 / (2 * distance**2 * along + square)
        return float(expected * fdtri(shape, shape * freedom, probability) - target)

    def solve(probability: float, target: float) -> float:
        if excess(0, probability, target) >= 0:
            return 0.0
        high = np.sqrt(target + noise)
        while excess(high, probability, target) < 0:
            high *= 2
        return float(brentq(excess, 0, high, args=(probability, target), xtol=1e-12 * high))

    # Means that fall closer than noise alone would put them are luck, and must not shrink the interval.
    upper = solve((1 - level) / 2, max(observed, noise))
    return max(observed - noise, 0) ** 0.5, solve((1 + level) / 2, observed), upper


def _trace_of_product(first: np.ndarray, second: np.ndarray) -> float:
    """tr(AᵀA BᵀB), through triangular factors so that many specimens cost no more than few."""
    return float(np.sum(np.inner(np.linalg.qr(first, mode="r"), np.linalg.qr(second, mode="r")) ** 2))
