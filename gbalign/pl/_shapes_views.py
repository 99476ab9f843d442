"""Draw landmarks in one or three flat views, or on 3-D Axes."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import FigureBase
from matplotlib.lines import Line2D
from matplotlib.transforms import offset_copy
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from scipy import stats
from scipy.spatial import KDTree

from gbalign._checks import check_choice
from gbalign.pl._style import axes_or_new, plain
from gbalign.shapes.inputs import checked_landmarks
from gbalign.shapes.model import ShapeAnalysis

PLANES = {"xy": [0, 1], "xz": [0, 2], "yz": [1, 2]}
NO_GROUP = "#999999"
# A default link joins a landmark to one of this many nearest.
_NEIGHBOURS = 12


class Views(NamedTuple):
    """Axes that show the same landmarks, each with the coordinates that it draws. The main one is first."""

    panels: list[tuple[Any, list[int]]]
    links: np.ndarray  # (n_links, 2)

    def points(self, points: np.ndarray, **style: Any) -> None:
        for ax, dims in self.panels:
            ax.scatter(*points[:, dims].T, **style)

    def lines(self, paths: np.ndarray, **style: Any) -> None:
        for ax, dims in self.panels:
            add_lines(ax, paths[..., dims], **style)

    def outline(self, shape: np.ndarray, colour: str, size: float) -> None:
        self.lines(shape[self.links], colors=colour, linewidths=_line_width(shape), alpha=0.8)
        self.points(shape, color=colour, s=size, linewidths=0, alpha=1, zorder=3)

    def names(self, shape: np.ndarray, names: Any) -> None:
        if np.ndim(names) != 1 or len(names) != len(shape):
            raise ValueError(f"names must hold one name for each of the {len(shape)} landmarks.")
        flat = [shape[:, dims] for _, dims in self.panels]
        gaps = np.array([KDTree(points).query(points, 2)[0][:, 1] for points in flat])
        # A view in which a landmark hides behind another leaves its name to the clearest view.
        clear = gaps >= np.minimum(0.05 * np.ptp(shape, axis=0).max(), gaps.max(axis=0))
        for (ax, _), points, shown in zip(self.panels, flat, clear, strict=True):
            style = {"transform": offset_copy(ax.transData, ax.figure, 6, 6, units="points"), "zorder": 4}
            for point, name in compress(zip(points, names, strict=True), shown):
                ax.text(*point, plain(name), fontsize="small", **style)

    def regions(
        self, centres: np.ndarray, covariance: np.ndarray, freedom: np.ndarray, level: float, colour: str
    ) -> None:
        """Hotelling's region about each centre: an ellipse, or an ellipsoid's three principal rings."""
        for ax, dims in self.panels:
            rings = hotelling_rings(centres[:, dims], covariance[:, dims][:, :, dims], freedom, level)
            if len(dims) == 3:
                add_lines(ax, rings, colors=colour, linewidths=0.6)
            else:
                style: dict[str, Any] = {"facecolors": "none", "edgecolors": colour, "zorder": 2}
                ax.add_collection(PolyCollection(list(rings), linewidths=_line_width(centres), **style))

    def finish(self, handles: list[Line2D], title: str) -> Axes:
        for ax, dims in self.panels:
            ax.set(**{f"{own}label": "xyz"[dim] for own, dim in zip("xyz", dims, strict=False)})
            ax.autoscale_view()
            ax.locator_params(nbins=5)
        main, dims = self.panels[0]
        if len(self.panels) == 1:
            main.set_aspect("equal", adjustable="datalim")
            main.set_title(title)
            legend_below(main, handles, 4 if len(dims) == 2 else 2)
            return main
        self._on_one_scale()
        top, _, side = (ax for ax, _ in sorted(self.panels, key=lambda panel: panel[1]))
        top.set_title(title)
        if handles:
            # The three views leave the corner above the last one empty.
            options = {"loc": "lower left", "bbox_to_anchor": (0, 1.05), "bbox_transform": side.transAxes}
            main.legend(handles=handles, frameon=False, fontsize="small", **options).set_in_layout(False)
        return main

    def _on_one_scale(self) -> None:
        """Give each coordinate one range in all views, and size the views by those ranges."""
        ends: list[list[float]] = [[], [], []]
        for ax, (across, up) in self.panels:
            ends[across] += ax.get_xlim()
            ends[up] += ax.get_ylim()
        low, high = np.min(ends, axis=1), np.max(ends, axis=1)
        # A flat shape still needs room for its ticks and the legend.
        extent = np.maximum(high - low, 0.3 * np.max(high - low))
        limits = ((low + high)[:, None] + extent[:, None] * [-1, 1]) / 2
        for ax, (across, up) in self.panels:
            ax.set(xlim=limits[across], ylim=limits[up], aspect="equal")
        if (cell := self.panels[0][0].get_subplotspec()) and (
            grid := cell.get_gridspec()
        ).nrows == 2 == grid.ncols:
            grid.set_width_ratios(extent[:2])
            grid.set_height_ratios(extent[1:])


def three_views(figure: FigureBase) -> list[Axes]:
    """Axes for the xy, xz and yz views, laid out as in a technical drawing."""
    axes = list(figure.subplot_mosaic([["xy", "."], ["xz", "yz"]]).values())  # type: ignore[list-item]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return axes


def views_of(analysis: ShapeAnalysis, links: Any, plane: str, ax: Any) -> Views:
    """Check the options that all pictures of landmarks take, and make the Axes if there are none."""
    n_landmarks, n_dims = analysis.mean.shape
    solid = getattr(ax, "name", None) == "3d"
    if n_dims < 2 + solid:
        raise ValueError(f"These shapes have {n_dims} dimension(s), and the Axes need {2 + solid}.")
    check_choice("plane", plane, list(PLANES) if n_dims == 3 else ["xy"])
    pairs = (
        _default_links(analysis) if links is None else checked_landmarks("links", links, n_landmarks, width=2)
    )
    if ax is None and n_dims == 3:
        import matplotlib.pyplot as plt  # Callers with their own Figure never start a backend.

        ax = three_views(plt.figure(figsize=(9, 6.5), layout="constrained"))
    if not np.ndim(ax):
        return Views([(axes_or_new(ax), [0, 1, 2] if solid else PLANES[plane])], pairs)
    if n_dims != 3 or np.size(ax) != 3:
        raise ValueError("ax must be one Axes or, for 3-D shapes, three for the xy, xz and yz views.")
    panels = zip(np.ravel(ax), PLANES.values(), strict=True)
    return Views(sorted(panels, key=lambda panel: panel[1] != PLANES[plane]), pairs)


def add_lines(ax: Any, paths: np.ndarray, **style: Any) -> None:
    """Draw `paths`, (n_paths, n_points, 2 or 3)."""
    if len(paths) and paths.shape[-1] == 3:
        ax.add_collection3d(Line3DCollection(paths, **style))
    elif len(paths):
        ax.add_collection(LineCollection(list(paths), **style))


def hotelling_rings(
    centres: np.ndarray, covariance: np.ndarray, freedom: np.ndarray, level: float
) -> np.ndarray:
    """The principal rings of the region about each of `centres`, (n_rings, n_points, n_dims)."""
    n_dims = centres.shape[1]
    spare = np.maximum(freedom - n_dims + 1, 1)
    radius = n_dims * freedom / spare * stats.f.ppf(level, n_dims, spare)
    variances, axes = np.linalg.eigh(covariance)
    axes = axes * np.sqrt(np.maximum(variances, 0) * radius[:, None])[:, None]
    angle = np.linspace(0, 2 * np.pi, 61)
    circle = np.column_stack([np.cos(angle), np.sin(angle)])
    pairs = [pair for pair in PLANES.values() if max(pair) < n_dims]
    return np.concatenate([centres[:, None] + circle @ axes[..., pair].mT for pair in pairs])


def key(label: str, colour: str, marker: str, fill: str | None = None) -> Line2D:
    """An entry of a legend."""
    return Line2D([], [], label=label, color=colour, marker=marker, markerfacecolor=fill, linestyle="none")


def legend_below(ax: Axes, handles: list[Line2D], n_columns: int = 4) -> None:
    """Put a legend under the label of the x axis, where it hides no point."""
    if handles:
        options: dict[str, Any] = {"loc": "upper center", "frameon": False, "fontsize": "small"}
        # The padding is in font sizes, so it clears the label on Axes of any height.
        ax.legend(handles=handles, bbox_to_anchor=(0.5, 0), borderaxespad=4.5, ncols=n_columns, **options)


def _line_width(shape: np.ndarray) -> float:
    return float(np.clip(6 / np.sqrt(len(shape)), 0.25, 0.9))


def _default_links(analysis: ShapeAnalysis) -> np.ndarray:
    """The curves of the sliders and, in 3-D, the relative neighbourhood graph of the other landmarks."""
    mean, sliders = analysis.mean, analysis.protocol.sliders
    links = [sliders[:, :2], sliders[:, 1:]]
    if mean.shape[1] == 3:
        distances, near = KDTree(mean).query(mean, min(_NEIGHBOURS, len(mean)))
        between = np.linalg.norm(mean[near][:, :, None] - mean[near][:, None], axis=-1)
        # Two landmarks are joined unless a third lies nearer to both.
        detour = np.maximum(distances[:, None], between).min(axis=2)
        first, rank = np.nonzero(detour >= distances * (1 - 1e-9))
        pairs = np.column_stack([first, near[first, rank]])
        links.append(pairs[(pairs[:, 0] != pairs[:, 1]) & ~np.isin(pairs, sliders[:, 1]).all(axis=1)])
    return np.unique(np.sort(np.concatenate(links)), axis=0)
