"""Weighted landmarks as the Procrustes posterior reads them: aligned by the mode, centred and standardised.

In this frame the mode has every rotation at the identity and every scale at 1, whatever the data's units.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

# The least standard error of a landmark, relative to their spread. It keeps an exact fit's posterior proper.
_LEAST_NOISE = 1e-5
# Relative to a batch's total weight, a smaller sum of squares is rounding error.
NEGLIGIBLE = 1e-10


class Design(NamedTuple):
    """The rows of the loss Σ w ‖y R − s ũ‖², where ũ is the consensus about the batch's own centroid.

    The rows are the landmarks, or their coordinates in a basis, and then the axes if there is a pull.
    """

    points: np.ndarray  # (n_batches, n_rows, n_dims)
    weights: np.ndarray  # (n_batches, n_rows)
    shares: np.ndarray  # (n_batches, n_rows): the weights that give a batch's centroid, 0 where no shift acts
    mode: np.ndarray  # (n_rows, n_dims): the consensus
    floors: np.ndarray  # (n_batches,): what is negligible in each batch's sums of squares

    def targets(self, consensus: np.ndarray) -> np.ndarray:
        """ũ for each batch. Rows that no shift moves are left as they are."""
        return consensus - (self.shares > 0)[..., None] * (self.shares @ consensus)[:, None]

    @property
    def scatter(self) -> np.ndarray:
        """YᵀWY for each batch."""
        return (self.weights[..., None] * self.points).mT @ self.points

    def cross(self, consensus: np.ndarray) -> np.ndarray:
        """YᵀWũ for each batch. The floor settles a rotation that too few landmarks leave open."""
        floors = self.floors[:, None, None] * np.eye(self.points.shape[2])
        return (self.weights[..., None] * self.points).mT @ self.targets(consensus) + floors

    @property
    def sizes(self) -> np.ndarray:
        """Each batch's sum of squares at the mode, which is how much it says of rotation and scale."""
        return (self.weights[..., None] * self.targets(self.mode) ** 2).sum(axis=(1, 2)) + self.floors


class Problem(NamedTuple):
    """A design, what is known of its noise, and the way back to the landmarks."""

    design: Design
    unit: float  # the landmarks' spread, by which the points were divided
    totals: np.ndarray  # (n_batches,): the weight behind each centroid
    groups: np.ndarray  # (n_batches,): batches of different groups share no landmark, even through others
    landmark_groups: np.ndarray  # (n_landmarks,)
    landmark_weights: np.ndarray  # (n_landmarks,): summed over batches
    basis: np.ndarray | None  # (n_landmarks, n_rows), if the rows are coordinates in it
    n_observations: float
    degrees_of_freedom: float
    misfit: float  # the loss at the mode
    noise_variance: float
    scaling: bool

    @property
    def row_groups(self) -> np.ndarray:
        """The group of each row. The axes go with the heaviest."""
        groups = np.full(len(self.design.mode), np.bincount(self.groups, self.totals).argmax())
        if self.basis is None:
            groups[: len(self.landmark_groups)] = self.landmark_groups
        return groups

    @property
    def draw_size(self) -> int:
        """The numbers in the largest array of one draw."""
        n_batches, n_rows, n_dims = self.design.points.shape
        return max(n_batches * n_dims, n_rows, len(self.landmark_weights)) * n_dims

    @property
    def noise_prior(self) -> tuple[float, float]:
        """The inverse gamma's shape and scale. The posterior's mean is then `noise_variance`."""
        return 2.0, self.noise_variance * (1 + self.degrees_of_freedom / 2) - self.misfit / 2


def build_problem(
    aligned: np.ndarray,
    weights: np.ndarray,
    pull: np.ndarray,
    rotation: np.ndarray,
    scale: np.ndarray,
    *,
    scaling: bool,
    translation: bool = True,
) -> Problem:
    """Standardise landmarks (n_batches, n_landmarks, n_dims) that the mode's maps have aligned.

    Every batch and every landmark has some weight.
    """
    n_batches, n_landmarks, n_dims = aligned.shape
    counts = np.minimum(weights, 1)
    alike = not pull.any() and bool((weights == weights[:, :1]).all())
    weights = weights * scale[:, None] ** 2
    totals, landmark_weights = weights.sum(axis=1), weights.sum(axis=0)
    shares = translation * weights / totals[:, None]
    groups, landmark_groups = _groups(weights)

    mode = np.einsum("bk,bkd->kd", weights / landmark_weights, aligned)
    mode -= translation * landmark_weights @ mode / totals.sum()
    points = (aligned - shares[:, None] @ aligned) * (weights > 0)[..., None]
    unit = float(np.sqrt(np.einsum("bk,bkd,bkd->", weights, points, points) / (totals.sum() * n_dims)))
    magnitude = float(np.abs(aligned[weights > 0]).max())
    unit = unit if unit > 1e-13 * magnitude else magnitude or 1.0
    points, mode = points / unit, mode / unit

    pull = pull / unit**2
    n_groups = groups.max() + 1
    fitted = (
        n_dims * np.minimum(counts.sum(axis=0), 1).sum() + _absorbed_by_rotation(points, weights, pull).sum()
    )
    # One rotation in each group is only the choice of a frame.
    own = landmark_weights * (landmark_groups == np.arange(n_groups)[:, None])
    centred = mode - translation * (own @ mode / own.sum(axis=1, keepdims=True))[:, None]
    fitted -= _absorbed_by_rotation(centred, own, np.bincount(groups, pull)).sum()
    fitted += n_dims * translation * (np.minimum(counts.sum(axis=1), 1).sum() - n_groups)
    fitted += scaling * (n_batches - n_groups)
    degrees_of_freedom = max(n_dims * counts.sum() - fitted, 0.0)

    basis = None
    if alike and (n_landmarks > n_batches * n_dims or not translation):
        # The likelihood sees the consensus only through its projection on the batches' columns.
        columns = points.transpose(1, 0, 2).reshape(n_landmarks, -1)
        basis = np.linalg.qr(np.hstack([np.ones((n_landmarks, int(translation))), columns]))[0]
        basis = basis[:, int(translation) :]
        points, mode, weights = basis.T @ points, basis.T @ mode, weights[:, : basis.shape[1]]
        shares = np.zeros_like(weights)
    elif pull.any():
        relative = scale / scale.mean()
        axes, pull = rotation / relative[:, None, None], pull * relative**2
        points = np.concatenate([points, axes], axis=1)
        mode = np.vstack([mode, np.tensordot(pull / pull.sum(), axes, axes=1)])
        weights = np.hstack([weights, np.repeat(pull[:, None], n_dims, axis=1)])
        shares = np.pad(shares, ((0, 0), (0, n_dims)))

    design = Design(points, weights, shares, mode, NEGLIGIBLE * totals)
    misfit = float(np.sum(weights * np.sum((points - design.targets(mode)) ** 2, axis=2)))
    least = _LEAST_NOISE**2 * totals.sum() / counts.sum()
    return Problem(
        design=design,
        unit=unit,
        totals=totals,
        groups=groups,
        landmark_groups=landmark_groups,
        landmark_weights=landmark_weights,
        basis=basis,
        n_observations=float(n_dims * counts.sum()),
        degrees_of_freedom=float(degrees_of_freedom),
        misfit=misfit,
        noise_variance=max(misfit / max(degrees_of_freedom, 1), least),
        scaling=scaling,
    )


def _groups(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    links = csr_array(weights > 0)
    groups = connected_components(block_array([[None, links], [links.T, None]]), directed=False)[1]
    return groups[: len(weights)], groups[len(weights) :]


def _absorbed_by_rotation(points: np.ndarray, weights: np.ndarray, pull: np.ndarray) -> np.ndarray:
    """The degrees of freedom that each rotation takes: one for each plane, less what the pull holds."""
    spread = np.maximum(np.linalg.eigvalsh(points.mT @ (weights[..., None] * points)), 0)
    first, second = np.triu_indices(points.shape[2], 1)
    planes = spread[:, first] + spread[:, second]
    return np.sum(planes / (planes + (2 * pull + NEGLIGIBLE * weights.sum(axis=1))[:, None]), axis=1)
