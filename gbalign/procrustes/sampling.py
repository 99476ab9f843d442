"""Hand the Procrustes model, or a variant of it, to the engine."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gbalign.procrustes.curvature import curvature_at_mode
from gbalign.procrustes.data import Data, packed_size, prepare
from gbalign.procrustes.design import Problem, build_problem
from gbalign.procrustes.laplace import Laplace
from gbalign.procrustes.mode import Landmarks, Similarity, generalised_procrustes, geometric_mean, rescaled

if TYPE_CHECKING:
    import xarray as xr

    from gbalign.engine import Model

Extension = Callable[[Data, dict[str, Any]], tuple[Data, dict[str, Any]]]

ADVICE = "Raise n_draws or bridge_strength, or use method='laplace'."
_MOST_FOR_DENSE_HESSIAN = 2000
# The coordinates are already standardised, so warm-up only has to find the step size.
_N_WARMUP = 100
# There every direction also has one period. NUTS misses its U-turn when a doubling of the trajectory ends
# near a whole orbit, and at such a step size would go round dozens of times.
_MAX_TREE_DEPTH = 6


class Standardised(NamedTuple):
    """Landmarks as the model reads them, and the way back."""

    problem: Problem
    mode: Similarity  # the maps that aligned them
    pivots: np.ndarray  # what each batch turns about: its centroid or, without shifts, the frame's origin


def standardise(
    landmarks: Landmarks, maps: Similarity, *, scaling: bool, reflection: bool, translation: bool = True
) -> Standardised:
    """Every batch and every landmark has some weight. Without `translation` the shifts are held."""
    points, weights, pull = landmarks
    if translation:
        pivots = np.einsum("bk,bkd->bd", weights / weights.sum(axis=1, keepdims=True), points)
    else:
        if pull.any() or (weights != 1).any() or points.shape[1] <= points.shape[2]:
            raise ValueError(
                "calibrate=False gives the paper's model, which needs the same landmarks in every batch, "
                "unweighted and more in number than the dimensions. Use calibrate=True."
            )
        pivots = -maps.scale[:, None] * (maps.rotation @ maps.shift[..., None])[..., 0]
        landmarks = landmarks._replace(points=points - pivots[:, None])
        maps = maps._replace(shift=np.zeros_like(maps.shift))
    # The Hessian's factors hold at an exact solution, which a fit may have stopped short of.
    options: dict[str, Any] = {"scaling": scaling, "translation": translation}
    mode, _ = generalised_procrustes(landmarks, maps, reflection=reflection, max_iter=50, tol=1e-7, **options)
    mode = rescaled(mode, geometric_mean(maps.scale))
    problem = build_problem(mode.apply(landmarks.points), weights, pull, *mode[:2], **options)
    return Standardised(problem, mode, pivots)


def suits_nuts(problem: Problem, n_chains: int, n_draws: int) -> bool:
    """Whether NUTS would take under about half a minute, and could be expected to pass its checks."""
    mode = problem.design.mode
    quick = max(_n_unknowns(problem), 100) * n_chains * (n_draws + _N_WARMUP) <= 900_000
    # R-hat is computed for every coordinate of the consensus, and is itself noisy in short chains.
    checkable = len(problem.landmark_weights) * mode.shape[1] <= 4000 and n_chains * n_draws >= 1500
    # With little to measure the noise by, or a consensus that is mostly noise, there are funnels.
    signal = problem.design.sizes.sum() / (mode.size * problem.noise_variance)
    return quick and checkable and n_draws >= 200 and problem.degrees_of_freedom >= 20 and signal >= 10


def can_skip_maps(model: "Model", method: str) -> bool:
    """Whether the model's own sampler is sure to run as it stands, so that nothing will read the maps."""
    return (
        method in ("auto", "laplace") and model.sampler is not None and model.sampler.declared_with == model
    )


def sample_model(
    model: "Model",
    problem: Problem,
    *,
    extend: Extension | None = None,
    maps: bool = True,
    bridge_strength: float,
    method: str,
    **options: Any,
) -> "xr.DataTree":
    """The engine's draws, in the design's frame. Chains are left to be checked in the frame that is reported.

    Without `maps` they are integrated out, in the limit where they are orthogonal.
    """
    from gbalign import engine

    own = model.sampler is not None and method in ("auto", "laplace")
    if method in ("laplace", "variational") and not own and _n_unknowns(problem) > _MOST_FOR_DENSE_HESSIAN:
        remedy = "method='laplace'" if model.sampler else "method='nuts', or calibrate=True"
        raise ValueError(
            f"method={method!r} takes at most {_MOST_FOR_DENSE_HESSIAN:,} unknowns, and this alignment "
            f"has {_n_unknowns(problem):,}. Use {remedy}."
        )
    data, start = prepare(problem, curvature_at_mode(problem, bridge_strength if maps else np.inf))
    if not own:
        Laplace(data)  # refuses a posterior that has no mode
    if extend:
        data, start = extend(data, start)
    if model.sampler:
        options |= {"sampler_options": {"maps": maps}, "inverse_mass_matrix": "diagonal"}
    options |= {"n_warmup": _N_WARMUP, "adapt_mass_matrix": False, "max_tree_depth": _MAX_TREE_DEPTH}
    options |= {"bridge_strength": bridge_strength, "method": method, "check": method not in ("auto", "nuts")}
    for target_accept in (0.8, 0.97):
        tree = engine.sample(model, data, start=start, target_accept=target_accept, **options)
        if not tree.attrs.get("n_divergences"):
            break
    return tree


def _n_unknowns(problem: Problem) -> int:
    n_batches, n_rows, n_dims = problem.design.points.shape
    return n_rows * n_dims + n_batches * (packed_size(n_dims) + 1)
