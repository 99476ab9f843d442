"""The engine's methods, run within each likely cut. None of them can cross between cuts by itself."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.scipy.special import log_ndtr

from gbalign import engine
from gbalign.flow.data import Data, Noise, design_error, log_error_prior, log_flow_density
from gbalign.flow.limit import Belief, Cut, Limit, log_edge_factors
from gbalign.flow.model import Problem, model, start_in, variables
from gbalign.flow.rerouting import reroute, stir
from gbalign.flow.routing import Routes, route, unroute

_MOST_CUTS = 6
_LEAST_SHARE = 0.02
_PROPOSALS = 4  # for each draw that is wanted, where hidden edges may be unable to carry it
_Arrays = dict[str, np.ndarray]
_Proposals = tuple[
    _Arrays, np.ndarray, xr.DataTree
]  # variables, a mask of feasible draws, the engine's result


class _OneCut(NamedTuple):
    data: Data
    log_fill: np.ndarray
    routes: Routes
    on_cut: np.ndarray


def likely_cuts(limit: Limit, problem: Problem, tree: xr.DataTree) -> list[tuple[Cut, np.ndarray]]:
    """The commonest cuts, each with a mask (n_chains, n_draws) of the draws that are in it."""
    on_cut = tree["posterior"]["bottleneck"].to_numpy()[..., problem.is_open]
    masks, counts = np.unique(np.vstack(list(on_cut)), axis=0, return_counts=True)
    found = []
    for rank, index in enumerate(np.argsort(-counts, kind="stable")[:_MOST_CUTS]):
        if not rank or counts[index] >= _LEAST_SHARE * counts.sum():
            cut = limit.cut(masks[index].tobytes())
            assert cut is not None
            found.append((cut, (on_cut == masks[index]).all(axis=-1)))
    return found


def redraw(
    limit: Limit,
    problem: Problem,
    tree: xr.DataTree,
    cuts: list[tuple[Cut, np.ndarray]],
    method: str,
    rng: np.random.Generator,
    *,
    finite: bool,
) -> tuple[_Arrays, _Arrays]:
    """Keep each draw's cut and draw the rest again by `method`, at the kernel's barrier if `finite`.

    The statistic ``redrawn`` marks the new draws. Those outside `cuts`, and those for which no feasible one
    was found, stay as they are.
    """
    draws = {name: values.copy() for name, values in _arrays(tree).items()}
    shape = draws["max_flow"].shape
    statistics = {name: np.zeros(shape, dtype=bool) for name in ("redrawn", "diverging")}
    for cut, slots in cuts:
        options = {"method": method, "n_warmup": 300, "target_accept": 0.95, "check": False}
        options |= {"n_chains": shape[0], "n_draws": int(slots.sum(axis=1).max()), "random_state": rng}
        new, feasible, result = (_at_barrier if finite else _in_limit)(limit, problem, cut, options)
        # Each chain's visits to the cut take that chain's feasible draws in order.
        filled = slots & (slots.cumsum(axis=1) <= feasible.sum(axis=1, keepdims=True))
        taken = feasible & (feasible.cumsum(axis=1) <= slots.sum(axis=1, keepdims=True))
        for name, values in draws.items():
            values[filled] = new[name][taken]
        statistics["redrawn"] |= filled
        if method == "nuts":
            statistics["diverging"][filled] = result["sample_stats"]["diverging"].to_numpy()[taken]
    return draws, statistics


def _at_barrier(limit: Limit, problem: Problem, cut: Cut, options: Any) -> _Proposals:
    kernel, is_open = limit.kernel, problem.is_open
    options = options | {"bridge_strength": kernel.bridge_strength, "calibrate": kernel.calibrate}
    tree = engine.sample(
        model(kernel.barrier_strength), problem, start=start_in(limit, cut, problem), **options
    )
    new = _arrays(tree)
    # Under a weak barrier the prices do not tell which edges are full.
    new["bottleneck"] = np.zeros_like(new["bottleneck"])
    new["bottleneck"][..., is_open] = np.apply_along_axis(
        limit.network.minimum_cut, -1, new["capacity"][..., is_open]
    )
    return new, np.ones(new["max_flow"].shape, dtype=bool), tree


def _in_limit(limit: Limit, problem: Problem, cut: Cut, options: Any) -> _Proposals:
    """The limit depends on the cut's free edges only through whether they can carry the flow.

    So the engine samples the network with those edges contracted, and infeasible draws are rejected. Sampling
    their flow too would give it a funnel, as the room to circle shrinks.
    """
    rng, n_wanted = options["random_state"], options["n_draws"]
    # Keeping the number of nodes keeps the compiled code.
    network = replace(limit.network.contracted(cut.free), n_nodes=limit.network.n_nodes)
    routes = Routes.of(network, cut.live & ~cut.free)
    start = route(limit.central_flow(cut.live) * ~cut.free, Noise(limit.variance, np.log(0.2), 0.5), routes)
    options = options | {"n_draws": n_wanted * (_PROPOSALS if cut.free.any() else 1)}
    one_cut = _OneCut(limit.data, limit.log_fill, routes, cut.edges)
    tree = engine.sample_density(_log_limit, one_cut, start=start, report=_report, **options)
    new = _arrays(tree)
    flow, on_cut = new["flow"].copy(), np.broadcast_to(cut.edges, new["flow"].shape)
    capacity = limit.draw_capacity(flow, cut.edges, Belief.of(new["error"], limit.data), rng)
    feasible = np.ones(flow.shape[:2], dtype=bool)
    for chain in range(len(flow)) if cut.free.any() else ():
        feasible[chain] = _route_free_edges(limit, cut, flow[chain], capacity[chain], n_wanted, rng)
    return variables(capacity, flow, on_cut, new["variance"], new["error"], problem), feasible, tree


def _route_free_edges(
    limit: Limit, cut: Cut, flows: np.ndarray, capacities: np.ndarray, n_wanted: int, rng: np.random.Generator
) -> np.ndarray:
    """Fill in the free edges of the first `n_wanted` rows of `flows` that they can carry, and mark those."""
    rows = limit.network.conservation(np.ones_like(cut.free)).toarray()
    balancing = np.linalg.pinv(rows[:, cut.free]) @ rows
    last, found = limit.central_flow(cut.live), np.zeros(len(flows), dtype=bool)
    free, edges, cycles = cut.free.tolist(), np.flatnonzero(cut.free).tolist(), limit.cycles(cut.free)
    for index, (flow, capacity) in enumerate(zip(flows, capacities, strict=True)):
        flow[cut.free] = last[cut.free]
        flow[cut.free] -= balancing @ flow
        amounts, ceiling = flow.tolist(), capacity.tolist()
        if reroute(limit.network, amounts, ceiling, free, edges):
            stir(amounts, ceiling, cycles, rng)
            flow[:] = last = np.clip(amounts, 0, capacity)
            found[index] = True
            if found.sum() == n_wanted:
                break
    return found


def _log_limit(position: Any, one_cut: _OneCut) -> Any:
    data = one_cut.data
    flow, noise, log_jacobian = unroute(position, one_cut.routes)
    belief = Belief.of(design_error(noise, data, jnp), data, jnp)
    return (
        log_error_prior(noise.log_multiple, data.priors, jnp)
        + log_flow_density(flow, noise.variance, data, jnp)
        + log_edge_factors(flow, one_cut.on_cut, belief, one_cut.log_fill, jnp, log_ndtr)
        + log_jacobian
    )


def _report(position: Any, one_cut: _OneCut) -> dict[str, Any]:
    flow, noise, _ = unroute(position, one_cut.routes)
    return {"flow": flow, "variance": noise.variance, "error": design_error(noise, one_cut.data, jnp)}


def _arrays(tree: xr.DataTree) -> _Arrays:
    return {str(name): values.to_numpy() for name, values in tree["posterior"].data_vars.items()}
