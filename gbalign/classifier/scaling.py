"""Whether distances should be taken in the columns' own units, or in their standard deviations.

Columns in unlike units need standardising, and an embedding or an image is harmed by it. The labels tell the
two cases apart, through the marginal likelihood of each.
"""

import numpy as np

from gbalign.classifier.kernel import LEAST_BANDWIDTH, typical_bandwidth
from gbalign.classifier.marginal import trace_ridge
from gbalign.classifier.problem import Problem, encode_targets
from gbalign.classifier.rows import Rows, dense_copy, find_copies, scaled

# Columns whose spreads are within this ratio count as alike, which saves the trial.
_LIKE_SPREADS = 3.0
_TRIAL_ROWS = 200
_TRIAL_CLASSES = 5
# The log Bayes factor that it takes to leave the input's units.
_MARGIN = 1.0


def favours_scaling(
    points: Rows, codes: np.ndarray, weights: np.ndarray, spreads: np.ndarray, seed: int
) -> bool:
    """Whether the classes `codes` are likelier once the columns are divided by `spreads`."""
    varying = spreads > 0
    if not varying.any() or spreads.max() <= _LIKE_SPREADS * spreads[varying].min():
        return False
    # Copies are merged first, so that repeating a row and weighting it lead to the same trial.
    labelled = find_copies(points)[1] * (codes.max() + 1) + codes
    _, first, copies = np.unique(labelled, return_index=True, return_inverse=True)
    rows = np.sort(first)[_trial_rows(codes[np.sort(first)], seed)]
    sample, targets = points[rows][:, varying], encode_targets(codes[rows])
    totals = np.bincount(copies, weights)[copies[rows]]
    standardised, raw = (
        _log_evidence(dense_copy(values), targets, totals)
        for values in (scaled(sample, spreads[varying]), sample)
    )
    return standardised > raw + _MARGIN


def _trial_rows(codes: np.ndarray, seed: int) -> np.ndarray:
    """Rows of the largest classes, as evenly as they allow, so that a rare class is not missed."""
    order = np.random.default_rng(seed).permutation(len(codes))
    largest = np.argsort(-np.bincount(codes), kind="stable")[:_TRIAL_CLASSES]
    members = [order[codes[order] == code] for code in largest]
    turns = np.concatenate([np.arange(len(rows)) for rows in members])
    return np.concatenate(members)[np.argsort(turns, kind="stable")[:_TRIAL_ROWS]]


def _log_evidence(points: np.ndarray, targets: np.ndarray, weights: np.ndarray) -> float:
    distinct = np.unique(points, axis=0)
    typical = max(typical_bandwidth(distinct), LEAST_BANDWIDTH)
    problem = Problem(points, targets, weights, distinct, typical)
    return trace_ridge(problem, problem.log_prior)[0].log_evidence()
