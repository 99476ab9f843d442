"""The engine's methods, run within each likely cut. None of them can cross between cuts by itself."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.scipy.special import log_ndtr

from gbalign import engine
from gbalign.flow.data import Data, Noise, design_error, log_error_prior, log_flow_density
from gbalign.flow.limit import Cut, Limit, log_edge_factors
from gbalign.flow.model import Problem, model
from gbalign.flow.projection import nearest_flows
from gbalign.flow.routing import Routes, route, unroute
from gbalign.flow.sampler import Draws

_MOST_CUTS = 6
_LEAST_SHARE = 0.02


class _OneCut(NamedTuple):
    data: Data
    routes: Routes
    on_cut: np.ndarray
    log_fill: np.ndarray


def redraw(
    limit: Limit, draws: Draws, method: str, rng: np.random.Generator, *, finite: bool
) -> tuple[Draws, dict[str, np.ndarray]]:
    """Keep each draw's cut and draw the rest again by `method`, at the kernel's barrier if `finite`.

    Draws in rare cuts stay as they are. The statistic ``redrawn`` marks the others.
    """
    draws = Draws(*(values.copy() for values in draws))
    shape = draws.variance.shape
    cuts = draws.on_cut.reshape(draws.variance.size, -1)
    masks, label, counts = np.unique(cuts, axis=0, return_inverse=True, return_counts=True)
    statistics = {name: np.zeros(shape, dtype=bool) for name in ("redrawn", "diverging")}
    for rank, index in enumerate(np.argsort(-counts, kind="stable")[:_MOST_CUTS]):
        if rank and counts[index] < _LEAST_SHARE * label.size:
            break
        slots = label.reshape(shape) == index
        cut = limit.cut(masks[index].tobytes())
        assert cut is not None
        tree = sample_in_cut(
            limit,
            cut,
            finite=finite,
            method=method,
            n_chains=shape[0],
            n_draws=int(slots.sum(axis=1).max()),
            random_state=int(rng.integers(2**31 - 1)),
        )
        # Each chain's visits to the cut take that chain's new draws in order.
        taken = np.nonzero(slots)[0], (slots.cumsum(axis=1) - 1)[slots]
        new = {name: values.to_numpy()[taken] for name, values in tree["posterior"].data_vars.items()}
        noise = Noise(*(new[name][:, None] for name in Noise._fields))
        capacity = new["capacity"] if finite else limit.draw_capacity(new["flow"], cut.edges, noise, rng)
        # Under a finite barrier nothing but the density keeps a chain in its cut.
        on_cut = [limit.network.minimum_cut(values) for values in capacity] if finite else cut.edges
        fresh = capacity, new["flow"], on_cut, new["variance"], design_error(noise, limit.data)
        for values, replacement in zip(draws, fresh, strict=True):
            values[slots] = replacement
        statistics["redrawn"] |= slots
        if method == "nuts":
            statistics["diverging"][slots] = tree["sample_stats"]["diverging"].to_numpy()[taken]
    return draws, statistics


def sample_in_cut(limit: Limit, cut: Cut, *, finite: bool, **options: Any) -> xr.DataTree:
    """The engine's draws of flow and noise in one cut, and of capacities too if the barrier is `finite`."""
    network, data, kernel = limit.network, limit.data, limit.kernel
    options = {"n_warmup": 300, "target_accept": 0.95, "check": False} | options
    noise = Noise(limit.variance, np.log(0.2), 0.5)
    if not finite:
        routes = Routes.of(network, cut.live)
        start = route(limit.central_flow(cut.live), noise, routes)
        one_cut = _OneCut(data, routes, cut.edges, limit.log_fill)
        return engine.sample_density(_log_limit, one_cut, start=start, report=_report, **options)
    problem = Problem.of(network, data)
    flow, slack = near_barrier(limit, cut)
    return engine.sample(
        model(kernel.barrier_strength),
        problem,
        start=route(flow, noise, problem.routes) | {"log_slack": np.log(slack)},
        bridge_strength=kernel.bridge_strength,
        calibrate=kernel.calibrate,
        **options,
    )


def near_barrier(limit: Limit, cut: Cut) -> tuple[np.ndarray, np.ndarray]:
    """A flow and slacks near the cut's mode at a finite barrier: what it pins is 1/t from its bound."""
    inside, strength = limit.central_flow(cut.live), limit.kernel.barrier_strength
    weight = np.where(cut.live, 1 / np.maximum(inside, 1 / strength), strength) ** 2
    flow = nearest_flows(limit.network, limit.network.usable, inside, weight, 2 * inside + 1, barrier=1.0)
    return flow, np.where(cut.edges, 1 / strength, np.maximum(limit.data.design - flow, 0.2))


def _log_limit(position: Any, one_cut: _OneCut) -> Any:
    data = one_cut.data
    flow, noise, log_jacobian = unroute(position, one_cut.routes)
    error = design_error(noise, data, jnp)
    return (
        log_error_prior(noise.log_multiple, data.priors, jnp)
        + log_flow_density(flow, noise.variance, data, jnp)
        + log_edge_factors(flow, one_cut.on_cut, error, data, one_cut.log_fill, jnp, log_ndtr)
        + log_jacobian
    )


def _report(position: Any, one_cut: _OneCut) -> dict[str, Any]:
    flow, noise, _ = unroute(position, one_cut.routes)
    return {"flow": flow, **noise._asdict()}
