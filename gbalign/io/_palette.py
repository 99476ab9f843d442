"""The colours of every picture and page, which readers with colour blindness can tell apart."""

from functools import cache

import numpy as np
from matplotlib.colors import to_hex, to_rgb

MISSING_COLOUR = "#c8c8c8"

# Okabe and Ito's colours, without the yellow that vanishes on white and the black of text and outlines.
_FIRST_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#d55e00", "#56b4e9", "#cc79a7")

# Linear RGB as seen with full colour vision, with protanopia and with deuteranopia (Viénot et al. 1999).
_VISIONS = np.array(
    [
        np.eye(3),
        [[0.11238, 0.88762, 0], [0.11238, 0.88762, 0], [0.00401, -0.00401, 1]],
        [[0.29275, 0.70725, 0], [0.29275, 0.70725, 0], [-0.02234, 0.02234, 1]],
    ]
)
_RGB_TO_XYZ = np.array([[0.4124, 0.3576, 0.1805], [0.2126, 0.7152, 0.0722], [0.0193, 0.1192, 0.9505]])


def palette(n: int) -> list[str]:
    """Return `n` hex colours. A longer palette starts with the shorter one.

    After the first six, each is the colour farthest from all before it, for whichever of full colour
    vision, protanopia and deuteranopia tells them apart least. They repeat only past two thousand.
    """
    candidates, seen = _candidates()
    distance = np.full(len(candidates), np.inf)
    colours: list[str] = []
    for position in range(min(n, len(candidates))):
        choice = position if position < len(_FIRST_COLOURS) else int(distance.argmax())
        colours.append(to_hex(candidates[choice]))
        distance = np.minimum(distance, np.linalg.norm(seen - seen[:, [choice]], axis=-1).min(axis=0))
    return [colours[position % len(colours)] for position in range(n)]


@cache
def _candidates() -> tuple[np.ndarray, np.ndarray]:
    """Colours (m, 3) that show on white and differ from black, and their CIELAB (visions, m, 3)."""
    levels = np.linspace(0, 1, 16)
    grid = np.stack(np.meshgrid(levels, levels, levels), axis=-1).reshape(-1, 3)
    lightness, *opponents = _cielab(grid)[0].T
    chroma = np.hypot(*opponents)
    usable = (lightness > 22) & (lightness < 84) & (chroma > 12) & (chroma < 90)
    colours = np.vstack([[to_rgb(colour) for colour in _FIRST_COLOURS], grid[usable]])
    return colours, _cielab(colours)


def _cielab(rgb: np.ndarray) -> np.ndarray:
    linear = np.where(rgb > 0.04045, ((rgb + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = np.clip(linear @ _VISIONS.mT, 0, 1) @ _RGB_TO_XYZ.T / _RGB_TO_XYZ.sum(axis=1)
    x, y, z = np.moveaxis(np.where(xyz > 0.008856, np.cbrt(xyz), 7.787 * xyz + 16 / 116), -1, 0)
    return np.stack([116 * y - 16, 500 * (x - y), 200 * (y - z)], axis=-1)
