"""The maximum-flow model: the paper's Example 2, on the engine.

The parameters are the capacities β, of shape (n_edges,), and the noise. The latent is the flow z on the edges
that can carry any. It should maximise the outflow, subject to 0 ≤ z ≤ β and to conservation. The model's own
sampler draws from the limit of a strong barrier, which `limit` works out.
"""

from functools import cache, partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from scipy.linalg import null_space

from gbalign import engine
from gbalign.flow.calibration import binding, log_bridge_normaliser, log_hidden_routing, log_packing
from gbalign.flow.data import Data, Noise, design_error, log_error_prior, log_flow_density
from gbalign.flow.limit import Cut, Limit
from gbalign.flow.problem import Standardised
from gbalign.flow.projection import nearest_flows
from gbalign.flow.routing import Routes, route, unroute
from gbalign.flow.sampler import sample_cuts

MOST_DENSE_EDGES = 400
_ADVICE = (
    "Raise n_draws, which lengthens the chains in proportion. Measuring more edges, or giving "
    "design_error as a number, also helps."
)


class Problem(NamedTuple):
    """The model's data. Past `MOST_DENSE_EDGES` it lacks the matrices, which its sampler does not use."""

    data: Data
    usable: np.ndarray  # (n_usable,) indices of edges
    outflow: np.ndarray  # (n_edges,)
    hidden: np.ndarray  # (n_edges,) as in `Limit`
    log_fill: np.ndarray
    routes: Routes
    # The way back to the user's units and edges, of which some may be closed.
    unit: float
    is_open: np.ndarray
    noise_ratios: np.ndarray
    conservation: Any = None  # (n_constraints, n_usable)
    cycles: Any = None  # (n_usable, n_cycles), orthonormal
    hidden_cycles: Any = None  # (n_edges, n_hidden_cycles), orthonormal

    @classmethod
    def of(cls, standardised: Standardised) -> "Problem":
        limit, network = standardised.limit, standardised.limit.network
        usable, routes = np.flatnonzero(network.usable), Routes.of(network, network.usable)
        problem = cls(
            limit.data, usable, network.outflow, limit.hidden, limit.log_fill, routes, *standardised[1:]
        )
        if len(limit.hidden) > MOST_DENSE_EDGES:
            return problem
        rows, hidden = (
            network.conservation(network.usable).toarray(),
            np.eye(len(limit.hidden))[:, limit.hidden],
        )
        if limit.hidden.any():
            hidden = hidden @ null_space(network.conservation(limit.hidden).toarray())
        return problem._replace(conservation=rows, cycles=null_space(rows), hidden_cycles=hidden)


def _log_prior(parameters: Any, problem: Problem) -> Any:
    priors = problem.data.priors
    size = priors.size_precision * jnp.sum(parameters["capacity"] ** 2)
    return log_error_prior(parameters["log_multiple"], priors, jnp) - size / 2


def _log_likelihood(parameters: Any, flow: Any, problem: Problem) -> Any:
    error = design_error(_noise(parameters), problem.data, jnp)
    design = -jnp.sum(((problem.data.design - parameters["capacity"]) / error) ** 2 / 2 + jnp.log(error))
    return design + log_flow_density(_on_all_edges(flow, problem), parameters["variance"], problem.data, jnp)


def _loss(parameters: Any, flow: Any, problem: Problem) -> Any:
    return -problem.outflow[problem.usable] @ flow


def _bounds(parameters: Any, flow: Any, problem: Problem) -> Any:
    return flow, parameters["capacity"][problem.usable] - flow


def _conservation(parameters: Any, flow: Any, problem: Problem) -> Any:
    return problem.conservation @ flow


@cache
def model(barrier_strength: float) -> engine.Model:
    """The model for a barrier of the given strength, t. Its sampler takes the option ``limit``."""
    return engine.Model(
        log_prior=_log_prior,
        log_likelihood=_log_likelihood,
        loss=_loss,
        inequalities=_bounds,
        equalities=_conservation,
        barrier_strength=barrier_strength,
        log_calibration=partial(_log_calibration, barrier_strength),
        supports={"variance": constraints.positive, "blend": constraints.unit_interval},
        coordinates=_coordinates,
        report=partial(_report, barrier_strength),
        sampler=engine.Sampler(_draw_across_cuts, name="cuts", advice=_ADVICE),
    )


def _log_calibration(barrier: float, parameters: Any, flow: Any, problem: Problem, bridge: Any) -> Any:
    """Up to a constant for each cut, which `Limit` supplies: no gradient can lead from one cut to another."""
    bounds = jnp.stack(_bounds(parameters, flow, problem))
    whole = _on_all_edges(flow, problem)
    slack = parameters["capacity"] - whole
    free = problem.hidden & (binding(jnp.minimum(whole, slack), barrier) < 0.5)
    return (
        log_bridge_normaliser(bounds, problem.cycles, barrier, bridge)
        + log_packing(slack, problem.log_fill)
        + log_hidden_routing(whole, slack, free, problem.hidden_cycles, problem.data)
    )


def _draw_across_cuts(request: engine.Request, *, limit: Limit) -> engine.Draws:
    draws, n_sweeps = sample_cuts(limit, request.n_draws, request.n_chains, request.rng)
    return engine.Draws(
        {name: getattr(draws, name) for name in ("capacity", *Noise._fields)},
        draws.flow[..., request.data.usable],
        variables(draws.capacity, draws.flow, draws.on_cut, draws.variance, draws.error, request.data),
        attrs={"n_sweeps": n_sweeps},
    )


def variables(
    capacity: Any, flow: Any, on_cut: Any, variance: Any, error: Any, problem: Problem, xp: Any = np
) -> dict[str, Any]:
    """The posterior's variables for one draw or many, in the user's units and with the closed edges."""
    unit, is_open = problem.unit, problem.is_open
    place = xp.cumsum(is_open) - 1
    return {
        "capacity": unit * is_open * capacity[..., place],
        "flow": unit * is_open * flow[..., place],
        "bottleneck": is_open & on_cut[..., place],
        "max_flow": unit * flow @ problem.outflow,
        "flow_error": unit * xp.sqrt(variance)[..., None] * problem.noise_ratios,
        "design_error": unit * is_open * error[..., place],
    }


def start_in(limit: Limit, cut: Cut, problem: Problem) -> dict[str, Any]:
    """A position near the cut's mode, in the model's coordinates."""
    flow, slack = near_barrier(limit, cut)
    return route(flow, Noise(limit.variance, np.log(0.2), 0.5), problem.routes) | {"log_slack": np.log(slack)}


def near_barrier(limit: Limit, cut: Cut) -> tuple[np.ndarray, np.ndarray]:
    """A flow and slacks near the cut's mode at a finite barrier: what it pins is 1/t from its bound."""
    inside, strength = limit.central_flow(cut.live), limit.kernel.barrier_strength
    weight = np.where(cut.live, 1 / np.maximum(inside, 1 / strength), strength) ** 2
    flow = nearest_flows(limit.network, limit.network.usable, inside, weight, 2 * inside + 1, barrier=1.0)
    return flow, np.where(cut.edges, 1 / strength, np.maximum(limit.data.design - flow, 0.2))


def _coordinates(position: Any, problem: Problem, bridge_strength: Any) -> engine.Point:
    """Routing shares and log slacks, in which no bound is a wall."""
    flow, noise, log_jacobian = unroute(position, problem.routes)
    parameters = {"capacity": flow + jnp.exp(position["log_slack"]), **noise._asdict()}
    return engine.Point(parameters, flow[problem.usable], log_jacobian + position["log_slack"].sum())


def _report(barrier: float, parameters: Any, flow: Any, problem: Problem) -> dict[str, Any]:
    capacity, flow = parameters["capacity"], _on_all_edges(flow, problem)
    on_cut, error = (
        binding(capacity - flow, barrier) > 0.5,
        design_error(_noise(parameters), problem.data, jnp),
    )
    return variables(capacity, flow, on_cut, parameters["variance"], error, problem, jnp)


def _noise(parameters: Any) -> Noise:
    return Noise(*(parameters[name] for name in Noise._fields))


def _on_all_edges(flow: Any, problem: Problem) -> Any:
    return jnp.zeros_like(problem.data.design).at[problem.usable].set(flow)
