"""The dual-form Procrustes model on weighted landmarks.

The parameters are the consensus u, a scale s for each batch and the noise variance σ². Each batch's rotation
should minimise ‖YR − sũ‖² subject to RRᵀ = I. With a multiplier γ for that constraint and A = YᵀWsũ, the
Lagrangian is least at R = (YᵀWY + γ)⁻¹A, where the dual's gradient is RRᵀ − I. The latent value here is that
R, which stands for its γ. The shifts are normal given the rest, and are integrated out.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from numpyro import distributions as dist

from gbalign.procrustes.design import Design


class Data(NamedTuple):
    """All that the density and its coordinates read."""

    design: Design
    n_observations: Any
    n_absorbed: Any  # of the observations, by the rotations and shifts
    degrees_of_freedom: Any
    noise_prior: tuple[Any, Any]
    prior_weight: Any
    noise_variance: Any  # at the mode
    curvature: Any
    n_free: Any  # directions in which the consensus moves
    units: Any = None  # of the scales and of the points, for the paper's priors
    own_axes: Any = None  # the rotations that aligned the design, for the paper's triangle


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


def log_likelihood(parameters: Any, rotation: Any, data: Data) -> Any:
    """The paper's g."""
    design, noise = data.design, parameters["noise_variance"]
    targets = parameters["scale"][:, None, None] * design.targets(parameters["consensus"])
    misfit = jnp.sum(design.weights[..., None] * (design.points @ rotation - targets) ** 2)
    return -(data.n_observations * jnp.log(noise) + misfit / noise) / 2


def dual_gradient(parameters: Any, rotation: Any, data: Data) -> Any:
    """RRᵀ − I for each batch."""
    return rotation @ rotation.mT - jnp.eye(rotation.shape[-1])


def log_calibration(parameters: Any, rotation: Any, data: Data, bridge_strength: Any) -> Any:
    """The bridge fits R to the data, which leaves fewer observations to tell of σ².

    The rest of the calibration is that the density is flat in the dual's gradient, not in the multiplier.
    """
    return data.n_absorbed * jnp.log(parameters["noise_variance"]) / 2


def report(parameters: Any, rotation: Any, data: Data) -> dict[str, Any]:
    """The fields of `procrustes_laplace.Draws`."""
    return {**parameters, "rotation": rotation, "prior_precision": 0.0}
