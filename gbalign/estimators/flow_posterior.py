"""Sample the maximum-flow posterior, and label the draws in the user's units."""

from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from gbalign import engine
from gbalign.estimators.base import check_choice
from gbalign.estimators.flow_graph import Edges
from gbalign.models.max_flow_limit import Limit
from gbalign.models.max_flow_sampler import Draws, sample_cuts
from gbalign.models.max_flow_within import redraw

_MOST_ENGINE_EDGES = 400
_MOST_VALUES = 50_000_000  # draws times edges
_ADVICE = (
    "Raise n_draws, which lengthens the chains in proportion. Measuring more edges, or giving design_error as a "
    "number, also helps."
)


def sample_flows(
    edges: Edges,
    limit: Limit,
    unit: float,
    *,
    finite: bool,
    n_draws: Any,
    n_chains: Any,
    method: Any,
    seed: int,
) -> xr.DataTree:
    """The posterior by `method`, at the kernel's own barrier if `finite` and else in its limit."""
    check_choice("method", method, ("auto", "cuts", "nuts", "laplace", "variational"))
    if method == "auto":
        method = "nuts" if finite else "cuts"
    _check_size(n_draws, n_chains, len(limit.data.design), method, finite)
    rng = np.random.default_rng(seed)
    draws, n_sweeps = sample_cuts(limit, int(n_draws), int(n_chains), rng)
    statistics: dict[str, np.ndarray] = {}
    if method in ("laplace", "variational"):
        # An approximation's draws are not checked, but their cuts come from chains that must be.
        engine.posterior_tree({"capacity": draws.capacity}, method="cuts", advice=_ADVICE)
    if method != "cuts":
        draws, statistics = redraw(limit, draws, method, rng, finite=finite)
    cut = np.unique(np.packbits(np.vstack(draws.on_cut), axis=1), axis=0, return_inverse=True)[1]
    variables = _variables(draws, edges, limit, unit)
    tree = engine.posterior_tree(
        variables,
        method=method,
        sample_stats={"cut": cut.reshape(draws.variance.shape), **statistics},
        dims={name: ["edge"] for name, values in variables.items() if values.ndim == 3},
        coords={"edge": edges.labels()},
        advice=_ADVICE
        if method == "cuts"
        else "Raise n_draws, or use method='auto' with barrier_strength='auto'.",
    )
    tree.attrs.update(n_sweeps=n_sweeps, barrier_strength=limit.kernel.barrier_strength if finite else np.inf)
    return tree


def _check_size(n_draws: Any, n_chains: Any, n_edges: int, method: str, finite: bool) -> None:
    for name, value in (("n_draws", n_draws), ("n_chains", n_chains)):
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
            raise ValueError(f"{name} must be a positive integer; got {value!r}.")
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
            f"method={method!r} uses dense matrices and takes at most {_MOST_ENGINE_EDGES} edges; the network "
            f"has {n_edges}. Use method='auto' with barrier_strength='auto'."
        )


def _variables(draws: Draws, edges: Edges, limit: Limit, unit: float) -> dict[str, np.ndarray]:
    def on_all_edges(values: np.ndarray) -> np.ndarray:
        whole = np.zeros((*values.shape[:2], len(edges.names)), dtype=values.dtype)
        whole[..., edges.open] = values
        return whole

    return {
        "capacity": on_all_edges(unit * draws.capacity),
        "flow": on_all_edges(unit * draws.flow),
        "bottleneck": on_all_edges(draws.on_cut),
        "max_flow": unit * draws.flow @ limit.network.outflow,
        "flow_error": unit * np.sqrt(draws.variance),
        "design_error": on_all_edges(unit * draws.error),
    }
