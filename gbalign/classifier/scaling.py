"""Whether distances should be taken in the columns' own units, or in their standard deviations.

Columns in unlike units need standardising, and an embedding or an image is harmed by it. The labels tell the
two cases apart, through the marginal likelihood of each.
"""

import numpy as np

from gbalign.classifier.kernel import LEAST_BANDWIDTH, typical_bandwidth
from gbalign.classifier.marginal import trace_ridge
from gbalign.classifier.problem import Problem, encode_targets

# A spread below this share of a column's size is rounding error.
_ROUNDING = 1e-13
# Columns whose spreads are within this ratio count as alike, which saves the trial.
_LIKE_SPREADS = 3.0
_TRIAL_ROWS = 200
_TRIAL_CLASSES = 5
# The log Bayes factor that it takes to leave the input's units.
_MARGIN = 1.0


def column_spreads(points: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """The standard deviation of each column of centred `points`, or 0 if it is constant."""
    spreads = points.std(axis=0)
    return np.where(spreads > _ROUNDING * np.abs(centre), spreads, 0.0)


def favours_scaling(points: np.ndarray, codes: np.ndarray, spreads: np.ndarray, seed: int) -> bool:
    """Whether the classes `codes` are likelier once the columns are divided by `spreads`."""
    varying = spreads > 0
    if not varying.any() or spreads.max() <= _LIKE_SPREADS * spreads[varying].min():
        return False
    rows = _trial_rows(codes, seed)
    sample, targets = points[rows][:, varying], encode_targets(codes[rows])
    return _log_evidence(sample / spreads[varying], targets) > _log_evidence(sample, targets) + _MARGIN


def _trial_rows(codes: np.ndarray, seed: int) -> np.ndarray:
    """Rows of the largest classes, as evenly as they allow, so that a rare class is not missed."""
    order = np.random.default_rng(seed).permutation(len(codes))
    largest = np.argsort(-np.bincount(codes), kind="stable")[:_TRIAL_CLASSES]
    members = [order[codes[order] == code] for code in largest]
    turns = np.concatenate([np.arange(len(rows)) for rows in members])
    return np.concatenate(members)[np.argsort(turns, kind="stable")[:_TRIAL_ROWS]]


def _log_evidence(points: np.ndarray, targets: np.ndarray) -> float:
    distinct = np.unique(points, axis=0)
    typical = max(typical_bandwidth(distinct), LEAST_BANDWIDTH)
    return trace_ridge(Problem(points, targets, distinct, typical))[0].log_evidence()
