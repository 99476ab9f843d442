"""Draws as a DataTree in ArviZ's layout, with a warning when they cannot be trusted."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gbalign._messages import warn
from gbalign._version import __version__
from gbalign.engine._diagnostics import mixing_table
from gbalign.exceptions import ConvergenceWarning

Dims = Mapping[str, Sequence[str]]

APPROXIMATIONS = ("laplace", "variational")
_DRAWS = ("chain", "draw")
_LARGEST_R_HAT = 1.05
_SMALLEST_ESS = 100


def posterior_tree(
    draws: Mapping[Any, Any],
    *,
    method: str,
    sample_stats: Mapping[Any, Any] | None = None,
    dims: Dims | None = None,
    coords: Mapping[str, Any] | None = None,
    check: bool = True,
    advice: str | None = None,
) -> xr.DataTree:
    """Arrange draws from any sampler in ArviZ's layout, and check that the chains have converged.

    Parameters
    ----------
    draws : dict of str to array of shape (n_chains, n_draws, ...)
        The posterior variables.
    method : str
        What made the draws. Those of "laplace" and "variational" are independent, and are not checked.
    sample_stats : dict of str to array of shape (n_chains, n_draws, ...), optional
        Statistics of each draw. ``diverging`` and ``reached_max_treedepth`` enter the check.
    dims : dict of str to tuple of str, optional
        The names of each variable's axes after chain and draw.
    coords : dict of str to array, optional
        The labels along each named axis.
    check : bool, default True
        Whether to warn of chains that have not converged.
    advice : str, optional
        What the warning tells its reader to change, in place of the options of :func:`sample`.

    Returns
    -------
    xarray.DataTree
        The groups ``posterior`` and ``sample_stats``. The root's ``attrs`` hold ``method`` and, for Markov
        chains, ``max_r_hat``, ``min_ess`` and ``n_divergences``.

    Warns
    -----
    ConvergenceWarning
        If R-hat is above 1.05, a bulk effective sample size is below 100, or a transition diverged.

    Examples
    --------
    >>> import numpy as np
    >>> from gbalign import engine
    >>> draws = {"effect": np.random.default_rng(0).normal(size=(4, 500, 2))}
    >>> tree = engine.posterior_tree(
    ...     draws, method="gibbs", dims={"effect": ["site"]}, coords={"site": ["north", "south"]}
    ... )
    >>> tree["posterior"]["effect"].sel(site="north").shape
    (4, 500)
    """
    tree = arrange(draws, method, sample_stats, dims, coords)
    if method not in APPROXIMATIONS:
        judge_chains(tree, check, advice)
    return tree


def arrange(
    draws: Mapping[Any, Any],
    method: str,
    sample_stats: Mapping[Any, Any] | None,
    dims: Dims | None,
    coords: Mapping[str, Any] | None,
) -> xr.DataTree:
    """The tree of `posterior_tree`, unchecked."""
    if not len(draws):
        raise ValueError("There are no posterior variables: draws is empty.")
    attrs = {"method": method, "inference_library": "gbalign", "inference_library_version": __version__}
    posterior = _dataset(draws, dims or {}, coords or {}).assign_attrs(attrs)
    statistics = _dataset({} if sample_stats is None else sample_stats, dims or {}, coords or {})
    statistics = statistics.assign_coords(chain=posterior["chain"], draw=posterior["draw"])
    tree = xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})
    tree.attrs["method"] = method
    return tree


def add_groups(
    tree: xr.DataTree,
    groups: Mapping[str, Mapping[str, Any]],
    dims: Dims | None,
    coords: Mapping[str, Any] | None,
) -> None:
    """Add ArviZ's groups about the observations. All but `observed_data` have draws."""
    for name, arrays in groups.items():
        fixed = name == "observed_data"
        arrays = {key: value[None, None] for key, value in arrays.items()} if fixed else arrays
        labels = {axis: value for axis, value in (coords or {}).items() if not (fixed and axis in _DRAWS)}
        # An observation may be a vector that has one term of the likelihood.
        axes = {
            key: _leading((dims or {})[key], value) for key, value in arrays.items() if key in (dims or {})
        }
        group = _dataset(arrays, axes, labels)
        tree[name] = xr.DataTree(group.squeeze(_DRAWS, drop=True) if fixed else group)


def _leading(axes: Sequence[str], draws: np.ndarray) -> Sequence[str]:
    return axes if isinstance(axes, str) else axes[: draws.ndim - 2]


def judge_chains(tree: xr.DataTree, check: bool, advice: str | None) -> None:
    """Record the chains' diagnostics in the tree and, if `check`, warn of poor ones."""
    problems, remedy = _assess(tree)
    if check and problems:
        warn(f"The chains have not converged: {'; '.join(problems)}. {advice or remedy}", ConvergenceWarning)


def _dataset(arrays: Mapping[Any, Any], dims: Dims, coords: Mapping[str, Any]) -> xr.Dataset:
    variables = {}
    for name, values in arrays.items():
        array = np.asarray(values)
        axes = dims.get(name, [f"{name}_dim_{i}" for i in range(array.ndim - 2)])
        axes = [axes] if isinstance(axes, str) else list(axes)
        if array.ndim != 2 + len(axes):
            raise ValueError(
                f"{name!r} has {array.ndim} axes, which do not match {['chain', 'draw', *axes]}. "
                "Give dims one name for each axis after chain and draw."
            )
        array = array.astype(float, copy=False) if array.dtype.kind == "f" else array
        variables[name] = (["chain", "draw", *axes], array)
    dataset = xr.Dataset(variables)
    for axis, labels in coords.items():
        if axis in dataset.sizes and len(labels) != dataset.sizes[axis]:
            raise ValueError(
                f"coords has {len(labels)} labels for {axis!r}, an axis of {dataset.sizes[axis]} entries. "
                "Give one for each."
            )
    return dataset.assign_coords(
        {axis: coords.get(str(axis), np.arange(size)) for axis, size in dataset.sizes.items()}
    )


def _assess(tree: xr.DataTree) -> tuple[list[str], str]:
    """Record the worst diagnostics in the tree, and return what is wrong and what to change."""
    table = mixing_table(tree, None, tails=False)
    r_hat, ess = table["r_hat"].max(), table["ess_bulk"].min()
    statistics = tree["sample_stats"].dataset
    n_divergences = int(np.sum(statistics.get("diverging", 0)))
    tree.attrs.update(max_r_hat=float(r_hat), min_ess=float(ess), n_divergences=n_divergences)

    problems, remedy = [], "Raise n_draws and n_warmup."
    if table["r_hat"].isna().all():
        problems.append("they are too short to check, or never moved")
    if r_hat > _LARGEST_R_HAT:
        problems.append(f"R-hat is {r_hat:.3f} for {table['r_hat'].idxmax()!r}")
    if ess < _SMALLEST_ESS:
        problems.append(f"the effective sample size is {ess:.0f} for {table['ess_bulk'].idxmin()!r}")
    if n_divergences:
        problems.append(f"{n_divergences} of {statistics['diverging'].size} transitions diverged")
        remedy = (
            "Raise target_accept towards 0.99. If that fails the density has a wall or a funnel, which "
            "method='slice' can follow, and a larger bridge_strength or tighter priors may remove."
        )
    if problems and float(np.mean(statistics.get("reached_max_treedepth", 0))) > 0.25:
        problems.append("many trajectories were cut short")
        remedy = "Straighten the coordinates, lower bridge_strength or raise max_tree_depth."
    return problems, remedy
