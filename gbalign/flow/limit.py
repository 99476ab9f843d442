"""The maximum-flow posterior in the limit of a strong barrier, with the capacities integrated out.

As t grows, the kernel holds the flow z on the maximum flows of the capacities β. Those of one minimum cut
fill its edges, leave empty whatever runs back across it, and are otherwise free below β. So

    p(cut, z, noise) ∝ weight(cut) · prior(noise) · N(measurements; z) · Π_cut full(z_e) · Π_other spare(z_e)

where `full` is the density of the design value at β = z, and `spare` is its integral over β > z.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from gbalign.flow.data import Data, Noise, design_error, least_squares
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
    log_weight: float


def capacity_belief(error: Any, data: Data, xp: Any = np) -> tuple[Any, Any, Any]:
    """Prior times likelihood of a design value, as a normal in the capacity: mean, deviation and log mass."""
    shrinkage = 1 / (1 + data.priors.size_precision * error**2)
    log_mass = (xp.log(shrinkage) - shrinkage * data.priors.size_precision * data.design**2) / 2
    return shrinkage * data.design, xp.sqrt(shrinkage) * error, log_mass


def log_edge_factors(
    flow: Any,
    on_cut: Any,
    error: Any,
    data: Data,
    log_fill: Any,
    xp: Any = np,
    log_ndtr: Any = special.log_ndtr,
) -> Any:
    """The log of Π full · Π spare. `log_fill` is the log weight of a full edge off the cut."""
    centre, spread, log_mass = capacity_belief(error, data, xp)
    room = (centre - flow) / spread
    full = -(room**2 + _LOG_2PI) / 2 - xp.log(spread)
    return (log_mass + xp.where(on_cut, full, xp.logaddexp(log_ndtr(room), log_fill + full))).sum(axis=-1)


class Limit:
    """The limit for one network and its data: its cuts, with their weights and their free cycles."""

    def __init__(self, network: Network, data: Data, kernel: Kernel, variance: float) -> None:
        self.network, self.data, self.kernel = network, data, kernel
        self.variance = variance  # a rough value, which sets scales
        self.log_fill = (
            np.log(_FILL_ODDS * data.design) if kernel.packed else np.full(len(data.design), -np.inf)
        )
        self._precision = data.weight / variance + 1
        self.best_fit = least_squares(network, data.weight, data.mean)
        self.cut = lru_cache(_CACHED)(self._cut)
        self._cycles = lru_cache(_CACHED)(self._find_cycles)
        self._log_volume = lru_cache(_CACHED)(self._find_log_volume)
        # A step along a cycle is limited by each edge's measurements, and by how little the edge carries.
        pilot = self.central_flow(network.usable)
        self._cost = self._precision + 1 / np.where(network.usable, pilot, 1) ** 2

    def no_cut(self) -> Cut:
        """The state without a kernel, in which any feasible flow will do."""
        edges = np.zeros_like(self.network.usable)
        return Cut(
            edges.tobytes(), edges, np.ones(self.network.n_nodes, dtype=bool), self.network.usable, 0.0
        )

    def central_flow(self, live: np.ndarray) -> np.ndarray:
        """A flow that fits the measurements, and is about a standard error from zero on idle `live` edges."""
        upper = 2 * np.maximum(self.data.design, self.data.mean)
        return nearest_flows(self.network, live, self.data.mean, self._precision, upper, barrier=0.5)

    def cycles(self, live: np.ndarray, base: np.ndarray | None = None) -> list[Cycle]:
        """A basis for the cycles of the `live` edges, beyond those of the `base` edges among them."""
        base = np.zeros_like(live) if base is None else base
        return self._cycles(base.tobytes(), (live & ~base).tobytes())

    def log_density(self, cut: Cut, flow: np.ndarray, variance: float, error: np.ndarray) -> float:
        """The terms that depend on cut and flow, with respect to the amounts on a basis of cycles."""
        data = self.data
        squares = data.weight @ (flow - data.mean) ** 2 / variance + data.priors.size_precision * (
            flow @ flow
        )
        return cut.log_weight - squares / 2 + log_edge_factors(flow, cut.edges, error, data, self.log_fill)

    def draw_capacity(
        self, flow: np.ndarray, on_cut: np.ndarray, noise: Noise, rng: np.random.Generator
    ) -> np.ndarray:
        """Capacities from their conditional law. A full edge's equals its flow exactly."""
        centre, spread, _ = capacity_belief(design_error(noise, self.data), self.data)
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
        return Cut(key, edges, side, live, self._log_weight(edges, live))

    def _log_weight(self, edges: np.ndarray, live: np.ndarray) -> float:
        """The kernel's integral over the directions that the cut pins, up to a factor common to all cuts."""
        kernel = self.kernel
        if kernel.packed:
            return float(np.log(_CUT_ODDS * self.data.design[edges]).sum()) - self._log_volume(live.tobytes())
        log_gram, n_free = self.network.log_gram(live & ~edges, np.ones(len(live)))
        if kernel.calibrate:
            return float(log_gram - n_free * _LOG_2PI) / 2
        width = np.sqrt(np.pi / kernel.bridge_strength) / kernel.barrier_strength
        return float(-n_free * np.log(width) - log_gram / 2)

    def _find_log_volume(self, key: bytes) -> float:
        # If flows spread evenly, each zero that a cut explains would favour it by (typical flow)/(standard
        # error). Packed flows are zero on many edges, so the room that a cut leaves the flow is divided out.
        # Without measurements an edge's room is its capacity, for which a half-normal stands in.
        precision = self.data.weight / self.variance + np.pi / 2 / np.clip(self.data.design, *_WIDTHS) ** 2
        return log_volume(self.network, np.frombuffer(key, dtype=bool), self.best_fit, precision)

    def _find_cycles(self, base: bytes, extra: bytes) -> list[Cycle]:
        masks = np.frombuffer(base, dtype=bool), np.frombuffer(extra, dtype=bool)
        return self.network.cycles(*masks, self._cost) if masks[1].any() else []
