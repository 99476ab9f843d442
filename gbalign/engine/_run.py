"""Draw from a target, and make a result of the draws."""

from typing import Any

import jax
import numpy as np
import xarray as xr

from gbalign._messages import warn
from gbalign.engine._coordinates import Context, Solution
from gbalign.engine._evidence import check_evidence, log_evidence
from gbalign.engine._inference import Options, draw
from gbalign.engine._observations import observation_groups
from gbalign.engine._results import APPROXIMATIONS, add_groups, posterior_tree
from gbalign.engine._target import Target
from gbalign.exceptions import ConvergenceWarning

_LARGEST_EVIDENCE_ERROR = 0.3


def run(
    target: Target, starts: np.ndarray, options: Options, rng: np.random.Generator
) -> tuple[xr.DataTree, np.ndarray]:
    """The result, and the positions behind it."""
    if not starts.size:
        raise ValueError("There is nothing to sample: the start has no unknowns.")
    if options.evidence:
        n_chains = len(starts) if starts.ndim == 2 else options.n_chains
        check_evidence(options.method, n_chains, options.n_draws, starts.shape[-1])
    dims, coords = dict(options.dims or {}), dict(options.coords or {})
    for name, gaps in (target.data.missing if isinstance(target.data, Context) else {}).items():
        dims.setdefault(f"{name}_imputed", [f"{name}_missing"])
        coords.setdefault(f"{name}_missing", np.asarray(gaps))
    # A fault in the report or its labels should show before the sampling, not after it.
    first, _, solution = target.over_draws(type(target.density).describe, np.atleast_2d(starts)[None, :1])
    groups = _groups(target, solution, np.random.default_rng(0))
    known = list(dict.fromkeys(name for group in (first, *groups.values()) for name in group))
    if unknown := [name for name in dims if name not in known]:
        raise ValueError(f"dims names {unknown[0]!r}, but the posterior's variables are {known}.")
    axes = {axis: labels for axis, labels in coords.items() if axis not in ("chain", "draw")}
    add_groups(posterior_tree(first, method=APPROXIMATIONS[0], dims=dims, coords=axes), groups, dims, axes)

    draws = draw(target, starts, options, rng)
    variables, statistics, solutions = target.over_draws(type(target.density).describe, draws.positions)
    tree = posterior_tree(
        variables,
        method=draws.method,
        sample_stats=draws.statistics | statistics,
        dims=dims,
        coords=coords,
        check=options.check,
    )
    add_groups(tree, _groups(target, solutions, rng), dims, coords)
    if options.evidence:
        value, error = log_evidence(target, draws, rng)
        tree.attrs.update(log_evidence=value, log_evidence_error=error)
        if options.check and error > _LARGEST_EVIDENCE_ERROR:
            warn(
                "The marginal likelihood is unreliable: its logarithm has a standard error of "
                f"{error:.2g} or more. Raise n_draws.",
                ConvergenceWarning,
            )
    return tree, draws.positions


def _groups(target: Target, solutions: Solution | None, rng: np.random.Generator) -> dict[str, Any]:
    if solutions is None:
        return {}
    data, missing = jax.device_get((target.data.data, target.data.missing))
    return observation_groups(target.density.model, solutions[:3], data, missing, rng)
