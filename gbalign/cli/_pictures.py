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
    """The cells before by batch, and after by each of `colours` and by their uncertainty."""
    from matplotlib.figure import Figure

    from gbalign import pl

    panels = [("Before, by batch", before, colours["batch"])]
    panels += [(f"After, by {name}", after, values) for name, values in colours.items()]
    if uncertainty is not None:
        panels.append(("After, by uncertainty", after, uncertainty))
    n_rows = -(-len(panels) // 2)
    figure = Figure(figsize=(12, 3.6 * n_rows), layout="constrained")
    for position, (title, cells, values) in enumerate(panels, 1):
        ax = pl.embedding(cells, values, title=title, ax=figure.add_subplot(n_rows, 2, position))
        ax.set(xlabel=f"{axis} 1", ylabel=f"{axis} 2")
    return figure
