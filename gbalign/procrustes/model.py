"""The dual-form Procrustes model on weighted landmarks.

The parameters are the consensus u, a scale s for each batch and the noise variance σ². Each batch's rotation
should minimise ‖YR − sũ‖² subject to RRᵀ = I. With a multiplier γ for that constraint and A = YᵀWsũ, the
Lagrangian is least at R = (YᵀWY + γ)⁻¹A. The latent values are the multipliers, which should maximise the
dual. The shifts are normal given the rest, and are integrated out.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

from gbalign import engine
from gbalign.procrustes.coordinates import coordinates
from gbalign.procrustes.data import Data
from gbalign.procrustes.laplace import Laplace


def log_prior(parameters: Any, data: Data) -> Any:
    """Centred on the mode, and wide on the data's own scale.

    The last term is Jeffreys's prior for u given s. Without it, each landmark integrated out would favour
    small and equal scales.
    """
    design, scale, noise = data.design, parameters["scale"], parameters["noise_variance"]
    information = scale**2 @ (design.weights * (1 - design.shares)) + data.prior_weight
    return (
        dist.InverseGamma(*data.noise_prior).log_prob(noise)
        - data.prior_weight * jnp.sum((parameters["consensus"] - design.mode) ** 2) / (2 * noise)
        - jnp.sum((scale - 1) ** 2) / 2
        + data.n_free * jnp.mean(jnp.log(information)) / 2
    )


def log_likelihood(parameters: Any, multiplier: Any, data: Data) -> Any:
    """The paper's g."""
    design, noise = data.design, parameters["noise_variance"]
    targets = parameters["scale"][:, None, None] * design.targets(parameters["consensus"])
    errors = design.points @ _rotation(parameters, multiplier, data) - targets
    return (
        -(data.n_observations * jnp.log(noise) + jnp.sum(design.weights[..., None] * errors**2) / noise) / 2
    )


def primal(parameters: Any, multiplier: Any, data: Data) -> Any:
    """The R at which each batch's Lagrangian is least."""
    cross = parameters["scale"][:, None, None] * data.design.cross(parameters["consensus"])
    return jnp.linalg.solve(data.design.scatter + multiplier, cross)


def _rotation(parameters: Any, multiplier: Any, data: Data) -> Any:
    """That R. The model's coordinates find it before the multiplier and pass it on, which spares a solve."""
    return parameters["rotation"] if "rotation" in parameters else primal(parameters, multiplier, data)


def dual(parameters: Any, multiplier: Any, data: Data) -> Any:
    """That least value: ‖sũ‖² − tr γ − tr AᵀR, summed over batches."""
    design, scale, consensus = data.design, parameters["scale"][:, None, None], parameters["consensus"]
    fit = jnp.sum(scale * design.cross(consensus) * primal(parameters, multiplier, data))
    size = jnp.sum(design.weights[..., None] * (scale * design.targets(consensus)) ** 2)
    return size - jnp.trace(multiplier, axis1=1, axis2=2).sum() - fit


def dual_gradient(parameters: Any, multiplier: Any, data: Data) -> Any:
    """RRᵀ − I for each batch."""
    rotation = primal(parameters, multiplier, data)
    return rotation @ rotation.mT - jnp.eye(rotation.shape[-1])


def log_calibration(parameters: Any, multiplier: Any, data: Data, bridge_strength: Any) -> Any:
    """The bridge fits R to the data, which leaves fewer observations to tell of σ².

    The rest of the calibration, the determinant of the dual's Hessian, cancels the Jacobian from γ to the
    dual's gradient. So both this and `coordinates` leave it out.
    """
    return data.n_absorbed * jnp.log(parameters["noise_variance"]) / 2


def report(parameters: Any, multiplier: Any, data: Data) -> dict[str, Any]:
    """The fields of `laplace.Draws`."""
    return {**parameters, "rotation": _rotation(parameters, multiplier, data), "prior_precision": 0.0}


def draw_laplace(request: engine.Request, *, maps: bool = True) -> engine.Draws:
    """The model's own sampler. Without `maps`, they are integrated out and reported at the mode."""
    shape, laplace = (request.n_chains, request.n_draws), Laplace(request.data)
    draws = (laplace.sample if maps else laplace.sample_consensus)(int(np.prod(shape)), request.rng)
    variables = {name: value.reshape(*shape, *value.shape[1:]) for name, value in draws._asdict().items()}
    parameters = {name: variables[name] for name in ("consensus", "scale", "noise_variance")}
    return engine.Draws(parameters, None, variables)


MODEL = engine.Model(
    log_prior=log_prior,
    log_likelihood=log_likelihood,
    dual=dual,
    residual=dual_gradient,
    log_calibration=log_calibration,
    coordinates=coordinates,
    report=report,
    sampler=engine.Sampler(draw_laplace, name="laplace", independent=True),
)
