"""How far a condition moves each population."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from gbalign._annotated import is_anndata
from gbalign._checks import check_count
from gbalign.cells.inputs.checks import flat_name
from gbalign.pl._cells import shortened
from gbalign.pl._style import axes_or_new, palette, plain

_COLUMNS = ["distance", "lower", "upper", "probability"]
_LIKELY = 0.9


def condition_effect(effects: Any, *, max_groups: int = 40, ax: Axes | None = None) -> Axes:
    """Draw the size of a condition's effect on each group, with its interval and its probability.

    A point is filled where the probability of an effect is above 0.9.

    Parameters
    ----------
    effects : DataFrame or AnnData
        What the estimator's ``condition_effect`` returns, or an AnnData in which
        :func:`gbalign.pp.integrate` stored that.
    max_groups : int, default=40
        Past this, only the largest effects are drawn.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Examples
    --------
    >>> import pandas as pd
    >>> import gbalign
    >>> columns = {"distance": [3, 1], "lower": [2, 0], "upper": [4, 2], "probability": [1, 0.4]}
    >>> gbalign.pl.condition_effect(pd.DataFrame(columns, index=["Monocytes", "B"])).get_xlabel()
    'Distance that the condition moves the group'
    """
    check_count("max_groups", max_groups)
    table = effects.uns.get("gbalign", {}).get("condition_effect") if is_anndata(effects) else effects
    if not isinstance(table, pd.DataFrame) or table.empty or not set(_COLUMNS) <= set(table.columns):
        raise ValueError(
            "effects must be the table that the model's condition_effect(groups) returns, or an AnnData "
            "after pp.integrate with condition_key and groupby."
        )
    shown = table.sort_values("distance", ascending=False, kind="stable")[:max_groups]
    distance, lower, upper, probability = shown[_COLUMNS].to_numpy(float).T
    rows, colour = np.arange(len(shown)), palette(1)[0]

    ax = axes_or_new(ax, figsize=(6.5, 1.3 + 0.27 * len(shown)))
    ax.hlines(rows, lower, upper, color=colour)
    ax.scatter(
        distance,
        rows,
        c=np.where(probability > _LIKELY, colour, "white"),
        edgecolors=colour,
        zorder=3,
        clip_on=False,
    )
    ax.set_yticks(rows, [plain(shortened(str(flat_name(name)))) for name in shown.index])
    ax.set(
        xlabel="Distance that the condition moves the group", xlim=(0, None), ylim=(len(shown) - 0.5, -0.5)
    )
    if len(shown) < len(table):
        ax.set_title(f"The {len(shown)} largest of {len(table)}")
    beside = ax.secondary_yaxis("right")
    beside.set_yticks(rows, list(map(_probability, probability)))
    beside.set_ylabel("Probability of an effect")
    beside.tick_params(length=0)
    return ax


def _probability(value: float) -> str:
    return "unknown" if np.isnan(value) else "> 0.99" if value > 0.99 else f"{value:.2f}"
