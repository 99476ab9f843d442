"""The posterior of (τ, b) with the latent values integrated out, and a search for where its mass lies.

As λ grows, the kernel integrates to det(I + QD)⁻¹ at the optimum, so one solve gives one value of the
marginal. Features depend on b alone, so the search takes one bandwidth at a time and varies τ within it.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.special import logsumexp, ndtri

from gbalign.classifier.mode import Solver
from gbalign.classifier.problem import InverseGamma, Problem

# The peak is sought within this range. Past the ceiling, rounding would swamp the prior's precision.
_LOG_AMPLITUDE_RANGE = (-14.0, 16.0)
_LOG_AMPLITUDE_CEILING = 20.0
_BANDWIDTH_STEP = 1.5
# Falls in log density: past the first, mass is ignored; past the second, the search turns back.
_NEGLIGIBLE = 7.0
_HOPELESS = 12.0
# How near a tried log bandwidth must be. The marginal is smooth on this scale, however sharp its peak.
_BANDWIDTH_GAPS = (0.15, 0.3)
_MAX_REFINEMENTS = 8
_MAX_AMPLITUDES = 20
_LEAST_STEP = 0.1
# A wider posterior of log τ is too skewed for its peak to stand for its mean.
_SKEWED_SPREAD = 0.4
_SHARP_SPREAD = 0.15


class Ridge(NamedTuple):
    """At each of some increasing log bandwidths, the marginal and a normal fit to log τ."""

    log_bandwidth: np.ndarray
    log_mass: np.ndarray
    centre: np.ndarray
    spread: np.ndarray

    def log_amplitude(self, log_bandwidth: np.ndarray | float, score: np.ndarray | float) -> np.ndarray:
        """The log amplitude that lies `score` standard deviations from the ridge."""
        centre = PchipInterpolator(self.log_bandwidth, self.centre)(log_bandwidth)
        return np.minimum(centre + self.spread_at(log_bandwidth) * score, _LOG_AMPLITUDE_CEILING)

    def spread_at(self, log_bandwidth: np.ndarray | float) -> np.ndarray:
        """The standard deviation of log τ given b."""
        return PchipInterpolator(self.log_bandwidth, self.spread)(log_bandwidth)

    def bandwidth_masses(self) -> tuple[np.ndarray, np.ndarray]:
        """A fine grid over the log bandwidths that matter, and the probability of each."""
        curve = CubicSpline(self.log_bandwidth, self.log_mass)
        # Only between bandwidths that adjoin some mass: elsewhere the spline may swing freely.
        held = np.flatnonzero(self.log_mass > self.log_mass.max() - _HOPELESS)
        ends = self.log_bandwidth[np.clip([held[0] - 1, held[-1] + 1], 0, len(self.log_mass) - 1)]
        grid = np.linspace(ends[0], ends[1], 1000)
        values = curve(grid)
        inside = np.flatnonzero(values > values.max() - _NEGLIGIBLE)
        grid = np.linspace(grid[max(inside[0] - 1, 0)], grid[min(inside[-1] + 1, len(grid) - 1)], 200)
        masses = np.exp(curve(grid) - values.max())
        return grid, masses / masses.sum()

    def log_evidence(self) -> float:
        """The logarithm of the marginal likelihood, up to a constant of the priors."""
        grid, _ = self.bandwidth_masses()
        return float(logsumexp(CubicSpline(self.log_bandwidth, self.log_mass)(grid), b=grid[1] - grid[0]))

    def bandwidth_moments(self) -> tuple[float, float]:
        """The mean and standard deviation of log b."""
        grid, masses = self.bandwidth_masses()
        mean = masses @ grid
        return float(mean), float(np.sqrt(masses @ (grid - mean) ** 2))

    def quantiles(self, shares: list[float]) -> tuple[np.ndarray, np.ndarray]:
        """Of the amplitude, and of the bandwidth."""
        grid, masses = self.bandwidth_masses()
        scores = ndtri((np.arange(200) + 0.5) / 200)
        amplitude, bandwidth = (
            np.exp(np.quantile(values, shares, weights=weights, method="inverted_cdf"))
            for values, weights in [
                (self.log_amplitude(grid, scores[:, None]), np.tile(masses, (len(scores), 1))),
                (grid, masses),
            ]
        )
        return amplitude, bandwidth


def trace_ridge(
    problem: Problem, log_prior: Callable[[float, float], float], advance: Callable[[], object] = lambda: None
) -> tuple[Ridge, np.ndarray]:
    """Locate the posterior of (τ, b). Also returns latent values from near its peak, to start solves from."""
    found: dict[float, tuple[float, float, float]] = {}
    latents: dict[float, np.ndarray] = {}

    def ridge() -> Ridge:
        return Ridge(*np.array([(key, *found[key]) for key in sorted(found)]).T)

    def visit(log_bandwidth: float) -> float:
        latent, guess, step, floor, sharp = None, 2.0, 1.5, -np.inf, False
        if found:
            nearest = min(found, key=lambda key: abs(key - log_bandwidth))
            latent, (_, guess, spread) = latents[nearest], found[nearest]
            floor = ridge().log_mass.max() - 2 * _HOPELESS
            step = float(np.clip(1.5 * spread, 1.0, 2.0))
            if min(found) < log_bandwidth < max(found):
                guess = float(ridge().log_amplitude(log_bandwidth, 0.0))
                step = float(np.clip(1.5 * spread, _LEAST_STEP, 2.0))
            else:
                sharp = spread < _SHARP_SPREAD
        solver = Solver(problem, log_bandwidth, latent)

        def log_density(log_amplitude: float) -> float:
            prior = float(log_prior(log_amplitude, log_bandwidth))
            # A long stride from a sharp peak mostly lands where there is no mass, and few digits matter.
            if sharp and (value := solver.log_marginal(log_amplitude, rough=True) + prior) < floor:
                return value
            return solver.log_marginal(log_amplitude) + prior

        peak = _fit_peak(log_density, guess, step, floor)
        if peak[2] > _SKEWED_SPREAD and peak[0] > floor + _HOPELESS:
            peak = _match_moments(log_density, *peak[1:])
        found[log_bandwidth] = peak
        latents[log_bandwidth] = solver.latent
        advance()
        return found[log_bandwidth][0]

    # The paper's prior rules out small bandwidths, however close together the rows are.
    origin = float(np.log(max(problem.typical_bandwidth, InverseGamma().scale * problem.paper_priors)))
    best = visit(origin)
    for step in (-_BANDWIDTH_STEP, _BANDWIDTH_STEP):
        position, fall = origin, best - found[origin][0]
        while fall < _HOPELESS:
            position += step
            value = visit(position)
            best = max(best, value)
            fall = best - value
    for _ in range(_MAX_REFINEMENTS):
        gap = _unresolved(ridge())
        if gap is None:
            break
        visit(gap)
    return ridge(), latents[max(found, key=lambda key: found[key][0])]


def _unresolved(ridge: Ridge) -> float | None:
    """The point of the posterior's bulk that is farthest from any bandwidth tried, if it is too far."""
    mean, spread = ridge.bandwidth_moments()
    # However sharp the peak, the spline needs a near bandwidth on each side to place it.
    for position in mean + max(spread, _BANDWIDTH_GAPS[0]) * np.array([0.0, -2.0, 2.0, -1.0, 1.0]):
        inside = ridge.log_bandwidth[0] < position < ridge.log_bandwidth[-1]
        if inside and np.abs(ridge.log_bandwidth - position).min() > np.clip(1.5 * spread, *_BANDWIDTH_GAPS):
            return float(position)
    return None


def _match_moments(
    log_density: Callable[[float], float], centre: float, spread: float
) -> tuple[float, float, float]:
    """Correct a normal fit at the peak by three-point Gauss–Hermite quadrature."""
    scores = np.sqrt(3) * np.array([-1.0, 0.0, 1.0])
    points = np.minimum(centre + spread * scores, _LOG_AMPLITUDE_CEILING)
    excess = np.array([log_density(point) for point in points]) + scores**2 / 2
    total = logsumexp(excess, b=[1 / 6, 2 / 3, 1 / 6])
    weights = np.exp(excess - total) * [1 / 6, 2 / 3, 1 / 6]
    mean = weights @ scores
    # Three points cannot measure a spread far from the one that placed them.
    ratio = max(np.sqrt(weights @ (scores - mean) ** 2), 0.7)
    return float(total + np.log(spread)), float(centre + spread * mean), float(spread * ratio)


def _fit_peak(
    log_density: Callable[[float], float], guess: float, step: float, floor: float
) -> tuple[float, float, float]:
    """The log mass, centre and spread of a normal curve through three points near the peak.

    A peak plainly lower than `floor` carries no mass, and is only roughly located.
    """
    low, high = _LOG_AMPLITUDE_RANGE
    guess = float(np.clip(guess, low + step, high - step))
    values = {point: log_density(point) for point in (guess, guess + step)}
    peak = values[guess], guess, step
    for _ in range(_MAX_AMPLITUDES):
        top = max(values, key=values.__getitem__)
        if top in (low, high):
            return values[top] + np.log(_LEAST_STEP), top, _LEAST_STEP
        position = float(np.clip(top + (step if top == max(values) else -step), low, high))
        if len(values) > 2:
            near = sorted(values, key=lambda point: abs(point - top))[:3]
            bend, slope, height = np.polyfit(np.subtract(near, top), [values[point] for point in near], 2)
            bend = min(bend, -0.02)
            shift, spread = float(np.clip(-slope / (2 * bend), -3, 3)), float(np.sqrt(-0.5 / bend))
            height += (bend * shift + slope) * shift
            position = float(np.clip(top + shift, low, high))
            peak = height + np.log(spread), position, spread
            distances = np.sort(np.abs(np.subtract(list(values), position)))
            bracketed = min(values) < position < max(values)
            if distances[0] < 1.5 and height + 3 * max(height - values[top], 0) < floor:
                return peak
            # A flat stretch gives a huge spread, which is no evidence that the peak is near.
            reach = min(spread, 1.0)
            if distances[0] < 1.2 * reach:
                if bracketed and distances[1] < 3.5 * reach:
                    return peak
                # The peak has one point near it, and needs another on its far side.
                nearest = min(values, key=lambda point: abs(point - position))
                position = float(np.clip(position + np.copysign(1.5 * reach, position - nearest), low, high))
        if position in values:
            break
        values[position] = log_density(position)
    return peak
