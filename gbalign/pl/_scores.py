"""The spread of a score over posterior draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from gbalign.pl._style import axes_or_new, palette, plain


def score_histogram(
    scores: Any,
    *,
    marks: Mapping[Any, float] | None = None,
    label: str = "Score",
    bins: Any = 30,
    ax: Axes | None = None,
) -> Axes:
    """Draw the histogram of a score over draws, such as the Davies–Bouldin index or the NMI.

    Parameters
    ----------
    scores : array of shape (n_draws,), or dict of them by name
        What a function of `gbalign.metrics` returns for draws. Several are drawn on the same bins.
    marks : dict of name to float, optional
        Single values to compare with, such as the score before integration, drawn as dashed lines.
    label : str, default "Score"
        The name of the score.
    bins : int, array or str, default 30
        As in `numpy.histogram`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, in a new figure.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> import numpy as np
    >>> from gbalign import metrics, pl
    >>> draws = np.random.default_rng(0).normal(size=(20, 50, 2))
    >>> scores = metrics.cluster_davies_bouldin(draws)
    >>> ax = pl.score_histogram(scores, marks={"before": 1.2}, label="Davies–Bouldin index")
    >>> ax.get_ylabel()
    'Draws'
    >>> plt.close(ax.figure)
    """
    named = scores if isinstance(scores, Mapping) else {"Posterior": scores}
    series = [np.asarray(values, dtype=float) for values in named.values()]
    marks = {} if marks is None else dict(marks)
    if not series or any(values.ndim != 1 or not values.size for values in series):
        raise ValueError("scores must hold one value per draw: pass what a metric returns for several draws.")
    if not np.isfinite(np.concatenate([*series, list(marks.values())])).all():
        raise ValueError("scores and marks must be finite: leave out those that are NaN or infinite.")
    pooled = np.concatenate(series)
    # Draws that agree to rounding error would otherwise get bins too narrow to see, or to compute.
    margin = 0.01 * (abs(pooled[0]) or 1) if np.allclose(pooled, pooled[0], rtol=1e-9, atol=0) else 0
    edges = np.histogram_bin_edges(pooled, bins, range=(pooled.min() - margin, pooled.max() + margin))

    ax = axes_or_new(ax, figsize=(5.5, 3.5))
    colours = iter(palette(len(series) + len(marks)))
    for name, values in zip(named, series, strict=True):
        colour, counts = next(colours), np.histogram(values, edges)[0]
        ax.stairs(
            counts, edges, fill=True, facecolor=(colour, 0.6), edgecolor=colour, lw=1, label=plain(name)
        )
    for name, value in marks.items():
        ax.axvline(value, color=next(colours), linestyle="--", label=plain(name))
    ax.set(xlabel=plain(label), ylabel="Draws")
    ax.yaxis.set_major_locator(MaxNLocator(nbins="auto", integer=True))
    if marks or isinstance(scores, Mapping):
        ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False)
    return ax
