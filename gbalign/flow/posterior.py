"""Sample the maximum-flow model, by its own sampler and then, if asked, by one of the engine's methods."""

from typing import Any

import numpy as np
import xarray as xr

from gbalign import engine
from gbalign._checks import check_sampling
from gbalign._messages import warn
from gbalign.flow.graph import Edges
from gbalign.flow.model import MOST_DENSE_EDGES, Problem, model
from gbalign.flow.problem import Standardised
from gbalign.flow.within import likely_cuts, redraw

_MOST_VALUES = 50_000_000  # draws times edges
_DEFAULTS = "Use method='auto' with barrier_strength='auto'."
_BY_EDGE = ("capacity", "flow", "bottleneck", "flow_error", "design_error")


def sample_flows(
    edges: Edges,
    standardised: Standardised,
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
    limit, kernel = standardised.limit, standardised.limit.kernel
    _check_size(n_draws, n_chains, len(limit.data.design), method, finite)
    problem, rng = Problem.of(standardised), np.random.default_rng(seed)
    labels: dict[str, Any] = {"dims": dict.fromkeys(_BY_EDGE, ("edge",)), "coords": {"edge": edges.labels()}}
    tree = engine.sample(
        model(kernel.barrier_strength),
        problem,
        start=None,  # The chains find their own, in different cuts.
        bridge_strength=kernel.bridge_strength,
        calibrate=kernel.calibrate,
        sampler_options={"limit": limit},
        n_draws=n_draws,
        n_chains=n_chains,
        check=method != "nuts",
        random_state=rng,
        **labels,
    )
    facts = {
        "n_sweeps": tree.attrs["n_sweeps"],
        "barrier_strength": kernel.barrier_strength if finite else np.inf,
    }
    cuts = [] if method == "cuts" else likely_cuts(limit, problem, tree)
    circling = finite and any(limit.cycles(cut.free) for cut, _ in cuts)
    if circling and method != "nuts":
        # That flow's density grows without bound as its room shrinks, so there is no mode to fit.
        warn(
            f"At a finite barrier, method={method!r} cannot describe flow that may circle on unmetered "
            "edges, so the result is that of method='cuts'. Fit with barrier_strength='auto'.",
            UserWarning,
        )
        tree["sample_stats"]["redrawn"] = xr.zeros_like(tree["posterior"].dataset["max_flow"], dtype=bool)
        facts["barrier_strength"] = np.inf
    elif cuts:
        draws, statistics = redraw(limit, problem, tree, cuts, method, rng, finite=finite)
        advice = f"Flow may circle on unmetered edges, which NUTS follows poorly. {_DEFAULTS}"
        advice = advice if circling else "Raise n_draws, or use method='auto' with barrier_strength='auto'."
        tree = engine.posterior_tree(draws, method=method, sample_stats=statistics, advice=advice, **labels)
    on_cut = np.packbits(np.vstack(list(tree["posterior"]["bottleneck"].to_numpy())), axis=1)
    cut = np.unique(on_cut, axis=0, return_inverse=True)[1].reshape(n_chains, n_draws)
    tree["sample_stats"]["cut"] = xr.DataArray(cut, dims=("chain", "draw"))
    tree.attrs.update(facts)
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
    if method != "cuts" and n_edges > MOST_DENSE_EDGES:
        raise ValueError(
            f"method={method!r} uses dense matrices and takes at most {MOST_DENSE_EDGES} edges; the "
            f"network has {n_edges}. {_DEFAULTS}"
        )
