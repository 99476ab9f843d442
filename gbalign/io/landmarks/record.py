"""One specimen, as the reader of any format returns it."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from gbalign.io._numbers import parse_numbers
from gbalign.io._text import TextFile, shown


@dataclass
class Record:
    """One specimen as its file gives it: `points` (k, d), unscaled and in the file's own axes.

    `curves` are points that the file keeps apart from its landmarks. `paths` and `surfaces` are the
    positions in `points` of each curve, and of the semilandmarks on surfaces. `pixels` is the same specimen
    before the file's own scaling.
    """

    file: TextFile
    line: int
    points: np.ndarray
    id: str | None = None
    metadata: dict[str, str] = field(default_factory=dict)
    names: list[str] | None = None
    curves: list[np.ndarray] = field(default_factory=list)
    paths: list[list[int]] = field(default_factory=list)
    surfaces: list[int] = field(default_factory=list)
    scale: float | None = None
    system: str | None = None
    curve_names: list[str] = field(default_factory=list)
    unit: str | None = None
    pixels: "Record | None" = None


def parse_points(file: TextFile, rows: Sequence[tuple[int, Sequence[str]]], n_dims: int) -> np.ndarray:
    """The points (k, `n_dims`) in `rows`, each of which is a line's number and its coordinates."""
    for line, row in rows:
        if len(row) != n_dims:
            raise file.error(line, f"Expected {n_dims} coordinates; found {shown(' '.join(row))}.")
    tokens = [token for _, row in rows for token in row]
    return parse_numbers(file, tokens, np.repeat([line for line, _ in rows], n_dims)).reshape(-1, n_dims)


def check_declared(file: TextFile, line: int, declared: int, found: int) -> None:
    """Refuse a list of points that is not as long as `line` declares."""
    if found != declared:
        raise file.error(
            line,
            f"{declared} points are declared, but {found} follow. Correct the count, or copy the file again.",
        )
