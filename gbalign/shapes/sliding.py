"""Slide semilandmarks along their curves, towards a reference shape."""

import numpy as np
from scipy.linalg import null_space, pinvh
from scipy.spatial.distance import cdist
from scipy.special import xlogy

from gbalign.procrustes.mode import nearest_orthogonal
from gbalign.shapes.space import centred, norm, pose_directions, unit

CRITERIA = ("bending_energy", "procrustes")
# No point slides past both its neighbours' span and this share of the root mean square radius.
_REACH = 0.25
_BLOCK_VALUES = 2_000_000


def slide(
    shapes: np.ndarray, reference: np.ndarray, sliders: np.ndarray, criterion: str, *, reflection: bool
) -> np.ndarray:
    """Complete shapes in their own frames, each slider moved along the chord between its neighbours.

    `sliders` has rows (before, slider, after). The chords are those of the digitised points, so that
    sliding is one quadratic problem and points cannot creep off their curves step by step.
    """
    reference = unit(reference)
    size = max(_BLOCK_VALUES // (len(sliders) ** 2 + reference.size), 1)
    blocks = np.split(shapes, range(size, len(shapes), size))
    if criterion == "bending_energy":
        energy = bending_energy_matrix(reference)
        return np.concatenate([_by_bending_energy(block, energy, sliders) for block in blocks])
    return np.concatenate([_by_distance(block, reference, sliders, reflection) for block in blocks])


def bending_energy_matrix(reference: np.ndarray) -> np.ndarray:
    """E such that tr(YᵀEY) is the bending energy of the thin-plate spline from `reference` to Y."""
    distances = cdist(reference, reference)
    kernel = xlogy(distances**2, distances) if reference.shape[1] == 2 else -distances
    bends = null_space(np.column_stack([np.ones(len(reference)), reference]).T, rcond=1e-9)
    return bends @ pinvh(bends.T @ kernel @ bends, rtol=1e-12) @ bends.T


def _by_bending_energy(shapes: np.ndarray, energy: np.ndarray, sliders: np.ndarray) -> np.ndarray:
    moving = sliders[:, 1]
    directions, reach = _chords(shapes, sliders)
    curvature = energy[np.ix_(moving, moving)] * (directions @ directions.mT)
    slope = np.sum(directions * (energy[moving] @ centred(shapes)), axis=2)
    slid = shapes.copy()
    slid[:, moving] += _bounded_steps(curvature, slope, reach)[..., None] * directions
    return slid


def _by_distance(
    shapes: np.ndarray, reference: np.ndarray, sliders: np.ndarray, reflection: bool
) -> np.ndarray:
    moving = sliders[:, 1]
    directions, reach = _chords(shapes, sliders)
    pose = pose_directions(reference).reshape(*reference.shape, -1)
    points, slid = centred(shapes), shapes.copy()
    for _ in range(4):  # The pose is free to first order, so the rotation settles in very few rounds.
        rotation = nearest_orthogonal(centred(slid).mT @ reference, reflection=reflection)
        turned, along = points @ rotation, directions @ rotation
        residuals = turned - np.tensordot(np.tensordot(turned, pose, axes=2), pose, axes=(1, 2))
        posing = np.einsum("nmd,mdq->nmq", along, pose[moving])
        slope = np.sum(along * residuals[:, moving], axis=2)
        steps = _bounded_steps(np.eye(len(moving)) - posing @ posing.mT, slope, reach)
        slid[:, moving] = shapes[:, moving] + steps[..., None] * directions
    return slid


def _chords(shapes: np.ndarray, sliders: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The unit direction of each slider, zero if its neighbours coincide, and how far it may go."""
    chords = shapes[:, sliders[:, 2]] - shapes[:, sliders[:, 0]]
    length = np.linalg.norm(chords, axis=2)
    radius = norm(centred(shapes))[:, None] / np.sqrt(shapes.shape[1])
    directions = chords / np.where(length > 1e-12 * radius, length, np.inf)[..., None]
    return directions, np.maximum(length, _REACH * radius)


def _bounded_steps(curvature: np.ndarray, slope: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Minimise each quadratic, damping it as Levenberg does until no step exceeds its `reach`.

    On a closed outline, or with few fixed landmarks, some joint slide costs almost nothing.
    """
    level = np.maximum(np.einsum("nmm->n", curvature) / slope.shape[1], 1e-12)
    steps, pending = np.zeros_like(slope), np.arange(len(slope))
    for damping in np.geomspace(1e-10, 1e2, 25):
        damped = curvature[pending] + damping * level[pending, None, None] * np.eye(slope.shape[1])
        steps[pending] = -np.linalg.solve(damped, slope[pending, :, None])[..., 0]
        pending = pending[(np.abs(steps[pending]) > reach[pending]).any(axis=1)]
        if not len(pending):
            break
    return steps
