"""How Markov chains move: traces and autocorrelation."""

from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.signal import fftconvolve

from gbalign._checks import check_count
from gbalign.pl._style import axes_or_new, palette, plain

_MOST_ENTRIES = 6
_MOST_NAMED_CHAINS = 12


def trace(
    posterior: xr.DataTree, var_name: str, *, coords: Mapping[str, Any] | None = None, ax: Axes | None = None
) -> Axes:
    """Plot the draws of a variable in the order that each chain made them.

    A scalar has a colour for each chain, and an array a colour for each entry. Of more than six entries, the
    six that mix most slowly are shown. Ticks along the bottom mark divergent transitions.

    Parameters
    ----------
    posterior : xarray.DataTree
        The result of ``sample_posterior`` or :func:`gbalign.engine.sample`.
    var_name : str
        A variable of the group ``posterior``, or else of ``sample_stats``.
    coords : dict, optional
        Labels to select, as in ``{"batch": "a"}``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> from gbalign import engine, pl
    >>> tree = engine.posterior_tree({"scale": np.random.default_rng(0).random((4, 500))}, method="nuts")
    >>> len(pl.trace(tree, "scale", ax=Figure().subplots()).lines)
    4
    """
    variable = _select(posterior, var_name, coords)
    groups, title = _groups(variable)
    ax = axes_or_new(ax, figsize=(7.5, 3.2))
    draws = variable["draw"].to_numpy()
    for (label, chains), colour in zip(groups, palette(len(groups)), strict=True):
        ax.plot(draws, chains.T, color=colour, linewidth=0.6, alpha=0.75)[0].set_label(label)
    if "sample_stats" in posterior.children and "diverging" in posterior["sample_stats"]:
        diverging = posterior["sample_stats"]["diverging"].sel(chain=variable["chain"], draw=draws)
        if (at := draws[diverging.any("chain").to_numpy()]).size:
            ax.plot(at, np.full(at.size, 0.02), "k|", transform=ax.get_xaxis_transform(), label="divergence")
    ax.set(xlabel="Draw", ylabel=plain(var_name), title=title)
    _finish(ax)
    return ax


def autocorrelation(
    posterior: xr.DataTree,
    var_name: str,
    *,
    coords: Mapping[str, Any] | None = None,
    max_lag: int = 40,
    ax: Axes | None = None,
) -> Axes:
    """Plot the autocorrelation of a variable's draws against their lag.

    A scalar has a line for each chain. An array has a line for each entry, pooled over the chains, which
    stays high if they disagree. Of more than six entries, the six slowest are shown. The grey band
    holds 95% of the estimates for independent draws.

    Parameters
    ----------
    posterior, var_name, coords, ax
        As in :func:`trace`.
    max_lag : int, default 40
        The last lag to show.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> from gbalign import engine, pl
    >>> tree = engine.posterior_tree({"scale": np.random.default_rng(0).random((4, 500))}, method="nuts")
    >>> pl.autocorrelation(tree, "scale", ax=Figure().subplots()).get_xlabel()
    'Lag'
    """
    check_count("max_lag", max_lag)
    groups, title = _groups(_select(posterior, var_name, coords))
    ax = axes_or_new(ax, figsize=(6.5, 3.2))
    for (label, chains), colour in zip(groups, palette(len(groups)), strict=True):
        centred = chains - chains.mean()
        sums = fftconvolve(centred, centred[:, ::-1], axes=1).sum(axis=0)[chains.shape[1] - 1 :]
        # A chain that never moves is as correlated as a chain can be.
        values = sums / sums[0] if np.ptp(chains) > 0 else np.ones_like(sums)
        ax.plot(values[: max_lag + 1], color=colour, linewidth=1.3, label=label)
    noise = 1.96 / np.sqrt(groups[0][1].size)
    ax.axhspan(-noise, noise, color="0.88", linewidth=0, zorder=0)
    ax.set(xlabel="Lag", ylabel=f"Autocorrelation of {plain(var_name)}", title=title)
    _finish(ax)
    return ax


def _select(posterior: xr.DataTree, name: str, coords: Mapping[str, Any] | None) -> xr.DataArray:
    if not isinstance(posterior, xr.DataTree) or "posterior" not in posterior.children:
        raise ValueError("posterior must be the DataTree that sample_posterior or engine.sample returns.")
    groups = [posterior[group] for group in ("sample_stats", "posterior") if group in posterior.children]
    variables = {key: variable for group in groups for key, variable in group.data_vars.items()}
    if name not in variables:
        raise ValueError(f"There is no variable {name!r}. Choose from {list(variables)}.")
    # An axis without labels would be numbered afresh after a selection.
    variable = variables[name].assign_coords({axis: variables[name][axis] for axis in variables[name].dims})
    for axis, labels in (coords or {}).items():
        try:
            # A single label keeps its axis, so that the picture still names it.
            variable = variable.sel({axis: [labels] if np.isscalar(labels) else labels})
        except (KeyError, ValueError):
            raise ValueError(
                f"{name!r} has no labels {labels!r} along {axis!r}. Its axes are {list(variable.dims)}."
            ) from None
    if not variable.size:
        raise ValueError(f"The selection from {name!r} is empty. Check coords.")
    return variable.transpose("chain", "draw", ...)


def _groups(variable: xr.DataArray) -> tuple[list[tuple[str, np.ndarray]], str]:
    """What each colour stands for, with its draws of shape (chain, draw), and a title."""
    draws = variable.to_numpy().astype(float, copy=False).reshape(*variable.shape[:2], -1)
    n_entries = draws.shape[-1]

    def label(entry: int | np.integer) -> str:
        places = zip(variable.dims[2:], np.unravel_index(entry, variable.shape[2:] or 1), strict=False)
        labels = [(axis, variable[axis].to_numpy()[place]) for axis, place in places]
        # A bare number says nothing without its axis.
        return ", ".join(plain(f"{axis} {at}" if isinstance(at, Integral) else at) for axis, at in labels)

    if n_entries == 1:
        chains = zip(variable["chain"].to_numpy(), draws[..., 0], strict=True)
        return [(f"chain {plain(chain)}", values[None]) for chain, values in chains], label(0)
    entries, title = np.arange(n_entries), ""
    if n_entries > _MOST_ENTRIES:
        with np.errstate(divide="ignore", invalid="ignore"):
            movement = np.square(np.diff(draws, axis=1)).sum(axis=(0, 1)) / draws.var(axis=(0, 1))
        movement[np.ptp(draws, axis=(0, 1)) == 0] = np.inf
        entries = np.sort(np.argsort(movement)[:_MOST_ENTRIES])
        title = f"The {_MOST_ENTRIES} slowest of {n_entries:,} entries"
    return [(label(entry), draws[..., entry]) for entry in entries], title


def _finish(ax: Axes) -> None:
    ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    if len(ax.get_legend_handles_labels()[0]) <= _MOST_NAMED_CHAINS:
        for line in ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False).get_lines():
            line.set(linewidth=2, alpha=1)
