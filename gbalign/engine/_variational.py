"""The normal distribution that maximises the evidence lower bound."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from numpyro.optim import Adam
from tqdm.auto import trange

from gbalign.engine._gaussian import Gaussian
from gbalign.engine._target import Target

_N_STEPS = 1500
_LARGEST_FULL_RANK = 100  # beyond it, the noise in size² entries outweighs what they correct
_LARGEST_DRIFT = 0.25  # between the last two quarters of the steps, in standard deviations
_OPTIMISER = Adam(lambda step: 0.05 / (1 + step / 100))


def fit_variational(target: Target, frame: Gaussian, rng: np.random.Generator) -> tuple[Gaussian, bool]:
    """Improve on `frame` by stochastic gradients, and say whether they settled."""
    size = frame.mean.size
    lower = np.zeros((size, size) if size <= _LARGEST_FULL_RANK else (0, 0))
    state = jax.jit(_OPTIMISER.init)((np.zeros(size), np.zeros(size), lower))
    quarters = [[np.zeros(size), np.zeros(size), lower.copy()] for _ in range(4)]
    n_outside = 0
    for step in trange(_N_STEPS, desc="Variational", disable=None, leave=False, delay=1):
        noise = rng.standard_normal(size) * np.array([[1.0], [-1.0]])
        current = jax.device_get(_OPTIMISER.get_params(state))
        positions = frame.locate(_gaussian(current, np).locate(noise))
        values, gradients = zip(*map(target.potential, positions), strict=True)
        if np.isfinite(values).all():
            state = _update(state, noise, frame.pull_back(np.array(gradients)))
        else:
            n_outside += 1
        for total, part in zip(quarters[4 * step // _N_STEPS], current, strict=True):
            total += part * 4 / _N_STEPS
    earlier, later = quarters[2:]
    fitted = _gaussian([(a + b) / 2 for a, b in zip(earlier, later, strict=True)], np)
    drift = np.abs([(later[0] - earlier[0]) / np.exp(later[1]), later[1] - earlier[1]]).max()
    factor = frame.factor * fitted.factor if fitted.factor.ndim == 1 else frame.factor @ fitted.factor
    settled = drift < _LARGEST_DRIFT and n_outside < _N_STEPS / 2
    return Gaussian(frame.locate(fitted.mean), factor), bool(settled)


def _gaussian(parameters: Any, xp: Any) -> Gaussian:
    mean, log_scale, lower = parameters
    if not lower.size:
        return Gaussian(mean, xp.exp(log_scale))
    unit = xp.eye(mean.size) + xp.tril(lower, -1) / np.sqrt(mean.size)
    return Gaussian(mean, xp.exp(log_scale)[:, None] * unit)


@jax.jit
def _update(state: Any, noise: Any, gradients: Any) -> Any:
    """One step on the path derivative, whose noise vanishes as the approximation becomes exact."""
    parameters = _OPTIMISER.get_params(state)
    factor = _gaussian(parameters, jnp).factor
    score = noise / factor if factor.ndim == 1 else solve_triangular(factor.T, noise.T).T
    # One draw far in a steep tail would otherwise stall Adam for the rest of the run.
    force = jnp.clip(gradients - score, -100, 100)
    gradient = jax.grad(lambda p: jnp.sum(_gaussian(p, jnp).locate(noise) * force))(parameters)
    return _OPTIMISER.update(gradient, state)
