"""An exact change of variables under which the latent quadratic posterior is nearly standard normal.

Given (τ, b), the residual r = −Qα − w determines w: with Q = RᵀR, w = Rᵀθ − r, where θ minimises a
ridge-penalised logistic loss with offset −r. So r can be the coordinate, at the Jacobian det(I + QD)⁻¹.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import cho_solve
from scipy.special import expit

from gbalign import engine
from gbalign.classifier.kernel import TOLERANCE, Basis
from gbalign.classifier.marginal import Ridge
from gbalign.classifier.model import MODEL, Data, curvature_factor, log_volume, square_root
from gbalign.classifier.problem import Problem

# On the Newton decrement. One more step follows, which squares the error.
_TOLERANCE = 1e-7
_MAX_STEPS = 100
_LOG_DENSITY_ERROR = 0.02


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
    information = np.exp(frame.mean[1]) * np.sum(expit(latent) * expit(-latent))
    tolerance = float(np.clip(_LOG_DENSITY_ERROR / information, TOLERANCE, 1e-4))
    basis = Basis.select(problem.anchors, ridge.quantiles([0.005])[1][0], tolerance)
    return Data.of(problem, basis.anchors)._replace(frame=frame)


def coordinates(position: dict[str, Array], data: Data, bridge_strength: Any) -> engine.Point:
    """From standardised (log b, log τ), and the residual in units of the kernel's width."""
    log_bandwidth, log_amplitude = data.frame.mean + data.frame.factor @ position["kernel"]
    parameters = {"log_amplitude": log_amplitude, "log_bandwidth": log_bandwidth}
    residual = position["residual"] / jnp.sqrt(2 * bridge_strength)
    root = square_root(parameters, data)
    weights, factor = _solve(*jax.lax.stop_gradient((root, residual)), data)
    # At the solution, a Newton step carries the implicit function's derivative.
    weights -= _divide(factor, _gradient(weights, root, residual, data))
    logit = weights @ root - residual
    return engine.Point(parameters, logit, -log_volume(root, logit), residual)


STRAIGHTENED = replace(MODEL, coordinates=coordinates)


def _solve(root: Array, residual: Array, data: Data) -> tuple[Array, Array]:
    """θ by damped Newton steps, or NaN if they fail, and the factor of the curvature there."""

    def loss(weights: Array) -> Array:
        logit = weights @ root - residual
        return jnp.sum(weights**2) / 2 + jnp.sum(jax.nn.softplus(logit) - data.targets * logit)

    def improve(state: Any) -> Any:
        weights, step, _, count, _ = state
        ceiling = loss(weights) * (1 + 1e-12)
        length = jax.lax.while_loop(lambda t: loss(weights - t * step) > ceiling, lambda t: t / 2, 1.0)
        weights -= length * step
        factor = curvature_factor(root, weights @ root - residual)
        gradient = _gradient(weights, root, residual, data)
        step = _divide(factor, gradient)
        return weights, step, jnp.sum(gradient * step), count + 1, factor

    # The start is fixed, so that the density does not depend on the chain's history.
    probability = jax.nn.sigmoid(data.frame.logit)
    working = probability * (1 - probability) * (data.frame.logit + residual) + data.targets - probability
    factor = curvature_factor(root, data.frame.logit)
    guess = _divide(factor, working @ root.T)
    weights, _, decrement, _, factor = jax.lax.while_loop(
        lambda state: (state[2] > _TOLERANCE) & (state[3] < _MAX_STEPS),
        improve,
        (guess, _divide(factor, _gradient(guess, root, residual, data)), jnp.inf, 0, factor),
    )
    return jnp.where(decrement <= _TOLERANCE, weights, jnp.nan), factor


def _gradient(weights: Array, root: Array, residual: Array, data: Data) -> Array:
    return weights + (jax.nn.sigmoid(weights @ root - residual) - data.targets) @ root.T


def _divide(factor: Array, vectors: Array) -> Array:
    return cho_solve((factor, True), vectors[..., None])[..., 0]
