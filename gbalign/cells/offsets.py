"""Local offsets: what each batch's clusters still have to move after its similarity."""

import numpy as np

_LENGTH = 1.0  # squared, in squared cell radii
_NUGGET = 0.1  # the share of an offset's variance that its neighbours do not tell


def smooth_offsets(
    placed: np.ndarray, precision: np.ndarray, amplitude: np.ndarray, gaps: np.ndarray
) -> np.ndarray:
    """The posterior mean offsets (n_batches, n_clusters, n_dims) under a Gaussian process for each batch.

    A batch's centroids `placed` are the consensus, less its offsets, plus noise of that `precision`.
    Offsets have the prior standard deviation `amplitude`, and are alike in clusters with small `gaps`.
    """
    identity = np.eye(len(gaps))
    correlation = (1 - _NUGGET) * np.exp(-gaps / (2 * _LENGTH)) + _NUGGET * identity
    prior = amplitude[:, :, None] * correlation * amplitude[:, None]
    root = np.sqrt(precision + 1e-9)
    outer = root[:, :, None] * root[:, None]
    # The precision of the centroids once the offsets are integrated out, without inverting a zero.
    marginal = outer * np.linalg.inv(outer * prior + identity)
    consensus = np.linalg.solve(marginal.sum(axis=0), (marginal @ placed).sum(axis=0))
    return prior @ (marginal @ (consensus - placed))


def hold_back(journeys: np.ndarray, shared: np.ndarray, disagreement: float) -> np.ndarray:
    """What to take off the `journeys` of clusters that no other batch has.

    Their correction is a guess from other populations. It is shrunk towards no correction by as much
    as those populations' own corrections differ: `disagreement`, a squared distance.
    """
    doubt = disagreement / (disagreement + np.sum(journeys**2, axis=2) + 1e-300)
    return ((1 - shared) * doubt)[..., None] * journeys
