"""Give the samples one spread about their clusters.

Depth and protocol change how noisy cells are. With equal centroids and unequal noise, the cells of the
tighter sample are everyone's nearest neighbours, and the samples still do not mix.
"""

import numpy as np

from gbalign.cells import constants


def gains(radii2: list[np.ndarray], members: list[np.ndarray], anchor: np.ndarray | None) -> np.ndarray:
    """For each sample, the factor that takes its cells' distances from their clusters to the common one.

    That is the distance in the samples that `anchor` weights, if it is given. A sample is compared with the
    others cluster by cluster, so that a different make-up changes nothing.
    """
    sizes, squares, clusters = np.array([len(own) for own in radii2]), *map(np.concatenate, (radii2, members))
    logs = np.log(squares + 0.01 * np.median(squares) + 1e-12)
    logs -= (np.bincount(clusters, logs) / np.bincount(clusters).clip(1))[clusters]
    levels, noise = np.add.reduceat(logs, sizes.cumsum() - sizes) / sizes, (logs.var() + 1e-12) / sizes
    # Keep only the share of each difference that sampling error does not explain.
    excess = np.sum(levels**2 / noise - 1) - constants.DOUBT * np.sqrt(2 * len(noise))
    signal = max(excess / np.sum(1 / noise), 0)
    levels *= signal / (signal + noise)
    # Technical noise only adds, so the target lies on the tighter side.
    target = -np.sqrt(np.average(levels**2, weights=sizes)) if anchor is None else anchor @ levels
    return np.exp((target - levels) / 2)
