"""One Markov chain on the strong-barrier limit. Each move leaves that posterior exactly invariant."""

import math

import numpy as np
from scipy.special.cython_special import log_ndtr, ndtri_exp

from gbalign.flow.data import Noise, design_error, log_error_prior, variance_posterior
from gbalign.flow.limit import Cut, Limit, capacity_belief, log_edge_factors
from gbalign.flow.network import Cycle

_N_CANDIDATES = 8


class Chain:
    """A cut, a flow and the noise. Capacities are drawn when needed, so they never hold the cut still."""

    def __init__(self, limit: Limit, cut: Cut, rng: np.random.Generator) -> None:
        self.limit, self.cut, self.rng = limit, cut, rng
        self.flow = limit.central_flow(cut.live)
        self.noise = Noise(limit.variance, np.log(0.2), rng.random())

    def move_flow(self) -> None:
        """Draw the amount on each cycle in turn from its conditional law, a truncated normal."""
        data, rng = self.limit.data, self.rng
        capacity = self.limit.draw_capacity(self.flow, self.cut.edges, self.noise, rng)
        # A capacity either stands still as a ceiling, or rides on the flow. Ceilings suit wide slack, and
        # riding suits narrow, so the two take turns at random. A full edge's capacity always rides.
        rides = (capacity == self.flow) | (rng.random() < 0.5)
        centre, spread, _ = capacity_belief(design_error(self.noise, data), data)
        measured, designed = data.weight / self.noise.variance, rides / spread**2
        precision = (measured + designed + data.priors.size_precision).tolist()
        pull = (measured * data.mean + designed * (centre - capacity + self.flow)).tolist()
        ceiling, flow = np.where(rides, np.inf, capacity).tolist(), self.flow.tolist()
        cycles = self.limit.cycles(self.cut.live)
        randoms = rng.standard_normal(len(cycles)).tolist(), rng.random(len(cycles)).tolist()
        # Cycles are short, so plain floats beat arrays here many times over.
        for (along, against), normal, uniform in zip(cycles, *randoms, strict=True):
            total, force, low, high = 1e-300, 0.0, -math.inf, math.inf
            for edge in along:
                amount = flow[edge]
                total += precision[edge]
                force += pull[edge] - precision[edge] * amount
                low, high = max(low, -amount), min(high, ceiling[edge] - amount)
            for edge in against:
                amount = flow[edge]
                total += precision[edge]
                force -= pull[edge] - precision[edge] * amount
                low, high = max(low, amount - ceiling[edge]), min(high, amount)
            mean, deviation = force / total, total**-0.5
            step = mean + deviation * normal
            if not low <= step <= high:
                step = truncated_normal(mean, deviation, low, high, uniform)
            _push(flow, (along, against), step)
        self.flow = np.maximum(flow, 0)

    def move_noise(self) -> None:
        """Draw the measurements' variance, and choose the design's error among nearby candidates."""
        data, rng = self.limit.data, self.rng
        shape, scale = variance_posterior(self.flow, data)
        # Scattering the candidates about a centre that is itself displaced makes them exchangeable with the
        # present value, so choosing in proportion to the density is a valid move.
        steps = rng.standard_normal((2, _N_CANDIDATES, 1)) * (0.25 if rng.random() < 0.4 else 0.9)
        steps -= steps[:, :1]
        blend = np.abs((self.noise.blend + 0.6 * steps[1] + 1) % 2 - 1)
        candidates = Noise(None, self.noise.log_multiple + steps[0], blend)
        error = design_error(candidates, data)
        value = log_edge_factors(self.flow, self.cut.edges, error, data, self.limit.log_fill)
        value += log_error_prior(candidates.log_multiple[:, 0], data.priors)
        choice = np.argmax(value + rng.gumbel(size=_N_CANDIDATES))
        self.noise = Noise(scale / rng.gamma(shape), candidates.log_multiple[choice, 0], blend[choice, 0])

    def jump(self, cut: Cut, log_proposal_ratio: float = 0.0) -> None:
        """Try a reversible jump to `cut`. The ratio is of the chances of proposing back and forth."""
        if cut.key == self.cut.key:
            return
        flow, log_ratio = self.flow, log_proposal_ratio
        shared = self.cut.live & cut.live
        closing, opening = self.limit.cycles(self.cut.live, shared), self.limit.cycles(cut.live, shared)
        if closing or opening:
            # Drain the cycles that the new cut forbids, and fill those that it allows.
            amounts = flow.tolist()
            for cycle in reversed(closing):
                amount = amounts[cycle[0][0]]
                if amount < 0:
                    return
                _push(amounts, cycle, -amount)
                log_ratio += _log_positive_normal(amount, *self._filling(amounts, cycle))
            for cycle in opening:
                mean, deviation = self._filling(amounts, cycle)
                amount = truncated_normal(mean, deviation, 0.0, math.inf, self.rng.random())
                _push(amounts, cycle, amount)
                log_ratio -= _log_positive_normal(amount, mean, deviation)
            flow = np.where(cut.live, amounts, 0)
            if flow.min() < 0:
                return
        scales = self.noise.variance, design_error(self.noise, self.limit.data)
        log_ratio += self.limit.log_density(cut, flow, *scales) - self.limit.log_density(
            self.cut, self.flow, *scales
        )
        if log_ratio > -self.rng.standard_exponential():
            self.cut, self.flow = cut, flow

    def _filling(self, flow: list[float], cycle: Cycle) -> tuple[float, float]:
        """The mean and deviation of what the measurements would put on an empty cycle."""
        weight, mean = self.limit.data.weight, self.limit.data.mean
        total, force = self.noise.variance, 0.0  # an unmeasured cycle gets about a typical flow
        for sign, edges in zip((1, -1), cycle, strict=True):
            for edge in edges:
                total += weight[edge]
                force += sign * weight[edge] * (mean[edge] - flow[edge])
        return float(force / total), math.sqrt(self.noise.variance / total)


def truncated_normal(mean: float, deviation: float, low: float, high: float, uniform: float) -> float:
    """A normal draw within [low, high], by inverting a `uniform` one. Accurate far into the tails."""
    if high - low < 1e-8 * deviation and abs(mean - low) < deviation:
        return low + uniform * max(high - low, 0.0)
    if low + high > 2 * mean:
        return -truncated_normal(-mean, deviation, -high, -low, uniform)
    below, above = log_ndtr((low - mean) / deviation), log_ndtr((high - mean) / deviation)
    log_quantile = above + math.log1p(uniform * math.expm1(min(below - above, 0.0)))
    return min(max(mean + deviation * ndtri_exp(log_quantile), low), high)


def _log_positive_normal(value: float, mean: float, deviation: float) -> float:
    z = (value - mean) / deviation
    return -z * z / 2 - math.log(deviation * math.sqrt(2 * math.pi)) - log_ndtr(mean / deviation)


def _push(flow: list[float], cycle: Cycle, amount: float) -> None:
    for edge in cycle[0]:
        flow[edge] += amount
    for edge in cycle[1]:
        flow[edge] -= amount
