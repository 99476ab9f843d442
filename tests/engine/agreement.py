"""Compare two sets of posterior draws in their means, spreads and correlations."""

import numpy as np
import xarray as xr
from numpyro.diagnostics import effective_sample_size
from scipy.stats import norm

FALSE_ALARMS = 1e-3  # the chance, for each kind of moment, that two exact samplers are told apart


def columns(draws, var_names=None):
    """An array (chain, draw, entry) from a tree, a dictionary of arrays or one array."""
    if isinstance(draws, xr.DataTree):
        draws = draws["posterior"].dataset
    arrays = [draws] if hasattr(draws, "shape") else [draws[name] for name in var_names or sorted(draws)]
    return np.concatenate([np.reshape(np.asarray(a, float), (*a.shape[:2], -1)) for a in arrays], axis=-1)


def disagreements(draws, reference, var_names=None, *, mean=0.0, spread=0.0, correlation=0.0):
    """For each of "mean", "spread" and "correlation" that differs by more than Monte Carlo error, how.

    The keywords allow an approximate sampler a bias on top of that error: in standard deviations for the
    means, as a log ratio for the spreads, and as a difference for the correlations. Every pair of entries is
    compared, so give a few dozen at most. Entries that are constant in both sets only have to be equal.
    """
    first, second = columns(draws, var_names), columns(reference, var_names)
    assert first.shape[-1] == second.shape[-1]
    assert np.isfinite(first).all()
    assert np.isfinite(second).all()
    moving = [x.std(axis=(0, 1)) > 1e-10 * np.abs(x).max(axis=(0, 1)) for x in (first, second)]
    if (moving[0] != moving[1]).any():
        return {"spread": f"entries {np.flatnonzero(moving[0] != moving[1])} are constant in one set only"}
    if not np.allclose(first[0, 0, ~moving[0]], second[0, 0, ~moving[0]]):
        return {"mean": "the constant entries differ"}
    centre, unit = second.mean(axis=(0, 1))[moving[0]], second.std(axis=(0, 1))[moving[0]]
    ours, theirs = (_moments((x[..., moving[0]] - centre) / unit) for x in (first, second))
    found = {}
    for kind, bias in {"mean": mean, "spread": spread, "correlation": correlation}.items():
        (a, error_a), (b, error_b) = ours[kind], theirs[kind]
        allowed = bias + norm.isf(FALSE_ALARMS / 2 / max(a.size, 1)) * np.hypot(error_a, error_b) + 1e-9
        if (np.abs(a - b) > allowed).any():
            worst = np.argmax(np.abs(a - b) / allowed)
            found[kind] = f"number {worst} is {a[worst]:.3f} against {b[worst]:.3f} ± {allowed[worst]:.3f}"
    return found


def assert_agree(draws, reference, var_names=None, **biases):
    """Fail if `disagreements` finds any."""
    found = disagreements(draws, reference, var_names, **biases)
    assert not found, found


def noise_around_the_mode(draws, var_names=None, mode=None, seed=0):
    """A sampler that any test must reject: independent normal noise, generously given the right spreads.

    It lies round `mode`, a flat vector of the entries, or else round their medians. Compare it with
    `columns(reference, var_names)`.
    """
    values = columns(draws, var_names)
    centre = np.median(values, axis=(0, 1)) if mode is None else mode
    return centre + values.std(axis=(0, 1)) * np.random.default_rng(seed).standard_normal(values.shape)


def _moments(x):
    """Each kind of moment and its standard error, which comes from its influence function."""
    centre, spread = x.mean(axis=(0, 1)), x.std(axis=(0, 1))
    z = (x - centre) / spread
    left, right = (z[..., index] for index in np.triu_indices(x.shape[-1], 1))
    correlation = (left * right).mean(axis=(0, 1))
    return {
        "mean": (centre, _error(x)),
        "spread": (np.log(spread), _error(z**2 / 2)),
        "correlation": (correlation, _error(left * right - correlation * (left**2 + right**2) / 2)),
    }


def _error(series):
    if not series.size:
        return np.zeros(0)
    total = series.shape[0] * series.shape[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        size = effective_sample_size(series)
    return series.std(axis=(0, 1)) / np.sqrt(np.where(size > 0, np.minimum(size, total), total))
