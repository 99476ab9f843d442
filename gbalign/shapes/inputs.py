"""Check landmark data and the options that refer to it, and name specimens in messages."""

import os
import re
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_array, validate_data

from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning
from gbalign.shapes import space
from gbalign.shapes.imputation import MAX_COORDINATES
from gbalign.shapes.sliding import MAX_BENDING_ROWS

# Names such as x1, X_12, LM1x and nasion.x.
_AXIS = re.compile(r"([xyz])[\W_]*\d+|.*[\W\d_]([xyz])")


class Sample(NamedTuple):
    """Checked input."""

    shapes: np.ndarray  # (n_specimens, n_landmarks, n_dims)
    ids: pd.Index
    flat: bool  # whether it came as one row per specimen

    def named(self, chosen: np.ndarray) -> str:
        """Some specimens, for a message."""
        return listing(self.ids[chosen], limit=20)


def read_sample(estimator: Any, X: Any, ids: Any = None, *, fitted: tuple[int, ...] | None = None) -> Sample:
    """Check `X`, for a new fit or against the `fitted` (n_landmarks, n_dims)."""
    if isinstance(X, str | os.PathLike):
        raise ValueError(f"X must hold coordinates. For a file, pass gbalign.io.read_landmarks({str(X)!r}).")
    if isinstance(X, pd.DataFrame):
        _check_columns(X.columns)
        ids = X.index if ids is None else ids
    elif hasattr(X, "coordinates") and hasattr(X, "ids"):
        X, ids = X.coordinates, X.ids if ids is None else ids
    if np.ma.isMaskedArray(X):
        X = np.ma.filled(X.astype(float), np.nan)
    if isinstance(X, list | tuple) and len({np.shape(specimen) for specimen in X}) > 1:
        odd = next(row for row, specimen in enumerate(X) if np.shape(specimen) != np.shape(X[0]))
        raise ValueError(
            f"Specimen {odd} has shape {np.shape(X[odd])} and specimen 0 has {np.shape(X[0])}. "
            "Give every specimen the same landmarks, with NaN for those that it lacks."
        )
    values = check_array(
        X,
        dtype=np.float64,
        order="C",
        copy=True,
        allow_nd=True,
        ensure_all_finite="allow-nan",
        input_name="X",
    )
    flat = values.ndim == 2
    if fitted is not None and values.shape[1:] != fitted and (not flat or values.shape == fitted):
        raise ValueError(
            f"X has shape {values.shape}, but the fitted specimens have {fitted[0]} landmarks in {fitted[1]} "
            f"dimensions. Pass an array of shape (n_specimens, {fitted[0]}, {fitted[1]}), even for one."
        )
    rows = X if flat else values.reshape(len(values), -1)
    validate_data(estimator, rows, reset=fitted is None, skip_check_array=True)
    if fitted is None:
        fitted = _layout(values, estimator.n_dims, getattr(X, "columns", ()))
    sample = Sample(values.reshape(len(values), *fitted), _checked_ids(ids, len(values)), flat)
    return _with_whole_landmarks(sample)


def checked_landmarks(name: str, value: Any, n_landmarks: int, *, width: int | None = None) -> np.ndarray:
    """The option `name` as an integer array of landmark numbers: a list, or rows of `width`."""
    layout = () if width is None else (width,)
    try:
        numbers = np.asarray(() if value is None else value)
    except ValueError:
        numbers = np.array(["rows of unequal length"])
    if not numbers.size:
        return np.empty((0, *layout), dtype=np.int64)
    whole = numbers.ndim and numbers.dtype.kind in "iuf" and (numbers == numbers.round()).all()
    if not whole or numbers.shape[1:] != layout:
        kind = {None: "a list of", 2: "pairs of", 3: "rows of three"}[width]
        raise ValueError(f"{name} must be {kind} whole numbers, which count landmarks from 0.")
    if numbers.min() < 0 or numbers.max() >= n_landmarks:
        raise ValueError(
            f"The numbers in {name} run from {numbers.min():g} to {numbers.max():g}, but the landmarks are "
            f"numbered 0 to {n_landmarks - 1}. Subtract 1 from a table that was written for R or tpsRelw."
        )
    return numbers.astype(np.int64)


def checked_semilandmarks(estimator: Any, n_landmarks: int, n_dims: int) -> tuple[np.ndarray, np.ndarray]:
    """The estimator's `sliders` and `surfaces`, as integer arrays."""
    sliders = _checked_sliders(estimator.sliders, n_landmarks, n_dims)
    surfaces = np.unique(checked_landmarks("surfaces", estimator.surfaces, n_landmarks))
    if len(surfaces) and (n_dims != 3 or n_landmarks < 4):
        raise ValueError("A surface needs at least 4 landmarks in 3-D. Use sliders for points on a curve.")
    if len(both := np.intersect1d(surfaces, sliders[:, 1])):
        raise ValueError(
            f"Landmarks {listing(both)} slide on a curve and on the surface. Choose one for each."
        )
    n_directions = len(sliders) + 2 * len(surfaces)
    if (
        n_directions
        and estimator.sliding == "bending_energy"
        and max(n_landmarks, n_directions) > MAX_BENDING_ROWS
    ):
        raise ValueError(
            f"Bending energy is limited to {MAX_BENDING_ROWS:,} landmarks and as many directions of "
            f"sliding (two for a surface point), and there are {n_landmarks:,} and {n_directions:,}. Use "
            "fewer points, or sliding='procrustes'."
        )
    return sliders, surfaces


def _checked_sliders(sliders: Any, n_landmarks: int, n_dims: int) -> np.ndarray:
    rows = checked_landmarks("sliders", sliders, n_landmarks, width=3)
    if not len(rows):
        return rows
    if (repeats := (np.diff(np.sort(rows), axis=1) == 0).any(axis=1)).any():
        raise ValueError(
            f"The row {rows[repeats][0].tolist()} of sliders names a landmark twice. Give three different "
            "ones, and leave out the ends of an open curve."
        )
    if (counts := np.bincount(rows[:, 1])).max() > 1:
        raise ValueError(f"Landmark {counts.argmax()} slides in several rows of sliders. Keep one of them.")
    if n_dims == 1:
        raise ValueError("Landmarks on a line have no curve to slide along. Leave sliders unset.")
    return rows


def usable_specimens(sample: Sample, *, reflection: bool) -> np.ndarray:
    """Which specimens a fit can use. They must have every landmark between them."""
    usable = space.can_be_aligned(sample.shapes, reflection=reflection)
    if not usable.any():
        raise ValueError(
            "No specimen has enough distinct landmarks to be aligned. Each needs at least 3, "
            "or 4 in 3-D with reflection=True."
        )
    if not np.isnan(sample.shapes).any():
        return usable
    template, usable[usable] = space.growing_template(sample.shapes[usable], reflection=reflection)
    if len(unknown := np.flatnonzero(~space.is_observed(template))):
        raise ValueError(
            f"Landmarks {listing(unknown)} (counting from 0) are missing from every specimen that can be "
            "aligned with the rest, so nothing says where they lie. Remove them from the data."
        )
    return usable


def warn_of(sample: Sample, left_out: np.ndarray, mirrored: np.ndarray) -> None:
    """Name the specimens that could not be aligned, and those that look mirrored."""
    if left_out.any():
        warn(
            f"Too few distinct landmarks to align specimens {sample.named(left_out)}. Their results are "
            "NaN, and the other specimens are not affected.",
            DataWarning,
        )
    if mirrored.any():
        warn(
            f"These specimens look mirrored, and were not flipped: {sample.named(mirrored)}. Correct their "
            "coordinates, or set reflection=True if left and right are to count as the same shape.",
            DataWarning,
        )


def _check_columns(columns: pd.Index) -> None:
    """Refuse a table whose names show that its columns are not x1, y1, x2, y2, ... and nothing else."""
    matches = (_AXIS.fullmatch(str(name).lower()) for name in columns)
    axes = [match and (match[1] or match[2]) for match in matches]
    if min(axes.count("x"), axes.count("y")) < 3:
        return
    order = "xyz" if axes.count("z") >= 3 else "xy"
    for name, axis, expected in zip(columns, axes, cycle(order)):
        if axis != expected:
            raise ValueError(
                f"Column {name!r} would be read as a landmark's {expected}. Keep only the coordinates, in "
                f"the order {', '.join(f'{letter}{number}' for number in (1, 2) for letter in order)}, ..."
            )


def _layout(values: np.ndarray, n_dims: int | None, columns: Any) -> tuple[int, int]:
    """(n_landmarks, n_dims) of the data of a new fit."""
    if values.ndim == 2:
        width = values.shape[1]
        n_dims = n_dims or _dims_of_rows(values, columns)
        if width % n_dims:
            raise ValueError(
                f"X has {width} feature(s), which are not whole landmarks in {n_dims} dimensions. Each row "
                "must be x1, y1, x2, y2, ... or x1, y1, z1, ..., with no other columns."
            )
        n_landmarks = width // n_dims
    elif values.ndim == 3 and values.shape[2] in ((n_dims,) if n_dims else (2, 3)):
        n_landmarks, n_dims = values.shape[1:]
    else:
        raise ValueError(
            f"X must have shape (n_specimens, n_landmarks, {n_dims or '2 or 3'}); got {values.shape}. "
            "For an array from R, which has specimens last, pass X.transpose(2, 0, 1)."
        )
    if n_landmarks < min(n_dims + 1, 3):
        raise ValueError(
            f"X has {values[0].size} feature(s) per specimen, or {n_landmarks} landmark(s), and a shape "
            "needs at least 3. Pass an array of shape (n_specimens, n_landmarks, n_dims)."
        )
    return n_landmarks, n_dims


def _dims_of_rows(rows: np.ndarray, columns: Any) -> int:
    """Whether flat rows hold 2-D or 3-D landmarks."""
    width = rows.shape[1]
    if width % 6 or width == 6:
        return 3 if width % 2 and not width % 3 else 2
    first = [str(name).lower() for name in columns[:3]]
    if first and "x" in first[0] and first[1] == first[0].replace("x", "y"):
        return 3 if first[2] == first[0].replace("x", "z") else 2
    # Read with the wrong stride, the specimens' shifts and rotations turn into differences of shape.
    whole = rows[~np.isnan(rows).any(axis=1)][:50]
    spread = {}
    for n_dims, n_pose in ((2, 4), (3, 7)):
        shapes = whole.reshape(len(whole), width // n_dims, n_dims)
        shapes = shapes[space.can_be_aligned(shapes, reflection=False)]
        if len(shapes) < 2:
            return 2
        distances = space.distance_from(shapes[1:], shapes[0], reflection=True)
        spread[n_dims] = np.median(distances) / np.sqrt(width - n_pose) + 1e-7
    if spread[3] > spread[2] / 2:
        return 2
    warn(
        f"Rows of {width} values may hold 2-D or 3-D landmarks. They were read as 3-D, which fits far "
        "better. Set n_dims to say which they are.",
        DataWarning,
    )
    return 3


def _checked_ids(ids: Any, n_specimens: int) -> pd.Index:
    if ids is None:
        return pd.RangeIndex(n_specimens)
    index = pd.Index(list(ids), tupleize_cols=False)
    if len(index) != n_specimens:
        raise ValueError(f"There are {len(index)} ids for {n_specimens} specimens. Give one for each.")
    return index


def _with_whole_landmarks(sample: Sample) -> Sample:
    """Drop landmarks that lack a coordinate, and refuse what cannot be computed with."""
    largest = np.fmax.reduce(np.abs(sample.shapes), axis=(1, 2))
    if (extreme := (largest > 1e100) | ((largest > 0) & (largest < 1e-100))).any():
        raise ValueError(
            f"Coordinates are too large or too small to square in specimens {sample.named(extreme)}. "
            "Change their units, and mark missing landmarks with NaN."
        )
    missing = np.isnan(sample.shapes)
    if not missing.any():
        return sample
    if sample.shapes[0].size > MAX_COORDINATES:
        raise ValueError(
            f"Missing landmarks can be fitted in specimens of up to {MAX_COORDINATES:,} coordinates, and "
            f"these have {sample.shapes[0].size:,}. Use fewer landmarks, or only the complete specimens."
        )
    lacking = missing.any(axis=2, keepdims=True)
    if (partly := (lacking & ~missing).any(axis=(1, 2))).any():
        warn(
            f"A landmark lacks only some of its coordinates in specimens {sample.named(partly)}. "
            "It is treated as missing altogether.",
            DataWarning,
        )
    return sample._replace(shapes=np.where(lacking, np.nan, sample.shapes))
