"""Slide semilandmarks along their curves and surfaces, towards a reference shape."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space, pinvh
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from gbalign.procrustes.mode import nearest_orthogonal
from gbalign.shapes.space import centred, norm, pose_directions, unit

CRITERIA = ("bending_energy", "procrustes")
# Bending energy needs square matrices with a row for each landmark, and for each direction of sliding.
MAX_BENDING_ROWS = 6000
# No point slides past both its neighbours' span and this share of the root mean square radius.
_REACH = 0.25
# A tangent plane is fitted to the fewest nearby points, in this range, that are a third as wide as long.
_PATCH_POINTS, _PATCH_WIDTH = (7, 30), 1 / 3
_BLOCK_VALUES = 2_000_000


class _Tangents(NamedTuple):
    """The directions in which landmarks may move: one for a point on a curve, and two on a surface."""

    moving: np.ndarray  # (n_directions,) landmarks
    directions: np.ndarray  # (n_specimens, n_directions, n_dims), of length 1 or 0
    reach: np.ndarray  # (n_specimens, n_directions)

    def applied(self, shapes: np.ndarray, steps: np.ndarray) -> np.ndarray:
        slid = shapes.copy()
        np.add.at(slid.swapaxes(0, 1), self.moving, (steps[..., None] * self.directions).swapaxes(0, 1))
        return slid


def slide(
    shapes: np.ndarray,
    reference: np.ndarray,
    sliders: np.ndarray,
    surfaces: np.ndarray,
    criterion: str,
    *,
    reflection: bool,
) -> np.ndarray:
    """Complete shapes in their own frames, with each semilandmark moved along its tangent.

    `sliders` has rows (before, slider, after), and `surfaces` lists landmarks. The tangents are those of the
    digitised points, so that sliding is one quadratic problem and points cannot creep away step by step.
    """
    reference = unit(reference)
    patches, n_directions = _patches(reference, surfaces), len(sliders) + 2 * len(surfaces)
    energy = bending_energy_matrix(reference) if criterion == "bending_energy" else None
    per_direction = 2 * _PATCH_POINTS[1] if energy is None else n_directions
    size = max(_BLOCK_VALUES // (n_directions * per_direction + reference.size), 1)
    slid = []
    for block in np.split(shapes, range(size, len(shapes), size)):
        tangents = _tangents(block, sliders, surfaces, patches)
        if energy is None:
            slid.append(_by_distance(block, tangents, reference, reflection))
        else:
            slid.append(_by_bending_energy(block, tangents, energy))
    return np.concatenate(slid)


def bending_energy_matrix(reference: np.ndarray) -> np.ndarray:
    """E such that tr(YᵀEY) is the bending energy of the thin-plate spline from `reference` to Y."""
    distances = cdist(reference, reference)
    kernel = xlogy(distances**2, distances) if reference.shape[1] == 2 else -distances
    bends = null_space(np.column_stack([np.ones(len(reference)), reference]).T, rcond=1e-9)
    return bends @ pinvh(bends.T @ kernel @ bends, rtol=1e-12) @ bends.T


def _by_bending_energy(shapes: np.ndarray, tangents: _Tangents, energy: np.ndarray) -> np.ndarray:
    moving, directions, reach = tangents
    curvature = energy[np.ix_(moving, moving)] * (directions @ directions.mT)
    slope = np.sum(directions * (energy[moving] @ centred(shapes)), axis=2)
    level, diagonal = np.maximum(np.einsum("nmm->n", curvature) / len(moving), 1e-12), np.arange(len(moving))

    def solve(rows: np.ndarray, damping: float) -> np.ndarray:
        damped = curvature[rows]
        damped[:, diagonal, diagonal] += damping * level[rows, None]
        return -np.linalg.solve(damped, slope[rows, :, None])[..., 0]

    return tangents.applied(shapes, _bounded_steps(solve, reach))


def _by_distance(
    shapes: np.ndarray, tangents: _Tangents, reference: np.ndarray, reflection: bool
) -> np.ndarray:
    pose = pose_directions(reference).reshape(*reference.shape, -1)
    points, slid = centred(shapes), shapes
    for _ in range(4):  # The pose is free to first order, so the rotation settles in very few rounds.
        rotation = nearest_orthogonal(centred(slid).mT @ reference, reflection=reflection)
        turned, along = points @ rotation, tangents.directions @ rotation
        residuals = turned - np.tensordot(np.tensordot(turned, pose, axes=2), pose, axes=(1, 2))
        posing = np.einsum("nmd,mdq->nmq", along, pose[tangents.moving])
        slope = np.sum(along * residuals[:, tangents.moving], axis=2)
        slid = tangents.applied(
            shapes, _bounded_steps(partial(_low_rank_step, posing, slope), tangents.reach)
        )
    return slid


def _low_rank_step(posing: np.ndarray, slope: np.ndarray, rows: np.ndarray, damping: float) -> np.ndarray:
    """The damped step for a curvature of ``I - posing @ posing.T``, by Woodbury's identity."""
    posing, slope = posing[rows], slope[rows, :, None]
    level = np.maximum(1 - np.sum(posing**2, axis=(1, 2), keepdims=True) / posing.shape[1], 1e-3)
    diagonal = 1 + damping * level
    inner = np.linalg.solve(diagonal * np.eye(posing.shape[2]) - posing.mT @ posing, posing.mT @ slope)
    return -((slope + posing @ inner) / diagonal)[..., 0]


def _bounded_steps(solve: Callable[[np.ndarray, float], np.ndarray], reach: np.ndarray) -> np.ndarray:
    """Minimise each quadratic, damping it as Levenberg does until no step exceeds its `reach`.

    On a closed outline, or with few fixed landmarks, some joint slide costs almost nothing.
    """
    steps, pending = np.zeros_like(reach), np.arange(len(reach))
    for damping in np.geomspace(1e-10, 1e2, 25):
        steps[pending] = solve(pending, damping)
        pending = pending[(np.abs(steps[pending]) > reach[pending]).any(axis=1)]
        if not len(pending):
            break
    return steps


def _tangents(
    shapes: np.ndarray, sliders: np.ndarray, surfaces: np.ndarray, patches: tuple[np.ndarray, np.ndarray]
) -> _Tangents:
    """A slider follows the chord between its neighbours, and a surface point the plane of its patch."""
    radius = norm(centred(shapes))[:, None] / np.sqrt(shapes.shape[1])
    tangents = shapes[:, sliders[:, 2]] - shapes[:, sliders[:, 0]]
    if len(surfaces):
        neighbours, weights = patches
        variances, axes = np.linalg.eigh(_scatter(shapes[:, neighbours], weights))
        # Twice the standard deviation along an axis is about the reach of the patch.
        planes = (axes * 2 * np.sqrt(np.maximum(variances, 0))[..., None, :])[..., 1:].mT
        tangents = np.concatenate([tangents, planes.reshape(len(shapes), -1, 3)], axis=1)
    length = np.linalg.norm(tangents, axis=2)
    directions = tangents / np.where(length > 1e-7 * radius, length, np.inf)[..., None]
    moving = np.concatenate([sliders[:, 1], np.repeat(surfaces, 2)])
    return _Tangents(moving, directions, np.maximum(length, _REACH * radius))


def _patches(reference: np.ndarray, surfaces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The landmarks nearest to each surface point in the reference, and their weights in its patch."""
    fewest, most = (min(count, len(reference)) for count in _PATCH_POINTS)
    neighbours = KDTree(reference).query(reference[surfaces], most)[1]
    weights = np.zeros(neighbours.shape)
    # Where points are laid out in rows, the nearest few trace one row and do not show the surface.
    for count in range(most, fewest - 1, -1) if len(surfaces) else ():
        nearest = (np.arange(most) < count) / count
        variances = np.linalg.eigvalsh(_scatter(reference[neighbours], nearest))
        weights[(variances[:, 1] >= _PATCH_WIDTH**2 * variances[:, 2]) | (count == most)] = nearest
    return neighbours, weights


def _scatter(points: np.ndarray, weights: np.ndarray) -> np.ndarray:
    deviations = points - weights[..., None, :] @ points
    return (deviations * weights[..., None]).mT @ deviations
