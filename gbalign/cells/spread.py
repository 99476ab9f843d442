"""Give the samples one spread about their clusters.

Depth and protocol change how noisy cells are. With equal centroids and unequal noise, the cells of the
tighter sample are everyone's nearest neighbours, and the samples still do not mix.
"""

import numpy as np

from gbalign.cells import constants
from gbalign.cells.clusters import squared_norms

_SHAPE_FREEDOM = 30  # at most, in the test for a difference in shape: real cells have heavy tails
_MOST_CELLS = 10_000  # from which the common spread is learned


def stretches(arms: list[np.ndarray], members: list[np.ndarray], anchor: np.ndarray | None) -> np.ndarray:
    """For each sample, the matrix that takes its cells' `arms` about their clusters to the common spread.

    That is the spread of the samples that `anchor` weights, if it is given. A sample is compared with the
    others cluster by cluster, so that a different make-up changes nothing.
    """
    sizes, n_dims = np.array([len(own) for own in arms]), arms[0].shape[1]
    n_clusters, step = 1 + max(own.max() for own in members), 1 + sizes.sum() // _MOST_CELLS
    counts = np.array([np.bincount(own, minlength=n_clusters) for own in members])
    some, member = (np.concatenate([own[::step] for own in values]) for values in (arms, members))
    total = float(np.mean(squared_norms(some).clip(max=100 * np.median(squared_norms(some))))) + 1e-12

    radii = np.concatenate([np.log(squared_norms(own) + 0.01 * total) for own in arms])
    everyone = np.concatenate(members)
    radii -= (np.bincount(everyone, radii) / np.maximum(counts.sum(axis=0), 1))[everyone]
    level = np.add.reduceat(radii, sizes.cumsum() - sizes) / sizes
    level *= _signal_share(level**2, (radii.var() + 1e-12) / sizes, 1)
    # Technical noise only adds, so the target lies on the tighter side.
    level += np.sqrt(np.average(level**2, weights=sizes)) if anchor is None else -anchor @ level

    values, axes = np.linalg.eigh(some.T @ some / len(some) + 1e-3 * total / n_dims * np.eye(n_dims))
    whiten = (axes / np.sqrt(values.clip(1e-6 * values[-1])) @ axes.T).astype(some.dtype)

    def shape(own: np.ndarray) -> np.ndarray:
        white = own @ whiten
        return (white.T / (squared_norms(white) / n_dims + 0.01)) @ white / max(len(own), 1)

    usual = np.array([shape(some[member == k]) for k in range(n_clusters)])
    share = (counts / sizes[:, None]).astype(some.dtype)
    excess = np.array([shape(own) for own in arms]) - np.tensordot(share, usual, 1)
    noise = n_dims * (n_dims + 1) / sizes * (1 - sizes / sizes.sum()) + 1e-12
    signal = _signal_share(np.sum(excess**2, axis=(1, 2)), noise, min(n_dims**2 / 2, _SHAPE_FREEDOM))
    excess *= signal[:, None, None]
    if anchor is not None:
        excess -= np.tensordot(anchor, excess, 1)
    # Half of a difference in shape is removed: some of it is biology that varies between samples.
    quarter = excess / np.maximum(4, np.linalg.norm(excess, axis=(1, 2), keepdims=True) / 2)
    relative = np.linalg.inv(whiten @ (np.eye(n_dims, dtype=some.dtype) + quarter) @ np.linalg.inv(whiten))
    return (relative * np.exp(-level / 2)[:, None, None]).astype(some.dtype)


def _signal_share(squares: np.ndarray, noise: np.ndarray, freedom: float) -> np.ndarray:
    """The share of each squared difference that sampling error, of mean `noise`, does not explain."""
    error = np.sqrt(2 * len(noise) / freedom)
    signal = max((np.sum(squares / noise - 1) - constants.DOUBT * error) / np.sum(1 / noise), 0)
    return signal / (signal + noise)
