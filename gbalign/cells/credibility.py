"""Judge whether a match is real: whether the populations that a move brings together are the same."""

import numpy as np
from scipy.stats import ortho_group

from gbalign._distances import squared_distances
from gbalign.cells.clouds import AMBIGUOUS, Cloud, mutual_pairs


def is_credible(
    own: Cloud, placed: np.ndarray, other: Cloud, radius2: float, rng: np.random.Generator
) -> bool:
    """Whether the parts that meet are alike enough to justify moving `own` to `placed`.

    A shift can lay any population on any other, so closeness afterwards proves nothing. The evidence
    is that both vary in the same directions, and the longer the move, the more of it is needed.
    """
    n_dims = placed.shape[1]
    distances = squared_distances(placed, other.centres)
    pairs = mutual_pairs(own.at(placed), other, radius2)
    reach2 = max(2 * np.sum(pairs * distances) / pairs.sum(), radius2 / 2)
    here, there = (
        (weights := np.sqrt(counts) * np.exp((gaps.min() - gaps) / reach2)) / weights.sum()
        for gaps, counts in ((distances.min(axis=1), own.counts), (distances.min(axis=0), other.counts))
    )
    mine, theirs = placed - here @ placed, other.centres - there @ other.centres
    covariance = ((mine.T * here) @ mine + (theirs.T * there) @ theirs) / 2 + radius2 / n_dims * np.eye(
        n_dims
    )
    travel = here @ (placed - own.centres)
    if (travel @ travel) ** 2 <= 9 * travel @ covariance @ travel:
        return True  # within three standard deviations: they overlap as they are
    distance = np.sqrt(travel @ travel / np.trace(covariance))
    # Judged in the batch's own axes, since a turn can make any two clouds vary alike.
    structure, agreement = _shared_structure(own.centres - here @ own.centres, here, theirs, there)
    prototypes = 1 / max(here @ here, there @ there)
    alike = prototypes > 8 and agreement > 0.7
    if alike and structure > 2:
        return True
    # Structure cannot show in a featureless cloud or a few cells, and barely through far greater noise.
    noisier = max(own.spread, other.spread) > 8 * min(own.spread, other.spread)
    untestable = structure < 0.5 or min(len(mine), len(theirs)) < 5
    plausible = untestable or agreement > (0 if noisier else 0.15)
    short = (plausible and distance < 1.5) or (alike and structure > 0.5 and distance < 2.1)
    if short and not _is_arbitrary(own, other, distances, pairs, radius2):
        return True

    # Several populations can fill all of a few dimensions evenly. Then their layout is the evidence.
    def misfit(turn: np.ndarray) -> float:
        gaps = squared_distances(mine @ turn, theirs)
        return here @ gaps.min(axis=1) + there @ gaps.min(axis=0) + 1e-3 * radius2

    turns = ortho_group.rvs(n_dims, size=6, random_state=rng) if n_dims > 1 else -np.ones((1, 1, 1))
    # In many dimensions a layout is harder to meet by chance, but a handful of points can be turned to fit.
    needed = np.clip(28 / n_dims, 1.8, 5) if prototypes > 4.5 else 5
    return bool(np.mean([misfit(turn) for turn in turns]) > needed * misfit(np.eye(n_dims)))


def _is_arbitrary(own: Cloud, other: Cloud, distances: np.ndarray, pairs: np.ndarray, radius2: float) -> bool:
    """Whether a population that is left over was, before the move, about as near as the one paired."""
    before = squared_distances(own.centres, other.centres)
    weights = pairs * (distances <= 2 * np.sum(pairs * distances) / pairs.sum())
    for gaps, after, paired, counts in (
        (before, distances, weights, other.counts),
        (before.T, distances.T, weights.T, own.counts),
    ):
        left = (after.min(axis=0) > 1.5 * radius2) & (counts >= 3)
        if np.average(left, weights=counts) > 0.05:
            rival = paired.sum(axis=1) @ gaps[:, left].min(axis=1)
            if np.sum(paired * gaps) > AMBIGUOUS * rival:
                return True
    return False


def _shared_structure(
    mine: np.ndarray, here: np.ndarray, theirs: np.ndarray, there: np.ndarray
) -> tuple[float, float]:
    """How strongly the plainer of two centred clouds prefers some directions, and how far both agree.

    Random directions have a mean squared cosine of 1 / n_dims, and both figures measure the excess.
    """
    n_dims = mine.shape[1]
    mine, theirs = (arms / (np.linalg.norm(arms, axis=1, keepdims=True) + 1e-12) for arms in (mine, theirs))
    own = [
        n_dims
        * (weights @ (arms @ arms.T) ** 2 @ weights - weights @ weights)
        / (1 - weights @ weights + 1e-9)
        - 1
        for arms, weights in ((mine, here), (theirs, there))
    ]
    cross = n_dims * here @ (mine @ theirs.T) ** 2 @ there - 1
    return float(min(own)), float(cross / np.sqrt(max(own[0] * own[1], 0.01)))
