"""The posterior of the mean shape: the Procrustes model, adjusted to the specimens' own covariance.

The Procrustes likelihood takes landmarks to vary independently, so its consensus u has the right centre and
the wrong spread. As in the curvature adjustment of Chandler and Bate (2007), the mean shape is a linear image
of u that has the sampling covariance of the average. One more unknown gives it Student's tails.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import chdtri, ndtr
from xarray import DataTree

from gbalign import engine
from gbalign._checks import check_sampling
from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning
from gbalign.procrustes import model as procrustes
from gbalign.procrustes.coordinates import locate
from gbalign.procrustes.curvature import Spread, blocks, curvature_at_mode
from gbalign.procrustes.data import Data
from gbalign.procrustes.design import Problem
from gbalign.procrustes.mode import Consensus, Landmarks, Similarity, align_to, generalised_procrustes
from gbalign.procrustes.posterior import check_memory, resolve_bridge_strength, sample_procrustes
from gbalign.procrustes.sampling import ADVICE, can_skip_maps, sample_model, standardise
from gbalign.shapes import space
from gbalign.shapes.intervals import MeanError
from gbalign.shapes.model import ShapeAnalysis

# JAX has no quantiles of χ², so Student's factor is interpolated between these normal scores.
_SCORES = np.linspace(-7, 7, 141)
_NEGLIGIBLE = 1e-10  # of the largest variance


class Adjustment(NamedTuple):
    """From the design's consensus to the mean shape."""

    mean: np.ndarray  # (n_landmarks, n_dims)
    readout: np.ndarray  # (n_rows * n_dims, rank): from (u − û)/σ to standard normals
    factor: np.ndarray  # (rank, n_landmarks * n_dims): from those to the mean's error
    log_tails: np.ndarray  # (n_scores, n_landmarks): Student's factor for each landmark's degrees of freedom
    unit: float  # of the design


def mean_shape(parameters: Any, rotation: Any, score: Any, data: Data, xp: Any) -> Any:
    """The mean shape of one draw in JAX, or of many in NumPy. `rotation` is None if it is orthogonal."""
    adjustment, consensus = data.extra, parameters["consensus"]
    if rotation is not None:
        # The stretch that all the maps share reflects only λ. This is the inverse root of their mean RᵀR.
        identity, shares = np.eye(consensus.shape[-1]), data.design.sizes / data.design.sizes.sum()
        stretch = xp.einsum("b,...bij->...ij", shares, rotation.mT @ rotation) - identity
        consensus = consensus @ (identity - stretch / 2 + 3 * stretch @ stretch / 8)
    moved = (consensus - data.design.mode).reshape(*score.shape, -1)
    normals = moved @ adjustment.readout / xp.sqrt(parameters["noise_variance"])[..., None]
    place = xp.interp(score, _SCORES, np.arange(len(_SCORES), dtype=float))
    below = xp.minimum(place.astype(int), len(_SCORES) - 2)
    share = (place - below)[..., None]
    tails = xp.exp((1 - share) * adjustment.log_tails[below] + share * adjustment.log_tails[below + 1])
    errors = (normals @ adjustment.factor).reshape(*score.shape, *adjustment.mean.shape)
    return adjustment.mean + tails[..., None] * errors


def _coordinates(position: Any, data: Data, bridge_strength: Any) -> engine.Point:
    point, rotation = locate(position, data)
    mean = mean_shape(point.parameters, rotation, position["score"], data, jnp)
    log_jacobian = point.log_jacobian - position["score"] ** 2 / 2
    return point._replace(parameters=point.parameters | {"mean_shape": mean}, log_jacobian=log_jacobian)


def _report(parameters: Any, multiplier: Any, data: Data) -> dict[str, Any]:
    noise_variance = data.extra.unit**2 * parameters["noise_variance"]
    return {"mean_shape": parameters["mean_shape"], "noise_variance": noise_variance}


def _draw_laplace(request: engine.Request, *, maps: bool = True) -> engine.Draws:
    draws, data = procrustes.draw_laplace(request, maps=maps), request.data
    rotation = draws.variables["rotation"] if maps and draws.variables else None
    scores = request.rng.standard_normal((request.n_chains, request.n_draws))
    parameters = draws.parameters | {"mean_shape": mean_shape(draws.parameters, rotation, scores, data, np)}
    return engine.Draws(parameters, None, _report(parameters, None, data))


MODEL = replace(
    procrustes.MODEL,
    coordinates=_coordinates,
    report=_report,
    sampler=engine.Sampler(_draw_laplace, name="laplace", independent=True),
)


def sample_shapes(
    analysis: ShapeAnalysis, *, calibrate: bool, bridge_strength: Any, method: str, seed: int, **sampling: Any
) -> DataTree:
    """The result of `ShapeAligner.sample_posterior`."""
    usable, mean, scaling = analysis.usable, analysis.mean, analysis.protocol.scaling
    if usable.sum() < 2:
        raise ValueError("The posterior needs at least 2 aligned specimens, to learn how shapes vary.")
    if len(rare := np.flatnonzero(analysis.n_observed(usable) < 2)):
        warn(
            f"Landmarks {listing(rare)} (counting from 0) were measured on one specimen only, so their "
            "intervals are too narrow. Measure them on more, or leave them out.",
            DataWarning,
        )
    points = analysis.aligned[usable]
    # Calibration accounts for imputation, and needs draws that are equally spread at every landmark.
    weights = np.ones(points.shape[:2]) if calibrate else 1.0 - analysis.missing[usable, :, 0]
    landmarks = Landmarks(points, weights, np.zeros(len(points)))
    start = align_to(landmarks, Consensus(mean, np.eye(mean.shape[1])), scaling=scaling, reflection=False)
    maps, consensus = generalised_procrustes(landmarks, start, scaling=scaling, reflection=False)
    axes = list("xyz"[: mean.shape[1]])
    if calibrate:
        strength = resolve_bridge_strength(bridge_strength, landmarks)
        tree = _sample_adjusted(analysis, landmarks, maps, strength, method, seed, axes, **sampling)
    else:
        tree = sample_procrustes(
            landmarks,
            maps,
            consensus,
            bridge_strength=bridge_strength,
            scaling=scaling,
            reflection=False,
            batch_names=np.flatnonzero(usable),
            variables={"consensus": "mean_shape", "noise_variance": "noise_variance"},
            dims={"dim": "axis"},
            dim_names=axes,
            method=method,
            seed=seed,
            **sampling,
        )
    sampled = tree["posterior"].to_dataset()["mean_shape"]
    draws = space.superimpose(
        sampled.values.reshape(-1, *mean.shape), mean, scaling=scaling, reflection=False
    )
    tree["posterior"]["mean_shape"] = sampled.copy(data=draws.reshape(sampled.shape))
    return tree


def _sample_adjusted(
    analysis: ShapeAnalysis,
    landmarks: Landmarks,
    maps: Similarity,
    bridge_strength: float,
    method: str,
    seed: int,
    axes: list[str],
    n_draws: int,
    n_chains: int,
) -> DataTree:
    check_sampling(n_draws, n_chains, method)
    check_memory(analysis.mean.size + 1, int(n_chains), int(n_draws))
    problem = standardise(landmarks, maps, scaling=analysis.protocol.scaling, reflection=False).problem
    error, with_maps = analysis.subset_mean(analysis.usable)[1], not can_skip_maps(MODEL, method)
    tree = sample_model(
        MODEL,
        problem,
        extend=partial(_extend, problem=problem, mean=analysis.mean, error=error, stretched=with_maps),
        maps=with_maps,
        bridge_strength=bridge_strength,
        method=method,
        n_draws=n_draws,
        n_chains=n_chains,
        random_state=seed,
    )
    return engine.posterior_tree(
        tree["posterior"].to_dataset(),
        method=tree.attrs["method"],
        sample_stats=tree["sample_stats"].to_dataset(),
        dims={"mean_shape": ["landmark", "axis"]},
        coords={"axis": axes},
        advice=ADVICE,
    )


def _extend(
    data: Data, start: dict[str, Any], problem: Problem, mean: np.ndarray, error: MeanError, stretched: bool
) -> tuple[Data, dict[str, Any]]:
    """The data for `MODEL`, and a start."""
    _, spreads, axes = np.linalg.svd(error.factor.reshape(len(error.factor), -1), full_matrices=False)
    kept = spreads**2 > _NEGLIGIBLE**2 * spreads[0] ** 2
    spreads, axes = spreads[kept], axes[kept]
    rows = axes.reshape(len(axes), *mean.shape)
    rows = rows if problem.basis is None else problem.basis.T @ rows

    # The consensus is read along the error's own axes, and whitened by its covariance there.
    curvature = curvature_at_mode(problem, np.inf) if stretched else data.curvature
    spread, roots = Spread(curvature), (curvature.root @ rows).swapaxes(0, 1).copy()
    for part in blocks(len(rows), problem.draw_size):
        roots[:, part] = spread(roots[:, part])
    values, vectors = np.linalg.eigh(np.tensordot(roots, roots, axes=((0, 2), (0, 2))))
    values = np.where(values > _NEGLIGIBLE * values.max(initial=0), values, np.inf)
    readout = rows.reshape(len(rows), data.design.mode.size).T @ (vectors / np.sqrt(values)) @ vectors.T

    # One score serves every landmark, so that complete data give a multivariate t.
    freedom, which = np.unique(error.degrees_of_freedom, return_inverse=True)
    log_tails = np.log(freedom / chdtri(freedom, ndtr(_SCORES)[:, None]))[:, which] / 2
    adjustment = Adjustment(mean, readout, spreads[:, None] * axes, log_tails, problem.unit)
    return data._replace(extra=adjustment), start | {"score": 0.0}
