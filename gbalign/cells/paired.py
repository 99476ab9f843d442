"""Align batches whose rows correspond. The rows are then the landmarks, and there are no local effects."""

import numpy as np

from gbalign.cells.design import Design
from gbalign.cells.maps import BatchMap, stack_maps
from gbalign.cells.model import Geometry, Problem
from gbalign.cells.reference import Alignment
from gbalign.procrustes.mode import (
    Consensus,
    Landmarks,
    Similarity,
    align_to,
    average,
    generalised_procrustes,
    nearest_orthogonal,
    rescaled,
)

_VARIANCES = np.array([[100.0], [1.0], [1.0], [1e-12]])  # wide for the similarity, and nil for local effects


def as_landmarks(batches: list[np.ndarray]) -> Landmarks:
    points = np.array(batches, dtype=float)
    return Landmarks(points, np.ones(points.shape[:2]), np.zeros(len(points)))


def align_rows(landmarks: Landmarks, fixed: np.ndarray) -> Alignment:
    """Generalised Procrustes analysis, in the frame where the `fixed` batch or the average one stays put."""
    points, n_dims = landmarks.points, landmarks.points.shape[2]
    # The search is local, so where it starts must not depend on the batches' names.
    widest = Consensus(points[points.var(axis=1).sum(axis=1).argmax()], np.eye(n_dims))
    (rotation, scale, shift), _ = generalised_procrustes(
        landmarks, align_to(landmarks, widest), max_iter=500, tol=1e-12
    )
    share, centres = fixed if fixed.any() else np.full(len(points), 1 / len(points)), points.mean(axis=1)
    back = nearest_orthogonal(np.tensordot(share, rotation, axes=1)).T
    maps = rescaled(Similarity(rotation @ back, scale, shift @ back), np.exp(-np.log(scale) @ share))
    maps = maps._replace(shift=maps.shift - share @ (maps.apply(centres[:, None])[:, 0] - centres))
    return _alignment(landmarks, maps, fixed | (len(points) == 1))


def align_new_rows(cells: np.ndarray, consensus: np.ndarray) -> Alignment:
    """The frozen consensus, and then a batch aligned to it."""
    landmarks = as_landmarks([consensus, cells])
    maps = align_to(landmarks, Consensus(consensus, np.eye(cells.shape[1])))
    return _alignment(landmarks, maps, np.array([True, False]))


def residuals(landmarks: Landmarks, maps: list[BatchMap]) -> np.ndarray:
    """Each batch's root-mean-square distance from the consensus."""
    similarity = stack_maps(maps)
    errors = similarity.apply(landmarks.points) - average(landmarks, similarity).points
    return np.sqrt(np.sum(errors**2, axis=2).mean(axis=1))


def _alignment(landmarks: Landmarks, similarity: Similarity, still: np.ndarray) -> Alignment:
    n_batches, n_rows, n_dims = landmarks.points.shape
    maps = [
        BatchMap.identity(n_dims) if stays else BatchMap(rotation, float(scale), shift)
        for stays, rotation, scale, shift in zip(still, *similarity, strict=True)
    ]
    # The rows enter the posterior through their mean and covariance alone, which 2 n_dims points can carry.
    consensus = average(landmarks, similarity).points
    arms = consensus - (mean := consensus.mean(axis=0))
    values, axes = np.linalg.eigh(arms.T @ arms / n_rows)
    half = (axes * np.sqrt(n_dims * values.clip(0))).T
    noise = residuals(landmarks, maps) ** 2 / n_dims * n_batches / max(n_batches - 1, 1) + 1e-12
    precision = np.ones((n_batches, 2 * n_dims, n_dims)) * (n_rows / (2 * n_dims) / noise)[:, None, None]
    share = still / still.sum() if still.any() else np.full(n_batches, 1 / n_batches)
    within = 1e-6 * np.diag(np.linspace(1, 2, n_dims))  # equal values would leave the axes open
    geometry = Geometry(mean + np.vstack([half, -half]), np.ones(2 * n_dims), within)
    problem = Problem(
        Design.of([], np.zeros(n_batches, int), share[None], 0),
        geometry,
        geometry.parts(),
        np.tile(np.eye(n_dims), (2 * n_dims, 1, 1)),
        precision,
        _VARIANCES,
    )
    return Alignment(maps, problem, None, still, np.zeros(n_batches, bool))
