"""A fitted analysis of shapes: complete each specimen, slide its semilandmarks, then superimpose it."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gbalign.shapes import imputation, space
from gbalign.shapes.intervals import MeanError, mean_error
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
    def usable(self) -> np.ndarray:
        """Which of the fitted specimens took part."""
        return space.is_usable(self.completed)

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
        usable = space.can_be_aligned(shapes, reflection=self.protocol.reflection)
        completed = np.where(usable[:, None, None], shapes, np.nan)
        partial = usable & ~space.is_observed(shapes).all(axis=1)
        if partial.any():
            completed[partial] = imputation.complete(
                shapes[partial], self._distribution(), reflection=self.protocol.reflection
            )
        return completed

    def imputation_std(self, completed: np.ndarray, missing: np.ndarray) -> np.ndarray:
        """The standard deviation of each coordinate of `completed`: 0 if measured, NaN if still unknown."""
        std = np.where(missing, np.nan, 0.0)
        partial = missing.any(axis=(1, 2)) & space.is_usable(completed)
        if partial.any():
            fitted = self.usable & self.missing.any(axis=(1, 2))
            known = set(_fingerprints(self.completed[fitted], self.missing[fitted]))
            std[partial] = imputation.imputation_std(
                completed[partial],
                missing[partial],
                self._distribution(),
                np.array([key in known for key in _fingerprints(completed[partial], missing[partial])]),
                reflection=self.protocol.reflection,
            )
        return std

    def align(self, completed: np.ndarray) -> np.ndarray:
        """Slide and superimpose complete specimens."""
        usable = space.is_usable(completed)
        if not usable.any():
            return completed.copy()
        slid = _slid(_subset(completed, usable), self.reference, self.protocol)
        scaling, reflection = self.protocol.scaling, self.protocol.reflection
        return _with_gaps(space.superimpose(slid, self.mean, scaling=scaling, reflection=reflection), usable)

    def tangent(self, aligned: np.ndarray) -> np.ndarray:
        """Aligned specimens in the tangent space at the mean."""
        return space.tangent(aligned, self.mean, scaling=self.protocol.scaling)

    def mirrored(self, shapes: np.ndarray) -> np.ndarray:
        """Which specimens the alignment reflects or, if it may not, which look as if it should."""
        reflected = np.linalg.det(space.map_onto(shapes, self.reference, reflection=True).rotation) < 0
        if reflected.any() and not self.protocol.reflection:
            typical = space.median_distance(self.completed[self.usable], self.reference)
            reflected[reflected] = space.looks_mirrored(shapes[reflected], self.reference, typical)
        return reflected

    def n_observed(self, members: np.ndarray) -> np.ndarray:
        """How many of the fitted `members` have each landmark."""
        return np.sum(~self.missing[members, :, 0], axis=0)

    def subset_mean(self, members: np.ndarray) -> tuple[np.ndarray, MeanError]:
        """The mean of some fitted specimens, in the frame of the overall mean, and its error."""
        count = len(self.completed[members])
        aligned = self._unshrunk(members, np.full((count, 1), count**-0.5), np.zeros(count, dtype=int))
        scaling = self.protocol.scaling
        own = space.procrustes_mean(aligned, scaling=scaling, reflection=False).shape
        own = space.superimpose(own[None], self.mean, scaling=scaling, reflection=False)[0]
        residuals = space.tangent(
            space.superimpose(aligned, own, scaling=scaling, reflection=False), own, scaling=scaling
        )
        return own, mean_error(residuals, self.n_observed(members))

    def regression_rows(self, members: np.ndarray, basis: np.ndarray, strata: np.ndarray) -> np.ndarray:
        """Tangent coordinates of some fitted specimens, on which imputation does not bias a regression."""
        return self.tangent(self._unshrunk(members, basis, strata)).reshape(len(basis), -1)

    def _unshrunk(self, members: np.ndarray, basis: np.ndarray, strata: np.ndarray) -> np.ndarray:
        if not (missing := self.missing[members]).any():
            return self.aligned[members]
        completed, reflection = self.completed[members], self.protocol.reflection
        return self.align(
            imputation.without_shrinkage(
                completed, missing, self._distribution(), basis, strata, reflection=reflection
            )
        )

    def _distribution(self) -> imputation.ShapeDistribution:
        # Complete samples pay for a covariance only if an incomplete specimen turns up later.
        if self.distribution is None:
            self.distribution, _ = imputation.learn_distribution(
                self.completed[self.usable], self.reference, reflection=self.protocol.reflection
            )
        return self.distribution


def analyse(
    shapes: np.ndarray, usable: np.ndarray, protocol: Protocol
) -> tuple[ShapeAnalysis, np.ndarray, bool]:
    """Fit the `usable` specimens. Also returns which look mirrored, and whether every step converged."""
    options = {"scaling": protocol.scaling, "reflection": protocol.reflection}
    missing = np.isnan(shapes)
    kept, incomplete = _subset(shapes, usable), bool(_subset(missing, usable).any())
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

    analysis = ShapeAnalysis(protocol, _with_gaps(kept, usable), missing, reference, last.shape, distribution)
    analysis.aligned = _with_gaps(space.superimpose(slid, last.shape, **options), usable)
    mirrored = np.zeros_like(usable)
    mirrored[usable] = first.mirrored
    settled &= space.is_stationary(_subset(analysis.aligned, usable), last.shape, scaling=protocol.scaling)
    return analysis, mirrored, settled


def _subset(shapes: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The `usable` specimens, with no copy if that is all of them."""
    return shapes if usable.all() else shapes[usable]


def _with_gaps(shapes: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """The inverse of `_subset`, with NaN for the others."""
    if usable.all():
        return shapes
    padded = np.full((len(usable), *shapes.shape[1:]), np.nan)
    padded[usable] = shapes
    return padded


def _slid(completed: np.ndarray, reference: np.ndarray, protocol: Protocol) -> np.ndarray:
    _, reflection, sliders, criterion, surfaces = protocol
    if not len(sliders) + len(surfaces):
        return completed
    return slide(completed, reference, sliders, surfaces, criterion, reflection=reflection)


def _fingerprints(completed: np.ndarray, missing: np.ndarray) -> list[bytes]:
    return [specimen.tobytes() for specimen in np.where(missing, np.inf, completed)]
