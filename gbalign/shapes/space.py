"""Kendall's shape space: superimposition, the Procrustes mean and the tangent space at it.

Shapes are (n_specimens, n_landmarks, n_dims) arrays and a mean is (n_landmarks, n_dims).
Where a function allows missing landmarks, they are NaN in every coordinate.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth

from gbalign.procrustes.mode import (
    Consensus,
    Landmarks,
    Similarity,
    align_to,
    generalised_procrustes,
    nearest_orthogonal,
)

_MAX_STEPS = 1000
# Relative to a specimen's size, a smaller extent is rounding error.
_NEGLIGIBLE = 1e-9


class ProcrustesMean(NamedTuple):
    """The result of generalised Procrustes analysis."""

    shape: np.ndarray  # (n_landmarks, n_dims), centred and on its principal axes
    mirrored: np.ndarray  # (n_specimens,) whose handedness is not the mean's


def is_observed(shapes: np.ndarray) -> np.ndarray:
    """Which landmarks are present, (n_specimens, n_landmarks)."""
    return ~np.isnan(shapes[..., 0])


def is_usable(completed: np.ndarray) -> np.ndarray:
    """Which completed specimens have enough landmarks to be aligned. The others are NaN throughout."""
    return ~np.isnan(completed[:, 0, 0])


def centred(shapes: np.ndarray) -> np.ndarray:
    """Each shape about the centroid of the landmarks that it has. Missing ones are put there."""
    observed = is_observed(shapes)
    share = observed / np.maximum(observed.sum(axis=-1, keepdims=True), 1)
    if observed.all():
        # Broadcasting along a last axis of 2 or 3 is several times slower than repeating.
        centroids = np.repeat(share[..., None, :] @ shapes, shapes.shape[-2], axis=-2)
        return np.subtract(shapes, centroids, out=centroids)
    return np.nan_to_num(shapes - share[..., None, :] @ np.nan_to_num(shapes))


def norm(shapes: np.ndarray) -> np.ndarray:
    """The root sum of squares of each shape: its centroid size, if it is centred."""
    return np.sqrt(np.einsum("...kd,...kd->...", shapes, shapes))


def unit(shapes: np.ndarray) -> np.ndarray:
    """Each shape divided by its `norm`."""
    return shapes / norm(shapes)[..., None, None]


def standardised(shapes: np.ndarray, *, scaling: bool = True) -> np.ndarray:
    """Shapes `centred` and, with `scaling`, brought to centroid size 1."""
    points = centred(shapes)
    if scaling:
        points /= norm(points)[..., None, None]
    return points


def can_be_aligned(shapes: np.ndarray, *, reflection: bool) -> np.ndarray:
    """Which specimens have enough distinct landmarks to fix position, rotation and size, and show shape."""
    _, n_landmarks, n_dims = shapes.shape
    count = is_observed(shapes).sum(axis=1)
    points = centred(shapes)
    size = norm(points)
    enough = count >= min(n_landmarks, n_dims + 1 if reflection else min(n_dims + 1, 3))
    enough &= size > 1e-13 * np.nan_to_num(np.fmax.reduce(np.abs(shapes[..., 0]), axis=1))
    if n_dims == 3:
        # Landmarks on a line leave the missing ones free to swing round it.
        partial = count < n_landmarks
        width = np.linalg.svd(points[partial], compute_uv=False)[:, 1]
        enough[partial] &= width > _NEGLIGIBLE * size[partial]
    return enough


def growing_template(shapes: np.ndarray, *, reflection: bool) -> tuple[np.ndarray, np.ndarray]:
    """The fullest specimen, extended by the landmarks of all that overlap it, and which those are.

    A landmark that none of them has is NaN in the template.
    """
    observed = is_observed(shapes)
    template = shapes[observed.sum(axis=1).argmax()].copy()
    while not (known := is_observed(template)).all():
        overlap = np.where(known[:, None], shapes, np.nan)
        linked = can_be_aligned(overlap, reflection=reflection)
        adds = np.flatnonzero(linked & (observed & ~known).any(axis=1))
        if not len(adds):
            return template, linked
        best = adds[[(observed[adds] & known).sum(axis=1).argmax()]]
        moved = map_onto(overlap[best], np.nan_to_num(template), reflection=reflection).apply(shapes[best])
        template[~known] = moved[0, ~known]
    return template, np.ones(len(shapes), dtype=bool)


def map_onto(shapes: np.ndarray, mean: np.ndarray, *, reflection: bool) -> Similarity:
    """The similarity that takes the observed landmarks of each specimen onto `mean`."""
    landmarks = Landmarks(np.nan_to_num(shapes), is_observed(shapes).astype(float), np.zeros(len(shapes)))
    return align_to(landmarks, Consensus(mean, np.eye(mean.shape[1])), reflection=reflection)


def procrustes_mean(shapes: np.ndarray, *, scaling: bool, reflection: bool) -> ProcrustesMean:
    """The full Procrustes mean, or without `scaling` the mean form. Landmarks may be missing."""
    template = centred(growing_template(shapes, reflection=reflection)[0])
    points = standardised(shapes, scaling=scaling)
    landmarks = Landmarks(points, is_observed(shapes).astype(float), np.zeros(len(shapes)))

    def solve(start: np.ndarray, reflection: bool) -> tuple[Similarity, np.ndarray]:
        options = {"scaling": scaling, "reflection": reflection}
        maps = align_to(landmarks, Consensus(start, np.eye(start.shape[1])), **options)
        maps, consensus = generalised_procrustes(landmarks, maps, max_iter=_MAX_STEPS, tol=1e-9, **options)
        return maps, centred(consensus.points)

    # Mirror images flatten a mean that forbids reflection, and then hide in it. So allow it first.
    maps, mean = solve(unit(template) if scaling else template, True)
    mirrored = np.linalg.det(maps.rotation) < 0
    if (mirrored.sum(), mirrored[0]) > ((~mirrored).sum(), False):
        mean[:, -1] *= -1
        mirrored = ~mirrored
    if mirrored.any() and not reflection:
        mirrored[mirrored] = looks_mirrored(shapes[mirrored], mean, median_distance(shapes, mean))
        _, mean = solve(mean, False)
    return ProcrustesMean(_on_principal_axes(unit(mean) if scaling else mean), mirrored)


def distance_from(shapes: np.ndarray, mean: np.ndarray, *, reflection: bool) -> np.ndarray:
    """The full Procrustes distance from `mean`, over the landmarks that each specimen has."""
    points = standardised(shapes)
    targets = centred(np.where(np.isnan(shapes), np.nan, mean))
    cross = points.mT @ targets
    agreement = np.einsum("nij,nij->n", nearest_orthogonal(cross, reflection=reflection), cross)
    return np.sqrt(np.maximum(1 - (agreement / np.maximum(norm(targets), np.finfo(float).tiny)) ** 2, 0))


def median_distance(shapes: np.ndarray, mean: np.ndarray) -> float:
    """The median `distance_from`, with mirror images reflected."""
    return float(np.median(distance_from(shapes, mean, reflection=True)))


def looks_mirrored(shapes: np.ndarray, mean: np.ndarray, typical: float) -> np.ndarray:
    """Which specimens lie well past the `typical` distance, and would fit far better if reflected.

    The sign of the best map is not enough: for a nearly flat shape it is noise.
    """
    plain = distance_from(shapes, mean, reflection=False)
    suspect = plain > max(2 * typical, 1e-6)
    suspect[suspect] = plain[suspect] ** 2 > 2 * distance_from(shapes[suspect], mean, reflection=True) ** 2
    return suspect


def superimpose(shapes: np.ndarray, mean: np.ndarray, *, scaling: bool, reflection: bool) -> np.ndarray:
    """Complete shapes, centred and rotated onto `mean`. With `scaling` they have centroid size 1."""
    points = standardised(shapes, scaling=scaling)
    return points @ nearest_orthogonal(points.mT @ mean, reflection=reflection)


def tangent(aligned: np.ndarray, mean: np.ndarray, *, scaling: bool) -> np.ndarray:
    """Superimposed shapes in the tangent space. The `norm` of each is its distance from `mean`."""
    if not scaling:
        return aligned - mean
    along = np.multiply.outer(np.tensordot(aligned, mean, axes=2), mean)
    return np.subtract(aligned, along, out=along)


def is_stationary(aligned: np.ndarray, mean: np.ndarray, *, scaling: bool) -> bool:
    """Whether `mean` is the Procrustes mean of shapes that have been superimposed on it."""
    weights = np.tensordot(aligned, mean, axes=2) if scaling else np.ones(len(aligned))
    average = np.tensordot(weights, aligned, axes=1) / (weights @ weights)
    return bool(norm(average - mean) <= 1e-6 * norm(aligned).mean())


def pose_directions(mean: np.ndarray, *, scaling: bool = True) -> np.ndarray:
    """Orthonormal columns, (n_landmarks * n_dims, q), along which `mean` shifts, turns or grows."""
    axes = np.eye(mean.shape[1])
    shape = unit(mean)
    moves = [np.broadcast_to(axis, mean.shape) for axis in axes]
    moves += [shape @ (np.outer(a, b) - np.outer(b, a)) for a, b in combinations(axes, 2)]
    if scaling:
        moves.append(shape)
    return orth(np.reshape(moves, (len(moves), -1)).T, rcond=_NEGLIGIBLE)


def _on_principal_axes(mean: np.ndarray) -> np.ndarray:
    """Turn `mean` to a pose that depends on its shape alone, and not on how any specimen lay."""
    axes = np.linalg.eigh(mean.T @ mean)[1][:, ::-1]
    points = mean @ axes
    # The first landmark well off each axis picks its sign. The farthest would tie on a symmetric shape.
    first = (np.abs(points) >= 0.37 * np.abs(points).max(axis=0)).argmax(axis=0)
    axes = axes * np.where(points[first, np.arange(len(axes))] > 0, -1, 1)
    axes[:, -1] *= np.sign(np.linalg.det(axes))
    return mean @ axes
