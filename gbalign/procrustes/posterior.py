"""The posterior of a Procrustes alignment, for the cell and shape estimators. Only sampling loads JAX."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from tqdm.auto import tqdm

from gbalign._checks import check_sampling, checked_strength
from gbalign.procrustes.frame import Frame
from gbalign.procrustes.mode import Consensus, Landmarks, Similarity
from gbalign.procrustes.sampler import Sampler

if TYPE_CHECKING:
    import xarray as xr

_DIMS = {
    "rotation": ("batch", "input_dim", "dim"),
    "scale": ("batch",),
    "shift": ("batch", "dim"),
    "noise_variance": (),
    "consensus": ("landmark", "dim"),
}
_MOST_BYTES = 4e9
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
    check_sampling(n_draws, n_chains, method)
    bridge_strength = resolve_bridge_strength(bridge_strength, landmarks)
    variables = {name: name for name in _DIMS} if variables is None else variables
    fitted = {**maps._asdict(), "noise_variance": np.zeros(()), "consensus": consensus.points}
    results = _allocate({name: fitted[name] for name in variables}, int(n_chains), int(n_draws))

    batches, present = landmarks.weights.sum(axis=1) > 0, landmarks.weights.sum(axis=0) > 0
    statistics: Any = None
    if batches.any():
        used = Landmarks(
            landmarks.points[batches][:, present],
            landmarks.weights[batches][:, present],
            landmarks.pull[batches],
        )
        sampler = Sampler(used, Similarity(*(part[batches] for part in maps)), scaling, reflection, calibrate)
        anchor = int(batches[:reference].sum()) if reference is not None and batches[reference] else None
        frame = Frame(
            sampler.problem, sampler.maps, consensus.points[present], sampler.pivots, anchor, calibrate
        )
        rng = np.random.default_rng(seed)
        # The maps of many batches cost far more than the consensus, on which their stretch has no effect.
        maps_needed = anchor is not None or not variables.keys().isdisjoint(Similarity._fields)
        maps_needed |= batches.sum() <= _MOST_BATCHES_STRETCHED or method not in ("auto", "laplace")
        if maps_needed or not calibrate:
            method, statistics, draws = sampler.run(method, bridge_strength, n_chains, n_draws, rng)
            placed = (frame.place(block, rng) for block in draws)
        else:
            method, draws = "laplace", sampler.run_without_maps(n_chains * n_draws, rng)
            placed = (frame.place_consensus(block, rng) for block in draws)
        _fill(results, placed, batches, present)
    else:
        method = "laplace"

    from gbalign.engine import posterior_tree

    renamed = {axis: (dims or {}).get(axis, axis) for axis in ("batch", "landmark", "input_dim", "dim")}
    labels = {"batch": batch_names, "landmark": landmark_names, "input_dim": dim_names, "dim": dim_names}
    return posterior_tree(
        {variables[name]: value for name, value in results.items()},
        method=method,
        sample_stats=statistics,
        dims={variables[name]: [renamed[axis] for axis in _DIMS[name]] for name in variables},
        coords={renamed[axis]: value for axis, value in labels.items() if value is not None},
        advice="Raise n_draws or bridge_strength, or use method='laplace'.",
    )


def _allocate(fitted: dict[str, np.ndarray], n_chains: int, n_draws: int) -> dict[str, np.ndarray]:
    per_draw = 8 * sum(value.size for value in fitted.values())
    if (total := n_chains * n_draws * per_draw) > _MOST_BYTES:
        raise ValueError(
            f"{n_chains} chains of {n_draws:,} draws would take {total / 1e9:.1f} GB, "
            f"and the limit is {_MOST_BYTES / 1e9:.0f} GB. Lower n_draws to "
            f"{int(_MOST_BYTES / (n_chains * per_draw))} or less."
        )
    return {name: np.full((n_chains, n_draws, *value.shape), value, float) for name, value in fitted.items()}


def _fill(
    results: dict[str, np.ndarray], placed: Iterator[dict[str, np.ndarray]], batches: Any, present: Any
) -> None:
    flat = {name: value.reshape(-1, *value.shape[2:]) for name, value in results.items()}
    done = 0
    with tqdm(total=len(next(iter(flat.values()))), desc="Draws", disable=None, leave=False, delay=1) as bar:
        for block in placed:
            count = len(block["noise_variance"])
            for name, value in flat.items():
                rows = {"consensus": present, "noise_variance": ...}.get(name, batches)
                value[done : done + count, rows] = block[name]
            done += count
            bar.update(count)
