"""The cells that a fit learns from, and where it starts."""

from typing import NamedTuple

import numpy as np

from gbalign.cells.labelled import join_labelled
from gbalign.cells.matching import Start, join


class Samples(NamedTuple):
    """Some cells of each sample, which is a batch in one condition."""

    cells: list[np.ndarray]
    covariates: list[np.ndarray]  # (n_cells, n_covariates) standardised
    labels: list[np.ndarray] | None  # codes, -1 where missing
    shared: list[np.ndarray]  # (n_samples,) the codes of each batch column that spans samples, coarsest first
    condition: np.ndarray  # (n_samples,)
    fixed: np.ndarray  # (n_samples,) whether it is of the reference batch

    @property
    def sizes(self) -> np.ndarray:
        return np.array([len(cells) for cells in self.cells])

    def anchors(self, group: np.ndarray) -> np.ndarray:
        """What stays put, for each group: the reference batch, or else the average cell that can move."""
        members = group == np.arange(group.max() + 1)[:, None]
        linked = members.sum(axis=1) > 1
        weights = self.sizes * (self.fixed if self.fixed.any() else linked[group] | ~linked.any())
        own = members * weights * self.fixed
        anchors = np.where(own.any(axis=1, keepdims=True), own, weights)
        return anchors / anchors.sum(axis=1, keepdims=True)


def rough_alignment(samples: Samples, rng: np.random.Generator) -> tuple[np.ndarray | None, Start]:
    """What takes each sample to common axes, if they have their own, and the start in those axes."""
    if samples.labels is None:
        axes, start = None, _by_neighbours(samples, rng)
    else:
        first = int(samples.fixed.argmax()) if samples.fixed.any() else None
        axes, start = join_labelled(samples.cells, samples.labels, first, rng)
    # Conditions keep clusters of their own, so that nothing pulls one onto another.
    group = np.unique(start.group * len(start.group) + samples.condition, return_inverse=True)[1]
    return axes, start._replace(group=group)


def _by_neighbours(samples: Samples, rng: np.random.Generator) -> Start:
    """Within each condition, join the values of each shared column, and last the samples themselves."""
    sizes, n_dims = samples.sizes, samples.cells[0].shape[1]
    start = Start(np.zeros((len(sizes), n_dims)), list(samples.cells), np.zeros(len(sizes), int))
    for condition in dict.fromkeys(samples.condition):
        inside = samples.condition == condition
        for codes in (*samples.shared, np.arange(len(sizes))):
            levels = [np.flatnonzero(inside & (codes == code)) for code in dict.fromkeys(codes[inside])]
            found = join([np.vstack([start.moved[b] for b in level]) for level in levels], rng)
            for level, shift, moved, group in zip(levels, *found, strict=True):
                start.shifts[level] += shift
                start.group[level] = group
                for b, cells in zip(level, np.split(moved, sizes[level].cumsum()[:-1]), strict=True):
                    start.moved[b] = cells
    return start
