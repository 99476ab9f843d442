"""The posterior of the mean shape: the Procrustes model's, widened to the specimens' own covariance."""

from typing import TYPE_CHECKING, Any

import numpy as np

from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning
from gbalign.procrustes.mode import Consensus, Landmarks, align_to, generalised_procrustes
from gbalign.procrustes.posterior import sample_procrustes
from gbalign.shapes import space
from gbalign.shapes.inference import recoloured
from gbalign.shapes.model import ShapeAnalysis

if TYPE_CHECKING:
    from xarray import DataTree


def sample_shapes(
    analysis: ShapeAnalysis, *, calibrate: bool, bridge_strength: Any, method: str, seed: int, **sampling: Any
) -> "DataTree":
    """The result of `ShapeAligner.sample_posterior`."""
    placed, mean, scaling = analysis.placed, analysis.mean, analysis.protocol.scaling
    if placed.sum() < 2:
        raise ValueError("The posterior needs at least 2 aligned specimens, to learn how shapes vary.")
    if len(rare := np.flatnonzero(analysis.n_observed(placed) < 2)):
        warn(
            f"Landmarks {listing(rare)} (counting from 0) were measured on one specimen only, so their "
            "intervals are too narrow. Measure them on more, or leave them out.",
            DataWarning,
        )
    points = analysis.aligned[placed]
    # Calibration accounts for imputation, and needs draws that are equally spread at every landmark.
    weights = np.ones(points.shape[:2]) if calibrate else 1.0 - analysis.missing[placed, :, 0]
    landmarks = Landmarks(points, weights, np.zeros(len(points)))
    start = align_to(landmarks, Consensus(mean, np.eye(mean.shape[1])), scaling=scaling, reflection=False)
    tree = sample_procrustes(
        landmarks,
        *generalised_procrustes(landmarks, start, scaling=scaling, reflection=False),
        bridge_strength=bridge_strength,
        scaling=scaling,
        reflection=False,
        batch_names=np.flatnonzero(placed),
        variables={"consensus": "mean_shape", "noise_variance": "noise_variance"},
        dims={"dim": "axis"},
        dim_names=list("xyz"[: mean.shape[1]]),
        # Calibration replaces the draws' covariance, so a slower sampler would add nothing to it.
        method="laplace" if calibrate and method == "auto" else method,
        seed=seed,
        **sampling,
    )
    sampled = tree["posterior"].to_dataset()["mean_shape"]
    draws = space.superimpose(
        sampled.values.reshape(-1, *mean.shape), mean, scaling=scaling, reflection=False
    )
    if calibrate:
        error = analysis.subset_mean(placed)[1]
        draws = recoloured(draws, mean, error, np.random.default_rng([seed, 1]), scaling=scaling)
        draws = space.superimpose(draws, mean, scaling=scaling, reflection=False)
    tree["posterior"]["mean_shape"] = sampled.copy(data=draws.reshape(sampled.shape))
    return tree
