"""R-hat and effective sample sizes: NumPyro's, on ranks as Vehtari and others (2021) advise."""

from collections.abc import Iterable

import numpy as np
import pandas as pd
import xarray as xr
from numpyro.diagnostics import effective_sample_size, gelman_rubin
from scipy.special import ndtri
from scipy.stats import rankdata

_BLOCK = 1_000_000  # numbers ranked at a time
_FEWEST_DRAWS = 4


def diagnose(posterior: xr.DataTree, *, var_names: str | Iterable[str] | None = None) -> pd.DataFrame:
    """Tell how well the chains have mixed, for the worst entry of each variable.

    Parameters
    ----------
    posterior : xarray.DataTree
        The result of :func:`sample`, or of an estimator's ``sample_posterior``.
    var_names : str or list of str, optional
        The variables to diagnose. By default, all that are real-valued.

    Returns
    -------
    pandas.DataFrame
        A row per variable. ``r_hat`` is the rank-normalised split R-hat, of location or of scale, whichever
        is larger. ``ess_bulk`` and ``ess_tail`` are effective sample sizes, the second for the 5% and 95%
        quantiles. Entries that are constant or not finite are left out. A variable with no other entry, or
        with fewer than four draws a chain, has NaN.

    Examples
    --------
    >>> import numpy as np
    >>> from gbalign import engine
    >>> draws = np.random.default_rng(0).normal(size=(4, 500))
    >>> table = engine.diagnose(engine.posterior_tree({"mean": draws}, method="nuts"))
    >>> bool(table.loc["mean", "r_hat"] < 1.01)
    True
    """
    return mixing_table(posterior, var_names, tails=True)


def mixing_table(
    posterior: xr.DataTree, var_names: str | Iterable[str] | None, *, tails: bool
) -> pd.DataFrame:
    """That table. Without `tails`, which cost most, ``ess_tail`` is NaN."""
    variables = posterior["posterior"].dataset
    if var_names is None:
        names = [name for name, variable in variables.items() if variable.dtype.kind == "f"]
    else:
        names = [var_names] if isinstance(var_names, str) else list(var_names)
    if unknown := [name for name in names if name not in variables]:
        raise ValueError(f"The posterior has no variable {unknown[0]!r}. Choose from {list(variables)}.")
    rows = [_worst(variables[name].transpose("chain", "draw", ...).to_numpy(), tails) for name in names]
    return pd.DataFrame(rows, pd.Index(names, name="variable"), ["r_hat", "ess_bulk", "ess_tail"], float)


def _worst(draws: np.ndarray, tails: bool) -> tuple[float, float, float]:
    n_chains, n_draws = draws.shape[:2]
    draws = draws.reshape(n_chains, n_draws, -1).astype(float, copy=False)
    draws = draws[..., np.isfinite(draws).all(axis=(0, 1))]
    # What varies only by rounding has ranks, but they mean nothing.
    draws = draws[..., np.ptp(draws, axis=(0, 1)) > 1e-13 * np.abs(draws).max(axis=(0, 1))]
    if n_draws < _FEWEST_DRAWS or not draws.size:
        return np.nan, np.nan, np.nan
    halves = np.concatenate([draws[:, : n_draws // 2], draws[:, -(n_draws // 2) :]])
    n_blocks = min(-(-halves.size // _BLOCK), halves.shape[-1])
    blocks = np.array_split(halves, n_blocks, axis=-1)
    r_hat, bulk, tail = np.hstack([_entries(block, tails) for block in blocks])
    return np.fmax.reduce(r_hat), np.fmin.reduce(bulk), np.fmin.reduce(tail)


def _entries(halves: np.ndarray, tails: bool) -> np.ndarray:
    scores, folded = _normal_scores(halves), _normal_scores(np.abs(halves - np.median(halves, axis=(0, 1))))
    tail = np.full(halves.shape[-1], np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        for quantile in np.quantile(halves, [0.05, 0.95], axis=(0, 1)) if tails else ():
            tail = np.fmin(tail, sample_size(halves <= quantile))
        return np.array([np.fmax(gelman_rubin(scores), gelman_rubin(folded)), sample_size(scores), tail])


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    ranks = rankdata(draws.reshape(-1, draws.shape[-1]), axis=0)
    # Ranks are whole or halves, so each score is computed once.
    scores = ndtri((np.arange(2 * len(ranks) + 1) / 2 - 3 / 8) / (len(ranks) + 1 / 4))
    return scores[(2 * ranks).astype(int)].reshape(draws.shape)


def sample_size(draws: np.ndarray) -> np.ndarray:
    """The effective sample size of the mean of each entry of `draws`, of shape (chain, draw, ...)."""
    # Antithetic chains can make NumPyro's estimate huge or negative. This is Stan's cap.
    total = draws.shape[0] * draws.shape[1]
    return total / np.maximum(total / effective_sample_size(draws.astype(float)), 1 / np.log10(total))
