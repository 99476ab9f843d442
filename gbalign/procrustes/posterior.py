"""The posterior of a Procrustes alignment, for the cell and shape estimators. Only sampling loads JAX."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm.auto import tqdm

from gbalign._checks import check_draws_fit, check_sampling, checked_strength
from gbalign.procrustes.curvature import blocks
from gbalign.procrustes.frame import Frame
from gbalign.procrustes.laplace import Draws
from gbalign.procrustes.mode import Consensus, Landmarks, Similarity
from gbalign.procrustes.sampling import ADVICE, can_skip_maps, sample_model, standardise, suits_nuts

if TYPE_CHECKING:
    import xarray as xr

_DIMS = {
    "rotation": ("batch", "input_dim", "dim"),
    "scale": ("batch",),
    "shift": ("batch", "dim"),
    "noise_variance": (),
    "consensus": ("landmark", "dim"),
}
_MOST_BATCHES_STRETCHED = 200


def resolve_bridge_strength(value: Any, landmarks: Landmarks) -> float:
    """The λ that `value` stands for, which is "auto" or a number large enough to hold the maps open."""
    n_batches, _, n_dims = landmarks.points.shape
    count = float(np.minimum(landmarks.weights, 1).sum(axis=1).max(initial=1))
    if (strength := checked_strength("bridge_strength", value)) is None:
        # The second holds even if one batch has all the misfit, along one axis.
        weight = max(count, float(landmarks.weights.sum(axis=1).max(initial=0)))
        return max(1e4 * weight, 10.0 * n_batches * n_dims * count)
    if strength <= count:
        raise ValueError(
            f"bridge_strength={value!r} would collapse the posterior: unless it exceeds the number of "
            f"landmarks ({count:.0f}), the likelihood gains more by shrinking every map to zero than the "
            f"kernel loses. Use 'auto', or {100 * count:.0f} or more."
        )
    return strength


def sample_procrustes(
    landmarks: Landmarks,
    maps: Similarity,
    consensus: Consensus,
    *,
    bridge_strength: float | str,
    scaling: bool = True,
    reflection: bool = True,
    reference: int | None = None,
    calibrate: bool = True,
    batch_names: Any,
    landmark_names: Any = None,
    dim_names: Sequence[str] | None = None,
    variables: Mapping[str, str] | None = None,
    dims: Mapping[str, str] | None = None,
    n_draws: int,
    n_chains: int,
    method: str,
    seed: int,
) -> "xr.DataTree":
    """Draw the maps, the consensus and the noise variance, about the fitted `maps` and `consensus`.

    The draws are in the units and frame of those, and `reference` is a batch whose map stays as it is.
    `calibrate=False` gives the density that the paper prints, with the shifts held. `variables` picks and
    renames the keys of `_DIMS`, and `dims` renames their axes. Whatever has no weight is constant.
    """
    from gbalign.engine import posterior_tree
    from gbalign.procrustes import model, paper

    check_sampling(n_draws, n_chains, method)
    bridge_strength = resolve_bridge_strength(bridge_strength, landmarks)
    variables = {name: name for name in _DIMS} if variables is None else variables
    fitted = {**maps._asdict(), "noise_variance": np.zeros(()), "consensus": consensus.points}
    fitted = {name: fitted[name] for name in variables}
    shape = (int(n_chains), int(n_draws))
    check_memory(sum(value.size for value in fitted.values()), *shape)

    batches, present = landmarks.weights.sum(axis=1) > 0, landmarks.weights.sum(axis=0) > 0
    statistics: Any = None
    if batches.any():
        points, weights, pull = (part[batches] for part in landmarks)
        used = Similarity(*(part[batches] for part in maps))
        problem, mode, pivots = standardise(
            Landmarks(points[:, present], weights[:, present], pull),
            used,
            scaling=scaling,
            reflection=reflection,
            translation=calibrate,
        )
        anchor = int(batches[:reference].sum()) if reference is not None and batches[reference] else None
        declared = model.MODEL if calibrate else paper.MODEL
        extend = partial(paper.extend, unit=problem.unit, rotation=mode.rotation, scale=mode.scale)
        # The maps of many batches cost far more than the consensus, on which their stretch has no effect.
        with_maps = anchor is not None or not variables.keys().isdisjoint(Similarity._fields)
        with_maps |= batches.sum() <= _MOST_BATCHES_STRETCHED or not can_skip_maps(declared, method)
        rng = np.random.default_rng(seed)
        tree = sample_model(
            declared,
            problem,
            extend=None if calibrate else extend,
            maps=with_maps,
            bridge_strength=bridge_strength,
            method="nuts" if method == "auto" and with_maps and suits_nuts(problem, *shape) else method,
            calibrate=calibrate,
            n_chains=n_chains,
            n_draws=n_draws,
            random_state=rng,
        )
        method, statistics = tree.attrs["method"], tree["sample_stats"].to_dataset()
        arrays = (tree["posterior"][name].to_numpy() for name in Draws._fields)
        draws = Draws(*(array.reshape(-1, *array.shape[2:]) for array in arrays))
        frame = Frame(problem, used, consensus.points[present], pivots, anchor, calibrate)
        place = partial(frame.place if with_maps else frame.place_consensus, rng=rng)
        results = _placed(fitted, draws, place, problem.draw_size, batches, present)
    else:
        method = "laplace"
        results = {name: _repeated(value, shape[0] * shape[1]) for name, value in fitted.items()}

    renamed = {axis: (dims or {}).get(axis, axis) for axis in ("batch", "landmark", "input_dim", "dim")}
    labels = {"batch": batch_names, "landmark": landmark_names, "input_dim": dim_names, "dim": dim_names}
    return posterior_tree(
        {variables[name]: value.reshape(*shape, *value.shape[1:]) for name, value in results.items()},
        method=method,
        sample_stats=statistics,
        dims={variables[name]: [renamed[axis] for axis in _DIMS[name]] for name in variables},
        coords={renamed[axis]: value for axis, value in labels.items() if value is not None},
        advice=ADVICE,
    )


def check_memory(size: int, n_chains: int, n_draws: int) -> None:
    """Refuse more draws of `size` numbers than a result should hold."""
    check_draws_fit(n_draws, n_chains, 8 * size)


def _repeated(value: np.ndarray, count: int) -> np.ndarray:
    return np.full((count, *value.shape), value, float)


def _placed(
    fitted: dict[str, np.ndarray],
    draws: Draws,
    place: Callable[[Draws], dict[str, np.ndarray]],
    draw_size: int,
    batches: np.ndarray,
    present: np.ndarray,
) -> dict[str, np.ndarray]:
    """The draws in the fit's frame, with its values for whatever has no weight."""
    count = len(draws.noise_variance)
    masks = {name: present if name == "consensus" else batches for name in fitted if name != "noise_variance"}
    # Indexing by a mask copies, so one that selects everything is left out.
    rows = {name: mask for name, mask in masks.items() if not mask.all()}
    results = {
        name: _repeated(value, count) if name in rows else np.empty((count, *value.shape))
        for name, value in fitted.items()
    }
    if "rotation" in results and "rotation" not in rows:
        results["rotation"] = draws.rotation  # most of the memory, so overwritten
    for part in tqdm(blocks(count, draw_size), "Draws", disable=None, leave=False, delay=1):
        block = place(Draws(*(array[part] for array in draws)))
        for name, value in results.items():
            value[part, rows.get(name, ...)] = block[name]
    return results
