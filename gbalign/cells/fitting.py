"""Find the mode of the model: cluster the aligned cells, measure the landmarks, solve, and repeat."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gbalign.cells import constants
from gbalign.cells.clusters import assign, squared_norms
from gbalign.cells.design import Design
from gbalign.cells.landmarks import Centroids, Noise, presence
from gbalign.cells.maps import BatchMap, LocalMap, similarities
from gbalign.cells.mixture import Mixture, fit_mixture
from gbalign.cells.model import Effects, Geometry, Posterior, Problem
from gbalign.cells.spread import gains
from gbalign.cells.start import Samples, rough_alignment
from gbalign.cells.variances import first_variances, leftover_variance, updated_variances

_CONVERGED = 3  # the movement in a round below which another is not worth its time
_LONG = 0.05  # the mean squared shift, in cluster variances, beyond which the start moved the samples far
_SOLVER_STEPS = 4  # in each update, which starts from the last


class Mode(NamedTuple):
    """A fitted model."""

    maps: list[BatchMap]  # of the cells in common axes
    axes: np.ndarray | None  # (n_samples, n_dims, n_dims) what takes them there, if they have their own
    problem: Problem
    effects: Effects  # in the cells' own axes, with one draw
    mixture: Mixture  # whose centres are the consensus
    counts: np.ndarray  # (n_samples, n_clusters)
    misfit: np.ndarray  # (n_rows, n_clusters, n_dims) of the landmarks, once aligned
    leverage: np.ndarray  # (n_clusters, n_dims) the offset that a unit of misfit shows, along each noise axis
    leftover: float  # the mean squared effect that is still in the cells

    @property
    def group(self) -> np.ndarray:
        return self.problem.design.groups[: len(self.maps)].argmax(axis=1)


def fit(samples: Samples, rng: np.random.Generator, strength: float = 1.0) -> Mode:
    """The mode. Above 1, `strength` takes the landmarks to be that much more exact than they are."""
    search = _Search(samples, rng)
    for done in range(1, constants.ROUNDS + 1):
        before = list(search.aligned)
        search.draw_clusters()
        for _ in range(constants.UPDATES):
            search.solve(max(strength, 1) ** 2)
            search.measure()
        if done > 1 and search.movement(before) < _CONVERGED:
            break
    return search.finish()


class _Search:
    """The state of a fit. Row b of the design is sample b, and the covariates' rows follow."""

    def __init__(self, samples: Samples, rng: np.random.Generator) -> None:
        self.samples, self.rng, self.n = samples, rng, len(samples.cells)
        self.axes, (shifts, moved, self.group) = rough_alignment(samples, rng)
        self.cells = samples.cells if self.axes is None else list(map(np.matmul, samples.cells, self.axes))
        self.labels: Sequence[np.ndarray | None] = samples.labels or (None,) * self.n
        n_covariates, dtype = samples.covariates[0].shape[1], samples.cells[0].dtype
        self.design = Design.of(samples.shared, self.group, samples.anchors(self.group), n_covariates)
        shift = self.design.anchored(np.pad(-shifts, ((0, n_covariates), (0, 0))))
        for b, back in enumerate((shift[: self.n] + shifts).astype(dtype)):
            moved[b] = moved[b] - back
        self.aligned = moved
        self.natural = [shift[:, None, None].astype(dtype)]
        self.natural += [np.zeros((len(shift), 1, size, size), dtype) for size in (shift.shape[1], 1)]
        self.similarities = self._similarities()
        self.is_first = True

    def draw_clusters(self) -> None:
        """Cluster the cells as they are now aligned, and measure landmarks that have no local effect yet."""
        sizes, labels = self.samples.sizes, self.samples.labels
        codes = np.concatenate(labels) if labels else np.full(sizes.sum(), -1)
        previous = None if self.is_first else self.mixture
        self.mixture: Mixture = fit_mixture(
            np.vstack(self.aligned), self.group.repeat(sizes), codes, sizes.mean(), previous, self.rng
        )
        self.centres, counts, _, _, variance, covariance = self.mixture
        if self.is_first:
            shifts = self.natural[0][:, 0, 0]
            self.variances = first_variances(self.design, shifts, variance)
            # After long moves, a sample may be scarce in a cluster only because it has not yet arrived.
            travel2 = np.average(np.mean(shifts[: self.n] ** 2, axis=1), weights=sizes) / variance
            self.sliding = float(1 / (1 + (travel2 / _LONG) ** 2))
        else:
            self.sliding = 1.0
        self.geometry = Geometry(self.centres, counts, np.average(covariance, 0, counts))
        self.parts, self.is_first = self.geometry.parts(), False
        self.effects = [part.whitened(a) for part, a in zip(self.parts, self.natural[:3], strict=False)]
        self.effects.append(np.zeros_like(self.effects[0]).repeat(self.parts[3].basis.shape[1], axis=2))
        for effect in self.effects[1:]:
            effect[self.n :] = 0

        self.centroids: Centroids = Centroids(self.centres, self.n, len(self.effects[0]) - self.n)
        together = 1e-9 * np.eye(len(counts), dtype=self.centres.dtype)
        for b, own in enumerate(self.similarities):
            memberships, distances2 = self._assign(b, self.aligned[b], self.centres)
            together += memberships.T @ memberships
            covariates = self.samples.covariates[b]
            self.centroids.add(b, own.place(self.cells[b], covariates), memberships, distances2, covariates)
        self.noise, self.misfit = Noise.of(self.mixture, together), self.centroids.misfit(self.centres)

    def solve(self, exactness: float) -> None:
        """Update the effects, their variances and the consensus."""
        n, design, counts = self.n, self.design, self.centroids.counts
        trusted, radii2 = counts.copy(), self.centroids.radii2
        # A noisy sample's cells count for less. Or else its blurred landmarks would pass for a smaller scale.
        trusted[:n] *= np.exp(np.average(np.log(radii2), weights=self.samples.sizes)) / radii2[:, None]
        trusted[:n] *= np.where(self.mixture.labels < 0, presence(counts[:n], self.mixture), 1)
        slides = np.zeros_like(self.misfit)
        slides[:n] = self.sliding * self.noise.slides(counts[:n])
        precision = self.noise.precision(trusted + 1e-6, slides) * exactness
        self.problem = Problem(design, self.geometry, self.parts, self.noise.axes, precision, self.variances)
        posterior = Posterior(self.problem)
        found, gradient = posterior.solve(self.misfit[:, None], self.effects, _SOLVER_STEPS)
        self.variances = updated_variances(posterior, found, gradient, slides)

        effects = [design.anchored(effect) for effect in found]
        change = self.problem.field([new - old for new, old in zip(effects, self.effects, strict=True)])
        totals = counts[:n].sum(axis=0)
        consensus = self.centres + np.einsum(
            "bk,bkd->kd", counts[:n] / totals, (self.misfit - change[:, 0])[:n]
        )
        self.mixture = self.mixture._replace(centres=consensus, counts=totals)
        self.effects, self.natural = effects, self.problem.natural(effects)
        self.similarities = self._similarities()

    def measure(self) -> None:
        """Align the cells by the present effects, and find what is left at the landmarks."""
        self.centroids = Centroids(self.centres, self.n, len(self.effects[0]) - self.n)
        for b, (own, local) in enumerate(zip(self.similarities, self._local_maps(), strict=True)):
            covariates = self.samples.covariates[b]
            placed = own.place(self.cells[b], covariates)
            memberships, distances2 = self._assign(b, placed, local.centres)
            self.aligned[b] = local.apply(placed, memberships, covariates)
            self.centroids.add(b, self.aligned[b], memberships, distances2, covariates)
        self.misfit = self.centroids.misfit(self.centres) / (1 - constants.HIDDEN)

    def movement(self, before: list[np.ndarray]) -> float:
        """How far the cells have moved since then, in squared standard errors of a sample's mean."""
        moved2 = sum(squared_norms(new - old).sum() for new, old in zip(self.aligned, before, strict=True))
        return float(moved2 / (self.n * self.centres.shape[1] * self.mixture.variance))

    def finish(self) -> Mode:
        """Even out the samples' spreads, and freeze their maps."""
        radii2, gaps2, members, fixed, consensus = [], [], [], self.samples.fixed, self.mixture.centres
        for b, cells in enumerate(self.aligned):
            memberships, distances2 = self._assign(b, cells, consensus)
            gaps2.append(distances2)
            radii2.append(squared_norms(cells - memberships @ consensus))
            members.append(memberships.argmax(axis=1))
        found = gains(radii2, members, fixed / fixed.sum() if fixed.any() else None)
        maps = [
            own._replace(local=local._replace(gain=float(gain)))
            for own, local, gain in zip(self.similarities, self._local_maps(), found, strict=True)
        ]
        counts, misfit = self.centroids.counts[: self.n], self.centroids.misfit(consensus)
        # The search took the memberships as known, as EM does. The posterior's spread must not.
        problem = self.problem._replace(precision=self.problem.precision * self.noise.visible)
        leftover = leftover_variance(Posterior(problem), self.effects, self.aligned, members)
        leverage = 1 / (self.noise.visible * (1 - constants.HIDDEN))
        atlas = self.mixture.sized(np.concatenate(gaps2) * found.repeat(self.samples.sizes) ** 2, members)
        return Mode(maps, self.axes, problem, self.natural, atlas, counts, misfit, leverage, leftover)

    def _assign(self, b: int, cells: np.ndarray, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        prior = self.mixture.log_prior(self.group[b], self.labels[b])
        return assign(cells, centres, prior, self.mixture.variance, constants.SOFTNESS)

    def _similarities(self) -> list[BatchMap]:
        found = similarities(*(effect[: self.n, 0] for effect in self.natural[:3]))
        drift = self.natural[0][self.n :, 0, 0]
        return [
            BatchMap(r, float(s), t, None, drift if len(drift) else None)
            for r, s, t in zip(*found, strict=True)
        ]

    def _local_maps(self) -> list[LocalMap]:
        consensus, variance, slopes = self.mixture.centres, self.mixture.variance, None
        if len(self.effects[0]) > self.n:
            drift, *beyond = (effect[self.n :] for effect in self.effects)
            slopes = self.problem.field([0 * drift, *beyond])[:, 0]
        priors = [self.mixture.log_prior(g) for g in range(self.group.max() + 1)]
        return [
            LocalMap(
                consensus + offsets[0], consensus, priors[g], variance, constants.SOFTNESS, slopes=slopes
            )
            for offsets, g in zip(self.natural[3], self.group, strict=False)
        ]
