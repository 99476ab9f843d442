"""Curves of semilandmarks: as rows of sliders, as runs of landmarks, and resampled."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from gbalign._checks import check_count

# The landmarks along a curve, with both ends. A closed curve ends on the landmark that starts it.
Path = list[int]
MAX_CURVE_POINTS = 10_000


class Resampled(NamedTuple):
    """Specimens whose curves have new inner points."""

    coordinates: np.ndarray  # (n_specimens, n_landmarks, n_dims)
    paths: list[Path]
    origins: list[int]  # each landmark's former position, or -1 for a new point


def as_sliders(paths: Sequence[Path]) -> np.ndarray:
    """A row (before, slider, after) for each point inside a curve."""
    rows = [path[start : start + 3] for path in paths for start in range(len(path) - 2)]
    return np.array(rows, dtype=int).reshape(-1, 3)


def as_paths(sliders: np.ndarray) -> list[Path]:
    """The curves that rows of (before, slider, after) trace."""
    neighbours = {slider: (before, after) for before, slider, after in np.asarray(sliders).tolist()}

    def onwards(start: int, point: int) -> Path:
        walked = [start, point]
        while point != start and walked[-2] in neighbours.get(point, ()):
            before, after = neighbours[point]
            point = after if before == walked[-2] else before
            walked.append(point)
        return walked

    paths: list[Path] = []
    seen: set[int] = set()
    for slider, (before, after) in neighbours.items():
        if slider not in seen:
            path = onwards(slider, after)
            paths.append(path if path[-1] == slider else onwards(slider, before)[:0:-1] + path)
            seen.update(paths[-1][1:-1], [slider])
    return paths


def sliders_among(sliders: np.ndarray, kept: Sequence[int]) -> np.ndarray:
    """`sliders` for the landmarks `kept`, in their new numbers. A curve closes over its gaps."""
    place = {old: new for new, old in enumerate(kept)}
    sliding = set(np.asarray(sliders)[:, 1].tolist())
    rows = []
    for path in as_paths(sliders):
        left = [point for point in path if point in place]
        if path[0] == path[-1] and path[0] in sliding and not _is_anchor(sliders, path):
            ring = list(dict.fromkeys(left))
            left = [*ring[-1:], *ring, *ring[:1]]
        rows += [[place[point] for point in row] for row in as_sliders([left]).tolist() if len(set(row)) == 3]
    return np.array(rows, dtype=int).reshape(-1, 3)


def _is_anchor(sliders: np.ndarray, loop: Path) -> bool:
    """Whether the point that closes `loop` slides along another curve, and not around this one."""
    row = sliders[sliders[:, 1] == loop[0]][0]
    return {row[0], row[2]} != {loop[1], loop[-2]}


def checked_counts(name: str, n_points: Any, n_curves: int) -> list[int]:
    """The number of points for each of `n_curves` curves."""
    counts = list(n_points) if np.ndim(n_points) == 1 else [n_points] * n_curves
    if len(counts) != n_curves:
        raise ValueError(
            f"{name} has {len(counts)} numbers for {n_curves} curves. Give one, or one for each."
        )
    for count in counts:
        check_count(name, count, least=3)
        if count > MAX_CURVE_POINTS:
            raise ValueError(f"{name} must be at most {MAX_CURVE_POINTS:,}; got {count:,}.")
    return counts


def resample(coordinates: np.ndarray, paths: Sequence[Path], counts: Sequence[int]) -> Resampled:
    """Give each curve `counts` points, ends included, at equal steps along its length."""
    inner = {point for path in paths for point in path[1:-1]}
    if shared := inner.intersection(end for path in paths for end in (path[0], path[-1])):
        raise ValueError(
            f"Landmark {min(shared)} (counting from 0) ends one curve and slides on another, so resampling "
            "would remove it. Take its row out of the sliders."
        )
    # New points go where the old ones stood, or else after the curve's start.
    slots: list[tuple[float, int, int]] = [
        (point, -1, point) for point in range(coordinates.shape[1]) if point not in inner
    ]
    for curve, (path, count) in enumerate(zip(paths, counts, strict=True)):
        at = min(path[1:-1], default=path[0] + 0.5)
        slots += [(at, curve, step) for step in range(1, count - 1)]
    place = {(curve, step): new for new, (_, curve, step) in enumerate(sorted(slots))}
    origins = [step if curve < 0 else -1 for curve, step in place]
    result = coordinates[:, origins]
    new_paths = []
    for curve, (path, count) in enumerate(zip(paths, counts, strict=True)):
        between = [place[curve, step] for step in range(1, count - 1)]
        result[:, between] = [_evenly_spaced(points, count)[1:-1] for points in coordinates[:, path]]
        new_paths.append([place[-1, path[0]], *between, place[-1, path[-1]]])
    return Resampled(result, new_paths, origins)


def resampled_names(names: list[str] | None, new: Resampled) -> list[str] | None:
    """The landmarks' names, with new points called as in "curve1_2"."""
    if not names:
        return None
    result = [names[origin] for origin in new.origins]
    for curve, path in enumerate(new.paths, start=1):
        for step, point in enumerate(path[1:-1], start=2):
            result[point] = f"curve{curve}_{step}"
    return result


def _evenly_spaced(points: np.ndarray, count: int) -> np.ndarray:
    # The length of a curve with a gap is unknown, and so is the place of every point on it.
    if np.isnan(points).any():
        return np.full((count, points.shape[1]), np.nan)
    along = np.r_[0, np.hypot.reduce(np.diff(points, axis=0), axis=1).cumsum()]
    steps = np.linspace(0, along[-1], count)
    return np.column_stack([np.interp(steps, along, axis) for axis in points.T])
