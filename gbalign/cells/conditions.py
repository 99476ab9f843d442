"""How far a condition moves each population, with samples as the replicates.

Each sample has a mean in each population. Generalised least squares, with the fitted model's variances for
the batch columns, gives the conditions' means. What is left between samples gives their error.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from gbalign.cells.clusters import squared_norms
from gbalign.cells.reference import Reference, SampleSheet

_LEVEL = 0.9
_FEWEST_CELLS = 3  # of a population, for a sample to count as a replicate
_GRID = 600


class Effect(NamedTuple):
    """The effect of the condition on one population."""

    distance: float
    lower: float
    upper: float
    probability: float


def confounding(sheet: SampleSheet) -> str | None:
    """Why the design cannot tell the condition's effect from the batches', or None if it can."""
    if sheet.condition_names is None:
        return None
    if len(sheet.batch) == len(sheet.condition_names):
        return "each condition has a single sample, so nothing shows how far samples differ by themselves."
    for name, codes in zip(sheet.columns, sheet.codes().T, strict=True):
        pairs = set(zip(codes, sheet.condition, strict=True))
        if len(pairs) == len(set(codes)) == len(sheet.condition_names):
            return f"each condition has one value of {name!r} to itself, so either could cause a difference."
    return None


def sample_covariance(reference: Reference) -> np.ndarray:
    """The covariance of the samples' effects on a population, summed over dimensions."""
    problem, atlas = reference.alignment.problem, reference.atlas
    assert problem is not None
    assert atlas is not None
    share, n_dims = atlas.counts / atlas.counts.sum(), atlas.centres.shape[1]
    # The mean squared size, at a landmark, of an effect with unit variance.
    reach = [share @ squared_norms(part.basis) for part in problem.parts] * np.array(
        [n_dims, n_dims / 2, 1, n_dims]
    )
    design = problem.design
    members = design.scatter(np.eye(len(design.term)))[: design.n_samples]
    return (members * (reach @ problem.variances)[design.term]) @ members.T


class Population(NamedTuple):
    """One population's mean in each sample."""

    means: np.ndarray  # (n_samples, n_dims)
    counts: np.ndarray  # (n_samples,)
    radius2: float  # the mean squared distance of a cell from its sample's mean

    def compare(
        self, condition: np.ndarray, levels: list[int], covariance: np.ndarray
    ) -> tuple[np.ndarray, Effect]:
        """The mean in each of the conditions `levels`, and the effect. NaN where replicates are lacking."""
        used = np.isin(condition, levels) & (self.counts >= _FEWEST_CELLS)
        design = (condition[used, None] == levels).astype(float)
        unknown = Effect(np.nan, np.nan, np.nan, np.nan)
        if not design.any(axis=0).all():
            return np.full((len(levels), self.means.shape[1]), np.nan), unknown
        noise = np.diag((self.radius2 + 1e-12) / self.counts[used])
        root = np.linalg.cholesky(covariance[np.ix_(used, used)] + noise)
        design, means = np.linalg.solve(root, design), np.linalg.solve(root, self.means[used])
        error = np.linalg.inv(design.T @ design)
        fitted = error @ design.T @ means
        if (freedom := len(design) - len(levels)) < 1:
            return fitted, unknown
        # Rows whose squares add up to the mean squared distance between two conditions.
        contrast = (np.eye(len(levels)) - 1 / len(levels)) * np.sqrt(2 / (len(levels) - 1))
        scale = np.trace(contrast @ error @ contrast)
        residuals = (means - design @ fitted) * np.sqrt(scale / freedom)
        return fitted, _effect(contrast @ fitted, residuals, freedom, self.radius2)


def _effect(contrasts: np.ndarray, residuals: np.ndarray, freedom: int, radius2: float) -> Effect:
    """The posterior of the true length D of the contrasts, whose error has the covariance V = RᵀR.

    Their squared length has the mean D² + tr V, and the variance 2 tr V² + 4 δᵀVδ. Over the estimate of tr V
    it is taken to follow the F law with those moments. The prior is half on D = 0, and half on a half-Cauchy
    law as wide as the population.
    """
    n_contrasts, n_dims = len(contrasts) - 1, contrasts.shape[1]
    observed, trace = float(np.sum(contrasts**2)) + 1e-300, float(np.sum(residuals**2)) + 1e-300
    # The error's effective number of dimensions, (tr V)² / tr V², corrected as by Huynh and Feldt.
    raw = trace**2 / (np.sum((residuals @ residuals.T) ** 2) + 1e-300)
    dims = np.clip(((freedom + 1) * raw - 2) / max(freedom - raw, 1e-9), 1, n_dims) if freedom > 1 else 1.0
    along = np.sum((contrasts @ residuals.T) ** 2) - trace**2 / dims
    along = np.clip(along / max(observed - trace, trace), trace / n_dims, trace / np.sqrt(dims)) / n_contrasts

    distances = np.linspace(0, np.sqrt(observed) + 8 * np.sqrt(trace), _GRID)
    mean = distances**2 + trace
    variance = 2 * trace**2 / (dims * n_contrasts) + 4 * along * distances**2
    # The estimate of tr V matters less, the larger the effect.
    certainty = dims * freedom / (trace / mean) ** 2
    fit = stats.f.logpdf(observed / mean, 2 * mean**2 / variance, certainty) - np.log(mean)
    likelihood = np.exp(fit - fit.max())
    mass = likelihood * stats.halfcauchy.pdf(distances, scale=np.sqrt(radius2 + trace)) * distances[1]
    mass[0] = likelihood[0]
    cumulative = mass.cumsum() / mass.sum()
    lower, middle, upper = np.interp([(1 - _LEVEL) / 2, 0.5, (1 + _LEVEL) / 2], cumulative, distances)
    return Effect(float(middle), float(lower), float(upper), float(1 - cumulative[0]))
