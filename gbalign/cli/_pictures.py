"""The pictures that commands save."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from gbalign.io._atomic import atomic_path

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SUFFIXES = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff", ".webp")


def check_picture_name(path: Path | None) -> None:
    """Refuse a name that gives no format to draw in."""
    if path is not None and path.suffix.lower() not in _SUFFIXES:
        raise ValueError(f"Cannot tell how to draw {path}. End its name in .png, .pdf or .svg.")


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a picture, atomically."""
    with atomic_path(path) as temporary:
        figure.savefig(temporary, dpi=150)


def integration_figure(
    before: Any, after: Any, colours: dict[str, Any], uncertainty: Any, axis: str = "Component"
) -> "Figure":
    """The cells before and after, in a row for each of `colours`. The uncertainty takes the third panel."""
    from matplotlib.figure import Figure

    from gbalign.pl._cells import embedding, make_room_for_legends

    panels = [
        (f"{when}, by {name}", cells, values)
        for name, values in colours.items()
        for when, cells in (("Before", before), ("After", after))
    ]
    if uncertainty is not None:
        panels[2:3] = [("After, by uncertainty", after, uncertainty)]
    n_rows = -(-len(panels) // 2)
    figure, axes = Figure(figsize=(10, 3.6 * n_rows), layout="constrained"), []
    for position, (title, cells, values) in enumerate(panels, 1):
        axes.append(ax := embedding(cells, values, title=title, ax=figure.add_subplot(n_rows, 2, position)))
        ax.set(xlabel=f"{axis} 1", ylabel=f"{axis} 2")
        # One legend serves a row.
        if position % 2 and (legend := ax.get_legend()):
            legend.remove()
    make_room_for_legends(axes, 0)
    return figure
