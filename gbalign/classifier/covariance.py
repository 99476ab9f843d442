"""The prior covariance Q of the latent values, and the determinant det(I + QD), in JAX."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from gbalign._distances import squared_distances
from gbalign.classifier.kernel import INTERCEPT_VARIANCE
from gbalign.classifier.problem import InverseGamma, LogNormal, Problem

Parameters = dict[str, Any]
# One set of anchors serves every bandwidth, and at the wider ones its kernel matrix is singular.
_JITTER = 1e-9


class Data(NamedTuple):
    """A `Problem` as arrays that JAX can trace."""

    targets: np.ndarray  # (k, n)
    weights: np.ndarray  # (n,)
    between_anchors: np.ndarray  # (m, m), squared distances
    to_anchors: np.ndarray  # (m, n), squared distances
    priors: tuple[LogNormal, LogNormal] | tuple[InverseGamma, InverseGamma]
    intercept_variance: float
    flat_in_dual: float
    frame: Any = None  # for the change of variables

    @classmethod
    def of(cls, problem: Problem, anchors: np.ndarray) -> "Data":
        """With the kernel built on `anchors`."""
        return cls(
            problem.targets,
            problem.weights,
            squared_distances(anchors, anchors) * (1 - np.eye(len(anchors))),
            squared_distances(anchors, problem.points),
            problem.priors,
            INTERCEPT_VARIANCE * problem.intercept,
            float(problem.flat_in_dual),
        )

    def misfit(self, alpha: Array) -> Array:
        """|p − y|, the probability of the other label. Unlike p, it keeps its digits near certainty."""
        return alpha * (1 - 2 * self.targets) / self.weights

    def label_variance(self, alpha: Array) -> Array:
        """p(1 − p)."""
        return self.misfit(alpha) * (1 - self.misfit(alpha))


def square_root(parameters: Parameters, data: Data) -> Array:
    """R, (m + 1, n), such that Q = RᵀR. Its last row is the intercept's."""

    def features(log_bandwidth: Array) -> Array:
        among, across = (
            jnp.exp(-jnp.minimum(squared * jnp.exp(-log_bandwidth) / 2, 100))
            for squared in (data.between_anchors, data.to_anchors)
        )
        return _inverse(jnp.linalg.cholesky(among + _JITTER * jnp.eye(len(among)))) @ across

    # The bandwidth is one number, so one forward derivative serves every term that calls this.
    fixed = jax.lax.stop_gradient(parameters["log_bandwidth"])
    value, slope = jax.jvp(features, (fixed,), (jnp.ones_like(fixed),))
    root = jnp.exp(parameters["log_amplitude"] / 2) * (value + slope * (parameters["log_bandwidth"] - fixed))
    return jnp.vstack([root, jnp.full(root.shape[1], jnp.sqrt(data.intercept_variance))])


def curvature_factor(root: Array, precision: Array) -> Array:
    """The Cholesky factor of I + RDRᵀ for each curve, given the diagonals of D, (k, n)."""
    return jnp.linalg.cholesky(jnp.eye(len(root)) + (root * precision[:, None]) @ root.T)


@jax.custom_jvp
def log_volume(root: Array, precision: Array) -> Array:
    """log det(I + QD), summed over the curves: the Jacobian of the residual in w = logit p."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(curvature_factor(root, precision), axis1=1, axis2=2)))


@log_volume.defjvp
def _log_volume_change(primals: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    # In closed form this takes one matrix product, where differentiating the factorisation takes several.
    root, precision = primals
    inverse = jax.vmap(_inverse)(curvature_factor(root, precision))
    solved = (inverse.mT @ inverse) @ root
    change = 2 * jnp.sum(solved * precision[:, None] * changes[0])
    return log_volume(root, precision), change + jnp.sum(jnp.sum(solved * root, axis=1) * changes[1])


def _inverse(factor: Array) -> Array:
    return solve_triangular(factor, jnp.eye(len(factor)), lower=True)
