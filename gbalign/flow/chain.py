"""One Markov chain on the strong-barrier limit. Each move leaves that posterior exactly invariant."""

import math
from operator import add, mul, truediv

import numpy as np
from scipy import special
from scipy.special.cython_special import log_ndtr, ndtri_exp

from gbalign.flow.data import Noise, design_error, log_error_prior, variance_posterior
from gbalign.flow.limit import Belief, Cut, Limit, Passage, log_edge_factors
from gbalign.flow.network import Cycle
from gbalign.flow.rerouting import push, reroute, stir

_ROOT_2PI = math.sqrt(2 * math.pi)
_N_CANDIDATES = 8
_N_TRIES = 4  # at a step along a cycle, each shorter than the last


class Chain:
    """A cut, a flow, the noise, and the capacities of the hidden edges.

    Other capacities are drawn when needed, so they never hold the cut still. The flow on the cut's free
    edges only shows that they can carry the rest: a move may reroute it, and is refused if that fails.
    """

    def __init__(self, limit: Limit, cut: Cut, rng: np.random.Generator) -> None:
        self.limit, self.cut, self.rng = limit, cut, rng
        self.flow = limit.central_flow(cut.live)
        self.noise = Noise(limit.variance, np.log(0.2), rng.random())
        self.belief = Belief.of(design_error(self.noise, limit.data), limit.data)
        self.capacity = limit.draw_capacity(self.flow, cut.edges, self.belief, rng)
        self._any_hidden = bool(limit.hidden.any())

    def move_flow(self) -> None:
        """Draw the amount on each cycle in turn from its conditional law, a truncated normal."""
        limit, data, rng, cut = self.limit, self.limit.data, self.rng, self.cut
        capacity = np.where(
            cut.free, self.capacity, limit.draw_capacity(self.flow, cut.edges, self.belief, rng)
        )
        # A capacity either stands still as a ceiling, or rides on the flow. Ceilings suit wide slack, and
        # riding suits narrow, so the two take turns at random. A full edge's capacity always rides.
        rides = ((capacity == self.flow) | (rng.random() < 0.5)) & ~cut.free
        centre, spread, _ = self.belief
        measured, designed = data.weight / self.noise.variance, rides / spread**2
        precision = (measured + designed + data.priors.size_precision).tolist()
        pull = (measured * data.mean + designed * (centre - capacity + self.flow)).tolist()
        ceiling, flow, free = (
            np.where(rides, np.inf, capacity).tolist(),
            self.flow.tolist(),
            cut.free.tolist(),
        )
        cycles = limit.split_cycles(cut.key)
        randoms = rng.standard_normal(len(cycles)).tolist(), rng.random(len(cycles)).tolist()
        # Cycles are short, so plain floats beat arrays here many times over.
        for (cycle, (along, against), unseen), normal, uniform in zip(cycles, *randoms, strict=True):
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
            if not unseen:
                push(flow, cycle, step)
                continue
            # The steps that can be rerouted form an interval, which we close in on as a slice sampler does.
            for _ in range(_N_TRIES):
                push(moved := flow.copy(), cycle, step)
                if reroute(limit.network, moved, ceiling, free, unseen):
                    flow = moved
                    break
                low, high = (low, step) if step > 0 else (step, high)
                step = truncated_normal(mean, deviation, low, high, rng.random())
        self.flow = np.maximum(flow, 0)

    def move_hidden(self) -> None:
        """Draw each hidden capacity off the cut, given that the flow must fit. Then stir the free flow."""
        if not self._any_hidden:
            return
        limit, cut, rng = self.limit, self.cut, self.rng
        centre, spread, _ = self.belief
        fresh = _capacity_at(-rng.standard_exponential(len(centre)), self.belief)
        ceiling, flow, free = (
            np.where(cut.free, self.capacity, fresh).tolist(),
            self.flow.tolist(),
            cut.free.tolist(),
        )
        for edge, value in zip(np.flatnonzero(cut.free).tolist(), fresh[cut.free].tolist(), strict=True):
            ceiling[edge] = value
            if value < flow[edge] and not reroute(limit.network, flow, ceiling, free, [edge]):
                # What is left on the edge has no other way to go.
                ceiling[edge] = truncated_normal(
                    centre[edge], spread[edge], flow[edge], math.inf, rng.random()
                )
        stir(flow, ceiling, limit.cycles(cut.free), rng)
        self.flow, self.capacity = np.maximum(flow, 0), np.array(ceiling)

    def move_noise(self) -> None:
        """Draw the measurements' variance, and choose the design's error among nearby candidates."""
        data, rng, seen = self.limit.data, self.rng, self.flow * ~self.cut.free
        shape, scale = variance_posterior(seen, data)
        self.noise = self.noise._replace(variance=scale / rng.gamma(shape))
        # Scattering the candidates about a centre that is itself displaced makes them exchangeable with the
        # present value, so choosing in proportion to the density is a valid move.
        steps = rng.standard_normal((2, _N_CANDIDATES, 1)) * (0.25 if rng.random() < 0.4 else 0.9)
        steps -= steps[:, :1]
        blend = np.abs((self.noise.blend + 0.6 * steps[1] + 1) % 2 - 1)
        candidates = Noise(None, self.noise.log_multiple + steps[0], blend)
        beliefs = Belief.of(design_error(candidates, data), data)
        value = log_edge_factors(seen, self.cut.edges, beliefs, self.limit.log_fill)
        value += log_error_prior(candidates.log_multiple[:, 0], data.priors)
        choice = np.argmax(value + rng.gumbel(size=_N_CANDIDATES))
        belief = Belief(*(values[choice] for values in beliefs))
        if self._any_hidden and data.error_unknown:
            # The hidden capacities keep their quantiles. Held still, they would pin the error.
            centre, spread, _ = self.belief
            log_tail = special.log_ndtr((centre - self.capacity) / spread) - special.log_ndtr(centre / spread)
            if not self._adopt(self.cut, self.flow, _capacity_at(log_tail, belief)):
                return
        self.noise = Noise(self.noise.variance, candidates.log_multiple[choice, 0], blend[choice, 0])
        self.belief = belief

    def log_density(self) -> float:
        """That of the present cut and flow."""
        return self.limit.log_density(self.cut, self.flow, self.noise.variance, self.belief)

    def jump(self, cut: Cut, present: float, log_proposal_ratio: float = 0.0) -> float:
        """Try a reversible jump to `cut` from the `present` log density, and return the log density after.

        The ratio is of the chances of proposing back and forth.
        """
        if cut.key == self.cut.key:
            return present
        limit, flow, log_ratio = self.limit, self.flow, log_proposal_ratio
        old, new = limit.passage(self.cut.key, cut.key), limit.passage(cut.key, self.cut.key)
        if old.unseen or old.seen or old.across or new.seen or new.across:
            # Drain the cycles that the new cut forbids, and fill those that it allows.
            amounts = flow.tolist()
            log_ratio += self._fill_cut(old, amounts, draw=False)
            for cycle in reversed(old.unseen):
                push(amounts, cycle, -amounts[cycle[0][0]])
            for cycle in reversed(old.seen):
                amount = amounts[cycle[0][0]]
                if amount < 0:
                    return present
                push(amounts, cycle, -amount)
                log_ratio += _log_positive_normal(amount, *self._filling(amounts, cycle))
            for cycle in new.seen:
                mean, deviation = self._filling(amounts, cycle)
                amount = truncated_normal(mean, deviation, 0.0, math.inf, self.rng.random())
                push(amounts, cycle, amount)
                log_ratio -= _log_positive_normal(amount, mean, deviation)
            log_ratio -= self._fill_cut(new, amounts, draw=True)
            flow = np.where(cut.live, amounts, 0)
            if flow.min(where=~cut.free, initial=0) < 0:
                return present
        proposed = limit.log_density(cut, flow, self.noise.variance, self.belief)
        if log_ratio + proposed - present > -self.rng.standard_exponential():
            capacity = self.capacity
            if old.full:
                fresh = _capacity_at(-self.rng.standard_exponential(len(flow)), self.belief)
                capacity = np.where(self.cut.edges, fresh, capacity)
            if self._adopt(cut, flow, capacity):
                return proposed
        return present

    def _adopt(self, cut: Cut, flow: np.ndarray, capacity: np.ndarray) -> bool:
        """Move to this state, if its free edges can carry its flow."""
        if (misfits := np.flatnonzero(cut.free & ((flow < 0) | (flow > capacity)))).size:
            amounts = flow.tolist()
            if not reroute(
                self.limit.network, amounts, capacity.tolist(), cut.free.tolist(), misfits.tolist()
            ):
                return False
            flow = np.maximum(amounts, 0)
        self.cut, self.flow, self.capacity = cut, flow, capacity
        return True

    def _fill_cut(self, passage: Passage, flow: list[float], *, draw: bool) -> float:
        """The log density of the flow on a cut's own hidden edges, if their design values alone decide it.

        With `draw`, that flow is first drawn anew.
        """
        if not passage.across:
            return 0.0
        centre, spread = (values[passage.full].tolist() for values in self.belief[:2])
        target = [(c - flow[edge]) / s for edge, c, s in zip(passage.full, centre, spread, strict=True)]
        # Gram–Schmidt turns the cycles into directions whose amounts are independent. They are few and short.
        directions: list[list[float]] = []
        factor: list[list[float]] = []
        for signs in passage.signs:
            row, parts = list(map(truediv, signs, spread)), []
            for direction in directions:
                parts.append(part := sum(map(mul, row, direction)))
                row = [value - part * unit for value, unit in zip(row, direction, strict=True)]
            factor.append([*parts, length := math.hypot(*row)])
            directions.append([value / length for value in row])
        distances = [sum(map(mul, target, direction)) for direction in directions]
        if draw:
            normals = self.rng.standard_normal(len(factor)).tolist()
            wanted, distances = list(map(add, distances, normals)), normals
            for cycle, row in zip(reversed(passage.across), reversed(factor), strict=True):
                push(flow, cycle, step := wanted[-1] / row[-1])
                wanted = [value - step * part for value, part in zip(wanted[:-1], row[:-1], strict=True)]
        return sum(
            math.log(row[-1] / _ROOT_2PI) - z * z / 2 for row, z in zip(factor, distances, strict=True)
        )

    def _filling(self, flow: list[float], cycle: Cycle) -> tuple[float, float]:
        """The mean and deviation of what the measurements would put on an empty cycle."""
        weight, mean = self.limit.data.weight, self.limit.data.mean
        total, force = self.noise.variance, 0.0  # an unmeasured cycle gets about a typical flow
        for sign, edges in zip((1, -1), cycle, strict=True):
            for edge in edges:
                total += weight[edge]
                force += sign * weight[edge] * (mean[edge] - flow[edge])
        return float(force / total), math.sqrt(self.noise.variance / total)


def _capacity_at(log_tail: np.ndarray, belief: Belief) -> np.ndarray:
    """The values that positive capacities exceed with these log probabilities, by the design alone."""
    log_positive = special.log_ndtr(belief.centre / belief.spread)
    return belief.centre - belief.spread * special.ndtri_exp(np.minimum(log_tail, -1e-12) + log_positive)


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
    return -z * z / 2 - math.log(deviation * _ROOT_2PI) - log_ndtr(mean / deviation)
