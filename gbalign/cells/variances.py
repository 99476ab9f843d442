"""Learn how large each kind of effect is, by restricted maximum likelihood.

At the estimate, the fitted effects are as large as they would be on data simulated from the model. Where
there is no batch effect the variances fall towards zero, and the correction goes with them.
"""

import numpy as np

from gbalign.cells import constants
from gbalign.cells.clusters import squared_norms
from gbalign.cells.design import Design
from gbalign.cells.model import Effects, Posterior

_FIRST = 0.002  # the variance to start from, relative to a cluster's: small, so that it grows on evidence
_DAMPING = 0.3  # Fisher's full step overshoots where a few clusters hold most of an effect
_RIVALS = [3, 3, 3, 1]  # local effects can stand in for each of the other parts, and a turn for them
_FLOOR = 0.02  # standard errors. From exactly zero, a variance could never grow.
# Shrinking a sample always hides some misfit, so a scale's variance could feed on itself. So could a turn's.
_CEILINGS = np.array([[np.inf], [0.1], [0.02], [np.inf]])
_RANGE = 1e-5  # of one part's variances, within which single precision still separates the terms


def first_variances(design: Design, shifts: np.ndarray, variance: float) -> np.ndarray:
    """Variances (n_parts, n_terms) to start from. `variance` is that of a cluster along one axis."""
    small = _FIRST * np.array([variance, 0.05 / shifts.shape[1], 0.05, variance])
    variances = np.repeat(small[:, None], design.term.max() + 1, axis=1)
    means = design.gather(shifts) / design.gather(np.ones((len(shifts), 1)))
    variances[0] += np.bincount(design.term, np.mean(means**2, axis=1)) / np.bincount(design.term)
    return variances


def updated_variances(
    posterior: Posterior, effects: Effects, gradient: Effects, slides: np.ndarray
) -> np.ndarray:
    """One step from the posterior's variances, given its mode and the slides that make-up predicts."""
    observed, expected, strength, null_error = _sizes(posterior, effects, gradient)
    zero = [0 * effect for effect in effects]
    expected += _sizes(posterior, zero, posterior.score(constants.MAKE_UP * slides[:, None]))[0]
    expected *= _share(strength)
    margin = constants.DOUBT * np.sqrt(2 * expected * strength) * (1 - strength)
    # Once its shifts have established a term's effect, its other parts need no margin of evidence.
    margin[1:] *= 1 - strength[0]
    ratio = observed / (expected + margin)
    fisher = 1 + (ratio - 1) * (1 + _DAMPING * (1 / strength - 1))
    factor = np.clip(np.maximum(fisher, np.minimum(ratio, 1) ** 1.5), 0.05, 1e4)
    variances = np.maximum(factor * posterior.problem.variances, _FLOOR * null_error)
    variances = np.minimum(variances, _CEILINGS)
    return np.maximum(variances, _RANGE * variances.max(axis=1, keepdims=True))


def leftover_variance(
    posterior: Posterior,
    effects: Effects,
    aligned: list[np.ndarray],
    members: list[np.ndarray],
) -> float:
    """The mean squared effect that the fit left in the cells, by an analysis of variance within clusters."""
    n_clusters, n_dims = posterior.problem.precision.shape[1:]
    counts = np.array([np.bincount(own, minlength=n_clusters) for own in members])
    sums, squares = np.empty((*counts.shape, n_dims)), np.zeros(n_clusters)
    for b, (cells, own) in enumerate(zip(aligned, members, strict=True)):
        sums[b] = (own == np.arange(n_clusters)[:, None]).astype(cells.dtype) @ cells
        squares += np.bincount(own, squared_norms(cells), n_clusters)
    totals, filled = counts.sum(axis=0).clip(1), np.count_nonzero(counts, axis=0)
    explained = np.sum(squared_norms(sums) / counts.clip(1), axis=0)
    between = explained - squared_norms(sums.sum(axis=0)) / totals
    # Each cluster has its own noise: a few loose ones would otherwise pass for a batch effect.
    noise, freedom = (squares - explained) / (totals - filled).clip(1), (filled - 1).clip(0)
    # Each coefficient that the data determine has taken up some of the sampling error.
    _, determined, strength, _ = _sizes(posterior, effects, [0 * effect for effect in effects])
    unfitted = max(1 - np.sum(_share(strength) * determined) / n_dims / (freedom.sum() + 1e-9), 0)
    excess = np.sum((between - unfitted * noise * freedom)[totals > filled])
    # A variance is positive, so an estimate within its standard error of zero does not show that it is zero.
    excess = (excess + np.sqrt(excess**2 + 2 * freedom @ noise**2 / n_dims)) / 2
    return float(excess / (np.sum(counts * (1 - counts / totals)) + 1))


def _share(strength: np.ndarray) -> np.ndarray:
    """The share of each variance's information that is left to it by the part that it competes with."""
    return 1 - (1 - strength) * strength[_RIVALS]


def _sizes(posterior: Posterior, effects: Effects, gradient: Effects) -> np.ndarray:
    """Four arrays (n_parts, n_terms).

    They are the squared size of the fitted effects, over their variance; the size expected if the other parts
    were known; from 0 to 1, how well the data determine them; and the variance's standard error at zero.
    """
    design, freedom, sizes = posterior.problem.design, posterior.freedom[:, None, None, None], []

    def by_term(values: np.ndarray) -> np.ndarray:
        return np.bincount(design.term, values.reshape(len(values), -1).sum(axis=1)) + 1e-30

    for j, (part, prior) in enumerate(zip(posterior.problem.parts, posterior.priors, strict=True)):
        signal = prior.variance * (information := posterior.information[j])
        # One more Jacobi step makes up for a solver that stopped early.
        score = design.gather(prior.pull(effects[j])) + design.gather(gradient[j]) / (1 + signal)
        if design.shared.size:
            # To a shared level, its samples' own effects are noise.
            own = (prior.variance[0, 0, 0, 0] / design.shared.sum(axis=0))[:, None, None, None]
            rows, shared = np.split(information, [len(design.shared)])
            information = np.concatenate([rows, shared / (1 + shared * own / freedom[len(rows) :])])
            signal = prior.variance * information
        # A turn holds each coefficient twice.
        determined, count = signal / (freedom + signal), freedom / (2 if part.kind == "turn" else 1)
        expected = by_term(count * determined)
        null_error = np.sqrt(2 / (by_term(count * (information / freedom) ** 2) + 1))
        observed = posterior.problem.variances[j] * by_term(score**2)
        sizes.append([observed, expected, by_term(count * determined**2) / expected, null_error])
    return np.swapaxes(sizes, 0, 1)
