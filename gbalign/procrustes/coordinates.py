"""Coordinates in which the Procrustes posterior is close to a standard normal, at any λ.

The dual's gradient E is itself a coordinate. If LLᵀ = I + E, the multiplier that has this gradient gives
R = L · polar(LᵀA), the matrix that best fits A among those with RRᵀ = I + E. The scales are normal given R
and the consensus, and are standardised exactly. The consensus and E are standardised by the Hessian.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from gbalign import engine
from gbalign.procrustes.curvature import Curvature
from gbalign.procrustes.data import Data
from gbalign.procrustes.laplace import symmetric


def coordinates(position: Any, data: Data, bridge_strength: Any) -> engine.Point:
    """The parameters and multipliers at a position."""
    return locate(position, data)[0]


def locate(position: Any, data: Data) -> tuple[engine.Point, Any]:
    """That point, and its R."""
    design, maps = data.design, data.curvature.maps
    n_dims = design.mode.shape[1]
    log_noise = jnp.log(data.noise_variance) + position["noise"] * jnp.sqrt(2 / (4 + data.degrees_of_freedom))
    noise = jnp.exp(log_noise)

    v, held = _move(position["consensus"], data.curvature)
    v *= jnp.sqrt(noise)
    consensus = design.mode + data.curvature.root @ v[:, 0]
    log_jacobian = (1 + data.n_free / 2) * log_noise - jnp.sum(held**2) / 2

    stretch = maps.stretch_noise(symmetric(position["stretch"], n_dims)[:, :, None])
    stretch = maps.stretch(*maps.forces(v)) + jnp.sqrt(data.noise_variance) * stretch
    residual = 2 * maps.in_frame(stretch)[0]
    factor = jnp.linalg.cholesky(jnp.eye(n_dims) + residual)
    targets, cross = design.targets(consensus), design.cross(consensus)
    polar = nearest_rotation(factor.mT @ cross)
    rotation = factor @ polar

    scale = jnp.ones(len(cross))
    if "scale" in position:
        precision = jnp.sum(design.weights[..., None] * targets**2, axis=(1, 2)) / noise + 1
        mean = (jnp.sum(rotation * cross, axis=(1, 2)) / noise + 1) / precision
        standard = mean * jnp.sqrt(precision) + position["scale"]
        scale = jax.nn.softplus(standard) / jnp.sqrt(precision)
        log_jacobian += jnp.sum(jax.nn.log_sigmoid(standard) - jnp.log(precision) / 2)
    parameters = {"consensus": consensus, "scale": scale, "noise_variance": noise, "rotation": rotation}
    quotient = solve_triangular(factor, polar @ cross.mT, trans="T", lower=True).mT  # AR⁻¹
    multiplier = scale[:, None, None] * quotient - design.scatter
    return engine.Point(parameters, multiplier, log_jacobian, residual), rotation


@jax.custom_jvp
def nearest_rotation(matrices: Any) -> Any:
    """The polar factor, of determinant 1: each batch keeps the handedness that it has at the mode."""
    left, _, right = _signed_svd(matrices)
    return left @ right


@nearest_rotation.defjvp
def _nearest_rotation_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    # The SVD's own derivative divides by differences of singular values, which vanish. Their sums do not.
    left, values, right = _signed_svd(*primals)
    change = left.mT @ tangents[0] @ right.mT
    sums = values[..., None] + values[..., None, :]
    return left @ right, left @ ((change - change.mT) / jnp.where(sums == 0, 1, sums)) @ right


def _signed_svd(matrices: Any) -> tuple[Any, Any, Any]:
    left, values, right = jnp.linalg.svd(matrices)
    flip = jnp.linalg.det(left @ right) < 0
    signs = jnp.where(flip[:, None] & (np.arange(values.shape[1]) == values.shape[1] - 1), -1.0, 1.0)
    return left * signs[:, None], values * signs, right


def _move(position: Any, curvature: Curvature) -> tuple[Any, Any]:
    """The move v/σ of the consensus, and the rest of the position, which is left a standard normal."""
    if curvature.directions is None:
        v = curvature.fix_frame(position)
        return v, position - v
    flat = position.ravel()
    v = curvature.directions @ (curvature.spreads * flat)
    return v.reshape(position.shape), flat * (curvature.spreads == 0)
