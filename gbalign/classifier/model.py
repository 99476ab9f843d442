"""The latent quadratic model on its dual form.

The sub-problem is h(z) = ½ zᵀQ⁻¹z − log v(y | z), with v Bernoulli under a logistic link. Its dual variable α
gives z = −Qα, so Q is applied and never inverted. The engine's latent variable is w = logit(α + y), which is
unconstrained, and the parameters are log τ and log b. Latent values are (k, n), a row for each curve.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from gbalign import engine
from gbalign._distances import squared_distances
from gbalign.classifier.kernel import INTERCEPT_VARIANCE
from gbalign.classifier.problem import InverseGamma, LogNormal, Problem

Parameters = dict[str, Array]
# One set of anchors serves every bandwidth, and at the wider ones its kernel matrix is singular.
_JITTER = 1e-9


class Data(NamedTuple):
    """A `Problem` as arrays that JAX can trace."""

    targets: np.ndarray  # (k, n)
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
            squared_distances(anchors, anchors) * (1 - np.eye(len(anchors))),
            squared_distances(anchors, problem.points),
            problem.priors,
            INTERCEPT_VARIANCE * problem.intercept,
            float(problem.flat_in_dual),
        )


def log_prior(parameters: Parameters, data: Data) -> Array:
    amplitude, bandwidth = data.priors
    return amplitude.log_density(parameters["log_amplitude"]) + bandwidth.log_density(
        parameters["log_bandwidth"]
    )


def log_likelihood(parameters: Parameters, logit: Array, data: Data) -> Array:
    """log g(y; β, −Qα), and the Jacobian dα/dw if the base measure is flat in α."""
    latent = primal(parameters, logit, data)
    quadratic = -jnp.sum(_multiplier(logit, data) * latent)  # zᵀQ⁻¹z = αᵀQα
    fit = jnp.sum(data.targets * latent - jax.nn.softplus(latent))
    jacobian = -jnp.sum(jax.nn.softplus(logit) + jax.nn.softplus(-logit))
    return fit - quadratic / 2 + data.flat_in_dual * jacobian


def residual(parameters: Parameters, logit: Array, data: Data) -> Array:
    """The dual objective's gradient in α: −Qα − logit(α + y)."""
    return primal(parameters, logit, data) - logit


def log_calibration(parameters: Parameters, logit: Array, data: Data, bridge_strength: ArrayLike) -> Array:
    """½ log det(I + QD), which makes the marginal of (τ, b) that of the latent Gaussian model."""
    return log_volume(square_root(parameters, data), logit) / 2


def report(parameters: Parameters, logit: Array, data: Data) -> dict[str, Array]:
    return {
        "amplitude": jnp.exp(parameters["log_amplitude"]),
        "bandwidth": jnp.exp(parameters["log_bandwidth"]),
        "latent": primal(parameters, logit, data).T,
    }


MODEL = engine.Model(
    log_prior=log_prior,
    log_likelihood=log_likelihood,
    residual=residual,
    log_calibration=log_calibration,
    report=report,
)


def primal(parameters: Parameters, logit: Array, data: Data) -> Array:
    """z = −Qα."""
    root = square_root(parameters, data)
    return -(_multiplier(logit, data) @ root.T) @ root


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


def curvature_factor(root: Array, logit: Array) -> Array:
    """The Cholesky factor of I + RDRᵀ for each curve, with D = diag(p(1 − p))."""
    weighted = root * (jax.nn.sigmoid(logit) * jax.nn.sigmoid(-logit))[:, None]
    return jnp.linalg.cholesky(jnp.eye(len(root)) + weighted @ root.T)


@jax.custom_jvp
def log_volume(root: Array, logit: Array) -> Array:
    """log det(I + QD), summed over the curves: the Jacobian of the residual in w."""
    return 2 * jnp.sum(jnp.log(jnp.diagonal(curvature_factor(root, logit), axis1=1, axis2=2)))


@log_volume.defjvp
def _log_volume_change(primals: tuple[Array, Array], changes: tuple[Array, Array]) -> tuple[Array, Array]:
    # In closed form this takes one matrix product, where differentiating the factorisation takes several.
    root, logit = primals
    inverse = jax.vmap(_inverse)(curvature_factor(root, logit))
    probability = jax.nn.sigmoid(logit)
    weighted = (inverse.mT @ inverse) @ root * (probability * (1 - probability))[:, None]
    leverage = jnp.sum(weighted * root, axis=1)
    change = 2 * jnp.sum(weighted * changes[0]) + jnp.sum(leverage * (1 - 2 * probability) * changes[1])
    return log_volume(root, logit), change


def _inverse(factor: Array) -> Array:
    return solve_triangular(factor, jnp.eye(len(factor)), lower=True)


def _multiplier(logit: Array, data: Data) -> Array:
    return jax.nn.sigmoid(logit) - data.targets
