"""Find the rows that were measured at capacity, when others were not.

A row is taken to be its load times one pattern of flows, plus noise. Some share of the loads lie at a peak,
and the rest anywhere below it. Only the rows at the peak are fitted, since a lighter load may be routed
differently.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

_FALSE_ALARM = 1e-4
_ROUNDING = 1e-6  # the least noise, as a share of the largest reading
_N_ROUNDS = 10
_NEAR = 2.5  # standard errors below the peak, within which a row counts as saturated
_SHARES = np.linspace(0.025, 0.975, 20)  # of rows at the peak, all as likely
_MOST_ROWS = 2000  # the highest, from which the peak is estimated


class Peak(NamedTuple):
    flows: np.ndarray  # the rows at the peak
    load: np.ndarray  # (n_observations,) as a share of the peak, or NaN for a row with no reading


def find_peak(flows: np.ndarray) -> Peak | None:
    """The rows at the highest load, or None unless the loads clearly differ."""
    values = flows[:, np.isfinite(flows).sum(axis=0) > 1]
    seen = np.isfinite(values)
    if not (size := np.abs(values[seen]).max(initial=0)):
        return None
    values = np.where(seen, values / size, 0)
    mean = values.sum(axis=0) / seen.sum(axis=0)
    residual = seen * (values - mean)
    variance = np.sum(residual**2, axis=0) / (seen.sum(axis=0) - 1) + _ROUNDING**2
    if _move_together(residual, seen, mean, variance):
        load, error = _loads(values, seen, mean, variance)
    elif (drift := _drift(residual, seen, mean, variance)) is not None:
        load, error = drift
    else:
        return None
    peak = _peak(load[np.isfinite(load)], error[np.isfinite(load)])
    kept = load >= min(np.nanmax(load), peak) - _NEAR * error
    # Rows chosen for being high are too high, and those just short of a peak too low.
    level = np.average(load[kept], weights=error[kept] ** -2)
    return Peak(flows[kept] * peak / level, load / peak)


def _move_together(residual: np.ndarray, seen: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> bool:
    """Whether different meters rise and fall together, in proportion to their flows."""
    scores, weight = residual / variance**0.5, np.maximum(mean, 0) / variance**0.5
    # A meter that never varies says nothing, and one precise meter must not drown the others.
    weight *= variance > 2 * _ROUNDING**2
    weight = np.minimum(weight, np.sort(weight)[-2:].min())
    pairs = np.sum((seen @ weight**2) ** 2 - seen @ weight**4)
    if not pairs > _ROUNDING:
        return False
    # The variance of the weighted sum, as a share of its greatest, against a beta law with the mean and
    # variance that independent meters give it. For two like meters this is the exact test of correlation.
    apart, least = np.sum(scores**2 @ weight**2), weight @ weight / weight.sum() ** 2
    share = least * np.sum((scores @ weight) ** 2) / apart
    null_variance = 2 * pairs * (least / apart) ** 2 * apart / np.sum(seen @ weight**2)
    size = least * (1 - least) / null_variance - 1
    return bool(size > _ROUNDING and stats.beta.sf(share, size * least, size * (1 - least)) < _FALSE_ALARM)


def _loads(
    values: np.ndarray, seen: np.ndarray, pattern: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's load and its standard error, by weighted least squares on the pattern."""
    for _ in range(_N_ROUNDS):
        information = seen @ (pattern**2 / variance) + _ROUNDING
        load = values @ (pattern / variance) / information
        pattern = load @ values / (load**2 @ seen + _ROUNDING)
        # As in factor analysis, the load's own uncertainty keeps any one meter from seeming exact.
        squares = seen * ((values - np.outer(load, pattern)) ** 2 + np.outer(1 / information, pattern**2))
        variance = squares.sum(axis=0) / (seen.sum(axis=0) - 1) + _ROUNDING**2
    return np.where(information > 1, load, np.nan), information**-0.5


def _drift(
    residual: np.ndarray, seen: np.ndarray, mean: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """Loads by the busiest meter alone, if it changes far less between neighbouring rows than noise would."""
    busiest = np.argmax(mean)
    series = residual[seen[:, busiest], busiest]
    noise = np.mean(np.diff(series) ** 2) / 2 + _ROUNDING**2
    # Von Neumann's ratio has a standard error of about 1/√n.
    least_drop = max(0.5, stats.norm.isf(_FALSE_ALARM) / len(series) ** 0.5)
    if 1 - noise / variance[busiest] < least_drop or mean[busiest] ** 2 < noise:
        return None
    load = np.where(seen[:, busiest], 1 + residual[:, busiest] / mean[busiest], np.nan)
    return load, np.full(len(load), noise**0.5 / mean[busiest])


def _peak(load: np.ndarray, error: np.ndarray) -> float:
    """The posterior mean of the peak, if the other loads are uniform for some way below it."""
    top = np.argmax(load - 3 * error)
    # Rows far below say nothing of the peak, however they are spread.
    floor = load[top] - 10 * error[top]
    near = np.flatnonzero(load >= floor)
    near = near[:: 1 + len(near) // _MOST_ROWS]
    peaks = load[top] + error[top] * np.linspace(-5, 3, 161)
    load, error = load[near, None], error[near, None]
    distance, depth = (peaks - load) / error, (peaks - floor) / error
    at_peak = stats.norm.pdf(distance) / special.ndtr(depth)
    below = special.ndtr(distance) / (depth * special.ndtr(depth) + stats.norm.pdf(depth))
    log_likelihood = [np.log(share * at_peak + (1 - share) * below + 1e-300).sum(axis=0) for share in _SHARES]
    return float(special.softmax(log_likelihood).sum(axis=0) @ peaks)
