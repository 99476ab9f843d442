"""Populations of specimens whose mean shape is known, and the usual ways to impute landmarks."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import RBFInterpolator
from scipy.linalg import orthogonal_procrustes
from scipy.spatial.distance import cdist
from scipy.stats import special_ortho_group

from gbalign import ShapeAligner

COMPLETE_SETS = ("gorillas", "macaques", "plethodon", "hummingbirds", "mosquito_wings")


class Population(NamedTuple):
    """A mean of centroid size 1, and a way to draw deviations that are symmetric about it."""

    mean: np.ndarray
    deviations: Callable[[np.random.Generator, int], np.ndarray]

    def sample(self, rng: np.random.Generator, n_specimens: int, shift: np.ndarray | float = 0) -> np.ndarray:
        """Specimens about ``mean + shift``, each in a pose of its own."""
        return posed(self.mean + shift + self.deviations(rng, n_specimens), rng)


def simulated(n_landmarks: int, n_dims: int, *, correlated: bool, seed: int = 0) -> Population:
    """Shapes about 0.06 from their mean. If `correlated`, three smooth modes hold most of the variance."""
    rng = np.random.default_rng(seed)
    mean = preshape(rng.normal(size=(n_landmarks, n_dims)) * [1.0, 0.6, 0.4][:n_dims])
    noise = np.full((n_landmarks, 1), 0.06 / np.sqrt(mean.size))
    modes = np.zeros((3, n_landmarks, n_dims))
    if correlated:
        noise *= rng.uniform(0.1, 0.6, size=noise.shape)
        modes = np.exp(-n_landmarks * cdist(mean, mean) ** 2) @ rng.normal(size=modes.shape)
        modes *= (np.array([0.06, 0.035, 0.02]) / np.linalg.norm(modes, axis=(1, 2)))[:, None, None]

    def deviations(rng: np.random.Generator, n: int) -> np.ndarray:
        return np.tensordot(rng.normal(size=(n, 3)), modes, 1) + noise * rng.normal(size=(n, *mean.shape))

    return Population(mean, deviations)


def like(specimens: np.ndarray) -> Population:
    """Shapes with the mean and covariance of real `specimens`."""
    fitted = ShapeAligner().fit(specimens)
    residuals = fitted.tangent_coordinates().reshape(specimens.shape) / np.sqrt(len(specimens))
    return Population(
        fitted.mean_shape_, lambda rng, n: np.tensordot(rng.normal(size=(n, len(residuals))), residuals, 1)
    )


def posed(shapes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Each shape turned, scaled and shifted at random."""
    n, _, n_dims = shapes.shape
    rotations = special_ortho_group.rvs(n_dims, size=n, random_state=rng)
    return shapes @ rotations * rng.uniform(50, 200, size=(n, 1, 1)) + rng.normal(0, 100, size=(n, 1, n_dims))


def preshape(shape: np.ndarray) -> np.ndarray:
    """One shape, centred and of size 1."""
    shape = shape - shape.mean(axis=0)
    return shape / np.linalg.norm(shape)


def turned_to(shape: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The `preshape` of `shape`, turned to fit `target`."""
    return preshape(shape) @ orthogonal_procrustes(preshape(shape), target)[0]


def riemannian_distance(first: np.ndarray, second: np.ndarray) -> float:
    """Kendall's distance between two shapes of the same handedness."""
    return float(np.arccos(min(np.sum(turned_to(first, preshape(second)) * preshape(second)), 1)))


def with_gaps(
    specimens: np.ndarray,
    rng: np.random.Generator,
    *,
    of_specimens: float = 1 / 5,
    of_landmarks: float = 1 / 8,
) -> np.ndarray:
    """A copy in which a share of the specimens each lack a share of their landmarks."""
    n, k, _ = specimens.shape
    gapped = specimens.copy()
    for row in rng.choice(n, round(n * of_specimens), replace=False):
        gapped[row, rng.choice(k, max(round(k * of_landmarks), 1), replace=False)] = np.nan
    return gapped


def classical_imputations(gapped: np.ndarray) -> dict[str, np.ndarray]:
    """The mean of the complete specimens, mapped to each of the others by a similarity and by a spline."""
    whole = ~np.isnan(gapped).any(axis=(1, 2))
    mean = ShapeAligner().fit(gapped[whole]).mean_shape_
    substituted, splined = gapped.copy(), gapped.copy()
    for row in np.flatnonzero(~whole):
        seen = ~np.isnan(gapped[row, :, 0])
        own, source = gapped[row, seen], mean - mean[seen].mean(axis=0)
        rotation, agreement = orthogonal_procrustes(source[seen], own - own.mean(axis=0))
        scale = agreement / np.sum(source[seen] ** 2)
        substituted[row, ~seen] = scale * source[~seen] @ rotation + own.mean(axis=0)
        kernel = "thin_plate_spline" if mean.shape[1] == 2 else "linear"
        splined[row, ~seen] = RBFInterpolator(mean[seen], own, kernel=kernel, degree=1)(mean[~seen])
    return {"mean substitution": substituted, "thin-plate spline": splined}


def imputation_errors(filled: np.ndarray, gapped: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The distance of each hidden landmark from its true place, over its specimen's centroid size."""
    size = np.linalg.norm(truth - truth.mean(axis=1, keepdims=True), axis=(1, 2))
    return (np.linalg.norm(filled - truth, axis=2) / size[:, None])[np.isnan(gapped[..., 0])]
