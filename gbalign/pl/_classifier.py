"""A classifier's probabilities along one column, with their credible bands."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import sparse
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted

from gbalign._annotated import is_anndata
from gbalign._messages import listing
from gbalign.classifier.estimator import LatentQuadraticClassifier
from gbalign.classifier.inputs import naming_text_columns, read_query
from gbalign.classifier.rows import column_medians
from gbalign.pl._style import axes_or_new, palette, plain

_POINTS = 300
_MOST_TICKS = 2000
_LEGEND_ROWS = 13


def probability_curve(
    estimator: LatentQuadraticClassifier | Pipeline,
    X: Any,
    y: Any = None,
    *,
    feature: int | str = 0,
    classes: Sequence[Any] | None = None,
    level: float = 0.9,
    ax: Axes | None = None,
) -> Axes:
    """Plot class probabilities and their credible bands as one column varies, with the rest at their medians.

    Parameters
    ----------
    estimator : LatentQuadraticClassifier or Pipeline
        A fitted classifier, or a pipeline that ends in one.
    X : array-like or sparse matrix of shape (n_rows, n_features), or AnnData
        Rows that give the range of the column and the medians of the others.
    y : array-like of shape (n_rows,), optional
        Their classes. The rows of each class drawn are ticked along the top, and the others along the bottom.
    feature : int or str, default 0
        The position or name of the column that varies.
    classes : list, optional
        The classes to draw. By default the second of two, or else all.
    level : float, default 0.9
        The probability within each band, point by point.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np
    >>> from matplotlib.figure import Figure
    >>> from gbalign import LatentQuadraticClassifier, pl
    >>> x = np.linspace(-3, 3, 60)[:, None]
    >>> classifier = LatentQuadraticClassifier().fit(x, abs(x[:, 0]) < 1)
    >>> pl.probability_curve(classifier, x, ax=Figure().subplots()).get_ylabel()
    'Probability of True'
    """
    final = estimator[-1] if isinstance(estimator, Pipeline) else estimator
    if not isinstance(final, LatentQuadraticClassifier):
        raise ValueError(
            "estimator must be a LatentQuadraticClassifier, or a Pipeline that ends in one; "
            f"got {type(final).__name__}."
        )
    check_is_fitted(final)
    shown = _shown_classes(final.classes_.tolist(), classes)
    if is_anndata(X):
        X = read_query(X, final._source, final.use_rep)
    check_consistent_length(X, y)
    with naming_text_columns(X):
        values = check_array(X, dtype=float, accept_sparse="csr", input_name="X")
    names = list(X.columns) if isinstance(X, pd.DataFrame) else []
    column = _column(feature, names, values.shape[1])
    observed = values[:, [column]].toarray()[:, 0] if sparse.issparse(values) else values[:, column]
    if not np.ptp(observed):
        raise ValueError(f"feature={feature!r} is constant in X, so there is no curve. Choose another.")

    grid = np.linspace(observed.min(), observed.max(), _POINTS)
    rows = np.tile(column_medians(values), (_POINTS, 1))
    rows[:, column] = grid
    query = pd.DataFrame(rows, columns=names) if names else rows
    if isinstance(estimator, Pipeline) and len(estimator) > 1:
        query = estimator[:-1].transform(query)
    lower, upper = final.predict_interval(query, level=level)
    mean = final.predict_proba(query)

    ax = axes_or_new(ax, figsize=(6.5 + 1.5 * (len(shown) // _LEGEND_ROWS), 3.8))
    ticked = np.linspace(0, len(observed) - 1, min(len(observed), _MOST_TICKS)).astype(int)
    labels = np.empty(0) if y is None else np.asarray(y).reshape(len(observed))[ticked]
    others = np.ones(len(labels), dtype=bool)
    for index, colour in zip(shown, palette(len(shown)), strict=True):
        ax.fill_between(grid, lower[:, index], upper[:, index], color=colour, alpha=0.2, linewidth=0)
        ax.plot(grid, mean[:, index], color=colour, label=plain(final.classes_[index]))
        if y is not None:
            members = labels == final.classes_[index]
            _tick(ax, observed[ticked][members], 1.035, colour)
            others &= ~members
    if others.any():
        _tick(ax, observed[ticked][others], -0.035, "0.35")
    ax.set(ylim=(-0.07, 1.07), xlabel=plain(names[column]) if names else f"Column {column}")
    ax.set_ylabel("Probability" if len(shown) > 1 else f"Probability of {plain(final.classes_[shown[0]])}")
    ax.set_title(f"Posterior mean and {100 * level:g}% credible band", fontsize="medium")
    if len(shown) > 1:
        columns = -(-len(shown) // _LEGEND_ROWS)
        ax.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, ncols=columns, fontsize="small")
    return ax


def _shown_classes(known: list[Any], classes: Sequence[Any] | None) -> list[int]:
    if classes is None:
        return [1] if len(known) == 2 else list(range(len(known)))
    wanted = list(np.atleast_1d(np.asarray(classes, dtype=object)))
    if not wanted or any(name not in known for name in wanted):
        raise ValueError(f"classes must list some of {listing(known)}; got {classes!r}.")
    return [known.index(name) for name in wanted]


def _column(feature: int | str, names: list[Any], n_columns: int) -> int:
    if isinstance(feature, Integral) and 0 <= int(feature) < n_columns:
        return int(feature)
    if feature in names:
        return names.index(feature)
    named = f", or one of {listing(names)}" if names else ""
    raise ValueError(f"feature must be a position from 0 to {n_columns - 1}{named}; got {feature!r}.")


def _tick(ax: Axes, positions: np.ndarray, height: float, colour: str) -> None:
    ax.scatter(
        positions, np.full(len(positions), height), marker="|", color=colour, alpha=0.5, linewidths=0.8
    )
