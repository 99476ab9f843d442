"""The latent quadratic model on its dual form.

The loss is h(z) = ½ zᵀQ⁻¹z − Σ c log v(y | z), with v Bernoulli under a logistic link, and c the rows'
weights. The engine's latent variable is the multiplier α = c(p − y), for probabilities p. That gives z = −Qα,
so Q is applied and never inverted. The parameters are log τ and log b. α is (k, n), a row for each curve.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import entr, logit
from jax.typing import ArrayLike

from gbalign import engine
from gbalign.classifier.coordinates import coordinates
from gbalign.classifier.covariance import Data, Parameters, log_volume, square_root
from gbalign.classifier.sampler import LAPLACE


def log_prior(parameters: Parameters, data: Data) -> Array:
    amplitude, bandwidth = data.priors
    return amplitude.log_density(parameters["log_amplitude"]) + bandwidth.log_density(
        parameters["log_bandwidth"]
    )


def log_likelihood(parameters: Parameters, alpha: Array, data: Data) -> Array:
    """log g(y; β, −Qα), and the base measure: flat in logit p, or in α for each row that a weight counts."""
    latent = primal(parameters, alpha, data)
    fit = jnp.sum(data.weights * (data.targets * latent - jax.nn.softplus(latent)))
    measure = jnp.sum((data.flat_in_dual * data.weights - 1) * jnp.log(data.label_variance(alpha)))
    return fit + jnp.sum(alpha * latent) / 2 + measure  # −zᵀQ⁻¹z = αᵀz


def dual(parameters: Parameters, alpha: Array, data: Data) -> Array:
    """−½ αᵀQα, plus the entropy of each label."""
    misfit = data.misfit(alpha)
    entropy = jnp.sum(data.weights * (entr(misfit) + entr(1 - misfit)))
    return jnp.sum(alpha * primal(parameters, alpha, data)) / 2 + entropy


def residual(parameters: Parameters, alpha: Array, data: Data) -> Array:
    """The gradient of the negated dual, in closed form: logit p + Qα."""
    return (1 - 2 * data.targets) * logit(data.misfit(alpha)) - primal(parameters, alpha, data)


def log_calibration(parameters: Parameters, alpha: Array, data: Data, bridge_strength: ArrayLike) -> Array:
    """½ log det(I + QD), with D = cp(1 − p). It makes the marginal of (τ, b) the latent Gaussian model's."""
    return log_volume(square_root(parameters, data), data.weights * data.label_variance(alpha)) / 2


def primal(parameters: Parameters, alpha: Array, data: Data) -> Array:
    """z = −Qα."""
    root = square_root(parameters, data)
    return -(alpha @ root.T) @ root


def report(parameters: Parameters, alpha: Array, data: Data) -> dict[str, Array]:
    latent = primal(parameters, alpha, data)
    return {
        "amplitude": jnp.exp(parameters["log_amplitude"]),
        "bandwidth": jnp.exp(parameters["log_bandwidth"]),
        "latent": latent.T if len(latent) > 1 else latent[0],
    }


MODEL = engine.Model(
    log_prior=log_prior,
    log_likelihood=log_likelihood,
    dual=dual,
    residual=residual,
    log_calibration=log_calibration,
    report=report,
    coordinates=coordinates,
    sampler=LAPLACE,
)
