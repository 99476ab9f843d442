"""A fitted group of batches, which can be fitted again to reweighted cells.

Each such fit is a draw from the Bayesian bootstrap posterior of the maps. It carries the error of
the landmarks themselves, which the Procrustes posterior takes as given.
"""

from typing import NamedTuple

import numpy as np

from gbalign.cells.landmarks import solve
from gbalign.cells.maps import BatchMap, stack_maps
from gbalign.cells.model import GroupFit, Noise, Problem, assign_batch, fit_group
from gbalign.procrustes.mode import Consensus, Landmarks, Similarity, align_to, average


class ClusterGroup(NamedTuple):
    """Batches aligned through shared clusters."""

    problem: Problem
    fit: GroupFit
    local: bool
    first: BatchMap | None = None  # what the problem's cells have already been through

    @property
    def maps(self) -> list[BatchMap]:
        return self._finish(self.fit.maps)

    def redraw(self, rng: np.random.Generator) -> list[BatchMap]:
        """The maps for randomly reweighted cells."""
        problem, maps = self.problem, self.fit.maps
        if self._is_alone:
            return self.maps
        assigned = [
            assign_batch(problem, b, m.place(problem.cells[b]), m.local.centres, m.local.log_prior)
            for b, m in enumerate(maps)
            if m.local is not None
        ]
        return self._finish(
            fit_group(problem, assigned, stack_maps(maps), self.fit.prior, self._noise(rng)).maps
        )

    @property
    def _is_alone(self) -> bool:
        return len(self.problem.cells) == 1 and self.problem.frozen is None

    def _finish(self, maps: list[BatchMap]) -> list[BatchMap]:
        still = 0 if self._is_alone else self.problem.reference
        maps = maps if self.first is None else [m.after(self.first) for m in maps]
        return [
            BatchMap.identity(len(m.shift)) if b == still else m if self.local else m._replace(local=None)
            for b, m in enumerate(maps)
        ]

    def _noise(self, rng: np.random.Generator) -> Noise:
        problem = self.problem
        n_clusters, n_dims = problem.centres.shape
        sizes = [len(cells) for cells in problem.cells]
        # Reweighting n cells shows (n − 1) / n of their mean's variance, and so none for a single cell.
        errors = [np.tile(rng.normal(size=n_dims) / size, (n_clusters, 1)) for size in sizes]
        if (atlas := problem.frozen) is not None:
            counts = np.pad(atlas.scatter.counts, (0, n_clusters - len(atlas.counts)))
            errors.append(rng.normal(size=(n_clusters, n_dims)) / np.sqrt(counts + 1)[:, None])
        # Where the cells say little about a turn, it is the prior's: so each draw is pulled a different way.
        upper = np.triu(rng.normal(size=(len(errors), n_dims, n_dims)), 1) * self.fit.prior.angle / 2
        turns = np.linalg.solve(np.eye(n_dims) - upper + upper.mT, np.eye(n_dims) + upper - upper.mT)
        return Noise(
            [_dirichlet(size, rng) for size in sizes], turns, np.array(errors) * np.sqrt(problem.variance)
        )


class PairedGroup(NamedTuple):
    """Batches whose rows correspond, aligned to each other or to a frozen consensus."""

    landmarks: Landmarks
    similarity: Similarity
    consensus: Consensus
    reference: int | None
    frozen: bool

    @classmethod
    def fit(
        cls, batches: list[np.ndarray], reference: int | None, frozen: np.ndarray | None = None
    ) -> "PairedGroup":
        points = np.array(batches)
        landmarks = Landmarks(points, np.ones(points.shape[:2]), np.zeros(len(points)))
        # The search is local, so where it starts must not depend on the batches' names.
        widest = points[points.var(axis=1).sum(axis=1).argmax()]
        consensus = Consensus(widest if frozen is None else frozen, np.eye(points.shape[2]))
        similarity = align_to(landmarks, consensus)
        if frozen is None:
            similarity = solve(
                landmarks, similarity, np.ones(len(points)), reference, max_iter=500, tol=1e-12
            )
            consensus = average(landmarks, similarity)
        return cls(landmarks, similarity, consensus, reference, frozen is not None)

    @property
    def maps(self) -> list[BatchMap]:
        return self._finish(self.similarity)

    @property
    def residual(self) -> np.ndarray:
        errors = self.similarity.apply(self.landmarks.points) - self.consensus.points
        return np.sqrt(np.sum(errors**2, axis=2).mean(axis=1))

    def redraw(self, rng: np.random.Generator) -> list[BatchMap]:
        """The maps for randomly reweighted rows."""
        weights = self.landmarks.weights
        landmarks = self.landmarks._replace(weights=weights * _dirichlet(weights.shape[1], rng))
        if self.frozen:
            return self._finish(align_to(landmarks, self.consensus))
        return self._finish(
            solve(landmarks, self.similarity, np.ones(len(weights)), self.reference, max_iter=20)
        )

    def _finish(self, similarity: Similarity) -> list[BatchMap]:
        n_batches, n_dims = similarity.shift.shape
        still = 0 if n_batches == 1 and not self.frozen else self.reference
        return [
            BatchMap.identity(n_dims) if b == still else BatchMap.of(similarity, b) for b in range(n_batches)
        ]


Group = ClusterGroup | PairedGroup


def _dirichlet(size: int, rng: np.random.Generator) -> np.ndarray:
    return size * rng.dirichlet(np.ones(size))
