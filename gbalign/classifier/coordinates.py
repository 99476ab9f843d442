"""An exact change of variables under which the latent quadratic posterior is nearly standard normal.

Given (τ, b), the residual r = w + Qα determines w = logit p: with Q = RᵀR, w = Rᵀθ + r, where θ minimises a
ridge-penalised logistic loss with offset r. So r can be the coordinate, at the Jacobian det D / det(I + QD).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve

from gbalign import engine
from gbalign.classifier.covariance import Data, curvature_factor, log_volume, square_root
from gbalign.classifier.kernel import TOLERANCE, Basis
from gbalign.classifier.marginal import Ridge
from gbalign.classifier.problem import Problem

# On the Newton decrement. One more step follows, which squares the error.
_TOLERANCE = 1e-7
_MAX_STEPS = 100
_LOG_DENSITY_ERROR = 0.02
# Beyond these log odds of the other label, its probability would round to 0 or 1.
_LOGIT_RANGE = (-300.0, 30.0)


class Frame(NamedTuple):
    """Where the posterior lies."""

    mean: np.ndarray  # (2,), of log b and log τ
    factor: np.ndarray  # (2, 2), the Cholesky factor of their covariance
    logit: np.ndarray  # (k, n), the optimum there


def prepare(problem: Problem, ridge: Ridge, latent: np.ndarray) -> Data:
    """The model's data, with the anchors that the narrowest plausible bandwidth needs, and its frame."""
    grid, masses = ridge.bandwidth_masses()
    points = np.stack([grid, ridge.log_amplitude(grid, 0.0)])
    covariance = np.cov(points, aweights=masses, ddof=0) + np.diag([0, masses @ ridge.spread_at(grid) ** 2])
    frame = Frame(points @ masses, np.linalg.cholesky(covariance), latent)
    # A gradient costs rank². Variance left out lowers log det(I + QD) by about its product with ΣD.
    information = np.exp(frame.mean[1]) * problem.precisions(latent).sum()
    tolerance = float(np.clip(_LOG_DENSITY_ERROR / information, TOLERANCE, 1e-4))
    basis = Basis.select(problem.anchors, ridge.quantiles([0.005])[1][0], tolerance)
    return Data.of(problem, basis.anchors)._replace(frame=frame)


def coordinates(position: dict[str, Array], data: Data, bridge_strength: Any) -> engine.Point:
    """From standardised (log b, log τ), and the residual in units of the kernel's width."""
    log_bandwidth, log_amplitude = data.frame.mean + data.frame.factor @ position["kernel"]
    parameters = {"log_amplitude": log_amplitude, "log_bandwidth": log_bandwidth}
    residual = position["residual"] / jnp.sqrt(2 * bridge_strength)
    root = square_root(parameters, data)
    theta, factor = _solve(*jax.lax.stop_gradient((root, residual)), data)
    # At the solution, a Newton step carries the implicit function's derivative.
    theta -= _divide(factor, _gradient(theta, root, residual, data))
    signs = 1 - 2 * data.targets
    alpha = signs * data.weights * jax.nn.sigmoid(jnp.clip(signs * (theta @ root + residual), *_LOGIT_RANGE))
    variance = data.label_variance(alpha)
    log_jacobian = jnp.sum(jnp.log(variance)) - log_volume(root, data.weights * variance)
    return engine.Point(parameters, alpha, log_jacobian, residual)


def _solve(root: Array, residual: Array, data: Data) -> tuple[Array, Array]:
    """θ by damped Newton steps, or NaN if they fail, and the factor of the curvature there."""

    def loss(theta: Array) -> Array:
        logit = theta @ root + residual
        return jnp.sum(theta**2) / 2 + jnp.sum(data.weights * (jax.nn.softplus(logit) - data.targets * logit))

    def improve(state: Any) -> Any:
        theta, step, _, count, _ = state
        ceiling = loss(theta) * (1 + 1e-12)
        length = jax.lax.while_loop(lambda t: loss(theta - t * step) > ceiling, lambda t: t / 2, 1.0)
        theta -= length * step
        factor = curvature_factor(root, _precision(theta @ root + residual, data))
        gradient = _gradient(theta, root, residual, data)
        step = _divide(factor, gradient)
        return theta, step, jnp.sum(gradient * step), count + 1, factor

    # The start is fixed, so that the density does not depend on the chain's history.
    start = data.frame.logit
    working = _precision(start, data) * (start - residual) + data.weights * (
        data.targets - jax.nn.sigmoid(start)
    )
    factor = curvature_factor(root, _precision(start, data))
    guess = _divide(factor, working @ root.T)
    theta, _, decrement, _, factor = jax.lax.while_loop(
        lambda state: (state[2] > _TOLERANCE) & (state[3] < _MAX_STEPS),
        improve,
        (guess, _divide(factor, _gradient(guess, root, residual, data)), jnp.inf, 0, factor),
    )
    return jnp.where(decrement <= _TOLERANCE, theta, jnp.nan), factor


def _gradient(theta: Array, root: Array, residual: Array, data: Data) -> Array:
    return theta + (data.weights * (jax.nn.sigmoid(theta @ root + residual) - data.targets)) @ root.T


def _precision(logit: Array, data: Data) -> Array:
    return data.weights * jax.nn.sigmoid(logit) * jax.nn.sigmoid(-logit)


def _divide(factor: Array, vectors: Array) -> Array:
    return cho_solve((factor, True), vectors[..., None])[..., 0]
