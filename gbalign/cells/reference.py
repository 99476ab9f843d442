"""All that a fit learned, without its cells."""

from typing import Any, NamedTuple

import numpy as np

from gbalign.cells.maps import BatchMap, Frame, stack_maps
from gbalign.cells.mixture import Mixture
from gbalign.cells.model import Effects, Problem
from gbalign.procrustes.mode import Consensus, Landmarks, Similarity, average


class Alignment(NamedTuple):
    """The maps of some samples, and how far they can be trusted."""

    maps: list[BatchMap]
    problem: Problem | None  # None in a model of format 1
    match: np.ndarray | None  # (n_samples, n_clusters) the probability that another batch has the population
    still: np.ndarray  # (n_samples,) whether it is the reference, or the only sample
    apart: np.ndarray  # (n_samples,) whether it has nothing in common with any other
    leftover: float = 0.0  # the mean squared effect that the maps do not remove


class Solution(NamedTuple):
    """What `sample_posterior` needs of the mode, beside the problem."""

    effects: Effects
    misfit: np.ndarray  # (n_rows, n_clusters, n_dims)
    leverage: np.ndarray  # (n_clusters, n_dims)
    axes: np.ndarray | None  # (n_samples, n_dims, n_dims) what takes each sample to common axes


class SampleSheet(NamedTuple):
    """The samples of a study. A sample is a batch in one condition."""

    batch_names: list[Any]
    condition_names: list[Any] | None
    batch: np.ndarray  # (n_samples,) positions in `batch_names`
    condition: np.ndarray  # (n_samples,)
    sizes: np.ndarray  # (n_samples,) cells
    columns: list[str]  # that make up a batch's name
    covariate_names: list[str]
    covariate_scale: np.ndarray  # (2, n_covariates) means and standard deviations

    @property
    def principal(self) -> np.ndarray:
        """The largest sample of each batch."""
        order = np.lexsort((-self.sizes, self.batch))
        return order[np.unique(self.batch[order], return_index=True)[1]]

    def codes(self) -> np.ndarray:
        """Each sample's code in each batch column."""
        rows = [name if isinstance(name, tuple) else (name,) for name in self.batch_names]
        positions = [
            {value: code for code, value in enumerate(dict.fromkeys(c))} for c in zip(*rows, strict=True)
        ]
        return np.array([[known[v] for known, v in zip(positions, rows[b], strict=True)] for b in self.batch])

    def standardised(self, covariates: np.ndarray, dtype: np.dtype) -> np.ndarray:
        return ((covariates - self.covariate_scale[0]) / self.covariate_scale[1]).astype(dtype)


class Settings(NamedTuple):
    """The options of the fit that also govern how cells are mapped."""

    label_names: list[Any] | None  # where matching is by labels
    local: bool
    strength: float
    seed: int


class Reference(NamedTuple):
    """A fitted integration."""

    alignment: Alignment
    chosen: list[BatchMap] | None  # a draw that stands in for the mode's maps
    frame: Frame
    samples: SampleSheet
    settings: Settings
    atlas: Mixture | None  # what new batches are aligned to; None for paired rows
    atlas_conditions: np.ndarray | None  # (n_clusters,)
    solution: Solution | None
    landmarks: Landmarks | None  # in place of `solution`, for paired rows and in format 1
    diagnostics: dict[str, np.ndarray]  # for each sample: share_matched, residual and group
    explained: dict[str, float]  # the share of the variance that each column explains

    @property
    def maps(self) -> list[BatchMap]:
        return self.chosen or self.alignment.maps

    def similarity(self, maps: list[BatchMap] | None = None) -> Similarity:
        """The batches' rotations, scales and shifts, in the input's units."""
        return self.frame.leave_similarity(
            stack_maps([(maps or self.maps)[b] for b in self.samples.principal])
        )

    def procrustes(self) -> tuple[Landmarks, Similarity, Consensus]:
        """The Procrustes problem on `landmarks` and its mode, in the input's units."""
        assert self.landmarks is not None
        points, weights, pull = self.landmarks
        landmarks = Landmarks(self.frame.leave(points), weights, pull * self.frame.unit**2)
        mode = self.similarity(self.alignment.maps)
        return landmarks, mode, average(landmarks, mode)

    def consensus(self) -> np.ndarray:
        """Where the landmarks are once aligned, in the input's units."""
        if self.landmarks is None and self.atlas is not None:
            return self.frame.leave(self.atlas.centres.astype(float))
        return self.procrustes()[2].points
