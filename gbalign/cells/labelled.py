"""Find a starting point from labels. The samples may then have axes of their own."""

import numpy as np
from scipy.sparse.csgraph import connected_components

from gbalign.cells.clusters import nearest, squared_norms
from gbalign.cells.matching import Start, join
from gbalign.procrustes.mode import Consensus, Landmarks, align_to

# If a shift leaves more than this share of the variance between labels unexplained, the axes differ.
_OWN_AXES = 0.25


def join_labelled(
    samples: list[np.ndarray], labels: list[np.ndarray], first: int | None, rng: np.random.Generator
) -> tuple[np.ndarray | None, Start]:
    """Each sample's axes (n_samples, n_dims, n_dims) if any differ, and the start in those axes."""
    n_samples, n_dims, n_labels = len(samples), samples[0].shape[1], 1 + max(codes.max() for codes in labels)
    counts = np.array([np.bincount(codes + 1, minlength=n_labels + 1)[1:] for codes in labels], dtype=float)
    means = np.array(
        [(codes == np.arange(n_labels)[:, None]) @ x for x, codes in zip(samples, labels, strict=True)]
    )
    means = means / np.maximum(counts, 1)[..., None]
    axes, shifts, moved = (
        np.tile(np.eye(n_dims), (n_samples, 1, 1)),
        np.zeros((n_samples, n_dims)),
        list(samples),
    )
    group = connected_components(counts @ counts.T > 0)[1]
    total, sums = np.zeros(n_labels), np.zeros((n_labels, n_dims))
    waiting = [b for b in range(n_samples) if counts[b].any()]
    while waiting:
        b = max(waiting, key=lambda b: (b == first, np.sum(counts[b] * total > 0), np.sum(counts[b] > 0)))
        waiting.remove(b)
        consensus, weights = sums / np.maximum(total, 1)[:, None], np.sqrt(np.minimum(counts[b], total))
        if weights.any():
            axes[b] = _axes(means[b], consensus, weights / weights.sum())
            shifts[b] = weights @ (consensus - means[b] @ axes[b]) / weights.sum()
        placed = means[b] @ axes[b] + shifts[b]
        offsets, known = (weights > 0)[:, None] * (consensus - placed), np.flatnonzero(counts[b])
        codes = np.where(labels[b] < 0, known[nearest(samples[b], means[b, known])], labels[b])
        moved[b] = (samples[b] @ axes[b] + shifts[b] + offsets[codes]).astype(samples[b].dtype)
        total, sums = total + counts[b], sums + counts[b, :, None] * (placed + offsets)

    # Samples without labels join the largest labelled group by their neighbours.
    if bare := [b for b in range(n_samples) if not counts[b].any()]:
        host = np.bincount(group, counts.sum(axis=1)).argmax()
        hosts = np.vstack([moved[b] for b in np.flatnonzero(group == host)])
        guests = join([hosts, *(samples[b] for b in bare)], rng, onto_first=True)
        shifts[bare], group[bare] = (
            guests.shifts[1:],
            np.where(guests.group, n_samples + guests.group, host)[1:],
        )
        for b, cells in zip(bare, guests.moved[1:], strict=True):
            moved[b] = cells
    differ = (axes != np.eye(n_dims)).any()
    return axes.astype(samples[0].dtype) if differ else None, Start(shifts, moved, group)


def _axes(means: np.ndarray, consensus: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The scaled rotation that takes the labels' means to the consensus, if a shift will not do."""
    here, there = means - weights @ means, consensus - weights @ consensus
    size2, identity = weights @ squared_norms(there), np.eye(means.shape[1])
    if weights @ squared_norms(here - there) <= _OWN_AXES * size2 or np.count_nonzero(weights) < 3:
        return identity
    found = align_to(Landmarks(means[None], weights[None], np.zeros(1)), Consensus(consensus, identity))
    return found.rotation[0] / found.scale[0]
