"""One specimen, as the reader of any format returns it."""

from dataclasses import dataclass, field

import numpy as np

from gbalign.io._text import TextFile


@dataclass
class Record:
    """One specimen as its file gives it: `points` (k, d), unscaled and in the file's own axes.

    `curves` are points that the file keeps apart from its landmarks. `paths` and `surfaces` are the
    positions in `points` of each curve, and of the semilandmarks on surfaces.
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


def as_points(file: TextFile, line: int, rows: np.ndarray, n_dims: int | None) -> np.ndarray:
    """Fold flat `rows` (n, k·d) into (n, k, d), finding d if neither the file nor the user gives it."""
    width = rows.shape[1]
    options = [d for d in ([n_dims] if n_dims else [2, 3]) if width % d == 0]
    if not options:
        raise file.error(
            line,
            f"{width} values per specimen do not make landmarks of {n_dims or '2 or 3'} coordinates. "
            "Look for a lost column, or for one that is not a coordinate.",
        )
    folded = [rows.reshape(len(rows), -1, d) for d in options]
    if len(folded) > 1:
        # Aligned shapes sum to zero along each axis, which tells the axes apart.
        folded = [points for points in folded if _is_centred(points)]
    if len(folded) != 1:
        raise file.error(
            line,
            f"{width} values per specimen may be {width // 2} landmarks in 2-D or {width // 3} in 3-D. "
            "Pass n_dims=2 or n_dims=3.",
        )
    return folded[0]


def _is_centred(points: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.abs(points.mean(axis=1)).max() < 1e-3 * np.abs(points).mean())
