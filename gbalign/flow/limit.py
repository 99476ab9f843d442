"""The maximum-flow posterior in the limit of a strong barrier, with the capacities integrated out.

As t grows, the kernel holds the flow z on the maximum flows of the capacities β. Those of one minimum cut
fill its edges, leave empty whatever runs back across it, and are otherwise free below β. So

    p(cut, z, noise) ∝ weight(cut) · prior(noise) · N(measurements; z) · Π_cut full(z_e) · Π_other spare(z_e)

where `full` is the density of the design value at β = z, and `spare` is its integral over β > z.

The meters cannot see flow that circles on unmetered edges, which we call hidden. Integrating over it would
favour whatever leaves it most room: large capacities, and a small total. So calibration divides that room
out, and all that counts of the hidden edges off the cut is whether their capacities can carry the flow.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gbalign.flow.data import Data, least_squares
from gbalign.flow.network import SINK, Cycle, Network
from gbalign.flow.projection import nearest_flows
from gbalign.flow.volume import log_volume

_LOG_2PI = np.log(2 * np.pi)
# Under packed routing: the odds of a full edge against one whose flow is anywhere below its capacity.
_FILL_ODDS, _CUT_ODDS = 0.25, 0.5
_WIDTHS = 0.1, 10.0  # the least and most room on an unmeasured edge, in typical flows
_CACHED = 2048


@dataclass(frozen=True)
class Kernel:
    """The options of the bridge."""

    calibrate: bool = True
    packed: bool = True  # whether empty and full edges are expected off the cut too
    bridge_strength: float = 200.0
    barrier_strength: float = 1000.0


class Cut(NamedTuple):
    """A minimal set of edges that parts source from sink. Masks have shape (n_edges,) or (n_nodes,)."""

    key: bytes  # of `edges`
    edges: np.ndarray
    side: np.ndarray  # the nodes on the source's side
    live: np.ndarray  # the edges that can carry flow when none runs back across the cut
    free: np.ndarray  # the live, hidden edges off the cut
    log_weight: float


class Passage(NamedTuple):
    """The cycles that one cut has and another lacks, in three kinds."""

    unseen: list[Cycle]  # those that change only hidden edges
    seen: list[Cycle]  # those that change a metered edge, or one that is on both cuts
    full: list[int]  # the numbers of the hidden edges that are on this cut alone
    across: list[Cycle]  # the hidden cycles through those
    signs: list[list[int]]  # (len(across), len(full)): how each of the cycles runs along each of the edges


class Belief(NamedTuple):
    """Prior times likelihood of the design values, as a normal in each capacity."""

    centre: Any
    spread: Any
    log_mass: Any

    @classmethod
    def of(cls, error: Any, data: Data, xp: Any = np) -> "Belief":
        shrinkage = 1 / (1 + data.priors.size_precision * error**2)
        log_mass = (xp.log(shrinkage) - shrinkage * data.priors.size_precision * data.design**2) / 2
        return cls(shrinkage * data.design, xp.sqrt(shrinkage) * error, log_mass)


def log_edge_factors(
    flow: Any, on_cut: Any, belief: Belief, log_fill: Any, xp: Any = np, log_ndtr: Any = special.log_ndtr
) -> Any:
    """The log of Π full · Π spare. `log_fill` is the log weight of a full edge off the cut."""
    centre, spread, log_mass = belief
    room = (centre - flow) / spread
    full = -(room**2 + _LOG_2PI) / 2 - xp.log(spread)
    return (log_mass + xp.where(on_cut, full, xp.logaddexp(log_ndtr(room), log_fill + full))).sum(axis=-1)


class Limit:
    """The limit for one network and its data: its cuts, with their weights and their free cycles."""

    def __init__(self, network: Network, data: Data, kernel: Kernel, variance: float) -> None:
        self.network, self.data, self.kernel = network, data, kernel
        self.variance = variance  # a rough value, which sets scales
        self.hidden = _on_any_cycle(network, network.usable & (data.weight == 0) & kernel.calibrate)
        self.log_fill = np.where(kernel.packed & ~self.hidden, np.log(_FILL_ODDS * data.design), -np.inf)
        self._precision = data.weight / variance + 1
        self.best_fit = least_squares(network, data.weight, data.mean)
        self.cut = lru_cache(_CACHED)(self._cut)
        self._cycles = lru_cache(_CACHED)(self._find_cycles)
        self.split_cycles = lru_cache(_CACHED)(self._split_cycles)
        self.passage = lru_cache(8 * _CACHED)(self._passage)
        self._log_volume = lru_cache(_CACHED)(self._find_log_volume)
        # A step along a cycle is limited by each edge's measurements, and by how little the edge carries.
        pilot = self.central_flow(network.usable)
        self._cost = self._precision + 1 / np.where(network.usable, pilot, 1) ** 2
        self._cost[self.hidden] = 1 + 1 / data.design[self.hidden]  # wide edges first

    def no_cut(self) -> Cut:
        """The state without a kernel, in which any feasible flow will do."""
        edges = np.zeros_like(self.network.usable)
        side = np.ones(self.network.n_nodes, dtype=bool)
        return Cut(edges.tobytes(), edges, side, self.network.usable, self.hidden, 0.0)

    def central_flow(self, live: np.ndarray) -> np.ndarray:
        """A flow that fits the measurements, and is about a standard error from zero on idle `live` edges."""
        upper = 2 * np.maximum(self.data.design, self.data.mean)
        return nearest_flows(self.network, live, self.data.mean, self._precision, upper, barrier=0.5)

    def cycles(self, live: np.ndarray, base: np.ndarray | None = None) -> list[Cycle]:
        """A basis for the cycles of the `live` edges, beyond those of the `base` edges among them."""
        base = np.zeros_like(live) if base is None else base
        return self._cycles(base.tobytes(), (live & ~base).tobytes())

    def log_density(self, cut: Cut, flow: np.ndarray, variance: float, belief: Belief) -> float:
        """The terms that depend on cut and flow, with respect to the amounts on a basis of cycles."""
        data, flow = self.data, flow * ~cut.free
        squares = data.weight @ (flow - data.mean) ** 2 / variance + data.priors.size_precision * flow @ flow
        return cut.log_weight - squares / 2 + log_edge_factors(flow, cut.edges, belief, self.log_fill)

    def draw_capacity(
        self, flow: np.ndarray, on_cut: np.ndarray, belief: Belief, rng: np.random.Generator
    ) -> np.ndarray:
        """Capacities from their conditional law. A full edge's equals its flow exactly."""
        centre, spread, _ = belief
        room = (centre - flow) / spread
        log_spare = special.log_ndtr(room)
        log_odds = self.log_fill - (room**2 + _LOG_2PI) / 2 - np.log(spread) - log_spare
        above = centre - spread * special.ndtri_exp(log_spare - rng.standard_exponential(flow.shape))
        return np.where(on_cut | (rng.logistic(size=flow.shape) < log_odds), flow, np.maximum(above, flow))

    def _cut(self, key: bytes) -> Cut | None:
        """The cut with this key, or None if its edges are not a minimal cut."""
        network, edges = self.network, np.frombuffer(key, dtype=bool)
        side = network.reach(~edges)
        if side[SINK] or (network.leaving(side) != edges).any():
            return None
        live = network.on_cycles(~network.leaving(~side))
        if not live[edges].all():
            return None
        free = self.hidden & live & ~edges
        return Cut(key, edges, side, live, free, self._log_weight(edges, live, free))

    def _split_cycles(self, key: bytes) -> list[tuple[Cycle, Cycle, list[int]]]:
        """The cycles that change more than a cut's free edges: each whole, without those, and those alone."""
        cut = self.cut(key) or self.no_cut()
        free = cut.free.tolist()
        return [
            (
                (along, against),
                ([edge for edge in along if not free[edge]], [edge for edge in against if not free[edge]]),
                [edge for edge in along + against if free[edge]],
            )
            for along, against in self.cycles(cut.live, cut.free)
        ]

    def _passage(self, key: bytes, other_key: bytes) -> Passage:
        cut, other = self.cut(key), self.cut(other_key)
        assert cut is not None
        assert other is not None
        shared, loose = cut.live & other.live, self.hidden & cut.live & ~(cut.edges & other.edges)
        unseen = self.cycles(loose, loose & shared)
        remaining = cut.live.copy()
        remaining[[along[0] for along, _ in unseen]] = False
        full, across = np.flatnonzero(loose & cut.edges).tolist(), self.cycles(loose, cut.free)
        signs = [[(edge in along) - (edge in against) for edge in full] for along, against in across]
        return Passage(unseen, self.cycles(remaining, shared), full, across, signs)

    def _log_weight(self, edges: np.ndarray, live: np.ndarray, free: np.ndarray) -> float:
        """The kernel's integral over the directions that the cut pins, up to a factor common to all cuts."""
        kernel = self.kernel
        if kernel.packed:
            # The cut pins one direction that the meters see for each edge that closes no hidden cycle.
            pinned = edges.copy()
            pinned[[along[0] for along, _ in self.cycles(self.hidden & live, free)]] = False
            return float(np.log(_CUT_ODDS * self.data.design[pinned]).sum()) - self._log_volume(
                live.tobytes()
            )
        log_gram, n_free = self.network.log_gram(live & ~edges, np.ones(len(live)))
        if kernel.calibrate:
            log_hidden_gram, n_hidden = self.network.log_gram(free, np.ones(len(live)))
            return float(log_gram - log_hidden_gram - (n_free - n_hidden) * _LOG_2PI) / 2
        width = np.sqrt(np.pi / kernel.bridge_strength) / kernel.barrier_strength
        return float(-n_free * np.log(width) - log_gram / 2)

    def _find_log_volume(self, key: bytes) -> float:
        # If flows spread evenly, each zero that a cut explains would favour it by (typical flow)/(standard
        # error). Packed flows are zero on many edges, so the room that a cut leaves the flow is divided out.
        # Without measurements an edge's room is its capacity, for which a half-normal stands in.
        precision = self.data.weight / self.variance + np.pi / 2 / np.clip(self.data.design, *_WIDTHS) ** 2
        live = np.frombuffer(key, dtype=bool)
        if not (seen := live & ~self.hidden).any():
            return 0.0
        network = self.network.contracted(live & self.hidden) if self.hidden.any() else self.network
        return log_volume(network, seen, self.best_fit, precision)

    def _find_cycles(self, base: bytes, extra: bytes) -> list[Cycle]:
        masks = np.frombuffer(base, dtype=bool), np.frombuffer(extra, dtype=bool)
        return self.network.cycles(*masks, self._cost) if masks[1].any() else []


def _on_any_cycle(network: Network, edges: np.ndarray) -> np.ndarray:
    """The masked edges that lie on a cycle of masked edges, whichever way they point."""
    found = np.zeros_like(edges)
    for along, against in network.cycles(found.copy(), edges, np.ones(len(edges))):
        found[along + against] = True
    return found
