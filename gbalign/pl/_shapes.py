"""Aligned shapes and differences between groups, with credible regions."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from mpl_toolkits.mplot3d.art3d import Line3DCollection
from scipy import stats
from sklearn.utils.validation import check_is_fitted

from gbalign._checks import check_choice, check_level, check_positive
from gbalign.pl._style import axes_or_new, palette, plain
from gbalign.shapes.estimator import ShapeAligner
from gbalign.shapes.statistics import group_labels

_PLANES = {"xy": [0, 1], "xz": [0, 2], "yz": [1, 2]}
_MOST_POINTS = 50_000
_MEASURED = {"s": 7, "linewidths": 0, "alpha": 0.45}
_IMPUTED = {"s": 22, "linewidths": 1, "marker": "x"}


def shapes(
    estimator: ShapeAligner,
    *,
    groups: Any = None,
    links: Any = None,
    level: float = 0.9,
    magnify: float = 1,
    plane: str = "xy",
    ax: Axes | None = None,
) -> Axes:
    """Draw the aligned specimens, and the mean shape with a credible ellipse at each landmark.

    Parameters
    ----------
    estimator : ShapeAligner
        A fitted model. Landmarks that it imputed are drawn as crosses.
    groups : array-like of shape (n_specimens,), optional
        Labels to colour the specimens by.
    links : array-like of shape (n_links, 2), optional
        Pairs of landmarks to join, counting from 0.
    level : float, default=0.9
        The probability that an ellipse holds its landmark of the true mean.
    magnify : float, default=1
        Enlarge the ellipses by this factor.
    plane : {"xy", "xz", "yz"}, default="xy"
        The view of 3-D shapes, whose x is their longest axis. A 3-D `ax` shows all three, with ellipsoids.
    ax : Axes, optional
        Where to draw.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np, gbalign
    >>> from matplotlib.figure import Figure
    >>> specimens = [[0, 0], [4, 0], [1, 2]] + np.random.default_rng(0).normal(0, 0.1, (20, 3, 2))
    >>> ax = gbalign.pl.shapes(gbalign.ShapeAligner().fit(specimens), ax=Figure().subplots())
    """
    _check_estimator(estimator)
    check_level(level)
    analysis = estimator._analysis
    aligned = analysis.aligned
    groups = ["specimens"] * len(aligned) if groups is None else groups
    codes, labels = group_labels(groups, estimator._sample.ids)
    view = _view(analysis.mean, links, magnify, plane, ax)

    stride = -(-aligned[..., 0].size // _MOST_POINTS)
    shown = analysis.placed & (np.arange(len(aligned)) % stride == 0)
    colours = np.array([*palette(len(labels)), "#999999"])
    handles = [_key(plain(label), colours[code], "o") for code, label in enumerate(labels)]
    if (codes < 0).any():
        handles.append(_key("no group", colours[-1], "o"))
    imputed = analysis.missing[..., 0]
    for chosen, style in ((~imputed, _MEASURED), (imputed, _IMPUTED)):
        rows, landmarks = np.nonzero(chosen & shown[:, None])
        if len(rows):
            view.points(aligned[rows, landmarks], c=colours[codes[rows]], **style)
    if imputed[shown].any():
        handles.append(_key("imputed", "#555555", "x"))

    view.outline(analysis.mean, "black", size=3)
    handles.append(_key("mean", "black", "."))
    if analysis.placed.sum() > len(view.dims):
        error = analysis.subset_mean(analysis.placed)[1]
        view.regions(analysis.mean, magnify**2 * error.covariance, error.degrees_of_freedom, level, "black")
        handles.append(_key(f"{level * 100:g}% region of the mean{_times(magnify)}", "black", "o", "none"))
    return view.finish(handles, f"{analysis.placed.sum():,} aligned specimens")


def shape_difference(
    estimator: ShapeAligner,
    groups: Any,
    pair: Any = None,
    *,
    links: Any = None,
    level: float = 0.9,
    magnify: float = 1,
    plane: str = "xy",
    ax: Axes | None = None,
) -> Axes:
    """Draw the move of each landmark from one group's mean to another's, with its credible ellipse.

    An ellipse that leaves out the start of its line marks a landmark that differs.

    Parameters
    ----------
    estimator : ShapeAligner
        A fitted model.
    groups, pair, level
        As in :meth:`gbalign.ShapeAligner.compare_groups`.
    links, plane, ax
        As in :func:`shapes`.
    magnify : float, default=1
        Enlarge the difference and its ellipses by this factor.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np, gbalign
    >>> from matplotlib.figure import Figure
    >>> specimens = [[0, 0], [4, 0], [1, 2]] + np.random.default_rng(0).normal(0, 0.1, (20, 3, 2))
    >>> fitted = gbalign.ShapeAligner().fit(specimens)
    >>> ax = gbalign.pl.shape_difference(fitted, ["f", "m"] * 10, magnify=3, ax=Figure().subplots())
    """
    _check_estimator(estimator)
    result = estimator.compare_groups(groups, pair, level=level)
    start = result.means[0]
    view = _view(start, links, magnify, plane, ax)
    end = start + magnify * result.difference
    labels = group_labels(groups, estimator._sample.ids)[1]
    first, second = (palette(len(labels))[labels.index(name)] for name in result.groups)
    view.outline(start, first, size=22)
    view.outline(end, second, size=22)
    view.lines(np.stack([start, end], axis=1), colors="black", linewidths=1)
    view.regions(end, magnify**2 * result.covariance, result.degrees_of_freedom, level, "#555555")
    handles = [
        _key(plain(result.groups[0]), first, "o"),
        _key(plain(result.groups[1]) + _times(magnify), second, "o"),
        _key(f"{level * 100:g}% region of the difference", "#555555", "o", "none"),
    ]
    low, high = result.interval
    return view.finish(handles, f"Distance {result.distance:.3g} ({level * 100:g}%: {low:.3g} to {high:.3g})")


class _View(NamedTuple):
    """Draws the coordinates `dims` of landmarks, on flat or 3-D Axes."""

    ax: Any
    dims: list[int]
    links: np.ndarray

    def points(self, points: np.ndarray, **style: Any) -> None:
        self.ax.scatter(*points[:, self.dims].T, **style)

    def lines(self, paths: np.ndarray, **style: Any) -> None:
        if len(paths) and len(self.dims) == 3:
            self.ax.add_collection3d(Line3DCollection(paths, **style))
        elif len(paths):
            self.ax.add_collection(LineCollection(list(paths[..., self.dims]), **style))

    def outline(self, shape: np.ndarray, colour: str, size: float) -> None:
        self.lines(shape[self.links], colors=colour, linewidths=0.8, alpha=0.7)
        self.points(shape, color=colour, s=size, linewidths=0, alpha=1, zorder=3)

    def regions(
        self, centres: np.ndarray, covariance: np.ndarray, freedom: np.ndarray, level: float, colour: str
    ) -> None:
        """Hotelling's region about each centre: an ellipse, or an ellipsoid's three principal rings."""
        n_dims = len(self.dims)
        spare = np.maximum(freedom - n_dims + 1, 1)
        radius = n_dims * freedom / spare * stats.f.ppf(level, n_dims, spare)
        variances, axes = np.linalg.eigh(covariance[:, self.dims][:, :, self.dims])
        axes = axes * np.sqrt(np.maximum(variances, 0) * radius[:, None])[:, None]
        angle = np.linspace(0, 2 * np.pi, 61)
        circle = np.column_stack([np.cos(angle), np.sin(angle)])
        rings = [centres[:, None, self.dims] + circle @ axes[..., pair].mT for pair in _planes(n_dims)]
        if n_dims == 3:
            self.lines(np.concatenate(rings), colors=colour, linewidths=0.6)
        else:
            style: dict[str, Any] = {"facecolors": "none", "edgecolors": colour, "linewidths": 0.9}
            self.ax.add_collection(PolyCollection(list(rings[0]), zorder=2, **style))

    def finish(self, handles: list[Line2D], title: str) -> Axes:
        self.ax.set(
            title=title, **{f"{own}label": "xyz"[dim] for own, dim in zip("xyz", self.dims, strict=False)}
        )
        self.ax.autoscale_view()
        self.ax.set_aspect("equal", adjustable="datalim")
        self.ax.locator_params(nbins=5)
        self.ax.legend(
            handles=handles,
            loc="upper center",
            bbox_to_anchor=(0.5, -0.13),
            ncols=min(len(handles), 4 if len(self.dims) == 2 else 2),
            frameon=False,
            fontsize="small",
        )
        return self.ax


def _check_estimator(estimator: Any) -> None:
    if not isinstance(estimator, ShapeAligner):
        raise ValueError(f"estimator must be a fitted ShapeAligner; got {type(estimator).__name__}.")
    check_is_fitted(estimator)


def _view(mean: np.ndarray, links: Any, magnify: float, plane: str, ax: Axes | None) -> _View:
    n_landmarks, n_dims = mean.shape
    solid = ax is not None and ax.name == "3d"
    if n_dims < 2 + solid:
        raise ValueError(f"These shapes have {n_dims} dimension(s), and the Axes need {2 + solid}.")
    check_choice("plane", plane, list(_PLANES) if n_dims == 3 else ["xy"])
    check_positive("magnify", magnify)
    pairs = np.empty((0, 2)) if links is None or not len(links) else np.asarray(links)
    if pairs.shape[1:] != (2,) or not np.isin(pairs, np.arange(n_landmarks)).all():
        raise ValueError(f"links must be pairs of landmarks, numbered from 0 to {n_landmarks - 1}.")
    return _View(axes_or_new(ax), [0, 1, 2] if solid else _PLANES[plane], pairs.astype(int))


def _planes(n_dims: int) -> list[list[int]]:
    return [pair for pair in _PLANES.values() if max(pair) < n_dims]


def _key(label: str, colour: str, marker: str, fill: str | None = None) -> Line2D:
    return Line2D([], [], label=label, color=colour, marker=marker, markerfacecolor=fill, linestyle="none")


def _times(magnify: float) -> str:
    return "" if magnify == 1 else f" (×{magnify:g})"
