"""What a landmark file holds: one record per specimen, and the collection that users get."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from gbalign.io._text import TextFile


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Specimens:
    """The landmarks of several specimens, as :func:`read_landmarks` returns them.

    Attributes
    ----------
    coordinates : ndarray of shape (n_specimens, n_landmarks, n_dims)
        NaN marks a missing landmark.
    ids : list of str
        One name per specimen. Names that the file repeats stay repeated.
    metadata : DataFrame
        One row per specimen, with whatever else the files say of it: classifiers, ``image``, ``comment``,
        ``file`` if there are several, and a TPS scale as ``applied_scale`` or, if not applied, ``scale``.
    landmark_names : list of str or None
        The landmarks' names, if all specimens agree on them.
    sliders : ndarray of shape (n_sliders, 3)
        For each point inside a TPS curve that was read, the 0-based (before, slider, after).
    coordinate_system : {"LPS", "RAS"} or None
        The anatomical axes of 3D Slicer files.
    """

    coordinates: np.ndarray
    ids: list[str]
    metadata: pd.DataFrame = field(default_factory=pd.DataFrame)
    landmark_names: list[str] | None = None
    sliders: np.ndarray = field(default_factory=lambda: np.empty((0, 3), dtype=int))
    coordinate_system: str | None = None

    def __len__(self) -> int:
        return len(self.coordinates)

    def __repr__(self) -> str:
        n, k, d = self.coordinates.shape
        missing = np.isnan(self.coordinates).any(axis=2).sum()
        return f"<Specimens: {n} with {k} landmarks in {d}-D, {missing} missing>"


@dataclass
class Record:
    """One specimen as its file gives it: `points` (k, d), unscaled and in the file's own axes."""

    file: TextFile
    line: int
    points: np.ndarray
    id: str | None = None
    metadata: dict[str, str] = field(default_factory=dict)
    names: list[str] | None = None
    curves: list[np.ndarray] = field(default_factory=list)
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
