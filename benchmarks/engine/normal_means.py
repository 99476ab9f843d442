"""The normal means problem, the paper's Example 1: the smallest model that has every piece.

    y_i ~ N(z_i, τ),   z_i ~ N(0, β),   β ~ inverse gamma,   h = ‖z − y‖²/2τ + ‖z‖²/2β

The parameters are `{"variance": β}` and the latent values `{"means": z}`. The data hold the observations `y`,
of shape (n,), their known `noise_variance` τ, and the `prior_shape` and `prior_scale` of β.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from numpyro.distributions import InverseGamma, constraints

from gbalign import engine

Arrays = dict[str, Any]


def log_prior(parameters: Arrays, data: Arrays) -> Any:
    return InverseGamma(data["prior_shape"], data["prior_scale"]).log_prob(parameters["variance"])


def log_likelihood(parameters: Arrays, latent: Arrays, data: Arrays) -> Any:
    observations = norm.logpdf(data["y"], latent["means"], jnp.sqrt(data["noise_variance"]))
    return jnp.sum(observations + norm.logpdf(latent["means"], 0.0, jnp.sqrt(parameters["variance"])))


def loss(parameters: Arrays, latent: Arrays, data: Arrays) -> Any:
    means = latent["means"]
    return jnp.sum((means - data["y"]) ** 2 / data["noise_variance"] + means**2 / parameters["variance"]) / 2


def log_calibration(parameters: Arrays, latent: Arrays, data: Arrays, bridge_strength: Any) -> Any:
    """The paper's −n log m(β), which makes each observation N(0, τ + β) at every λ."""
    curvature = 1 / data["noise_variance"] + 1 / parameters["variance"]
    return data["y"].size / 2 * jnp.log1p(2 * bridge_strength * curvature)


def coordinates(position: Arrays, data: Arrays, bridge_strength: Any) -> engine.Point:
    """Given β, z is normal about the James–Stein estimate with precision H + 2λH². Standardise it."""
    variance = jnp.exp(position["log_variance"])
    curvature = 1 / data["noise_variance"] + 1 / variance
    spread = (curvature + 2 * bridge_strength * curvature**2) ** -0.5
    means = data["y"] / (data["noise_variance"] * curvature) + spread * position["standardised"]
    log_jacobian = position["log_variance"] + means.size * jnp.log(spread)
    return engine.Point({"variance": variance}, {"means": means}, log_jacobian)


def start(n_observations: int) -> Arrays:
    """A position in `coordinates`."""
    return {"log_variance": 0.0, "standardised": np.zeros(n_observations)}


MODEL = engine.Model(
    log_prior=log_prior,
    log_likelihood=log_likelihood,
    loss=loss,
    supports={"variance": constraints.positive},
    log_calibration=log_calibration,
    coordinates=coordinates,
)
