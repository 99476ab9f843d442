"""Unconstrained coordinates for positive, conserved flows: each node's shares among its outgoing edges.

Given the shares P and what the roots send, the nodes' throughputs x solve a linear system, and an edge
carries z = x P. The Jacobian from log shares to the amounts on a basis of cycles is Π z / (Π x · det(I − P)).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logit

from gbalign.flow.data import Noise
from gbalign.flow.network import Network


class Routes(NamedTuple):
    """The edges that may carry flow. Shapes do not depend on which, so one compilation serves every cut."""

    tail: np.ndarray  # (n_edges,)
    head: np.ndarray
    live: np.ndarray
    root: np.ndarray  # (n_nodes,)

    @classmethod
    def of(cls, network: Network, live: np.ndarray) -> "Routes":
        return cls(*network.joined, live, network.roots(live))


def route(flow: np.ndarray, noise: Noise, routes: Routes) -> dict[str, Any]:
    """The position of a flow and its noise."""
    total = np.where(routes.root, 1, np.bincount(routes.tail, flow, len(routes.root)))
    return {
        "log_share": np.log(np.where(routes.live, flow / total[routes.tail], 1)),
        "noise": np.array([np.log(noise.variance), noise.log_multiple, logit(noise.blend)]),
    }


def unroute(position: Any, routes: Routes) -> tuple[Any, Noise, Any]:
    """The flow and noise at a position, and the log Jacobian with a density for the spare coordinates."""
    tail, head, live, root = routes
    log_share = position["log_share"]
    weight = jnp.where(live, jnp.exp(log_share), 0)
    total = jnp.where(root, 1, jnp.zeros(len(root)).at[tail].add(weight))
    share = weight / total[tail]
    # A root has throughput 1, so its edges' shares are their flows.
    system = jnp.eye(len(root)).at[head, tail].add(-jnp.where(root[head], 0, share))
    factors = jax.scipy.linalg.lu_factor(system)
    throughput = jax.scipy.linalg.lu_solve(factors, root * 1.0)
    flow = throughput[tail] * share
    log_jacobian = jnp.log(jnp.where(live, flow, 1)).sum() - jnp.log(throughput).sum()
    log_jacobian -= jnp.log(jnp.abs(jnp.diag(factors[0]))).sum()
    spare = jnp.sum(jnp.log(total) ** 2) + jnp.sum(jnp.where(live, 0, log_share) ** 2)
    log_variance, log_multiple, odds = position["noise"]
    log_jacobian += log_variance + jax.nn.log_sigmoid(odds) + jax.nn.log_sigmoid(-odds)
    return flow, Noise(jnp.exp(log_variance), log_multiple, jax.nn.sigmoid(odds)), log_jacobian - spare / 2
