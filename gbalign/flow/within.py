"""The engine's methods, run within each likely cut. None of them can cross between cuts by itself."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.scipy.special import log_ndtr, ndtr, ndtri

from gbalign import engine
from gbalign._messages import warn
from gbalign.flow.calibration import log_hidden_routing
from gbalign.flow.data import Noise, design_error, log_error_prior, log_flow_density
from gbalign.flow.limit import Belief, Cut, Limit, log_edge_factors
from gbalign.flow.model import Problem, model, start_in, variables
from gbalign.flow.routing import Routes, route, unroute

_MOST_CUTS = 6
_LEAST_SHARE = 0.02
_Arrays = dict[str, np.ndarray]


class _OneCut(NamedTuple):
    problem: Problem
    routes: Routes
    on_cut: np.ndarray
    free: np.ndarray


def redraw(
    limit: Limit, problem: Problem, tree: xr.DataTree, method: str, rng: np.random.Generator, *, finite: bool
) -> tuple[_Arrays, _Arrays]:
    """Keep each draw's cut and draw the rest again by `method`, at the kernel's barrier if `finite`.

    Draws in rare cuts stay as they are. The statistic ``redrawn`` marks the others.
    """
    draws = {name: values.copy() for name, values in _arrays(tree).items()}
    shape = draws["max_flow"].shape
    cuts = np.vstack(list(draws["bottleneck"]))[:, problem.is_open]
    masks, label, counts = np.unique(cuts, axis=0, return_inverse=True, return_counts=True)
    statistics = {name: np.zeros(shape, dtype=bool) for name in ("redrawn", "diverging")}
    for rank, index in enumerate(np.argsort(-counts, kind="stable")[:_MOST_CUTS]):
        if rank and counts[index] < _LEAST_SHARE * label.size:
            break
        slots = label.reshape(shape) == index
        cut = limit.cut(masks[index].tobytes())
        assert cut is not None
        if method != "nuts" and limit.cycles(cut.free):
            # That flow's density grows without bound as its room shrinks, so there is no mode to fit.
            warn(
                f"method={method!r} cannot describe flow that may circle on unmetered edges, so the draws "
                "of method='cuts' are kept. Use method='auto'.",
                UserWarning,
            )
            break
        options = {"method": method, "n_warmup": 300, "target_accept": 0.95, "check": False}
        options |= {"n_chains": shape[0], "n_draws": int(slots.sum(axis=1).max()), "random_state": rng}
        new, result = (_at_barrier if finite else _in_limit)(limit, problem, cut, options)
        # Each chain's visits to the cut take that chain's new draws in order.
        taken = np.nonzero(slots)[0], (slots.cumsum(axis=1) - 1)[slots]
        for name, values in draws.items():
            values[slots] = new[name][taken]
        statistics["redrawn"] |= slots
        if method == "nuts":
            statistics["diverging"][slots] = result["sample_stats"]["diverging"].to_numpy()[taken]
    return draws, statistics


def _at_barrier(limit: Limit, problem: Problem, cut: Cut, options: Any) -> tuple[_Arrays, xr.DataTree]:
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
    return new, tree


def _in_limit(limit: Limit, problem: Problem, cut: Cut, options: Any) -> tuple[_Arrays, xr.DataTree]:
    routes = Routes.of(limit.network, cut.live)
    start = route(limit.central_flow(cut.live), Noise(limit.variance, np.log(0.2), 0.5), routes)
    start["capacity_score"] = np.zeros(len(cut.free) if limit.hidden.any() else 0)
    one_cut = _OneCut(problem, routes, cut.edges, cut.free)
    # A start for each chain spares the search for a mode, which hidden cycles lack.
    starts = [start] * options["n_chains"] if limit.cycles(cut.free) else start
    tree = engine.sample_density(_log_limit, one_cut, start=starts, report=_report, **options)
    new = _arrays(tree)
    flow, belief = new["flow"], Belief.of(new["error"], limit.data)
    capacity = limit.draw_capacity(flow, cut.edges, belief, options["random_state"])
    capacity, on_cut = np.where(cut.free, new["capacity"], capacity), np.broadcast_to(cut.edges, flow.shape)
    return variables(capacity, flow, on_cut, new["variance"], new["error"], problem), tree


def _log_limit(position: Any, one_cut: _OneCut) -> Any:
    problem, data = one_cut.problem, one_cut.problem.data
    flow, noise, log_jacobian = unroute(position, one_cut.routes)
    belief = Belief.of(design_error(noise, data, jnp), data, jnp)
    slack = _free_capacity(position["capacity_score"], flow, belief, one_cut.free) - flow
    return (
        log_error_prior(noise.log_multiple, data.priors, jnp)
        + log_flow_density(flow, noise.variance, data, jnp)
        + log_edge_factors(flow, one_cut.on_cut, belief, problem.log_fill, jnp, log_ndtr)
        + log_hidden_routing(flow, slack, one_cut.free, problem.hidden_cycles, data)
        - jnp.sum(position["capacity_score"] ** 2) / 2
        + log_jacobian
    )


def _free_capacity(score: Any, flow: Any, belief: Belief, free: Any) -> Any:
    """Capacities above the flow, from the normal scores of their quantiles."""
    if not score.size:
        return flow
    room = jnp.where(free, (belief.centre - flow) / belief.spread, 0)
    return belief.centre - belief.spread * ndtri(ndtr(room) * ndtr(-score))


def _report(position: Any, one_cut: _OneCut) -> dict[str, Any]:
    data = one_cut.problem.data
    flow, noise, _ = unroute(position, one_cut.routes)
    error = design_error(noise, data, jnp)
    capacity = _free_capacity(position["capacity_score"], flow, Belief.of(error, data, jnp), one_cut.free)
    return {"flow": flow, "capacity": capacity, "variance": noise.variance, "error": error}


def _arrays(tree: xr.DataTree) -> _Arrays:
    return {str(name): values.to_numpy() for name, values in tree["posterior"].data_vars.items()}
