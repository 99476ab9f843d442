"""The collection of specimens that users get, and the ways to narrow or extend it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from gbalign.io._text import StrPath
from gbalign.io.landmarks import curves
from gbalign.io.landmarks.choosing import positions
from gbalign.io.landmarks.joining import joined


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
        ``unit``, the sub-``folder``, the ``file`` if there are several, and
        a TPS scale as ``applied_scale`` or, if not applied, ``scale``.
    landmark_names : list of str or None
        The landmarks' names, if all specimens agree on them.
    sliders : ndarray of shape (n_sliders, 3)
        For each point inside a curve that was read, the 0-based (before, slider, after).
    surfaces : ndarray of shape (n_surface_points,)
        The 0-based semilandmarks that lie on no curve: those that 3D Slicer describes as "Semi", and the
        points of patches.
    coordinate_system : {"LPS", "RAS"} or None
        The anatomical axes of 3D Slicer files.
    """

    coordinates: np.ndarray
    ids: list[str]
    metadata: pd.DataFrame = field(default_factory=pd.DataFrame)
    landmark_names: list[str] | None = None
    sliders: np.ndarray = field(default_factory=lambda: np.empty((0, 3), dtype=int))
    coordinate_system: str | None = None
    surfaces: np.ndarray = field(default_factory=lambda: np.empty(0, dtype=int))

    def __len__(self) -> int:
        return len(self.coordinates)

    def __repr__(self) -> str:
        n, k, d = self.coordinates.shape
        missing = np.isnan(self.coordinates).any(axis=2).sum()
        return f"<Specimens: {n} with {k} landmarks in {d}-D, {missing} missing>"

    def select(self, *, specimens: Any = None, landmarks: Any = None) -> "Specimens":
        """Keep some specimens or landmarks, in the order given.

        Parameters
        ----------
        specimens, landmarks : str, int, list of either, slice or boolean mask, optional
            Text is an ID or a landmark's name, and a number is a position from 0. By default all are kept.

        Returns
        -------
        Specimens
            A copy, in which names, metadata, sliders and surfaces follow the choice.

        Examples
        --------
        >>> wings = Specimens(coordinates=np.zeros((3, 5, 2)), ids=["a", "b", "c"])
        >>> wings.select(specimens=["c", "a"], landmarks=range(4))
        <Specimens: 2 with 4 landmarks in 2-D, 0 missing>
        """
        everything = slice(None)
        rows, columns = self._positions(
            everything if specimens is None else specimens, everything if landmarks is None else landmarks
        )
        if not rows or not columns:
            raise ValueError(f"The choice leaves no {'landmarks' if rows else 'specimens'}.")
        metadata = self.metadata.iloc[rows] if len(self.metadata) else self.metadata
        return replace(
            self,
            coordinates=self.coordinates[np.ix_(rows, columns)],
            ids=[self.ids[row] for row in rows],
            metadata=metadata.reset_index(drop=True),
            landmark_names=self.landmark_names and [self.landmark_names[column] for column in columns],
            sliders=curves.sliders_among(self.sliders, columns),
            surfaces=np.flatnonzero(np.isin(columns, self.surfaces)),
        )

    def drop(self, *, specimens: Any = None, landmarks: Any = None) -> "Specimens":
        """Leave out some specimens or landmarks, which are chosen as in :meth:`select`."""
        rows, columns = self._positions(
            [] if specimens is None else specimens, [] if landmarks is None else landmarks
        )
        n, k, _ = self.coordinates.shape
        return self.select(specimens=np.delete(range(n), rows), landmarks=np.delete(range(k), columns))

    def resample_curves(self, n_points: int | Sequence[int]) -> "Specimens":
        """Space the points of each curve in `sliders` evenly along its length.

        If the curves in the files differ in their numbers of points, pass `curve_points` to
        :func:`read_landmarks` instead.

        Parameters
        ----------
        n_points : int or list of int
            The number of points on every curve, or on each, counting its two ends. The ends stay in place.

        Returns
        -------
        Specimens
            A copy with new `sliders`. Where a curve lacks a point, all its inner points are missing.
        """
        paths = curves.as_paths(self.sliders)
        if not paths:
            raise ValueError("There are no curves to resample. Read the files with curves=True.")
        new = curves.resample(
            self.coordinates, paths, curves.checked_counts("n_points", n_points, len(paths))
        )
        return replace(
            self,
            coordinates=new.coordinates,
            landmark_names=curves.resampled_names(self.landmark_names, new),
            sliders=curves.as_sliders(new.paths),
            surfaces=np.flatnonzero(np.isin(new.origins, self.surfaces)),
        )

    def join(
        self,
        table: StrPath | pd.DataFrame | Mapping[str, Any],
        *,
        on: str | None = None,
        encoding: str | None = None,
        decimal: str | None = None,
        sheet: str | None = None,
    ) -> "Specimens":
        """Add the columns of a table of specimens to `metadata`, matching its rows by ID.

        An ID that has no exact match may differ in case, leading zeros or a file's suffix. The table may
        also list the specimens by their ``image`` or ``file``. Rows for other specimens are ignored.

        Parameters
        ----------
        table : path, DataFrame or dict of columns
            A row for each specimen, in any order. A file is delimited text or ``.xlsx``, with a header.
        on : str, optional
            The table's column of IDs. By default it is the column, or the index, that holds them.
        encoding, decimal : str, optional
            As in :func:`read_landmarks`.
        sheet : str, optional
            The sheet of a workbook. By default it is the first that holds the IDs and no coordinates.

        Returns
        -------
        Specimens
            With the same specimens in the same order. One that has no row gets NaN, and a warning.

        Examples
        --------
        >>> wings = Specimens(coordinates=np.zeros((2, 5, 2)), ids=["a", "b"])
        >>> wings.join({"id": ["b", "a"], "mass": [2.5, 1.5]}).metadata["mass"].tolist()
        [1.5, 2.5]
        """
        metadata = joined(self.ids, self.metadata, table, on, encoding=encoding, decimal=decimal, sheet=sheet)
        return replace(self, metadata=metadata)

    def _positions(self, specimens: Any, landmarks: Any) -> tuple[list[int], list[int]]:
        n, k, _ = self.coordinates.shape
        return (
            positions(specimens, self.ids, n, "specimen"),
            positions(landmarks, self.landmark_names, k, "landmark"),
        )
