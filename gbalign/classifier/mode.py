"""Solve the latent quadratic model's sub-problem for given (τ, b), in NumPy.

With Q = Φ S Φᵀ and S diagonal, the dual optimum satisfies z = −Qα = Φθ, where θ = −SΦᵀα minimises a
ridge-penalised logistic loss. So nothing larger than the rank is factorised, and Q is never inverted.
Each of the k latent curves is a row: targets and latent values are (k, n), and weights (k, m).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.special import expit

# Twice the log density still to gain, by the Newton decrement.
_TOLERANCE = 1e-6
_STEPS_PER_FACTOR = 20
_MAX_FACTORS = 50
_BLOCK_ROWS = 512


class Mode(NamedTuple):
    """The optimum, with the factors that last preconditioned the search for it."""

    weights: np.ndarray
    latent: np.ndarray
    loss: float  # h, summed over the curves
    factors: list[np.ndarray]


def curvature_factors(features: np.ndarray, variances: np.ndarray, latent: np.ndarray) -> list[np.ndarray]:
    """For each curve, the lower Cholesky factor of S⁻¹ + ΦᵀDΦ, with D = diag(p(1 − p))."""
    factors = []
    for root in np.sqrt(expit(latent) * expit(-latent)):
        curvature = np.diag(1 / variances).T
        for start in range(0, len(root), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            block = features[rows] * root[rows, None]
            curvature = blas.dsyrk(1.0, block, 1.0, curvature, trans=True, lower=True, overwrite_c=True)
        factor, failed = lapack.dpotrf(curvature, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The curvature of the latent values is not positive definite.")
        factors.append(factor)
    return factors


def log_determinant(factors: list[np.ndarray], variances: np.ndarray) -> float:
    """log det(I + QD), summed over the curves."""
    return float(sum(np.log(np.diag(factor) ** 2 * variances).sum() for factor in factors))


def solve_curvature(factors: list[np.ndarray], vectors: np.ndarray) -> np.ndarray:
    """(S⁻¹ + ΦᵀDΦ)⁻¹ times each curve's vector."""
    return np.stack(
        [
            blas.dtrsv(factor, blas.dtrsv(factor, vector, lower=True), lower=True, trans=True)
            for factor, vector in zip(factors, vectors, strict=True)
        ]
    )


def first_guess(features: np.ndarray, variances: np.ndarray, targets: np.ndarray, latent: np.ndarray) -> Mode:
    """One Newton step from latent values that other features gave."""
    factors = curvature_factors(features, variances, latent)
    probability = expit(latent)
    working = probability * (1 - probability) * latent + targets - probability
    weights = solve_curvature(factors, working @ features)
    latent = weights @ features.T
    losses = _losses(weights, latent, variances, targets)
    overshot = losses > np.log(2) * len(features)
    weights[overshot] = latent[overshot] = 0
    return Mode(weights, latent, np.inf, factors)


def find_mode(features: np.ndarray, variances: np.ndarray, targets: np.ndarray, start: Mode) -> Mode:
    """Minimise h by conjugate gradients, from a nearby optimum on the same features.

    A factorisation costs as much as dozens of gradients, so the old one serves for as long as it can.
    """
    weights, latent, _, factors = start
    losses = _losses(weights, latent, variances, targets)
    for _ in range(_MAX_FACTORS):
        direction, last_gradient = np.zeros_like(weights), np.zeros_like(weights)
        last_decrement = np.full(len(weights), np.inf)
        for _ in range(_STEPS_PER_FACTOR):
            probability = expit(latent)
            gradient = weights / variances + (probability - targets) @ features
            newton = solve_curvature(factors, gradient)
            decrement = np.vecdot(gradient, newton)
            active = decrement > _TOLERANCE
            if not active.any():
                return Mode(weights, latent, float(losses.sum()), factors)
            momentum = np.maximum(np.vecdot(gradient - last_gradient, newton) / last_decrement, 0)
            direction = momentum[:, None] * direction - newton
            last_gradient, last_decrement = gradient, np.maximum(decrement, _TOLERANCE)

            change = direction @ features.T
            bend = np.vecdot(direction / variances, direction)
            bend += np.vecdot(probability * (1 - probability), change**2)
            step = np.divide(-np.vecdot(gradient, direction), bend, out=np.zeros_like(bend), where=active)
            while True:
                moved = weights + step[:, None] * direction, latent + step[:, None] * change
                trial = _losses(*moved, variances, targets)
                worse = trial > losses * (1 + 1e-12)
                if not worse.any():
                    break
                step[worse] /= 2
            (weights, latent), losses = moved, trial
        factors = curvature_factors(features, variances, latent)
    raise np.linalg.LinAlgError("The search for the latent values did not converge.")


def _losses(
    weights: np.ndarray, latent: np.ndarray, variances: np.ndarray, targets: np.ndarray
) -> np.ndarray:
    # Several times quicker than logaddexp.
    misfit = np.log1p(np.exp(-np.abs(latent))) + (np.maximum(latent, 0) - targets * latent)
    return 0.5 * np.vecdot(weights / variances, weights) + misfit.sum(axis=1)
