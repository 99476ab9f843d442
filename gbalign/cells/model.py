"""The model of batch effects, and its posterior. `docs/method/cells.md` derives it.

Sample b has the landmark m[b,k] in cluster k, whose consensus position is u[k]:

    m[b,k] = u[k] + shift[b] + u[k]·turn[b] + u[k]·log_scale[b] + local[b,k] + noise[b,k]

Each of the four parts is a sum over the sample's levels in the design, normal with a variance for each term.
`turn` is skew, and stands for the rotation that `bridge` solves for. u has a flat prior, and is integrated
out. What is left is a linear system, which conjugate gradients solve for all samples at once.

Effects have the axes (row, draw, basis function, dimension). Their prior is white, and the dimensions are the
cells' principal axes, in which the system is near its diagonal.
"""

from typing import NamedTuple

import numpy as np

from gbalign._distances import squared_distances
from gbalign.cells import constants
from gbalign.cells.clusters import by_cluster, principal_axes
from gbalign.cells.design import Design, mix

Effects = list[np.ndarray]  # shift, turn, log scale and local

_NEGLIGIBLE = 0.01  # of the local effects' variance: the modes that hold it are dropped
_CENTRING = 0.95  # the share of the local effects' mean that is left to the shift: all would be singular


class Part(NamedTuple):
    """One kind of effect. Its coefficients F give ``left @ F @ right``, and at the landmarks a field."""

    kind: str
    basis: np.ndarray  # (n_clusters, n_functions)
    left: np.ndarray
    right: np.ndarray  # orthogonal

    def field(self, effect: np.ndarray) -> np.ndarray:
        """What the effect adds to each landmark, along the principal axes."""
        if self.kind == "scale":
            return effect * self.basis
        return effect if self.kind == "shift" else self.basis @ effect

    def pull(self, forces: np.ndarray) -> np.ndarray:
        """The transpose of `field`."""
        if self.kind == "scale":
            return (forces.reshape(*forces.shape[:2], -1) @ self.basis.ravel())[..., None, None]
        return self.allowed(self.basis.T @ forces)

    def allowed(self, effect: np.ndarray) -> np.ndarray:
        return (effect - effect.mT) / 2 if self.kind == "turn" else effect

    def natural(self, effect: np.ndarray) -> np.ndarray:
        """The effect in the cells' own axes."""
        return self.left @ _times(effect, self.right)

    def whitened(self, natural: np.ndarray) -> np.ndarray:
        return np.linalg.pinv(self.left) @ _times(natural, self.right.T)

    def information(self, axes: np.ndarray, precision: np.ndarray) -> np.ndarray:
        """The diagonal of what landmarks of this precision tell of the coefficients."""
        if self.kind == "scale":
            lever = (self.basis[:, None] @ axes).ravel() ** 2
            return (precision.reshape(len(precision), -1) @ lever)[:, None, None, None]
        diagonal = (self.basis.T**2 @ by_cluster(precision, axes.mT**2))[:, None]
        if self.kind == "turn":
            return (diagonal + diagonal.mT) * (1 - np.eye(axes.shape[1], dtype=axes.dtype)) / 2
        return diagonal


class Geometry(NamedTuple):
    """What the parts are built on."""

    centres: np.ndarray  # (n_clusters, n_dims)
    counts: np.ndarray  # (n_clusters,)
    within: np.ndarray  # (n_dims, n_dims) the covariance of cells about their clusters

    def parts(self) -> list[Part]:
        n_clusters, share, one = len(self.counts), self.counts / self.counts.sum(), np.ones((1, 1))
        centres = self.centres.astype(float)
        principal = principal_axes((centres.T * share) @ centres + self.within)[1]

        gaps = squared_distances(centres, centres) * (1 - np.eye(n_clusters)) / np.trace(self.within)
        kernel = np.exp(-gaps / (2 * constants.LENGTH))
        centring, root = np.eye(n_clusters) - _CENTRING * share, np.sqrt(share + 0.1 / n_clusters)
        # Modes that are orthogonal over the cells keep the system near its diagonal.
        values, modes = principal_axes(centring @ kernel @ centring.T * np.outer(root, root))
        kept = values.cumsum() > _NEGLIGIBLE * values.sum()
        local = modes[:, kept] * np.sqrt(values[kept]) / root[:, None]
        parts = {
            "shift": (np.ones((n_clusters, 1)), one, principal.T),
            "turn": (centres @ principal, principal, principal.T),
            "scale": (centres @ principal, one, one),
            "local": (local, local, principal.T),
        }
        dtype = self.centres.dtype
        return [Part(kind, *(np.array(a, dtype, order="C") for a in rest)) for kind, rest in parts.items()]


class Problem(NamedTuple):
    """All that the posterior's spread depends on."""

    design: Design
    geometry: Geometry
    parts: list[Part]  # of that geometry
    axes: np.ndarray  # (n_clusters, n_dims, n_dims) the columns are the axes of a cluster's noise
    precision: np.ndarray  # (n_rows, n_clusters, n_dims) of each landmark along those axes
    variances: np.ndarray  # (n_parts, n_terms)

    def field(self, effects: Effects) -> np.ndarray:
        """What all the effects add to each landmark."""
        return _times(self.principal_field(effects), self.parts[0].right)

    def principal_field(self, effects: Effects) -> np.ndarray:
        total = self.parts[-1].field(effects[-1])
        for part, effect in zip(self.parts[:-1], effects, strict=False):
            total += part.field(effect)
        return total

    def natural(self, effects: Effects) -> Effects:
        return [part.natural(effect) for part, effect in zip(self.parts, effects, strict=True)]

    def whitened(self, natural: Effects) -> Effects:
        return [part.whitened(effect) for part, effect in zip(self.parts, natural, strict=True)]


class Prior:
    """The prior of one part over the rows. What all of a group's samples have in common is left to u."""

    def __init__(self, design: Design, variances: np.ndarray, dtype: np.dtype) -> None:
        n_rows, n_groups = design.groups.shape
        own, shared = np.split(variances[design.term], [n_rows])
        # By Woodbury's identity, the precision is a diagonal less a matrix of low rank.
        columns = np.hstack([design.shared, design.groups])
        scaled = columns / own[:, None]
        core = columns.T @ scaled + np.diag(np.r_[1 / shared, np.zeros(n_groups)])
        self._scaled, self._regression = scaled.astype(dtype), np.linalg.solve(core, scaled.T).astype(dtype)
        self._design, self.variance = design, np.r_[own, shared].astype(dtype)[:, None, None, None]

    def pull(self, rows: np.ndarray) -> np.ndarray:
        """The precision times the rows' effects."""
        return rows / self.variance[: len(rows)] - mix(self._scaled, mix(self._regression, rows))

    def levels(self, rows: np.ndarray) -> np.ndarray:
        """The likeliest effects of the levels, given the rows' up to a constant in each group."""
        return self.variance * self._design.gather(self.pull(rows))

    def likeliest(self, rows: np.ndarray) -> np.ndarray:
        """The rows' effects, with the likeliest such constants."""
        groups = self._design.groups
        return rows - mix(groups, mix(self._regression[-groups.shape[1] :], rows))


class Posterior:
    """The normal posterior of the effects, for fixed clusters and variances."""

    def __init__(self, problem: Problem) -> None:
        design, _, parts, axes, precision, variances = self.problem = problem
        self.priors = [Prior(design, row, axes.dtype) for row in variances]
        self._back, self._n = np.ascontiguousarray(axes.mT), design.n_samples
        self._into = parts[0].right @ axes  # from the principal axes to each cluster's
        self._out = np.ascontiguousarray(self._into.mT)
        # Each sample's share in each consensus position. What it gives to that, it cannot tell of its effect.
        self.shares = np.zeros_like(precision)
        self.shares[: self._n] = precision[: self._n] / precision[: self._n].sum(axis=0)
        total = design.gather(precision)
        spare = total * (1 - design.gather(self.shares)).clip(0)
        self.freedom = (spare.sum(axis=(1, 2)) / total.sum(axis=(1, 2))).clip(1e-6)
        self.information = [part.information(self._into, spare) for part in parts]
        self._steps = [
            1 / (1 / prior.variance + info) for prior, info in zip(self.priors, self.information, strict=True)
        ]

    def consensus(self, misfit: np.ndarray) -> np.ndarray:
        """The best change of u, for each draw, if the landmarks lie `misfit` from it."""
        return by_cluster(self._mean(by_cluster(misfit, self.problem.axes)), self._back)

    def solve(
        self, misfit: np.ndarray, start: Effects, n_steps: int, tolerance: float = 1e-16
    ) -> tuple[Effects, Effects]:
        """The mode, from effects that leave `misfit` at the landmarks, and the gradient that is left.

        It stops at a step shorter than `tolerance`, in squared standard errors for each row and dimension.
        """
        design = self.problem.design
        effects, gradient = [effect.copy() for effect in start], self._forces(self.score(misfit), start, -1)
        direction, previous = [np.zeros_like(effect) for effect in start], np.ones(1, misfit.dtype)
        for _ in range(n_steps):
            steps = [design.scatter(design.gather(g) * s) for g, s in zip(gradient, self._steps, strict=True)]
            gain = _dot(gradient, steps)
            for old, step in zip(direction, steps, strict=True):
                old *= gain / previous
                old += step
            del steps
            pulls = self._pulls(by_cluster(self.problem.principal_field(direction), self._into))
            change = self._forces(pulls, direction, 1)
            # The floor holds the step along what a group has in common, where there is no curvature.
            length, previous = gain / np.maximum(_dot(direction, change), 1e-3 * gain), gain
            for effect, slope, heading, fall in zip(effects, gradient, direction, change, strict=True):
                effect += length * heading
                fall *= length
                slope -= fall
            if np.mean(length * gain) < tolerance * start[0][:, 0].size:
                break
        return [prior.likeliest(rows) for prior, rows in zip(self.priors, effects, strict=True)], gradient

    def score(self, misfit: np.ndarray) -> Effects:
        """The gradient of the log likelihood, if the landmarks lie `misfit` from the consensus."""
        return self._pulls(by_cluster(misfit, self.problem.axes))

    def normals(self, n_draws: int, rng: np.random.Generator) -> tuple[Effects, np.ndarray]:
        """Standard normal numbers for `simulate`."""
        (n_rows, *landmarks), n_levels = self.problem.precision.shape, len(self.problem.design.term)

        def draw(*shape: int) -> np.ndarray:
            return rng.standard_normal(shape, np.float32).astype(self._back.dtype, copy=False)

        parts = zip(self.problem.parts, self.information, strict=True)
        return [part.allowed(draw(n_levels, n_draws, *info.shape[2:])) for part, info in parts], draw(
            n_rows, n_draws, *landmarks
        )

    def simulate(self, normals: tuple[Effects, np.ndarray]) -> tuple[Effects, np.ndarray]:
        """The levels' effects and the landmarks' noise, drawn from the prior."""
        levels = [np.sqrt(prior.variance) * z for prior, z in zip(self.priors, normals[0], strict=True)]
        return levels, by_cluster(normals[1] / np.sqrt(self.problem.precision[:, None]), self._back)

    def _mean(self, turned: np.ndarray) -> np.ndarray:
        return np.einsum("brkd,bkd->rkd", turned, self.shares)

    def _pulls(self, turned: np.ndarray) -> Effects:
        turned[: self._n] -= self._mean(turned)
        turned *= self.problem.precision[:, None]
        forces = by_cluster(turned, self._out)
        return [part.pull(forces) for part in self.problem.parts]

    def _forces(self, scores: Effects, effects: Effects, sign: int) -> Effects:
        """The landmarks' pull on the coefficients, plus or minus the prior's."""
        combine = np.add if sign > 0 else np.subtract
        pulls = zip(scores, self.priors, effects, strict=True)
        return [combine(score, prior.pull(effect), out=score) for score, prior, effect in pulls]


def _times(stack: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    return (stack.reshape(-1, stack.shape[-1]) @ matrix).reshape(*stack.shape[:-1], -1)


def _dot(first: Effects, second: Effects) -> np.ndarray:
    """An inner product for each draw, never quite zero."""
    products = sum(np.einsum("brjd,brjd->r", a, b) for a, b in zip(first, second, strict=True))
    return np.maximum(products, 1e-25)[:, None, None]
