"""Aligned shapes, differences between groups with credible regions, and deformation grids."""

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.interpolate import RBFInterpolator

from gbalign._checks import check_level, check_positive
from gbalign.pl._shapes_views import NO_GROUP, add_lines, key, views_of
from gbalign.pl._style import palette, plain
from gbalign.shapes import ordination, space
from gbalign.shapes.estimator import ShapeAligner, check_model
from gbalign.shapes.labels import group_labels

_MOST_POINTS = 50_000
_MEASURED = {"s": 7, "linewidths": 0, "alpha": 0.45}
_IMPUTED = {"s": 22, "linewidths": 1, "marker": "x"}
# Squares along the longer side of a grid, and the points that trace one side of a square.
_GRID_SQUARES, _GRID_DETAIL = 20, 4


def shapes(
    estimator: ShapeAligner,
    *,
    groups: Any = None,
    links: Any = None,
    names: Any = None,
    level: float = 0.9,
    magnify: float = 1,
    plane: str = "xy",
    ax: Any = None,
) -> Axes:
    """Draw the aligned specimens, and the mean shape with a credible ellipse at each landmark.

    Parameters
    ----------
    estimator : ShapeAligner
        A fitted model. Landmarks that it imputed are drawn as crosses.
    groups : array-like of shape (n_specimens,), optional
        Labels to colour the specimens by.
    links : array-like of shape (n_links, 2), optional
        Pairs of landmarks to join, counting from 0. By default, the curves of the model's sliders and, in
        3-D, neighbouring landmarks. Pass ``[]`` for none.
    names : array-like of shape (n_landmarks,), optional
        Text to write beside the landmarks.
    level : float, default=0.9
        The probability that an ellipse holds its landmark of the true mean.
    magnify : float, default=1
        Enlarge the ellipses by this factor.
    plane : {"xy", "xz", "yz"}, default="xy"
        The view of 3-D shapes, whose x is their longest axis, to draw on a single `ax` and to return.
    ax : Axes or three Axes, optional
        Where to draw. By default a new figure, with all three views of 3-D shapes. 3-D Axes show them whole.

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
    analysis = check_model(estimator)
    check_level(level)
    check_positive("magnify", magnify)
    aligned = analysis.aligned
    groups = ["specimens"] * len(aligned) if groups is None else groups
    codes, labels = group_labels(groups, estimator._sample.ids)
    view = views_of(analysis, links, plane, ax)

    stride = -(-aligned[..., 0].size // _MOST_POINTS)
    shown = analysis.usable & (np.arange(len(aligned)) % stride == 0)
    colours = np.array([*palette(len(labels)), NO_GROUP])
    handles = [key(plain(label), colours[code], "o") for code, label in enumerate(labels)]
    if (codes < 0).any():
        handles.append(key("no group", colours[-1], "o"))
    imputed = analysis.missing[..., 0]
    for chosen, style in ((~imputed, _MEASURED), (imputed, _IMPUTED)):
        rows, landmarks = np.nonzero(chosen & shown[:, None])
        if len(rows):
            view.points(aligned[rows, landmarks], c=colours[codes[rows]], **style)
    if imputed[shown].any():
        handles.append(key("imputed", "#555555", "x"))

    view.outline(analysis.mean, "black", size=3)
    if names is not None:
        view.names(analysis.mean, names)
    handles.append(key("mean", "black", "."))
    if analysis.usable.sum() > len(view.panels[0][1]):
        error = analysis.subset_mean(analysis.usable)[1]
        view.regions(analysis.mean, magnify**2 * error.covariance, error.degrees_of_freedom, level, "black")
        handles.append(key(f"{level * 100:g}% region of the mean{_times(magnify)}", "black", "o", "none"))
    return view.finish(handles, f"{analysis.usable.sum():,} aligned specimens")


def shape_difference(
    estimator: ShapeAligner,
    groups: Any,
    pair: Any = None,
    *,
    links: Any = None,
    level: float = 0.9,
    magnify: float = 1,
    plane: str = "xy",
    ax: Any = None,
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
    analysis = check_model(estimator)
    check_positive("magnify", magnify)
    result = estimator.compare_groups(groups, pair, level=level)
    start = result.means[0]
    view = views_of(analysis, links, plane, ax)
    end = start + magnify * result.difference
    labels = group_labels(groups, estimator._sample.ids)[1]
    first, second = (palette(len(labels))[labels.index(name)] for name in result.groups)
    view.outline(start, first, size=_dot_size(start))
    view.outline(end, second, size=_dot_size(start))
    view.lines(np.stack([start, end], axis=1), colors="black", linewidths=1)
    view.regions(end, magnify**2 * result.covariance, result.degrees_of_freedom, level, "#555555")
    handles = [
        key(plain(result.groups[0]), first, "o"),
        key(plain(result.groups[1]) + _times(magnify), second, "o"),
        key(f"{level * 100:g}% region of the difference", "#555555", "o", "none"),
    ]
    low, high = result.interval
    return view.finish(handles, f"Distance {result.distance:.3g} ({level * 100:g}%: {low:.3g} to {high:.3g})")


def deformation_grid(
    estimator: ShapeAligner,
    target: Any = None,
    *,
    groups: Any = None,
    pair: Any = None,
    links: Any = None,
    magnify: float = 1,
    plane: str = "xy",
    ax: Any = None,
) -> Axes:
    """Draw a square grid as the thin-plate spline bends it, from the mean to a shape or between two groups.

    In 3-D, each view shows the grid that passes through the centroid.

    Parameters
    ----------
    estimator : ShapeAligner
        A fitted model.
    target : str or array-like of shape (n_landmarks, n_dims), optional
        "PC1" is the shape at the highest score on that component, and "-PC1" at the lowest. "size" and
        "-size" are those that allometry predicts for the largest and the smallest specimen. An array is
        superimposed on the mean. The default is "PC1", unless there are `groups`.
    groups, pair
        As in :meth:`gbalign.ShapeAligner.compare_groups`, to go from one group's mean to another's.
    links, plane, ax
        As in :func:`shapes`.
    magnify : float, default=1
        Enlarge the change by this factor.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np, gbalign
    >>> from matplotlib.figure import Figure
    >>> specimens = [[0, 0], [4, 0], [3, 2], [1, 2]] + np.random.default_rng(0).normal(0, 0.1, (20, 4, 2))
    >>> fitted = gbalign.ShapeAligner().fit(specimens)
    >>> ax = gbalign.pl.deformation_grid(fitted, "-PC1", ax=Figure().subplots())
    """
    analysis = check_model(estimator)
    check_positive("magnify", magnify)
    if groups is None and pair is None:
        start, (end, title) = analysis.mean, _target(estimator, "PC1" if target is None else target)
    elif target is None and groups is not None:
        result = estimator.compare_groups(groups, pair)
        (start, end), title = result.means, " to ".join(map(plain, result.groups))
    else:
        raise ValueError("Give either a target, or groups and perhaps a pair of them.")
    end = start + magnify * (end - start)
    view = views_of(analysis, links, plane, ax)
    for panel, dims in view.panels:
        for lines in _bent_grid(start, end, dims[:2]):
            add_lines(panel, lines[..., dims], colors="#9aa5ad", linewidths=0.5, zorder=0)
        if len(view.panels) == 1:
            panel.set_axis_off()
    view.points(start, facecolors="none", edgecolors="#777777", s=_dot_size(start), linewidths=0.6)
    view.outline(end, palette(1)[0], size=_dot_size(start))
    return view.finish([], title + _times(magnify))


def _target(estimator: ShapeAligner, target: Any) -> tuple[np.ndarray, str]:
    """The shape that `target` means, in the frame of the mean, and its name."""
    mean, protocol = estimator.mean_shape_, estimator._analysis.protocol
    if not isinstance(target, str):
        shape = np.asarray(target, dtype=float)
        if shape.shape != mean.shape or not np.isfinite(shape).all() or not np.ptp(shape, axis=0).any():
            raise ValueError(f"target must be a whole shape of {mean.shape} coordinates; got {shape.shape}.")
        options = {"scaling": protocol.scaling, "reflection": protocol.reflection}
        return space.superimpose(shape[None], mean, **options)[0], "Mean to target"
    if not (match := re.fullmatch(r"([+-]?)(?:size|PC([1-9]\d*))", target)):
        raise ValueError(
            f"target must be a shape, or a name such as 'PC1', '-PC2' or 'size'; got {target!r}."
        )
    extreme = np.nanmin if match[1] == "-" else np.nanmax
    if match[2] is None:
        found = ordination.allometry(estimator)
        sizes = found.scores["log_centroid_size"]
        return mean + (extreme(sizes) - sizes.mean()) * found.slope, "Smallest" if match[
            1
        ] == "-" else "Largest"
    found, name = ordination.pca(estimator, n_components=int(match[2])), f"PC{match[2]}"
    if name not in found.scores:
        raise ValueError(
            f"target is {name}, but the specimens vary along {len(found.components)} components."
        )
    score = extreme(found.scores[name])
    return mean + score * found.components[-1], f"{name} = {score:+.3g}"


def _bent_grid(start: np.ndarray, end: np.ndarray, dims: list[int]) -> list[np.ndarray]:
    """The rows and the columns of a grid across `dims` of `start`, carried to `end` by the spline."""
    extent = np.ptp(start[:, dims], axis=0)
    side, middle = extent.max() / (_GRID_SQUARES - 2), start[:, dims].min(axis=0) + extent / 2
    counts = np.ceil(extent / side - 1e-9).astype(int) + 2
    ticks = [side * np.linspace(-count / 2, count / 2, _GRID_DETAIL * count + 1) for count in counts]
    grid = np.zeros((*map(len, ticks), start.shape[1]))
    grid[..., dims] = middle + np.stack(np.meshgrid(*ticks, indexing="ij"), axis=-1)
    # A spline needs landmarks that span its space, so a flat or straight shape gets one of fewer dimensions.
    _, spread, axes = np.linalg.svd(start, full_matrices=False)
    frame = axes[spread > 1e-9 * spread[0]].T / spread[0]
    kernel = "linear" if frame.shape[1] == 3 else "thin_plate_spline"
    # The trace of smoothing lets two landmarks coincide.
    spline = RBFInterpolator(start @ frame, end - start, kernel=kernel, degree=1, smoothing=1e-12)
    bent = grid + spline(grid.reshape(-1, start.shape[1]) @ frame).reshape(grid.shape)
    return [bent[::_GRID_DETAIL], bent[:, ::_GRID_DETAIL].swapaxes(0, 1)]


def _dot_size(shape: np.ndarray) -> float:
    return float(np.clip(600 / len(shape), 4, 22))


def _times(magnify: float) -> str:
    return "" if magnify == 1 else f" (×{magnify:g})"
