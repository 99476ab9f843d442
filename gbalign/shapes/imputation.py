"""Predict missing landmarks from the covariance of shapes, which is learned along with them.

Tangent coordinates are normal, with an unknown covariance. The precision matrix is zero along shifts,
rotations and scale, so conditioning on the observed landmarks refits a specimen's pose as well.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse.linalg import LinearOperator, cg

from gbalign.procrustes.mode import nearest_orthogonal
from gbalign.shapes.prior import CovariancePrior, choose_prior
from gbalign.shapes.space import (
    centred,
    is_observed,
    map_onto,
    norm,
    pose_directions,
    standardised,
    superimpose,
    tangent,
    unit,
)

MAX_COORDINATES = 5000
_MAX_STEPS = 300
# Steps end when landmarks move by less than this share of their own uncertainty.
_TOLERANCE = 0.003
_BLOCK_VALUES = 2_000_000


class ShapeDistribution(NamedTuple):
    """The inverse-Wishart posterior of the covariance, about a mean of centroid size 1."""

    mean: np.ndarray  # (n_landmarks, n_dims)
    precision: np.ndarray  # (n_coordinates, n_coordinates), the inverse of the scale matrix
    degrees_of_freedom: float
    n_specimens: int


def learn_distribution(
    shapes: np.ndarray, mean: np.ndarray, *, reflection: bool
) -> tuple[ShapeDistribution, bool]:
    """Alternate between the distribution and the missing landmarks. Also returns whether that settled."""
    missing = np.isnan(shapes).reshape(len(shapes), -1)
    whole = ~missing.any(axis=1)
    mean = unit(mean)
    aligned = superimpose(_with_mean_filled(shapes, mean, reflection), mean, scaling=True, reflection=False)
    # Filled-in landmarks would tell the prior what was assumed in filling them.
    enough_whole = whole.sum() >= min(len(shapes), max(8, len(shapes) // 10))
    informative = whole if enough_whole else np.ones_like(whole)
    unseen = np.zeros((mean.size, mean.size))
    for _ in range(1 if enough_whole else 2):
        prior, level = choose_prior(tangent(aligned[informative], mean, scaling=True), mean), 1.0
        for _ in range(_MAX_STEPS):
            mean = unit(aligned.mean(axis=0))
            aligned = superimpose(aligned, mean, scaling=True, reflection=False)
            residuals = tangent(aligned, mean, scaling=True).reshape(missing.shape)
            current = prior._replace(scale=level * prior.scale)
            distribution = _update(current, mean, residuals, unseen)
            if not enough_whole and unseen.any():
                # A prior chosen from filled-in shapes lacks their noise, so its level is too low.
                level = max(level * _level_step(current, distribution), 1)
            steps, unseen = np.zeros(missing.shape), np.zeros_like(unseen)
            for rows, columns in _blocks(missing):
                steps[rows[:, None], columns], covariance = _predict(
                    distribution, residuals[rows], columns, np.ones(len(rows), dtype=bool)
                )
                np.add.at(unseen, (columns[:, :, None], columns[:, None]), covariance)
            # Specimens that predict one another would overshoot, were all to take whole steps at once.
            aligned = standardised(aligned + 0.8 * steps.reshape(shapes.shape))
            if converged := bool(np.sum(steps**2) <= _TOLERANCE**2 * np.trace(unseen)):
                break
    return distribution, converged


def complete(shapes: np.ndarray, distribution: ShapeDistribution, *, reflection: bool) -> np.ndarray:
    """Shapes in their own frames, with each missing landmark at its conditional mean."""
    completed = shapes.copy()
    for rows, columns in _blocks(np.isnan(shapes).reshape(len(shapes), -1)):
        block = shapes[rows]
        inverse = _invert(distribution.precision[columns[:, :, None], columns[:, None]])
        aligned = _with_mean_filled(block, distribution.mean, reflection)
        for _ in range(50):
            aligned = superimpose(aligned, distribution.mean, scaling=True, reflection=False)
            flat = aligned.reshape(len(rows), -1)
            step = inverse @ np.take_along_axis(flat @ distribution.precision, columns, axis=1)[..., None]
            flat[np.arange(len(rows))[:, None], columns] -= step[..., 0]
            aligned = flat.reshape(block.shape)
            if np.abs(step).max() < 1e-11:
                break
        completed[rows] = np.where(np.isnan(block), _in_frame_of(block, aligned, reflection), block)
    return completed


def imputation_std(
    completed: np.ndarray,
    missing: np.ndarray,
    distribution: ShapeDistribution,
    learned_from: np.ndarray,
    *,
    reflection: bool,
) -> np.ndarray:
    """The predictive standard deviation of each coordinate in its own frame; 0 where it is not `missing`.

    A specimen that the distribution was `learned_from` is taken out of it, or its error would look too small.
    """
    n_dims = completed.shape[2]
    residuals, rotation, size = _residuals(completed, distribution, reflection)
    std = np.zeros(residuals.shape)
    for rows, columns in _blocks(missing.reshape(std.shape)):
        covariance = _predict(distribution, residuals[rows], columns, learned_from[rows])[1]
        by_landmark = covariance.reshape(len(rows), *(columns.shape[1] // n_dims, n_dims) * 2)
        variance = np.einsum("nai,nkikj,naj->nka", rotation[rows], by_landmark, rotation[rows])
        std[rows[:, None], columns] = np.sqrt(variance).reshape(columns.shape) * size[rows, None]
    return std.reshape(completed.shape)


def without_shrinkage(
    completed: np.ndarray,
    missing: np.ndarray,
    distribution: ShapeDistribution,
    basis: np.ndarray,
    strata: np.ndarray,
    *,
    reflection: bool,
) -> np.ndarray:
    """Adjusted copies of `completed` that can be regressed on `basis` as if every landmark had been measured.

    Imputation pulls a specimen towards the overall mean. Imputing about the regression instead makes least
    squares on the orthonormal `basis` generalised least squares. The residuals are still shrunk, each by a
    linear map. Undoing the average of those maps in each of the `strata` gives the sandwich covariance.
    """
    imputed, rotation, size = _residuals(completed, distribution, reflection)
    missing, precision = missing.reshape(imputed.shape), distribution.precision
    rows = _about_regression(imputed, missing, precision, basis)
    residuals = rows - basis @ (basis.T @ rows)
    widening = np.zeros_like(rows)
    stratum_members = [strata == stratum for stratum in np.unique(strata[missing.any(axis=1)])]
    # A stratum that has seen some landmark less than twice cannot say how that landmark varies.
    if any(np.sum(~missing[members], axis=0).min() < 2 for members in stratum_members):
        stratum_members = [np.ones(len(rows), dtype=bool)]
    for members in stratum_members:
        unseen = np.zeros_like(precision)
        for _, columns in _blocks(missing[members] & ~missing[members].all(axis=0)):
            block = columns[:, :, None], columns[:, None]
            np.add.at(unseen, block, _invert(precision[block]))
        kept = np.eye(len(unseen)) - unseen @ precision / members.sum()
        widening[members] = np.linalg.solve(kept, residuals[members].T).T - residuals[members]
    change = (rows - imputed + widening - basis @ (basis.T @ widening)).reshape(completed.shape)
    return completed + change @ rotation.mT * size[:, None, None]


def _about_regression(
    rows: np.ndarray, missing: np.ndarray, precision: np.ndarray, basis: np.ndarray
) -> np.ndarray:
    """`rows` with the missing values that give the residuals about `basis` the least Mahalanobis length."""
    partial, n_missing = missing.any(axis=1), missing.sum()
    gaps, place = missing[partial], np.cumsum(missing).reshape(missing.shape) - 1

    def curvature(values: np.ndarray) -> np.ndarray:
        moves = np.zeros(gaps.shape)
        moves[gaps] = values
        # The ridge leaves a value as it was imputed if the regression could fit any value there.
        return (((1 + 1e-6) * moves - basis[partial] @ (basis[partial].T @ moves)) @ precision)[gaps]

    blocks = [
        (place[members[:, None], columns], _invert(precision[columns[:, :, None], columns[:, None]]))
        for members, columns in _blocks(missing)
    ]

    def one_specimen_at_a_time(gradient: np.ndarray) -> np.ndarray:
        step = np.empty(n_missing)
        for places, inverse in blocks:
            step[places] = (inverse @ gradient[places, None])[..., 0]
        return step

    gradient = ((rows - basis @ (basis.T @ rows))[partial] @ precision)[gaps]
    system, guide = (
        LinearOperator((n_missing, n_missing), step, dtype=float)
        for step in (curvature, one_specimen_at_a_time)
    )
    moved = rows.copy()
    moved[missing] -= cg(system, gradient, M=guide, rtol=1e-6, maxiter=_MAX_STEPS)[0]
    return moved


def _update(
    prior: CovariancePrior, mean: np.ndarray, residuals: np.ndarray, unseen: np.ndarray
) -> ShapeDistribution:
    """The conjugate update. `unseen` sums the conditional covariances of the missing coordinates."""
    scale = np.kron(prior.scale, np.eye(mean.shape[1])) + residuals.T @ residuals + unseen
    pose = pose_directions(mean)
    # Variance along the pose cancels below. Adding some keeps the factorisation well conditioned.
    scale += np.trace(scale) / len(scale) * pose @ pose.T
    inverse = cho_solve(cho_factor(scale, overwrite_a=True), np.eye(len(scale)), overwrite_b=True)
    along = inverse @ pose
    precision = inverse - along @ np.linalg.solve(pose.T @ along, along.T)
    return ShapeDistribution(mean, precision, prior.degrees_of_freedom + len(residuals) - 1, len(residuals))


def _level_step(prior: CovariancePrior, distribution: ShapeDistribution) -> float:
    """The factor on the prior's scale in a fixed-point step towards the highest evidence."""
    mean, precision, _, n_specimens = distribution
    from_prior = np.einsum("kl,kili->", prior.scale, precision.reshape(mean.shape * 2))
    from_data = mean.size - pose_directions(mean).shape[1] - from_prior
    return float(prior.degrees_of_freedom * from_data / (max(n_specimens - 1, 1) * from_prior))


def _predict(
    distribution: ShapeDistribution, residuals: np.ndarray, columns: np.ndarray, leave_out: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The step to the conditional mean of each row's `columns`, and their conditional covariance."""
    _, precision, freedom, n_specimens = distribution
    gradient = residuals @ precision
    distance = np.einsum("np,np->n", gradient, residuals)
    gradient = np.take_along_axis(gradient, columns, axis=1)
    # Leaving a specimen out moves the mean away from it, and changes the scale matrix by rank one.
    others = np.maximum(n_specimens - leave_out, 1)
    stretch = n_specimens / others
    gain = np.where(leave_out, stretch / np.maximum(1 - stretch * distance, 1e-9), 1)
    downdate = (leave_out * gain)[:, None, None] * gradient[:, :, None] * gradient[:, None]
    inverse = _invert(precision[columns[:, :, None], columns[:, None]] + downdate)
    gradient = gain[:, None] * gradient
    step = -(inverse @ gradient[..., None])[..., 0]
    distance = np.maximum(stretch * gain * distance + np.einsum("nm,nm->n", step, gradient), 0)
    spread = (1 + 1 / others + distance) / (freedom - leave_out - columns.shape[1] - 1)
    return step, spread[:, None, None] * inverse


def _invert(blocks: np.ndarray) -> np.ndarray:
    ridge = 1e-14 * np.abs(blocks).max(axis=(1, 2), keepdims=True)
    return np.linalg.inv(blocks + ridge * np.eye(blocks.shape[1]))


def _blocks(missing: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows (g,) that lack equally many coordinates, and the columns (g, m) that each lacks."""
    counts = missing.sum(axis=1)
    for count in np.unique(counts[counts > 0]):
        alike = np.flatnonzero(counts == count)
        size = max(_BLOCK_VALUES // (count**2 + missing.shape[1]), 1)
        for rows in np.split(alike, range(size, len(alike), size)):
            yield rows, np.nonzero(missing[rows])[1].reshape(len(rows), count)


def _residuals(
    completed: np.ndarray, distribution: ShapeDistribution, reflection: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flat tangent coordinates, with the rotations and sizes that lead back to the specimens' frames."""
    points = centred(completed)
    rotation = nearest_orthogonal(points.mT @ distribution.mean, reflection=reflection)
    residuals = tangent(unit(points) @ rotation, distribution.mean, scaling=True)
    return residuals.reshape(len(points), -1), rotation, norm(points)


def _with_mean_filled(shapes: np.ndarray, mean: np.ndarray, reflection: bool) -> np.ndarray:
    """Shapes in the frame of `mean`, which supplies the landmarks that they lack."""
    observed = is_observed(shapes)[..., None]
    own = np.where(observed, standardised(shapes), np.nan)
    return np.where(observed, map_onto(own, mean, reflection=reflection).apply(own), mean)


def _in_frame_of(shapes: np.ndarray, aligned: np.ndarray, reflection: bool) -> np.ndarray:
    """Undo the similarity that took the observed landmarks of `shapes` to those of `aligned`."""
    own, moved = centred(shapes), centred(np.where(np.isnan(shapes), np.nan, aligned))
    back = (
        nearest_orthogonal(moved.mT @ own, reflection=reflection) * (norm(own) / norm(moved))[:, None, None]
    )
    turned = aligned @ back
    return turned + np.nanmean(shapes - turned, axis=1, keepdims=True)
