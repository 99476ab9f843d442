"""Align a new sample to a frozen reference.

Cells drawn from the reference's clusters stand in for it, as a batch that stays put, and the model is fitted
to the two. The size of the new sample's effects is thus learned afresh.
"""

import numpy as np

from gbalign.cells.clusters import nearest, squared_norms
from gbalign.cells.fitting import fit
from gbalign.cells.integration import as_alignment
from gbalign.cells.maps import stack_maps
from gbalign.cells.mixture import Mixture
from gbalign.cells.paired import align_new_rows
from gbalign.cells.reference import Alignment, Reference
from gbalign.cells.shrinkage import expansion
from gbalign.cells.start import Samples
from gbalign.procrustes.mode import average

_STAND_INS = (1000, 6000)


def align_query(
    reference: Reference, cells: np.ndarray, covariates: np.ndarray, labels: np.ndarray | None, condition: int
) -> tuple[Alignment, float]:
    """An alignment whose second sample is the new one, and the share of its cells that have a counterpart."""
    if reference.atlas is None:
        assert reference.landmarks is not None
        consensus = average(reference.landmarks, stack_maps(reference.alignment.maps)).points
        return align_new_rows(cells, consensus), 1.0

    rng, own = np.random.default_rng(reference.settings.seed), reference.atlas_conditions == condition
    centres, counts, group, names, variance, covariance = reference.atlas
    atlas = Mixture(centres[own], counts[own], group[own], names[own], variance, covariance[own])
    first = expansion(cells, atlas, rng).astype(cells.dtype) if reference.settings.local else None
    stand_ins, their_labels = _stand_ins(atlas, rng)
    if labels is not None:
        labels = np.where(np.isin(labels, their_labels), labels, -1)
    samples = Samples(
        [stand_ins.astype(cells.dtype), cells if first is None else first.place(cells)],
        [np.zeros((len(stand_ins), covariates.shape[1]), cells.dtype), covariates],
        None if labels is None or labels.max() < 0 else [their_labels, labels],
        [],
        np.zeros(2, int),
        np.array([True, False]),
    )
    mode = fit(samples, rng, reference.settings.strength)
    alignment = as_alignment(mode, samples, np.arange(2))
    assert alignment.match is not None
    if first is not None and not alignment.apart[1]:
        alignment.maps[1] = alignment.maps[1].after(first)
    return alignment, float(np.average(alignment.match[1] > 0.5, weights=mode.counts[1]))


def _stand_ins(atlas: Mixture, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Cells and their labels, in opposite pairs, so that each cluster's mean is exact."""
    total = atlas.counts.sum()
    pairs = np.ceil(atlas.counts / total * np.clip(total, *_STAND_INS) / 2).astype(int)
    values, axes = np.linalg.eigh(atlas.covariance)
    roots = (axes * np.sqrt(values.clip(0))[:, None]) @ axes.mT
    arms = np.vstack(
        [rng.standard_normal((n, len(root))) @ root for n, root in zip(pairs, roots, strict=True)]
    )
    centres = atlas.centres.repeat(pairs, axis=0)
    # Some cross to a nearer cluster. The query is given their spread, so it must be the reference's.
    members = nearest(centres + arms, atlas.centres)
    distances2 = squared_norms(centres + arms - atlas.centres[members])
    arms /= np.exp(atlas.log_sizes(distances2, members).mean() / 2)
    return np.vstack([centres + arms, centres - arms]), np.tile(atlas.labels.repeat(pairs), 2)
