"""Find specimens that lie far from the rest, and landmarks that were digitised in the wrong order."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.special import boxcox, inv_boxcox, stdtrit

from gbalign.procrustes.mode import nearest_orthogonal
from gbalign.shapes import space
from gbalign.shapes.estimator import ShapeAligner, check_model
from gbalign.shapes.labels import group_labels
from gbalign.shapes.permutation import box_cox_power

# Swapped landmarks are among the most misplaced, so only pairs of this many are tried.
_SUSPECTS = 12
# Each landmark's order is checked against this many neighbours, with this chance of a false alarm in all.
_NEIGHBOURS, _FALSE_ALARM = 4, 0.01


def outliers(model: ShapeAligner, groups: Any = None) -> pd.DataFrame:
    """Flag specimens that lie unusually far from the mean, and name landmarks that look swapped.

    The limit is that of geomorph's ``plotOutliers``: the upper quartile of the distances plus 1.5 times
    their interquartile range, after a Box-Cox transform. A flag asks for a look, and is no proof of a fault.

    Parameters
    ----------
    model : ShapeAligner
        A fitted model.
    groups : array-like of shape (n_specimens,), optional
        Measure each specimen against its own group. A group of fewer than 3 has no limit.

    Returns
    -------
    DataFrame
        A row for each specimen: its ``distance`` from the mean, the ``limit``, whether it is an
        ``outlier``, and as ``swap`` two landmarks (counting from 0) that fit far better exchanged, or None.

    Examples
    --------
    >>> import numpy as np, gbalign.shapes
    >>> kite = np.array([[0, 0], [2, 1], [6, 0], [2, -1], [3, 0], [4, 2]])
    >>> specimens = kite + np.random.default_rng(0).normal(0, 0.05, (20, 6, 2))
    >>> specimens[7, [1, 4]] = specimens[7, [4, 1]]
    >>> gbalign.shapes.outliers(gbalign.ShapeAligner().fit(specimens)).loc[7, "swap"]
    (1, 4)
    """
    analysis, ids = check_model(model), model._sample.ids
    codes = np.zeros(len(ids), dtype=int) if groups is None else group_labels(groups, ids)[0]
    distance, limit = np.full((2, len(ids)), np.nan)
    swap = np.full(len(ids), None)
    for code in np.unique(codes[analysis.usable & (codes >= 0)]):
        members = np.flatnonzero(analysis.usable & (codes == code))
        rows = analysis.rows[members]
        distance[members] = np.linalg.norm(rows - rows.mean(axis=0), axis=1)
        if len(members) < 3 or distance[members].max() < 1e-9 * space.norm(analysis.mean):
            continue
        limit[members] = _upper_limit(distance[members])
        # Sliding would hide a swap along a curve, so this looks at the points as they were digitised.
        options = {"scaling": True, "reflection": analysis.protocol.reflection}
        digitised = space.superimpose(analysis.completed[members], analysis.reference, **options)
        missing = analysis.missing[members, :, 0]
        for row, pair in (_reversed_neighbours(digitised, missing) | _swaps(digitised, missing)).items():
            swap[members[row]] = pair
    columns = {"distance": distance, "limit": limit, "outlier": distance > limit, "swap": swap}
    return pd.DataFrame(columns, index=ids.rename("specimen"))


def _upper_limit(distances: np.ndarray) -> float:
    """Tukey's fence, on the scale that makes all but the largest distance most nearly normal."""
    unit = distances.max()
    scaled = np.sort(np.maximum(distances / unit, 1e-9))
    # A negative power has a ceiling. A fence above it would flag nothing, so the plain one stands in.
    for power in (box_cox_power(scaled[:-1]), 1):
        lower, upper = np.quantile(boxcox(scaled, power), [0.25, 0.75])
        if np.isfinite(limit := inv_boxcox(upper + 1.5 * (upper - lower), power)):
            break
    return float(limit * unit * (1 + 1e-9))


def _swaps(aligned: np.ndarray, missing: np.ndarray) -> dict[int, tuple[int, int]]:
    """For each specimen that has one, the exchange that removes more than a typical squared distance."""
    centre = space.standardised(np.median(aligned, axis=0))
    squares = space.distance_from(aligned, centre, reflection=False) ** 2
    typical, found = max(np.median(squares), 1e-12), {}
    for row in np.flatnonzero(squares > 2 * typical):
        shape, measured = aligned[row], np.flatnonzero(~missing[row])
        errors = np.sum((shape - centre)[measured] ** 2, axis=1)
        suspects = np.sort(measured[np.argsort(-errors)[:_SUSPECTS]])
        first, second = (suspects[side] for side in np.triu_indices(len(suspects), 1))
        # An exchange alters the cross-product with the centre by rank one.
        change = np.einsum("pi,pj->pij", shape[first] - shape[second], centre[first] - centre[second])
        cross = shape.T @ centre - change
        left = 1 - np.einsum("pij,pij->p", nearest_orthogonal(cross, reflection=False), cross) ** 2
        best = left.argmin()
        # An odd shape may gain a little from some exchange. Even one of two swaps gains much more.
        if squares[row] - left[best] > max(typical, squares[row] / 3):
            found[int(row)] = int(first[best]), int(second[best])
    return found


def _reversed_neighbours(aligned: np.ndarray, missing: np.ndarray) -> dict[int, tuple[int, int]]:
    """Swaps of nearby points, which hardly add to a distance but reverse the step from one to the other."""
    centre = np.median(aligned, axis=0)
    near = KDTree(centre).query(centre, min(_NEIGHBOURS + 1, len(centre)))[1]
    pairs = {(min(a, b), max(a, b)) for a, row in enumerate(near.tolist()) for b in row if a != b}
    found: dict[int, tuple[float, tuple[int, int]]] = {}
    for first, second in sorted(pairs):
        measured = np.flatnonzero(~missing[:, first] & ~missing[:, second])
        usual = centre[second] - centre[first]
        steps = (aligned[measured, second] - aligned[measured, first]) @ usual
        forward = steps[steps > 0]
        if len(forward) == len(steps) or len(forward) < max(3, 0.75 * len(steps)):
            continue
        mean, chance = forward.mean(), _FALSE_ALARM / (len(pairs) * len(aligned))
        reach = -stdtrit(len(forward) - 1, chance) * forward.std(ddof=1) * np.sqrt(1 + 1 / len(forward))
        # The step is far from the others' as it is, and like theirs if reversed.
        swapped = (mean - steps > reach) & (-2 * mean < steps) & (steps < -mean / 2)
        for row, step in zip(measured[swapped].tolist(), steps[swapped], strict=True):
            found[row] = min(found.get(row, (0, (0, 0))), (step, (first, second)))
    return {row: pair for row, (_, pair) in found.items()}
