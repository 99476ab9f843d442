"""The Procrustes posterior as the paper prints it: priors in absolute units, no shifts, no calibration.

u is standard normal, s half-normal and σ² inverse gamma (2, 1). The density is flat in the lower triangle
W, where WWᵀ = (XᵀX + γ)⁻¹.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro import distributions as dist

from gbalign import engine
from gbalign.procrustes import model as procrustes
from gbalign.procrustes.coordinates import locate
from gbalign.procrustes.data import Data

_WALL = 0.2


def _log_prior(parameters: Any, data: Data) -> Any:
    """With the consensus outside the design's basis integrated out."""
    # The likelihood sees only the product of u and s. The level says how they share it.
    scale_units, unit, _ = data.extra
    consensus = parameters["consensus"] * parameters["level"]
    scale = parameters["scale"] * scale_units / parameters["level"]
    noise = parameters["noise_variance"] * unit**2
    n_hidden = data.n_observations / len(scale) - consensus.size
    return (
        dist.InverseGamma(2.0, 1.0).log_prob(noise)
        - (jnp.sum(consensus**2) + jnp.sum(scale**2)) / 2
        - n_hidden * jnp.log1p(jnp.sum(scale**2) / noise) / 2
    )


def _coordinates(position: Any, data: Data, bridge_strength: Any) -> engine.Point:
    (parameters, multiplier, log_jacobian, residual), rotation = locate(position, data)
    scale_units, _, own_axes = data.extra
    consensus, mode = parameters["consensus"], data.design.mode
    n_batches, n_dims, _ = rotation.shape
    level = scale_units[0]
    if "level" in position:
        level = jnp.exp(position["level"])
        log_jacobian += (consensus.size - n_batches) * position["level"]
    # Fixing the frame leaves the volume of the consensus's orbit under rotation.
    overlap = jnp.linalg.eigvalsh(mode.T @ consensus)
    log_jacobian += jnp.log((overlap[:, None] + overlap)[np.triu_indices(n_dims, 1)]).sum()

    # From E to S = WWᵀ, and from S to W, whose triangle is in the batch's own axes.
    scale = parameters["scale"][:, None, None]
    cross = (data.design.weights[..., None] * data.design.points).mT @ (scale * consensus)
    values, vectors = jnp.linalg.eigh(cross.mT @ rotation)
    # W diverges, and the density vanishes, where a map would change its handedness. That wall is rounded
    # off within a fraction of a standard deviation, or the rare trajectory that reached it would diverge.
    loadings = data.curvature.maps.loadings[::n_dims]
    width = _WALL * jnp.sqrt(data.noise_variance) * jnp.linalg.norm(loadings, axis=1, keepdims=True)
    values = width * jnp.logaddexp(values / width, 0)
    log_jacobian -= jnp.log((values[..., None] + values[:, None])[:, *np.triu_indices(n_dims)]).sum()
    own = own_axes @ rotation @ vectors
    triangle = jnp.linalg.cholesky(own / values[:, None] @ own.mT)
    log_jacobian -= jnp.sum(np.arange(n_dims, 0, -1) * jnp.log(triangle.diagonal(axis1=1, axis2=2)))
    return engine.Point({**parameters, "level": level}, multiplier, log_jacobian, residual)


def _report(parameters: Any, multiplier: Any, data: Data) -> dict[str, Any]:
    others = {name: value for name, value in parameters.items() if name != "level"}
    return procrustes.report(others, multiplier, data) | {"prior_precision": parameters["level"] ** 2}


MODEL = engine.Model(
    log_prior=_log_prior,
    log_likelihood=procrustes.log_likelihood,
    dual=procrustes.dual,
    residual=procrustes.dual_gradient,
    coordinates=_coordinates,
    report=_report,
)


def extend(
    data: Data, start: dict[str, Any], unit: float, rotation: np.ndarray, scale: np.ndarray
) -> tuple[Data, dict[str, Any]]:
    """The data for `MODEL` and a start, given the design's unit and the maps that aligned it."""
    # These priors are proper, so no direction is held at the mode.
    curvature = data.curvature._replace(directions=None, spreads=None)
    # The standard normal prior all but fixes the size of u, and the design's is about 1.
    level = {"level": 0.0} if "scale" in start else {}
    return data._replace(curvature=curvature, extra=(unit * scale, unit, rotation)), start | level
