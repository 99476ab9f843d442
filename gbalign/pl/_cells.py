"""Cells in two dimensions, coloured by a name or a number."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import is_color_like, to_rgba_array
from matplotlib.lines import Line2D
from scipy.sparse import issparse

from gbalign._annotated import is_anndata, obs_column, representation
from gbalign._checks import check_count
from gbalign.cells.inputs.checks import MAX_DIMS, check_finite
from gbalign.cells.sketch import read_rows
from gbalign.io._palette import MISSING_COLOUR
from gbalign.pl._style import axes_or_new, palette, plain

_LEGEND_ROWS, _LEGEND_LIMIT = 16, 48
_LEGEND_ROOM = 1.5  # inches that a figure of the usual size can spare
_NAME_LIMIT = 60


def embedding(
    data: Any,
    color: Any = None,
    *,
    basis: str = "X_gbalign",
    title: str | None = None,
    max_cells: int = 100_000,
    ax: Axes | None = None,
) -> Axes:
    """Draw cells, in random order so that no batch hides another.

    Parameters
    ----------
    data : AnnData or array of shape (n_cells, n_dims)
        The cells. More than two dimensions are shown by their first two principal components.
    color : str or array of shape (n_cells,), optional
        An ``obs`` column, or a value for each cell. Floats, such as the uncertainty, get a colour bar, as
        do integers with many values. Anything else gets a legend, with scanpy's colours if ``uns`` has them.
    basis : str, default="X_gbalign"
        The ``obsm`` key to draw, such as ``"X_pca"`` for the cells before integration, or ``"umap"``.
        As in scanpy, ``X_`` may be left out.
    title : str, optional
        By default, the column's name.
    max_cells : int, default=100_000
        Past this, a random sample is drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Examples
    --------
    >>> import gbalign
    >>> adata = gbalign.datasets.simulated_cells()
    >>> gbalign.pl.embedding(adata, "batch", basis="X_pca").get_title()
    'batch'
    """
    stored: dict[Any, Any] = {}
    if isinstance(color, str):
        if not is_anndata(data):
            raise ValueError(
                "color names an obs column, which needs an AnnData. Pass a value for each cell instead."
            )
        key, color = color, obs_column(data, color, "color")
        title, stored = key if title is None else title, _stored_colours(color, data.uns.get(f"{key}_colors"))
    if is_anndata(data) and basis not in data.obsm:
        basis = next((key for key in (f"X_{basis}", basis.removeprefix("X_")) if key in data.obsm), basis)
    points = representation(data, basis, "basis") if is_anndata(data) else data
    if not hasattr(points, "chunks"):
        points = points.toarray() if issparse(points) and points.shape[-1] <= MAX_DIMS else points
        points = points if issparse(points) else np.asarray(points)
    if points.ndim != 2 or not points.shape[0] or not 2 <= points.shape[1] <= MAX_DIMS:
        raise ValueError(
            f"The embedding needs a row for each cell and from 2 to {MAX_DIMS:,} columns; its shape is "
            f"{points.shape}."
        )
    check_count("max_cells", max_cells)
    if color is not None and (not hasattr(color, "__len__") or getattr(color, "ndim", 1) != 1):
        raise ValueError("color must be the name of an obs column, or a flat array of values.")
    if color is not None and len(color) != len(points):
        raise ValueError(
            f"color has {len(color):,} values for {len(points):,} cells. Give one for each cell, or the name "
            "of one obs column."
        )
    rows = np.random.default_rng(0).permutation(len(points))[:max_cells]
    (shown,) = read_rows(points, [rows])
    check_finite(shown, "The embedding", None)
    name = plain(basis.removeprefix("X_")) if is_anndata(data) else "Dimension"
    if shown.shape[1] > 2:
        shown -= shown.mean(axis=0)
        axes = np.linalg.eigh(shown.T @ shown)[1][:, :-3:-1]
        # A rule for the signs, so that pictures before and after are not mirror images.
        shown, name = shown @ axes * np.sign(axes[np.abs(axes).argmax(axis=0), [0, 1]]), "Component"

    own_figure, ax, (x, y) = ax is None, axes_or_new(ax), shown.T
    style: dict[str, Any] = {"s": np.clip(12_000 / len(rows), 0.4, 16), "linewidths": 0, "rasterized": True}
    values = None if color is None else pd.Series(color)
    if values is None:
        ax.scatter(x, y, color=palette(1)[0], **style)
    elif _is_measurement(values):
        numbers = np.ma.masked_invalid(values.to_numpy(dtype=float, na_value=np.nan)[rows])
        # A few outliers would take the whole colour scale.
        top = np.quantile(numbers.compressed(), 0.99) if numbers.count() else None
        top = top if top is not None and top > numbers.min() else None
        cmap = colormaps["viridis"].with_extremes(bad=MISSING_COLOUR)
        dots = ax.scatter(x, y, c=numbers, vmax=top, cmap=cmap, plotnonfinite=True, **style)
        ax.figure.colorbar(dots, ax=ax, extend="max", shrink=0.8)
    else:
        codes, names = pd.factorize(values, sort=True)
        colours = to_rgba_array([*map(stored.get, names, palette(len(names))), MISSING_COLOUR])
        ax.scatter(x, y, c=colours[codes[rows]], **style)
        _legend(ax, [*names, *["(missing)"] * bool((codes < 0).any())], colours)
        if own_figure:
            make_room_for_legends([ax], _LEGEND_ROOM)
    ax.set(xlabel=f"{name} 1", ylabel=f"{name} 2", xticks=[], yticks=[], title=plain(title) if title else "")
    return ax


def make_room_for_legends(column: list[Axes], spare: float) -> None:
    """Widen the figure by what the widest legend beside these Axes needs, past `spare` inches."""
    figure: Any = column[0].figure
    widths = [legend.get_window_extent().width / figure.dpi for ax in column if (legend := ax.get_legend())]
    figure.set_figwidth(figure.get_figwidth() + max([spare, *widths]) - spare)


def _stored_colours(values: pd.Series, colours: Any) -> dict[Any, Any]:
    """The colour of each category, if scanpy recorded one for all."""
    categories = values.cat.categories if isinstance(values.dtype, pd.CategoricalDtype) else []
    colours = list(colours) if np.iterable(colours) else []
    if len(colours) < len(categories) or not all(map(is_color_like, colours)):
        return {}
    return dict(zip(categories, colours, strict=False))


def shortened(name: str) -> str:
    """Names of samples differ at either end."""
    half = _NAME_LIMIT // 2
    return name if len(name) <= _NAME_LIMIT else f"{name[:half]}…{name[1 - half :]}"


def _is_measurement(values: pd.Series) -> bool:
    if pd.api.types.is_integer_dtype(values):
        return bool(values.nunique() > _LEGEND_LIMIT)
    return bool(pd.api.types.is_float_dtype(values))


def _legend(ax: Axes, names: list[Any], colours: np.ndarray) -> None:
    shown = names[:_LEGEND_LIMIT]
    ax.legend(
        [Line2D([], [], marker="o", linestyle="", color=colour) for colour in colours[: len(shown)]],
        [plain(shortened(str(name))) for name in shown],
        title=f"{len(shown)} of {len(names)}" if len(names) > len(shown) else None,
        ncols=-(-len(shown) // _LEGEND_ROWS),
        loc="center left",
        bbox_to_anchor=(1, 0.5),
        frameon=False,
        fontsize="small",
        handletextpad=0.1,
        columnspacing=0.6,
    )
