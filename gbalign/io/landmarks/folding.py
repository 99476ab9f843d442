"""Fold rows of unnamed numbers into landmarks: find their dimension, and any column that is no coordinate."""

import numpy as np

from gbalign.io._text import TextFile

# Fewer values than three landmarks have, or fewer specimens than this, show no pattern.
_FEWEST_VALUES, _FEWEST_SPECIMENS = 6, 5
# The axes of one shape have like scales, so a column that is always this many times larger is none of them.
_OUT_OF_SCALE = 3
# One reading is clearly the right one if it leaves this many times less variance than the other.
_CLEARLY = 4
# Coordinates of one axis correlate near 1 as a specimen shifts, and another column near 0.
CLEAR_LEAD = 0.5


def fold(
    file: TextFile, line: int, rows: np.ndarray, n_dims: int | None
) -> tuple[np.ndarray, list[dict[str, str]]]:
    """The points (n, k, d) in `rows`, and each row's other values. `n_dims` is found if it is None."""
    dims = [n_dims] if n_dims else [2, 3]
    with np.errstate(all="ignore"):
        sizes = size_columns(rows, dims)
        others = sizes or _unlike_columns(file, line, rows, dims)
        points = _as_points(file, line, np.delete(rows, others, axis=1), dims)
        if not (n_dims or others):
            _doubt_spare_column(file, line, points)
    names = ["size"] if len(sizes) == 1 else [f"value {column + 1}" for column in others]
    return points, [dict(zip(names, map(repr, row), strict=True)) for row in rows[:, others].tolist()]


def size_columns(rows: np.ndarray, dims: list[int]) -> list[int]:
    """The columns before or after the coordinates that hold sizes, as CoordGen and tpsRelw add them."""
    width = rows.shape[1]
    last = width - 1
    for columns in ([last], [0], [last - 1, last], [0, last], [0, 1]):
        if width - len(columns) < _FEWEST_VALUES:
            break
        sizes, rest = rows[:, columns], np.delete(rows, columns, axis=1)
        folded = _foldings(rest, dims)
        if not folded or np.isnan(sizes).all() or (sizes <= 0).any():
            continue
        with np.errstate(all="ignore"):
            largest = np.fmax.reduce(np.abs(rest), axis=1, keepdims=True)
            if (
                not (sizes <= _OUT_OF_SCALE * largest).any()
                or any(_is_centroid_size(sizes[:, -1], points) for points in folded)
                or (any(map(_is_centred, folded)) and not any(map(_is_centred, _foldings(rows, dims))))
            ):
                return columns
    return []


def _unlike_columns(file: TextFile, line: int, rows: np.ndarray, dims: list[int]) -> list[int]:
    """The first or the last column, if the specimens' positions show that the coordinates lie beside it."""
    complete = rows[np.isfinite(rows).all(axis=1)]
    width = rows.shape[1]
    if len(complete) < _FEWEST_SPECIMENS or width <= _FEWEST_VALUES + 1:
        return []
    fitting = [d for d in dims if width % d == 0]
    beside = [d for d in dims if (width - 1) % d == 0]
    inner = complete[:, 1:-1]
    if not beside:
        return []
    d = min(beside, key=lambda d: _unexplained(inner, d))
    if any(_unexplained(inner, other) <= _CLEARLY * _unexplained(inner, d) for other in fitting):
        return []
    lead = first_fits_better(complete, d)
    if not fitting and abs(lead) < CLEAR_LEAD:
        return []
    file.doubt(
        line,
        f"The {'last' if lead > 0 else 'first'} of {width} values does not vary as the coordinates do, "
        f"so it is read as metadata, and the rest as {d}-D landmarks. To confirm, name the columns.",
    )
    return [width - 1 if lead > 0 else 0]


def _doubt_spare_column(file: TextFile, line: int, points: np.ndarray) -> None:
    """Warn if one value fewer would make landmarks of the other dimension, and too few specimens can tell."""
    _, k, d = points.shape
    other = 2 if d == 3 else 3
    few = np.isfinite(points).all(axis=(1, 2)).sum() < _FEWEST_SPECIMENS
    if few and k * d > _FEWEST_VALUES and (k * d) % other == 1 and not _is_centred(points):
        file.doubt(
            line,
            f"{k * d} values are read as {k} landmarks in {d}-D, but may be {k * d // other} in {other}-D "
            "beside one other column. Pass n_dims=2 or n_dims=3, or name the columns.",
        )


def first_fits_better(rows: np.ndarray, d: int) -> float:
    """How much more the first column correlates with the others of its axis than the last does."""
    complete = rows[np.isfinite(rows).all(axis=1)]
    if len(complete) < _FEWEST_SPECIMENS or rows.shape[1] <= _FEWEST_VALUES:
        return 0.0
    with np.errstate(all="ignore"):
        first, last = (
            np.nan_to_num(np.corrcoef(values[:, 0], values[:, d:-1:d].mean(axis=1))[0, 1])
            for values in (complete, complete[:, ::-1])
        )
    return float(first - last)


def _as_points(file: TextFile, line: int, rows: np.ndarray, dims: list[int]) -> np.ndarray:
    width = rows.shape[1]
    folded = _foldings(rows, dims)
    if not folded:
        raise file.error(
            line,
            f"{width} values per specimen do not make landmarks of {' or '.join(map(str, dims))} "
            "coordinates. Look for a lost column, or for one that is not a coordinate.",
        )
    if len(folded) == 1:
        return folded[0]
    # Aligned shapes sum to zero along each axis, which tells the axes apart.
    if len(centred := list(filter(_is_centred, folded))) == 1:
        return centred[0]
    complete = rows[np.isfinite(rows).all(axis=1)]
    if len(complete) >= _FEWEST_SPECIMENS and width > _FEWEST_VALUES:
        left = [_unexplained(complete, d) for d in dims]
        if _CLEARLY * min(left) < max(left):
            return folded[np.argmin(left)]
    raise file.error(
        line,
        f"{width} values per specimen may be {width // 2} landmarks in 2-D or {width // 3} in 3-D. "
        "Pass n_dims=2 or n_dims=3.",
    )


def _foldings(rows: np.ndarray, dims: list[int]) -> list[np.ndarray]:
    return [rows.reshape(len(rows), -1, d) for d in dims if rows.shape[1] % d == 0]


def _unexplained(rows: np.ndarray, d: int) -> float:
    """The variance left once each specimen may shift along `d` axes, which the columns take in turn."""
    deviations = rows - rows.mean(axis=0)
    squares = sum(deviations[:, axis::d].var(axis=1).sum() * len(rows[0, axis::d]) for axis in range(d))
    return float(squares / (rows.shape[1] - d))


def _is_centred(points: np.ndarray) -> bool:
    return bool(np.abs(points.mean(axis=1)).max() < 1e-3 * np.abs(points).mean())


def _is_centroid_size(values: np.ndarray, points: np.ndarray) -> bool:
    sizes = np.linalg.norm(points - points.mean(axis=1, keepdims=True), axis=(1, 2))
    known = np.isfinite(sizes + values)
    return known.any() and any(
        np.allclose(values[known], each[known], rtol=1e-3) for each in (sizes, np.log(sizes))
    )
