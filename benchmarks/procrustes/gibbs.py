"""The paper's baseline for Procrustes: the Gibbs posterior, with no kernel and each R exactly orthogonal.

The priors are those of `procrustes_paper`, and R is uniform on the orthogonal group. Every conditional is a
standard law, so a Gibbs sampler needs no tuning.
"""

from itertools import combinations

import numpy as np
from scipy.special import expit, i0e, ndtr, ndtri


def gibbs_chain(
    points: np.ndarray,
    rotation: np.ndarray,
    scale: np.ndarray,
    *,
    n_draws: int,
    n_warmup: int = 500,
    thinning: int = 1,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """One chain for points (n_batches, n_landmarks, n_dims), from the maps `rotation` and `scale`."""
    noise, draws = float(points.var()), []
    for step in range(-n_warmup, thinning * n_draws):
        turned, precision = points @ rotation, 1 + scale @ scale / noise
        consensus = np.tensordot(scale, turned, axes=1) / (noise * precision)
        consensus += rng.standard_normal(consensus.shape) / np.sqrt(precision)

        precision = 1 + np.sum(consensus**2) / noise
        mean = np.tensordot(turned, consensus, axes=2) / (noise * precision)
        scale = mean - ndtri(rng.random(len(mean)) * ndtr(mean * np.sqrt(precision))) / np.sqrt(precision)

        targets = scale[:, None, None] * consensus
        noise = (1 + np.sum((turned - targets) ** 2) / 2) / rng.gamma(2 + points.size / 2)
        rotation = update_rotation(rotation, points.mT @ targets / noise, rng)
        if step >= 0 and step % thinning == 0:
            draws.append(
                {"rotation": rotation, "scale": scale, "noise_variance": noise, "consensus": consensus}
            )
    return {name: np.array([draw[name] for draw in draws]) for name in draws[0]}


def update_rotation(rotation: np.ndarray, field: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """One sweep that keeps the law exp tr(Rᵀ field) on the orthogonal group, for each R in a stack.

    In each plane of the field's singular vectors, R is turned or reflected by a von Mises angle.
    """
    left, values, right = np.linalg.svd(field)
    current = left.mT @ rotation @ right.mT
    for i, j in combinations(range(field.shape[-1]), 2):
        first = values[:, i] * (current[:, i, i] + 1j * current[:, i, j])
        second = values[:, j] * (current[:, j, j] - 1j * current[:, j, i])
        turning, reflecting = np.abs(first + second), np.abs(first - second)
        odds = turning - reflecting + np.log(i0e(turning) / i0e(reflecting))
        sign = np.where(rng.random(len(odds)) < expit(odds), 1, -1)
        pull = first + sign * second
        angle = rng.vonmises(np.angle(pull), np.abs(pull))
        plane = (current[..., i] + 1j * current[..., j]) * np.exp(-1j * angle)[:, None]
        current[..., i], current[..., j] = plane.real, sign[:, None] * plane.imag
    return left @ current @ right
