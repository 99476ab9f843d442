"""Pictures with a point for each specimen: the morphospace, allometry and outliers."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.spatial import ConvexHull, QhullError

from gbalign._checks import check_count, check_level
from gbalign.pl._shapes_views import NO_GROUP, hotelling_rings, key, legend_below
from gbalign.pl._style import axes_or_new, palette, plain
from gbalign.shapes import ordination, screening
from gbalign.shapes.estimator import ShapeAligner, check_model
from gbalign.shapes.labels import group_labels

# Past these counts, a legend or names would cover the picture.
_MOST_KEYS, _MOST_NAMED = 24, 8


def morphospace(
    estimator: ShapeAligner,
    groups: Any = None,
    *,
    components: tuple[int, int] = (1, 2),
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Draw the specimens on two principal components, with each group's hull and the region of its mean.

    Parameters
    ----------
    estimator : ShapeAligner
        A fitted model.
    groups : array-like of shape (n_specimens,), or DataFrame, optional
        Labels to colour the specimens by. The columns of a DataFrame are combined.
    components : two int, default=(1, 2)
        Which to draw: 1 is PC1.
    level : float, default=0.9
        The probability that an ellipse holds its group's true mean. A group needs 4 specimens to get one.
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
    >>> fitted = gbalign.ShapeAligner().fit(specimens)
    >>> ax = gbalign.pl.morphospace(fitted, ["f", "m"] * 10, ax=Figure().subplots())
    """
    check_level(level)
    if np.shape(components) != (2,):
        raise ValueError(f"components must be two numbers, such as (1, 2); got {components!r}.")
    for number in components:
        check_count("components", number)
    found, chosen = ordination.pca(estimator), np.subtract(components, 1)
    if max(components) > len(found.components):
        raise ValueError(f"components has PC{max(components)}, but there are only {len(found.components)}.")
    scatter = _Scatter(estimator, found.scores.to_numpy()[:, chosen], groups, ax)
    ax, regions = scatter.ax, False
    for points, colour in scatter.groups() if groups is not None else ():
        ax.fill(*_hull(points).T, color=colour, alpha=0.12, linewidth=0.8, zorder=0)
        if len(points) > 3:
            error, freedom = np.cov(points.T)[None] / len(points), np.array([len(points) - 1])
            ax.plot(*hotelling_rings(points.mean(axis=0)[None], error, freedom, level)[0].T, color=colour)
            regions = True
    if regions:
        scatter.keys.append(key(f"{level * 100:g}% region of a mean", "#555555", "o", "none"))
    xlabel, ylabel = (f"PC{place + 1} ({found.explained_variance_ratio[place]:.1%})" for place in chosen)
    ax.set_aspect("equal", adjustable="datalim")
    return scatter.finish(xlabel, ylabel)


def allometry(
    estimator: ShapeAligner, groups: Any = None, *, centroid_size: Any = None, ax: Axes | None = None
) -> Axes:
    """Draw each specimen's regression score against its log centroid size, with a line for each group.

    Parameters
    ----------
    estimator, groups, centroid_size
        As in :func:`gbalign.shapes.allometry`.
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
    >>> ax = gbalign.pl.allometry(gbalign.ShapeAligner().fit(specimens), ax=Figure().subplots())
    """
    scores = ordination.allometry(estimator, groups, centroid_size=centroid_size).scores
    scatter = _Scatter(estimator, scores.to_numpy(), groups, ax)
    for points, colour in scatter.groups():
        if len(points) > 2 and np.ptp(points[:, 0]) > 1e-9:
            line = np.polynomial.Polynomial.fit(points[:, 0], points[:, 1], deg=1)
            scatter.ax.plot(*line.linspace(2), color=colour, linewidth=1.2)
    return scatter.finish("Log centroid size", "Shape (regression score)")


def outliers(estimator: ShapeAligner, groups: Any = None, *, ax: Axes | None = None) -> Axes:
    """Draw the specimens' distances from the mean, farthest first, and name those above the limit.

    Parameters
    ----------
    estimator, groups
        As in :func:`gbalign.shapes.outliers`.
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
    >>> ax = gbalign.pl.outliers(gbalign.ShapeAligner().fit(specimens), ax=Figure().subplots())
    """
    table = screening.outliers(estimator, groups)
    rank = table["distance"].rank(ascending=False, method="first")
    points = np.column_stack([rank, table["distance"], table["limit"]])
    scatter = _Scatter(estimator, points, groups, ax)
    ax = scatter.ax
    for members, colour in scatter.groups():
        if np.isfinite(members[0, 2]):
            ax.axhline(members[0, 2], color=colour, linestyle="--", linewidth=0.8)
    scatter.keys.append(Line2D([], [], label="limit", color="#555555", linestyle="--", linewidth=0.8))
    flagged = np.flatnonzero(table["outlier"])
    ax.scatter(
        points[flagged, 0], points[flagged, 1], s=70, facecolors="none", edgecolors="black", linewidths=0.8
    )
    # Outliers often lie close together, so their names go in a column, with a line to each.
    for place, row in enumerate(flagged[np.argsort(points[flagged, 0])][:_MOST_NAMED]):
        ax.annotate(
            plain(table.index[row]),
            (points[row, 0], points[row, 1]),
            (0.35, 0.97 - 0.05 * place),
            textcoords="axes fraction",
            fontsize="small",
            va="center",
            arrowprops={"arrowstyle": "-", "color": NO_GROUP, "linewidth": 0.5, "relpos": (0, 0.5)},
        )
    ax.set_ylim(0, 1.15 * ax.get_ylim()[1])
    ax.locator_params("x", integer=True)
    return scatter.finish("Specimens, farthest first", "Procrustes distance from the mean")


class _Scatter:
    """A point for each specimen, in its group's colour. `points` may carry further columns."""

    def __init__(self, estimator: ShapeAligner, points: np.ndarray, groups: Any, ax: Axes | None) -> None:
        check_model(estimator)
        ids = estimator._sample.ids
        codes, labels = (np.zeros(len(ids), int), [""]) if groups is None else group_labels(groups, ids)
        shown = np.isfinite(points[:, :2]).all(axis=1)
        self._points, self._codes = points[shown], codes[shown]
        self._colours, self.ax = np.array([*palette(len(labels)), NO_GROUP]), axes_or_new(ax)
        size = np.clip(4000 / max(shown.sum(), 1), 3, 22)
        self.ax.scatter(
            points[shown, 0], points[shown, 1], c=self._colours[self._codes], s=size, linewidths=0
        )
        self.keys = []
        if groups is not None and len(labels) <= _MOST_KEYS:
            names = [*map(plain, labels), "no group"]
            present = sorted(set(self._codes), key=lambda code: (code < 0, code))
            self.keys = [key(names[code], self._colours[code], "o") for code in present]

    def groups(self) -> Iterator[tuple[np.ndarray, str]]:
        for code in np.unique(self._codes[self._codes >= 0]):
            yield self._points[self._codes == code], self._colours[code]

    def finish(self, xlabel: str, ylabel: str) -> Axes:
        self.ax.set(xlabel=xlabel, ylabel=ylabel)
        legend_below(self.ax, self.keys, 3)
        return self.ax


def _hull(points: np.ndarray) -> np.ndarray:
    try:
        return points[ConvexHull(points).vertices]
    except QhullError:  # They are fewer than three, or lie on a line.
        return points
