"""What makes the kernel a density of the flow given the capacities, at a finite barrier and in JAX."""

from typing import Any

import jax.numpy as jnp
from jax.scipy.special import gammaln

from gbalign.flow.data import Data

# The barrier's price on a bound is 1 on the minimum cut, and within about 1/√λ of 0 elsewhere.
_BINDING_PRICE = 0.3
_FULL_SLACK = 1e-3  # in typical flows: far below a design's error, and far above where the kernel acts
_GRADIENT_SCALE = 4.0  # that of 1/(1 − z) − 1/z, for z uniform on [0, 1]
_STIFF = 1e9


def binding(distance: Any, barrier_strength: float) -> Any:
    """Near 1 for a bound at this distance if it binds, and otherwise near 0."""
    return -jnp.expm1(-((barrier_strength * distance * _BINDING_PRICE) ** -6))


def log_bridge_normaliser(distances: Any, cycles: Any, barrier_strength: float, bridge_strength: Any) -> Any:
    """½ log det(I + 2λH²), over the bounds that bind. `distances` has a row for each kind of bound.

    The engine's det H would also act along ties between maximum flows, where the kernel is flat. The
    identity gives those a width of one typical flow.
    """
    curvature = jnp.sum(binding(distances, barrier_strength) / distances**2, axis=0) / barrier_strength
    hessian = cycles.T @ (curvature[:, None] * cycles)
    # |det(I + iA)|² = det(I + A²), without squaring the condition number.
    return jnp.linalg.slogdet(jnp.eye(len(hessian)) + 1j * jnp.sqrt(2 * bridge_strength) * hessian)[1]


def log_packing(slack: Any, log_fill: Any) -> Any:
    """The extra weight of edges that are full off the cut, as a narrow spike in their slack."""
    return jnp.log1p(jnp.exp(log_fill - slack / _FULL_SLACK) / _FULL_SLACK).sum()


def log_hidden_routing(flow: Any, slack: Any, free: Any, hidden_cycles: Any, data: Data) -> Any:
    """A density for the flow round the `free` edges that has the same integral however much room they have.

    Their barrier's gradient maps that room onto all space, so a Cauchy law for it is normalised exactly,
    and is close to uniform in the flow.
    """
    if not hidden_cycles.size:
        return 0.0
    identity = jnp.eye(hidden_cycles.shape[1])
    projection = jnp.linalg.inv(identity + _STIFF * hidden_cycles.T @ (~free[:, None] * hidden_cycles))
    cycles, size = hidden_cycles @ projection, jnp.round(jnp.trace(projection))
    below, above = (free / jnp.where(free, distance, 1) for distance in (flow, slack))
    gradient = (above - below) @ cycles / _GRADIENT_SCALE
    hessian = cycles.T @ ((above**2 + below**2)[:, None] * cycles) / _GRADIENT_SCALE
    log_cauchy = gammaln((size + 1) / 2) - (size + 1) / 2 * jnp.log(jnp.pi * (1 + gradient @ gradient))
    # This law takes the place of the width and of any prior that these flows would otherwise have.
    replaced = size * jnp.log(2 * jnp.pi) + data.priors.size_precision * jnp.sum(free * flow**2)
    return log_cauchy + jnp.linalg.slogdet(hessian + identity - projection)[1] + replaced / 2
