"""Landmarks with a known consensus, and their posterior."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gbalign.procrustes.mode import (
    Consensus,
    Landmarks,
    Similarity,
    align_to,
    generalised_procrustes,
    nearest_orthogonal,
)
from gbalign.procrustes.posterior import sample_procrustes


class Fit(NamedTuple):
    """Simulated landmarks, the consensus behind them, and their Procrustes solution."""

    landmarks: Landmarks
    maps: Similarity
    consensus: Consensus
    truth: np.ndarray
    scaling: bool

    def sample(self, method: str = "laplace", **options: Any) -> xr.DataTree:
        names = np.arange(len(self.maps.scale))
        defaults = {"bridge_strength": "auto", "batch_names": names, "n_draws": 500, "n_chains": 4, "seed": 0}
        return sample_procrustes(*self[:3], scaling=self.scaling, method=method, **defaults | options)


def cell_weights(n_batches: int, n_landmarks: int, seed: int = 0) -> np.ndarray:
    """Uneven counts of cells, with about a quarter of the landmarks absent from each batch."""
    rng, shape = np.random.default_rng(seed), (n_batches, n_landmarks)
    return np.ceil(rng.lognormal(2, 1.2, shape)) * (rng.random(shape) > 0.25)


def simulate(
    weights: np.ndarray, n_dims: int, noise: float, *, pull: float = 0.0, scaling: bool = True, seed: int = 0
) -> Fit:
    """Each batch has its own shift and scale, and its own axes unless there is a `pull`, per unit weight."""
    rng, (n_batches, n_landmarks) = np.random.default_rng(seed), weights.shape
    truth = rng.normal(size=(n_landmarks, n_dims)) / np.sqrt(1 + np.arange(n_dims))
    points = truth + rng.normal(size=(n_batches, 1, n_dims))
    if not pull:
        points = points @ nearest_orthogonal(rng.normal(size=(n_batches, n_dims, n_dims)))
    if scaling:
        points *= rng.uniform(0.8, 1.25, (n_batches, 1, 1))
    points += noise * rng.normal(size=points.shape) / np.sqrt(np.where(weights > 0, weights, 1))[..., None]
    landmarks = Landmarks(points, weights, pull * np.maximum(weights.sum(axis=1), 1))
    start = align_to(landmarks, Consensus(truth, np.eye(n_dims)), scaling=scaling)
    return Fit(landmarks, *generalised_procrustes(landmarks, start, scaling=scaling), truth, scaling)


def coverage(fit: Fit, tree: xr.DataTree) -> float:
    """The share of the true shape's coordinates within 90% intervals, all superimposed on the fitted one."""
    draws = tree["posterior"]["consensus"].to_numpy().reshape(-1, *fit.truth.shape)
    shapes = np.concatenate([fit.truth[None], draws])
    landmarks = Landmarks(shapes, np.ones(shapes.shape[:2]), np.zeros(len(shapes)))
    shapes = align_to(landmarks, fit.consensus).apply(shapes)
    low, high = np.quantile(shapes[1:], [0.05, 0.95], axis=0)
    return float(np.mean((low < shapes[0]) & (shapes[0] < high)))
