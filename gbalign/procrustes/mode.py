"""Weighted generalised Procrustes analysis: the mode of the Procrustes model, in closed-form steps.

Batch b has landmarks x[b, k] with weights w[b, k]. The loss is

    Σ_b Σ_k w[b, k] ‖x[b, k] R_b − s_b (u_k − t_b)‖²  +  Σ_b pull_b ‖R_b − s_b V‖²

over rotations R, scales s, shifts t, the consensus u and the consensus axes V. The second sum is d
extra landmarks, the unit vectors, which no shift moves: it draws the batches' maps towards each other.
"""

from typing import NamedTuple

import numpy as np

# Relative to the numbers that made it, anything smaller is rounding error.
_ROUNDING = 1e-13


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


class _Centred(NamedTuple):
    """Landmarks about each batch's own centroid, laid out so that a step is one matrix product."""

    moments: np.ndarray  # (n_batches * n_dims, n_landmarks): weight times centred position
    centroids: np.ndarray  # (n_batches, n_dims)
    shares: np.ndarray  # (n_batches, n_landmarks): the weights that give the centroids
    magnitudes: np.ndarray  # (n_batches,): root weighted sum of squares before centring
    weights: np.ndarray
    pull: np.ndarray


def nearest_orthogonal(matrices: np.ndarray, *, reflection: bool = True) -> np.ndarray:
    """The orthogonal R that maximises tr(RᵀA), for each A in a stack."""
    left, _, right = np.linalg.svd(matrices)
    return _join(left, right, reflection)


def align_to(
    landmarks: Landmarks, consensus: Consensus, *, scaling: bool = True, reflection: bool = True
) -> Similarity:
    """The best map of each batch onto a fixed consensus.

    Where a batch's landmarks leave its map open, it takes the rotation nearest to the consensus axes and
    a scale of 1.
    """
    return _align(_centre(landmarks), consensus, scaling, reflection)


def average(landmarks: Landmarks, maps: Similarity) -> Consensus:
    """The best consensus for fixed maps. A landmark that no batch has is put at the origin."""
    return _average(_centre(landmarks), maps)


def generalised_procrustes(
    landmarks: Landmarks,
    start: Similarity,
    *,
    scaling: bool = True,
    reflection: bool = True,
    translation: bool = True,
    max_iter: int = 200,
    tol: float = 1e-10,
) -> tuple[Similarity, Consensus]:
    """Alternate `average` and `align_to` from `start`. The scales keep a geometric mean of 1.

    The minimum is local. If the batches have axes of their own, start from their maps onto one of them.
    """
    centred = _centre(landmarks, translation)
    present = landmarks.weights.any(axis=0)
    maps = rescaled(start, 1 / geometric_mean(start.scale))
    consensus = _average(centred, maps)
    for _ in range(max_iter):
        maps = _align(centred, consensus, scaling, reflection)
        factor = 1 / geometric_mean(maps.scale)
        maps = rescaled(maps, factor)
        if translation and present.any():
            # Grow about the middle. About the origin, any offset would compound from step to step.
            middle = consensus.points[present].mean(axis=0)
            maps = maps._replace(shift=maps.shift + (1 - 1 / factor) * middle)
        previous, consensus = consensus, _average(centred, maps)
        points = consensus.points[present]
        size = np.linalg.norm(points - points[:1])
        slack = tol * size + _ROUNDING / 100 * np.linalg.norm(points)
        if np.linalg.norm(points - previous.points[present]) <= slack and np.allclose(
            consensus.axes, previous.axes, rtol=0, atol=tol + _ROUNDING
        ):
            break
    return maps, consensus


def geometric_mean(scale: np.ndarray) -> float:
    """The overall scale of a set of maps, which the loss leaves free."""
    return float(np.exp(np.log(scale).mean()))


def rescaled(maps: Similarity, factor: float) -> Similarity:
    """The same alignment with the scales multiplied by `factor`, and so the aligned points divided by it."""
    return Similarity(maps.rotation, maps.scale * factor, maps.shift / factor)


def _centre(landmarks: Landmarks, translation: bool = True) -> _Centred:
    points, weights, pull = landmarks
    total = weights.sum(axis=1, keepdims=True)
    shares = translation * weights / np.where(total > 0, total, 1)
    centroids = (shares[:, None] @ points)[:, 0]
    moments = np.subtract(points.mT, centroids[..., None], order="C")
    moments *= weights[:, None]
    magnitudes = np.sqrt(np.einsum("bk,bk->b", weights, np.einsum("bkd,bkd->bk", points, points)))
    rows = moments.reshape(centroids.size, weights.shape[1])
    return _Centred(rows, centroids, shares, magnitudes, weights, pull)


def _align(centred: _Centred, consensus: Consensus, scaling: bool, reflection: bool) -> Similarity:
    moments, centroids, shares, magnitudes, weights, pull = centred
    n_batches, n_dims = centroids.shape
    # Sums of squares about one origin serve every batch. The middle keeps them from cancelling.
    origin = shares.sum(axis=0) @ consensus.points / (shares.sum() or 1)
    target = consensus.points - origin
    squares = weights @ np.sum(target**2, axis=1)
    cross = (moments @ target).reshape(n_batches, n_dims, n_dims) + pull[:, None, None] * consensus.axes
    floor = _ROUNDING * magnitudes * np.sqrt(squares)
    rotation = _best_rotation(cross, floor, consensus.axes, reflection)
    scale = np.ones(n_batches)
    if scaling:
        agreement = np.einsum("bij,bij->b", rotation, cross)
        size = squares - weights.sum(axis=1) * np.sum((shares @ target) ** 2, axis=1)
        size += pull * np.sum(consensus.axes**2)
        np.divide(agreement, size, out=scale, where=(agreement > floor) & (size > _ROUNDING * squares))
    moved = (centroids[:, None] @ rotation)[:, 0] / scale[:, None]
    return Similarity(rotation, scale, shares @ consensus.points - moved)


def _best_rotation(cross: np.ndarray, floor: np.ndarray, axes: np.ndarray, reflection: bool) -> np.ndarray:
    """`nearest_orthogonal`, following `axes` and not rounding error along singular values below `floor`."""
    left, values, right = np.linalg.svd(cross)
    rotation = _join(left, right, reflection)
    free = values <= floor[:, None]
    if (tied := free[:, -1]).any():
        left, right, free = left[tied], right[tied], free[tied]
        preferred = left.mT @ axes @ right.mT / (2 * np.linalg.norm(axes) or 1)
        inner = np.where(free[:, None] & free[..., None], preferred, np.eye(len(axes)))
        rotation[tied] = nearest_orthogonal(left @ inner @ right, reflection=reflection)
    return rotation


def _join(left: np.ndarray, right: np.ndarray, reflection: bool) -> np.ndarray:
    product = left @ right
    if reflection:
        return product
    mirrored = np.linalg.det(product) < 0
    return product - 2 * mirrored[..., None, None] * (left[..., -1:] * right[..., -1:, :])


def _average(centred: _Centred, maps: Similarity) -> Consensus:
    moments, centroids, _, _, weights, pull = centred
    n_dims = centroids.shape[1]
    precision = weights * maps.scale[:, None] ** 2
    total = precision.sum(axis=0)
    summed = moments.T @ (maps.rotation * maps.scale[:, None, None]).reshape(-1, n_dims)
    summed += precision.T @ maps.apply(centroids[:, None])[:, 0]
    points = summed / np.where(total > 0, total, 1)[:, None]
    if not pull.any():
        return Consensus(points, np.eye(n_dims))
    share = pull * maps.scale / (pull @ maps.scale**2)
    return Consensus(points, np.tensordot(share, maps.rotation, axes=1))
