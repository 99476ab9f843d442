"""Compare the mean shapes of two groups of fitted specimens."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from gbalign._messages import listing
from gbalign.shapes import space
from gbalign.shapes.intervals import distance_interval
from gbalign.shapes.labels import group_labels
from gbalign.shapes.model import ShapeAnalysis


def compare(analysis: ShapeAnalysis, ids: pd.Index, groups: Any, pair: Any, level: float) -> Bunch:
    """The result of `ShapeAligner.compare_groups`."""
    names, members = _members(analysis, *group_labels(groups, ids), pair)
    scaling = analysis.protocol.scaling
    (first, first_error), (second, second_error) = (analysis.subset_mean(rows) for rows in members)
    turned = space.superimpose(second[None], first, scaling=scaling, reflection=False)[0]
    estimate, *bounds = distance_interval(turned - first, (first_error, second_error), level)

    def along_sphere(chord: float) -> float:
        return float(2 * np.arcsin(min(chord / 2, np.sqrt(0.5))) if scaling else chord)

    spreads = [np.sum(error.factor**2, axis=(0, 2)) + 1e-150 for error in (first_error, second_error)]
    freedom = (spreads[0] + spreads[1]) ** 2 / (
        spreads[0] ** 2 / first_error.degrees_of_freedom + spreads[1] ** 2 / second_error.degrees_of_freedom
    )  # Welch and Satterthwaite's
    return Bunch(
        groups=names,
        n_specimens=tuple(int(rows.sum()) for rows in members),
        means=np.stack([first, turned]),
        difference=turned - first,
        covariance=first_error.covariance + second_error.covariance,
        degrees_of_freedom=freedom,
        distance=along_sphere(float(space.norm(turned - first))),
        corrected_distance=along_sphere(estimate),
        interval=tuple(map(along_sphere, bounds)),
        level=level,
    )


def _members(
    analysis: ShapeAnalysis, codes: np.ndarray, labels: list[Any], pair: Any
) -> tuple[tuple[Any, ...], list[np.ndarray]]:
    names = tuple(labels if pair is None else pair if np.ndim(pair) == 1 else [pair])
    if len(names) != 2 or names[0] == names[1] or not all(name in labels for name in names):
        raise ValueError(f"Name two different groups to compare, as a pair. There are: {listing(labels)}.")
    members = [(codes == labels.index(name)) & analysis.usable for name in names]
    for name, rows in zip(names, members, strict=True):
        if rows.sum() < 2:
            raise ValueError(
                f"Group {name!r} has {rows.sum()} aligned specimen(s), and its spread needs at least 2."
            )
        if len(rare := np.flatnonzero(analysis.n_observed(rows) < 2)):
            raise ValueError(
                f"Landmarks {listing(rare)} (counting from 0) were measured on fewer than 2 specimens of "
                f"group {name!r}. Fit again without them to compare it."
            )
    return names, members
