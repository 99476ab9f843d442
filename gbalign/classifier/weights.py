"""Read and check the weights of rows and of classes."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from sklearn.utils.validation import check_array

from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning

# Past this, rounding in the likelihood swamps the prior.
MAX_TOTAL_WEIGHT = 1e8


def row_weights(sample_weight: Any, n_rows: int) -> np.ndarray:
    """The number of times that each row counts."""
    if sample_weight is None:
        return np.ones(n_rows)
    if isinstance(sample_weight, str):
        raise ValueError(f"sample_weight must hold numbers. Pass the column {sample_weight!r}, not its name.")
    if isinstance(sample_weight, Real):
        sample_weight = np.full(n_rows, sample_weight)
    weights = check_array(sample_weight, ensure_2d=False, dtype=float, copy=True, input_name="sample_weight")
    if weights.shape != (n_rows,):
        raise ValueError(
            f"sample_weight must have the shape ({n_rows},), a number a row; got {weights.shape}."
        )
    if weights.min() < 0:
        raise ValueError(
            f"Negative values in sample_weight, such as {weights.min():g}, are not counts of rows."
        )
    if not weights.any():
        raise ValueError("Every sample_weight is zero, which leaves no rows to fit.")
    if weights.sum() > MAX_TOTAL_WEIGHT:
        raise ValueError(
            f"sample_weight counts {weights.sum():.3g} rows in all, and the limit is {MAX_TOTAL_WEIGHT:.0e}. "
            "If the weights are only relative, divide them by their mean."
        )
    if weights.sum() < min(2, np.count_nonzero(weights)):
        warn(
            f"The weights count as less than two rows ({weights.sum():.3g}), so the fit is mostly its prior. "
            "If they are only relative, divide them by their mean.",
            DataWarning,
        )
    return weights


def class_weights(class_weight: Any, classes: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """The factor on each class's probability. `totals` is the weight of each class's rows."""
    if class_weight is None:
        return np.ones(len(classes))
    if isinstance(class_weight, str) and class_weight == "balanced":
        return totals.mean() / totals
    if not isinstance(class_weight, Mapping):
        raise ValueError(f"class_weight must be None, 'balanced' or a dict of classes; got {class_weight!r}.")
    labels = classes.tolist()
    # A fold of a cross-validation may lack a class, so spare keys are a slip only if a class has none.
    if (spare := class_weight.keys() - set(labels)) and set(labels) - class_weight.keys():
        raise ValueError(
            f"class_weight names {listing(sorted(spare, key=str))}, but the classes are {listing(labels)}."
        )
    values = [class_weight.get(label, 1.0) for label in labels]
    if not (all(isinstance(value, Real) and 0 <= float(value) < np.inf for value in values) and any(values)):
        raise ValueError(f"class_weight must be finite, not negative and not all zero; got {class_weight!r}.")
    return np.array(values, dtype=float)
