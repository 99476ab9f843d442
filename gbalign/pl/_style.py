"""What every picture shares: its Axes, its colours, and names that are drawn as typed."""

import re

import matplotlib as mpl
from matplotlib.axes import Axes

from gbalign.io._palette import palette

__all__ = ["axes_or_new", "palette", "plain"]


def axes_or_new(ax: Axes | None, *, figsize: tuple[float, float] | None = None) -> Axes:
    """Return `ax`, or else the Axes of a new figure whose layout makes room for labels and legends."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # Callers with their own Figure never start a backend.

    _, new = plt.subplots(figsize=figsize, layout="constrained")
    new.spines[["top", "right"]].set_visible(False)
    return new


def plain(text: object) -> str:
    """Return a user's name for something in the form that matplotlib draws as it is."""
    name = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(text))
    if mpl.rcParams["text.usetex"]:
        return re.sub(r"[\\{}$&#^_~%<>|]", lambda match: rf"{{\ttfamily\char{ord(match[0])}}}", name)
    if mpl.rcParams["text.parse_math"]:
        name = name.replace("$", r"\$")
    # Legends skip a label that is empty or starts with "_". A zero-width space hides that from them.
    return name if name and not name.startswith("_") else f"\u200b{name}"
