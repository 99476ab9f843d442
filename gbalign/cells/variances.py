"""Learn how large each kind of effect is, by restricted maximum likelihood.

At the estimate, the fitted effects are as large as they would be on data simulated from the model. Where
there is no batch effect the variances fall towards zero, and the correction goes with them.
"""

import numpy as np

from gbalign.cells import constants
from gbalign.cells.design import Design
from gbalign.cells.model import Effects, Posterior

_FIRST = 0.002  # the variance to start from, relative to a cluster's: small, so that it grows on evidence
_DAMPING = 0.3  # Fisher's full step overshoots where a few clusters hold most of an effect
_PROBE_WEIGHT = 10  # degrees of freedom at which one simulation is trusted as much as the diagonal
_FLOOR = 0.02  # standard errors. From exactly zero, a variance could never grow.
_RANGE = 1e-5  # of one part's variances, within which single precision still separates the terms


def first_variances(design: Design, shifts: np.ndarray, variance: float) -> np.ndarray:
    """Variances (n_parts, n_terms) to start from. `variance` is that of a cluster along one axis."""
    small = _FIRST * np.array([variance, 0.05 / shifts.shape[1], 0.05, variance])
    variances = np.repeat(small[:, None], design.term.max() + 1, axis=1)
    means = design.gather(shifts) / design.gather(np.ones((len(shifts), 1)))
    variances[0] += np.bincount(design.term, np.mean(means**2, axis=1)) / np.bincount(design.term)
    return variances


def updated_variances(
    posterior: Posterior, effects: Effects, gradient: Effects, competition: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """One step, and for each variance the share of its information that the other parts leave it.

    The first draw of `effects` is fitted to the data. Without `competition`, a second is fitted to a simulation.
    """
    design, variances = posterior.problem.design, posterior.problem.variances.copy()

    def by_term(values: np.ndarray) -> np.ndarray:
        return np.bincount(design.term, values.reshape(len(values), -1).sum(axis=1)) + 1e-30

    shares = np.empty_like(variances) if competition is None else competition
    freedom = posterior.freedom[:, None, None, None]
    for j, (part, prior) in enumerate(zip(posterior.problem.parts, posterior.priors, strict=True)):
        signal = prior.variance * posterior.information[j]
        # One more Jacobi step makes up for a solver that stopped early.
        score = design.gather(prior.pull(effects[j])) + design.gather(gradient[j]) / (1 + signal)
        observed, *simulated = (variances[j] * by_term(draw**2) for draw in score.swapaxes(0, 1))
        # How far the data determine each coefficient, if the others were known. A turn holds each twice.
        determined, count = signal / (freedom + signal), freedom / (2 if part.kind == "turn" else 1)
        expected = by_term(count * determined)
        strength = by_term(count * determined**2) / expected
        if competition is None:
            trust = _PROBE_WEIGHT * strength
            shares[j] = np.minimum((simulated[0] + trust) / (expected + trust), 1.2)
        expected *= shares[j]

        ratio = observed / (expected + constants.DOUBT * np.sqrt(2 * expected * strength) * (1 - strength))
        fisher = 1 + (ratio - 1) * (1 + _DAMPING * (1 / strength - 1))
        variances[j] *= np.clip(np.maximum(fisher, np.minimum(ratio, 1) ** 1.5), 0.05, 1e4)
        null_error = np.sqrt(2 / (by_term(count * (posterior.information[j] / freedom) ** 2) + 1))
        variances[j] = np.maximum(variances[j], _FLOOR * null_error)
    return np.maximum(variances, _RANGE * variances.max(axis=1, keepdims=True)), shares
