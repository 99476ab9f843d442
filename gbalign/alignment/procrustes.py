"""Weighted generalised Procrustes analysis: the mode of the Procrustes model, in closed-form steps.

Batch b has landmarks x[b, k] with weights w[b, k]. The loss is

    Σ_b Σ_k w[b, k] ‖x[b, k] R_b − s_b (u_k − t_b)‖²  +  Σ_b pull_b ‖R_b − s_b V‖²

over rotations R, scales s, shifts t, the consensus u and the consensus axes V. The second sum is d
extra landmarks, the unit vectors, which no shift moves: it draws the batches' maps towards each other.
"""

from typing import NamedTuple

import numpy as np


class Landmarks(NamedTuple):
    """Corresponding points. One that a batch lacks has weight 0 and any finite position."""

    points: np.ndarray  # (n_batches, n_landmarks, n_dims)
    weights: np.ndarray  # (n_batches, n_landmarks)
    pull: np.ndarray  # (n_batches,)


class Similarity(NamedTuple):
    """One map per batch: ``aligned = x @ rotation / scale + shift``."""

    rotation: np.ndarray  # (n_batches, n_dims, n_dims)
    scale: np.ndarray  # (n_batches,)
    shift: np.ndarray  # (n_batches, n_dims)

    @classmethod
    def identity(cls, n_batches: int, n_dims: int) -> "Similarity":
        return cls(
            np.tile(np.eye(n_dims), (n_batches, 1, 1)), np.ones(n_batches), np.zeros((n_batches, n_dims))
        )

    def apply(self, points: np.ndarray) -> np.ndarray:
        """Map (n_batches, n_points, n_dims) points, each batch by its own map."""
        return points @ (self.rotation / self.scale[:, None, None]) + self.shift[:, None]


class Consensus(NamedTuple):
    """What the batches are aligned to."""

    points: np.ndarray  # (n_landmarks, n_dims)
    axes: np.ndarray  # (n_dims, n_dims)


def nearest_orthogonal(matrices: np.ndarray, *, reflection: bool = True) -> np.ndarray:
    """The orthogonal R that maximises tr(RᵀA), for each A in a stack."""
    left, _, right = np.linalg.svd(matrices)
    if not reflection:
        left[..., -1] *= np.sign(np.linalg.det(left @ right))[..., None]
    return left @ right


def align_to(
    landmarks: Landmarks, consensus: Consensus, *, scaling: bool = True, reflection: bool = True
) -> Similarity:
    """The best map of each batch onto a fixed consensus."""
    points, weights, pull = landmarks
    total = weights.sum(axis=1)
    share = weights / np.where(total > 0, total, 1)[:, None]
    own_centre = (share[:, None] @ points)[:, 0]
    target_centre = share @ consensus.points
    target = consensus.points - target_centre[:, None]
    weighted = weights[..., None] * target
    cross = (points - own_centre[:, None]).mT @ weighted + pull[:, None, None] * consensus.axes
    rotation = nearest_orthogonal(cross, reflection=reflection)
    scale = np.ones(len(points))
    if scaling:
        agreement = np.einsum("bij,bij->b", rotation, cross)
        size = np.einsum("bkd,bkd->b", weighted, target) + pull * np.sum(consensus.axes**2)
        np.divide(agreement, size, out=scale, where=(agreement > 0) & (size > 0))
    return Similarity(
        rotation, scale, target_centre - (own_centre[:, None] @ rotation)[:, 0] / scale[:, None]
    )


def average(landmarks: Landmarks, maps: Similarity) -> Consensus:
    """The best consensus for fixed maps. A landmark that no batch has is put at the origin."""
    precision = landmarks.weights * maps.scale[:, None] ** 2
    total = precision.sum(axis=0)
    points = np.einsum("bk,bkd->kd", precision / np.where(total > 0, total, 1), maps.apply(landmarks.points))
    if not landmarks.pull.any():
        return Consensus(points, np.eye(points.shape[1]))
    share = landmarks.pull * maps.scale / (landmarks.pull @ maps.scale**2)
    return Consensus(points, np.tensordot(share, maps.rotation, axes=1))


def generalised_procrustes(
    landmarks: Landmarks,
    start: Similarity,
    *,
    scaling: bool = True,
    reflection: bool = True,
    max_iter: int = 200,
    tol: float = 1e-10,
) -> tuple[Similarity, Consensus]:
    """Alternate `average` and `align_to` from `start`. The scales keep a geometric mean of 1."""
    maps, consensus = start, average(landmarks, start)
    for _ in range(max_iter):
        maps = align_to(landmarks, consensus, scaling=scaling, reflection=reflection)
        level = np.exp(np.log(maps.scale).mean())
        maps = Similarity(maps.rotation, maps.scale / level, maps.shift * level)
        previous, consensus = consensus, average(landmarks, maps)
        size = np.linalg.norm(consensus.points - consensus.points.mean(axis=0))
        if np.linalg.norm(consensus.points - previous.points) <= tol * size:
            break
    return maps, consensus
