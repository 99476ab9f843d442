"""A fitted analysis of shapes: complete each specimen, slide its semilandmarks, then superimpose it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gbalign.shapes import imputation, space
from gbalign.shapes.inference import MeanError, mean_error
from gbalign.shapes.sliding import slide


class Protocol(NamedTuple):
    """What counts as the same shape."""

    scaling: bool
    reflection: bool
    sliders: np.ndarray  # (n_sliders, 3)
    sliding: str
    surfaces: np.ndarray  # (n_surface_points,)


@dataclass
class ShapeAnalysis:
    """Arrays of shapes are (n_specimens, n_landmarks, n_dims). A specimen left out is NaN throughout."""

    protocol: Protocol
    completed: np.ndarray  # the fitted specimens in their own frames
    missing: np.ndarray  # which of their coordinates were not measured
    reference: np.ndarray  # the mean before sliding
    mean: np.ndarray
    distribution: imputation.ShapeDistribution | None = None

    @property
    def placed(self) -> np.ndarray:
        """Which of the fitted specimens took part."""
        return space.is_placed(self.completed)

    @cached_property
    def aligned(self) -> np.ndarray:
        """The fitted specimens, slid and superimposed."""
        return self.align(self.completed)

    @cached_property
    def rows(self) -> np.ndarray:
        """Their tangent coordinates, (n_specimens, n_coordinates)."""
        return self.tangent(self.aligned).reshape(len(self.aligned), -1)

    def complete(self, shapes: np.ndarray) -> np.ndarray:
        """Fill in the missing landmarks of any specimens."""
        placed = space.can_be_placed(shapes, reflection=self.protocol.reflection)
        completed = np.where(placed[:, None, None], shapes, np.nan)
        partial = placed & ~space.is_observed(shapes).all(axis=1)
        if partial.any():
            completed[partial] = imputation.complete(
                shapes[partial], self._learned(), reflection=self.protocol.reflection
            )
        return completed

    def imputation_std(self, completed: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """The standard deviation of each coordinate of `completed`: 0 if measured, NaN if still unknown."""
        std = np.where(missing, np.nan, 0.0)
        partial = missing.any(axis=(1, 2)) & space.is_placed(completed)
        if partial.any():
            fitted = self.placed & self.missing.any(axis=(1, 2))
            known = set(_fingerprints(self.completed[fitted], self.missing[fitted]))
            std[partial] = imputation.imputation_std(
                completed[partial],
                missing[partial],
                self._learned(),
                np.array([key in known for key in _fingerprints(completed[partial], missing[partial])]),
                reflection=self.protocol.reflection,
            )
        return std

    def align(self, completed: np.ndarray) -> np.ndarray:
        """Slide and superimpose complete specimens."""
        placed = space.is_placed(completed)
        if not placed.any():
            return completed.copy()
        slid = _slid(_only(completed, placed), self.reference, self.protocol)
        scaling, reflection = self.protocol.scaling, self.protocol.reflection
        return _among(space.superimpose(slid, self.mean, scaling=scaling, reflection=reflection), placed)

    def tangent(self, aligned: np.ndarray) -> np.ndarray:
        """Aligned specimens in the tangent space at the mean."""
        return space.tangent(aligned, self.mean, scaling=self.protocol.scaling)

    def mirrored(self, shapes: np.ndarray) -> np.ndarray:
        """Which specimens the alignment reflects or, if it may not, which look as if it should."""
        reflected = np.linalg.det(space.map_onto(shapes, self.reference, reflection=True).rotation) < 0
        if reflected.any() and not self.protocol.reflection:
            typical = space.typical_misfit(self.completed[self.placed], self.reference)
            reflected[reflected] = space.looks_mirrored(shapes[reflected], self.reference, typical)
        return reflected

    def n_observed(self, members: np.ndarray) -> np.ndarray:
        """How many of the fitted `members` have each landmark."""
        return np.sum(~self.missing[members, :, 0], axis=0)

    def subset_mean(self, members: np.ndarray) -> tuple[np.ndarray, MeanError]:
        """The mean of some fitted specimens, in the frame of the overall mean, and its error."""
        count = len(self.completed[members])
        aligned = self._stand_ins(members, np.full((count, 1), count**-0.5), np.zeros(count, dtype=int))
        scaling = self.protocol.scaling
        own = space.procrustes_mean(aligned, scaling=scaling, reflection=False).shape
        own = space.superimpose(own[None], self.mean, scaling=scaling, reflection=False)[0]
        residuals = space.tangent(
            space.superimpose(aligned, own, scaling=scaling, reflection=False), own, scaling=scaling
        )
        return own, mean_error(residuals, self.n_observed(members))

    def regression_rows(self, members: np.ndarray, basis: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Tangent coordinates of some fitted specimens, on which imputation does not bias a regression."""
        return self.tangent(self._stand_ins(members, basis, cells)).reshape(len(basis), -1)

    def _stand_ins(self, members: np.ndarray, basis: np.ndarray, cells: np.ndarray) -> np.ndarray:
        if not (missing := self.missing[members]).any():
            return self.aligned[members]
        completed, reflection = self.completed[members], self.protocol.reflection
        return self.align(
            imputation.without_shrinkage(
                completed, missing, self._learned(), basis, cells, reflection=reflection
            )
        )

    def _learned(self) -> imputation.ShapeDistribution:
        # Complete samples pay for a covariance only if an incomplete specimen turns up later.
        if self.distribution is None:
            self.distribution, _ = imputation.learn_distribution(
                self.completed[self.placed], self.reference, reflection=self.protocol.reflection
            )
        return self.distribution


def analyse(
    shapes: np.ndarray, placed: np.ndarray, protocol: Protocol
) -> tuple[ShapeAnalysis, np.ndarray, bool]:
    """Fit the `placed` specimens. Also returns which look mirrored, and whether every step converged."""
    options = {"scaling": protocol.scaling, "reflection": protocol.reflection}
    missing = np.isnan(shapes)
    kept, incomplete = _only(shapes, placed), bool(_only(missing, placed).any())
    # Imputation works in shape space whatever the protocol, so that size alone moves no landmark.
    first = space.procrustes_mean(
        kept, scaling=protocol.scaling or incomplete, reflection=protocol.reflection
    )
    last, distribution, settled = first, None, True
    if incomplete:
        distribution, settled = imputation.learn_distribution(
            kept, first.shape, reflection=protocol.reflection
        )
        kept = imputation.complete(kept, distribution, reflection=protocol.reflection)
        last = space.procrustes_mean(kept, **options)
    reference = last.shape
    if (slid := _slid(kept, reference, protocol)) is not kept:
        last = space.procrustes_mean(slid, **options)

    analysis = ShapeAnalysis(protocol, _among(kept, placed), missing, reference, last.shape, distribution)
    analysis.aligned = _among(space.superimpose(slid, last.shape, **options), placed)
    mirrored = np.zeros_like(placed)
    mirrored[placed] = first.mirrored
    settled &= space.is_stationary(_only(analysis.aligned, placed), last.shape, scaling=protocol.scaling)
    return analysis, mirrored, settled


def _only(shapes: np.ndarray, placed: np.ndarray) -> np.ndarray:
    """The `placed` specimens, with no copy if that is all of them."""
    return shapes if placed.all() else shapes[placed]


def _among(shapes: np.ndarray, placed: np.ndarray) -> np.ndarray:
    """The inverse of `_only`, with NaN for the others."""
    if placed.all():
        return shapes
    padded = np.full((len(placed), *shapes.shape[1:]), np.nan)
    padded[placed] = shapes
    return padded


def _slid(completed: np.ndarray, reference: np.ndarray, protocol: Protocol) -> np.ndarray:
    _, reflection, sliders, criterion, surfaces = protocol
    if not len(sliders) + len(surfaces):
        return completed
    return slide(completed, reference, sliders, surfaces, criterion, reflection=reflection)


def _fingerprints(completed: np.ndarray, missing: np.ndarray) -> list[bytes]:
    return [specimen.tobytes() for specimen in np.where(missing, np.inf, completed)]
