"""Sample the maximum-flow posterior, and label the draws in the user's units."""

from typing import Any

import numpy as np
import xarray as xr

from gbalign import engine
from gbalign._checks import check_sampling
from gbalign.flow.graph import Edges
from gbalign.flow.problem import Standardised
from gbalign.flow.sampler import Draws, sample_cuts
from gbalign.flow.within import redraw

_MOST_ENGINE_EDGES = 400
_MOST_VALUES = 50_000_000  # draws times edges
_ADVICE = (
    "Raise n_draws, which lengthens the chains in proportion. Measuring more edges, or giving "
    "design_error as a number, also helps."
)


def sample_flows(
    edges: Edges,
    problem: Standardised,
    *,
    finite: bool,
    n_draws: Any,
    n_chains: Any,
    method: Any,
    seed: int,
) -> xr.DataTree:
    """The posterior by `method`, at the kernel's own barrier if `finite` and else in its limit."""
    check_sampling(n_draws, n_chains, method, "cuts")
    if method == "auto":
        method = "nuts" if finite else "cuts"
    limit = problem.limit
    _check_size(n_draws, n_chains, len(limit.data.design), method, finite)
    rng = np.random.default_rng(seed)
    draws, n_sweeps = sample_cuts(limit, int(n_draws), int(n_chains), rng)
    # The chains are judged whole, however few draws are asked of them.
    tree = _labelled(draws, edges, problem, method="cuts", check=method != "nuts", advice=_ADVICE)
    kept = np.linspace(draws.flow.shape[1] - 1, 0, n_draws).astype(int)[::-1]
    if method == "cuts":
        tree = tree.isel(draw=kept).map_over_datasets(_renumbered)
    else:
        draws, statistics = redraw(limit, Draws(*(v[:, kept] for v in draws)), method, rng, finite=finite)
        advice = "Raise n_draws, or use method='auto' with barrier_strength='auto'."
        tree = _labelled(draws, edges, problem, statistics, method=method, advice=advice)
    tree.attrs.update(n_sweeps=n_sweeps, barrier_strength=limit.kernel.barrier_strength if finite else np.inf)
    return tree


def _check_size(n_draws: int, n_chains: int, n_edges: int, method: str, finite: bool) -> None:
    if max(int(n_draws), 500) * int(n_chains) * n_edges > _MOST_VALUES:
        raise ValueError(
            f"{n_chains} chains of {n_draws} draws on {n_edges} edges are more than {_MOST_VALUES:,} values. "
            "Lower n_draws or n_chains."
        )
    if method == "cuts" and finite:
        raise ValueError(
            "method='cuts' samples the limit of a strong barrier. Fit with barrier_strength='auto'."
        )
    if method != "cuts" and n_edges > _MOST_ENGINE_EDGES:
        raise ValueError(
            f"method={method!r} uses dense matrices and takes at most {_MOST_ENGINE_EDGES} edges; the "
            f"network has {n_edges}. Use method='auto' with barrier_strength='auto'."
        )


def _labelled(
    draws: Draws, edges: Edges, problem: Standardised, statistics: Any = None, **options: Any
) -> xr.DataTree:
    limit, unit, noise_ratios = problem

    def on_all_edges(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((*values.shape[:2], len(edges.names)), dtype=values.dtype)
        whole[..., edges.open] = values
        return whole

    variables = {
        "capacity": on_all_edges(unit * draws.capacity),
        "flow": on_all_edges(unit * draws.flow),
        "bottleneck": on_all_edges(draws.on_cut),
        "max_flow": unit * draws.flow @ limit.network.outflow,
        "flow_error": unit * np.sqrt(draws.variance)[..., None] * noise_ratios,
        "design_error": on_all_edges(unit * draws.error),
    }
    on_cut = draws.on_cut.reshape(draws.variance.size, -1)
    cut = np.unique(np.packbits(on_cut, axis=1), axis=0, return_inverse=True)[1]
    return engine.posterior_tree(
        variables,
        sample_stats={"cut": cut.reshape(draws.variance.shape), **(statistics or {})},
        dims={name: ["edge"] for name, values in variables.items() if values.ndim == 3},
        coords={"edge": edges.labels()},
        **options,
    )


def _renumbered(group: xr.Dataset) -> xr.Dataset:
    return group.assign_coords(draw=np.arange(group.sizes["draw"])) if "draw" in group.sizes else group
