"""Marginal likelihoods by bridge sampling (Meng and Wong, 1996), and Bayes factors."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.optimize import brentq
from scipy.special import expit

from gbalign.engine._diagnostics import sample_size
from gbalign.engine._gaussian import Gaussian
from gbalign.engine._inference import Run
from gbalign.engine._target import Target


class BayesFactor(NamedTuple):
    """The result of :func:`bayes_factor`."""

    log_value: float
    """The natural logarithm of the Bayes factor. Above zero, it favours the first model."""
    standard_error: float
    """The Monte Carlo standard error of that logarithm."""


def bayes_factor(first: xr.DataTree, second: xr.DataTree) -> BayesFactor:
    """Compare two models of the same observations.

    Both must keep every constant in their ``log_prior`` and ``log_likelihood``, and both should be
    calibrated: otherwise the mass of each kernel counts as evidence.

    Parameters
    ----------
    first, second : xarray.DataTree
        Results of :func:`sample` or :func:`sample_density` with ``evidence=True``. The error takes the runs
        to be independent, so give them different values of ``random_state``.

    Returns
    -------
    BayesFactor
        ``log_value``, for the first model against the second, and its ``standard_error``.

    Examples
    --------
    >>> from gbalign import engine
    >>> def log_density(x, height):
    ...     return height - x**2 / 2
    >>> first = engine.sample_density(log_density, 3.0, start=0.0, evidence=True)
    >>> second = engine.sample_density(log_density, 1.0, start=0.0, evidence=True, random_state=1)
    >>> round(engine.bayes_factor(first, second).log_value, 1)
    2.0
    """
    if not all("log_evidence" in tree.attrs for tree in (first, second)):
        raise ValueError(
            "A Bayes factor needs each model's marginal likelihood. Sample both with evidence=True."
        )
    return BayesFactor(
        float(first.attrs["log_evidence"] - second.attrs["log_evidence"]),
        float(np.hypot(first.attrs["log_evidence_error"], second.attrs["log_evidence_error"])),
    )


def check_evidence(method: str, n_chains: int, n_draws: int, size: int) -> None:
    """Refuse, before any sampling, a run whose draws could not give the marginal likelihood."""
    if method not in ("auto", "nuts", "slice"):
        raise ValueError("evidence=True needs draws from the posterior itself. Use method='nuts'.")
    needed = max(-(-10 * size // n_chains), 20)
    if n_draws < needed:
        raise ValueError(
            f"evidence=True needs n_draws of at least {needed} for {size} unknowns; got {n_draws}."
        )


def log_evidence(target: Target, draws: Run, rng: np.random.Generator) -> tuple[float, float]:
    """The log of the density's integral, and its standard error (Frühwirth-Schnatter, 2004)."""
    # A proposal fitted to the draws that it is compared with would bias the estimate.
    n_chains, n_draws, size = draws.positions.shape
    fitting, held = (part.reshape(-1, size) for part in np.split(draws.positions, [n_draws // 2], axis=1))
    try:
        proposal = Gaussian(fitting.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(fitting.T))))
    except np.linalg.LinAlgError:
        return np.nan, np.inf
    proposed = proposal.locate(rng.standard_normal(held.shape))
    at_posterior = draws.statistics["lp"][:, n_draws // 2 :].ravel() - proposal.log_density(held)
    at_proposal = -np.array([target.potential(x)[0] for x in proposed]) - proposal.log_density(proposed)
    if not np.isfinite(at_proposal).any():
        return np.nan, np.inf

    def imbalance(estimate: float) -> float:
        return expit(at_proposal - estimate).mean() - expit(estimate - at_posterior).mean()

    ratios = np.concatenate([at_posterior, at_proposal[np.isfinite(at_proposal)]])
    estimate = brentq(imbalance, ratios.min() - 50, ratios.max() + 50, maxiter=2000)
    independent, chained = expit(at_proposal - estimate), expit(estimate - at_posterior)
    with np.errstate(divide="ignore", invalid="ignore"):
        effective = sample_size(chained.reshape(n_chains, -1))
        variance = independent.var() / independent.mean() ** 2 / independent.size
        variance += chained.var() / chained.mean() ** 2 / effective
    return estimate, float(np.sqrt(variance)) if np.isfinite(variance) else np.inf
