"""The maximum-flow model at a finite barrier: the paper's Example 2, on the engine.

The parameters are the capacities β, of shape (n_edges,), and the noise. The latent is the flow z on the edges
that can carry any. `max_flow_limit` holds the same posterior for t → ∞, which is the one sampled by default.
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpyro.distributions import constraints
from scipy.linalg import null_space

from gbalign import engine
from gbalign.flow.data import Data, Noise, design_error, log_error_prior, log_flow_density
from gbalign.flow.network import Network
from gbalign.flow.routing import Routes, unroute

# The barrier's price on a bound is 1 on the minimum cut, and within about 1/√λ of 0 elsewhere.
_BINDING_PRICE = 0.3


class Problem(NamedTuple):
    """The model's data, with the network as matrices."""

    data: Data
    usable: np.ndarray  # (n_usable,) indices of edges
    outflow: np.ndarray  # (n_usable,)
    conservation: np.ndarray  # (n_constraints, n_usable)
    cycles: np.ndarray  # (n_usable, n_cycles), orthonormal
    routes: Routes

    @classmethod
    def of(cls, network: Network, data: Data) -> "Problem":
        usable = np.flatnonzero(network.usable)
        rows = network.conservation(network.usable).toarray()
        routes = Routes.of(network, network.usable)
        return cls(data, usable, network.outflow[usable], rows, null_space(rows), routes)


def _log_prior(parameters: Any, problem: Problem) -> Any:
    priors = problem.data.priors
    size = priors.size_precision * jnp.sum(parameters["capacity"] ** 2)
    return log_error_prior(parameters["log_multiple"], priors, jnp) - size / 2


def _log_likelihood(parameters: Any, flow: Any, problem: Problem) -> Any:
    error = design_error(_noise(parameters), problem.data, jnp)
    design = -jnp.sum(((problem.data.design - parameters["capacity"]) / error) ** 2 / 2 + jnp.log(error))
    return design + log_flow_density(_on_all_edges(flow, problem), parameters["variance"], problem.data, jnp)


def _loss(parameters: Any, flow: Any, problem: Problem) -> Any:
    return -problem.outflow @ flow


def _bounds(parameters: Any, flow: Any, problem: Problem) -> Any:
    return flow, parameters["capacity"][problem.usable] - flow


def _conservation(parameters: Any, flow: Any, problem: Problem) -> Any:
    return problem.conservation @ flow


@cache
def model(barrier_strength: float) -> engine.Model:
    """The model for a barrier of the given strength, t."""

    def log_calibration(parameters: Any, flow: Any, problem: Problem, bridge_strength: Any) -> Any:
        # ½ log det(I + 2λH²), over the bounds that bind. The engine's det H would also act along ties between
        # maximum flows, where the kernel is flat; the identity gives those a width of one typical flow.
        prices = 1 / (barrier_strength * jnp.stack(_bounds(parameters, flow, problem)))
        binding = -jnp.expm1(-((prices / _BINDING_PRICE) ** 6))
        curvature = barrier_strength * jnp.sum(binding * prices**2, axis=0)
        hessian = problem.cycles.T @ (curvature[:, None] * problem.cycles)
        factor = jnp.linalg.cholesky(jnp.eye(len(hessian)) + 2 * bridge_strength * hessian @ hessian)
        return jnp.log(jnp.diag(factor)).sum()

    return engine.Model(
        log_prior=_log_prior,
        log_likelihood=_log_likelihood,
        loss=_loss,
        inequalities=_bounds,
        equalities=_conservation,
        barrier_strength=barrier_strength,
        log_calibration=log_calibration,
        supports={"variance": constraints.positive, "blend": constraints.unit_interval},
        coordinates=_coordinates,
        report=_report,
    )


def _coordinates(position: Any, problem: Problem, bridge_strength: Any) -> engine.Point:
    """Routing shares and log slacks, in which no bound is a wall."""
    flow, noise, log_jacobian = unroute(position, problem.routes)
    parameters = {"capacity": flow + jnp.exp(position["log_slack"]), **noise._asdict()}
    return engine.Point(parameters, flow[problem.usable], log_jacobian + position["log_slack"].sum())


def _report(parameters: Any, flow: Any, problem: Problem) -> dict[str, Any]:
    return {**parameters, "flow": _on_all_edges(flow, problem)}


def _noise(parameters: Any) -> Noise:
    return Noise(*(parameters[name] for name in Noise._fields))


def _on_all_edges(flow: Any, problem: Problem) -> Any:
    return jnp.zeros_like(problem.data.design).at[problem.usable].set(flow)
