"""Permutation tests: the shuffles, and the p-value and effect size of a statistic among its copies."""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import boxcox

_BLOCK_VALUES = 2_000_000


def shuffled_products(
    weights: np.ndarray, residuals: np.ndarray, n_permutations: int, seed: int
) -> Iterator[np.ndarray]:
    """Blocks of ``weights.T @ residuals``, (n, n_weights, n_coordinates), with the rows shuffled.

    The first is not shuffled. A seed gives the same shuffles whatever the weights.
    """
    n_rows, n_weights = weights.shape
    rng = np.random.default_rng(seed)
    size = max(_BLOCK_VALUES // (n_weights * max(*residuals.shape, n_weights)), 1)
    by_column = np.ascontiguousarray(weights.T)
    yield (by_column @ residuals)[None]
    for done in range(0, n_permutations, size):
        orders = np.array([rng.permutation(n_rows) for _ in range(min(size, n_permutations - done))])
        # Shuffling the few weights in place of the many coordinates makes a block one matrix product.
        products = by_column[:, orders].reshape(-1, n_rows) @ residuals
        yield products.reshape(n_weights, len(orders), -1).swapaxes(0, 1)


def compact(rows: np.ndarray) -> np.ndarray:
    """Rows with the same inner products, in no more columns than there are rows."""
    return np.transpose(np.linalg.qr(rows.T, mode="r")) if rows.shape[1] > len(rows) else rows


def significance(statistics: np.ndarray) -> dict[str, float]:
    """``z`` and ``p`` of the first of `statistics`, which is the observed one."""
    if len(statistics) < 2 or np.isnan(statistics[0]):
        return {"z": np.nan, "p": np.nan}
    # A shuffle that only relabels the groups ties with the data, but for rounding.
    p = float(np.mean(statistics >= statistics[0] * (1 - 1e-9)))
    positive = np.clip(np.nan_to_num(statistics), 1e-12, 1e12)
    positive /= np.exp(np.log(positive).mean())
    if np.ptp(positive) < 1e-9:
        return {"z": 0.0, "p": p}
    normal = boxcox(positive, box_cox_power(positive[1:]))
    return {"z": float((normal[0] - normal.mean()) / normal.std()), "p": p}


def box_cox_power(values: np.ndarray) -> float:
    """The power that makes positive `values` most nearly normal, from -5 to 5 as in geomorph."""
    scaled = values / np.exp(np.log(values).mean())
    # About a geometric mean of 1 the Jacobian is constant, so the likeliest power has the least variance.
    return float(minimize_scalar(lambda power: boxcox(scaled, power).var(), bounds=(-5, 5)).x)


def holm(p: np.ndarray) -> np.ndarray:
    """P-values adjusted for their number by Holm's method."""
    order, adjusted = np.argsort(p), np.empty(len(p))
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1)), 1)
    return adjusted
