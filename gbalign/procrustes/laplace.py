"""The Laplace approximation to the Procrustes posterior, drawn from the factors of its Hessian."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gbalign.procrustes.curvature import Curvature, Spread, blocks
from gbalign.procrustes.design import Problem


class Draws(NamedTuple):
    """Draws in the frame and units of the design, along the first axis."""

    consensus: np.ndarray  # (n_draws, n_rows, n_dims)
    noise_variance: np.ndarray  # (n_draws,)
    rotation: np.ndarray  # (n_draws, n_batches, n_dims, n_dims)
    scale: np.ndarray  # (n_draws, n_batches)
    prior_precision: np.ndarray  # (n_draws,): of the consensus outside the design's basis


class Laplace:
    """Normal in the consensus, the dual's residual and the log scales, and inverse gamma in the noise."""

    def __init__(self, problem: Problem, curvature: Curvature) -> None:
        self._problem, self._curvature, self._spread = problem, curvature, Spread(curvature)
        # At the Procrustes solution the likelihood still gains by shrinking R. One Newton step follows it.
        points, weights, _, mode, _ = problem.design
        maps = curvature.maps
        slope = (weights[..., None] * points).mT @ (problem.design.targets(mode) - points)
        self._tilt = (maps.axes.mT @ (slope + slope.mT) @ maps.axes / 2)[:, :, None]
        self._centre = self._spread(self._spread(maps.reaction(self._tilt, np.zeros((len(points), 1)))))

    @property
    def least_stretch(self) -> float:
        """The least eigenvalue of any RRᵀ − I at the mode, to first order. Below −1/4 there is no mode."""
        cross, growth = self._curvature.maps.forces(self._centre)
        stretch = self._curvature.maps.stretch(cross + self._tilt, growth)
        return 2 * float(np.linalg.eigvalsh(stretch[:, :, 0]).min())

    def sample(self, n_draws: int, rng: np.random.Generator) -> Iterator[Draws]:
        """Yield the draws a few at a time."""
        maps = self._curvature.maps
        n_batches, _, n_dims = self._problem.design.points.shape
        for block in blocks(n_draws, self._problem.draw_size):
            count = block.stop - block.start
            v, consensus, noise = self._sample_consensus(count, rng)
            cross, growth = maps.forces(v)
            normals = symmetric(rng.standard_normal((n_batches, count, packed_size(n_dims))), n_dims)
            stretch = maps.stretch(cross + self._tilt, growth)
            stretch += np.sqrt(self._problem.noise_variance) * maps.stretch_noise(normals.swapaxes(1, 2))
            deviation = np.sqrt(maps.scale_variance[:, None] * noise) * rng.standard_normal(growth.shape)
            scale = np.exp(maps.scale(growth, stretch) + deviation).T
            change = maps.in_frame(stretch + maps.turn(cross, stretch))
            rotation = (np.eye(n_dims) + (change + change.mT) / 2) @ exponential((change - change.mT) / 2)
            yield Draws(consensus, noise, rotation, scale, np.zeros(count))

    def sample_consensus(self, n_draws: int, rng: np.random.Generator) -> Iterator[Draws]:
        """As `sample`, but with the maps integrated out, and so reported at the mode."""
        n_batches, _, n_dims = self._problem.design.points.shape
        for block in blocks(n_draws, self._problem.draw_size):
            count = block.stop - block.start
            rotation = np.broadcast_to(np.eye(n_dims), (count, n_batches, n_dims, n_dims))
            scale = np.broadcast_to(1.0, (count, n_batches))
            _, consensus, noise = self._sample_consensus(count, rng)
            yield Draws(consensus, noise, rotation, scale, np.zeros(count))

    def _sample_consensus(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        problem, mode = self._problem, self._problem.design.mode
        shape, scale = problem.noise_prior
        noise = (scale + problem.misfit / 2) / rng.gamma(shape + problem.degrees_of_freedom / 2, size=count)
        normals = rng.standard_normal((len(mode), count, mode.shape[1]))
        v = self._centre + np.sqrt(noise)[:, None] * self._spread(normals)
        return v, mode + np.tensordot(self._curvature.root, v, axes=1).swapaxes(0, 1), noise


def packed_size(n_dims: int) -> int:
    """The free entries of a symmetric matrix."""
    return n_dims * (n_dims + 1) // 2


def symmetric(normals: np.ndarray, n_dims: int) -> np.ndarray:
    """Symmetric matrices from their packed entries, those on the diagonal multiplied by √2."""
    index = np.zeros((n_dims, n_dims), dtype=int)
    index[np.tril_indices(n_dims)] = np.arange(packed_size(n_dims))
    return normals[..., np.maximum(index, index.T)] * np.sqrt(1 + np.eye(n_dims))


def exponential(turn: np.ndarray) -> np.ndarray:
    """Rotations from antisymmetric matrices. SciPy's `expm` loops over a stack, which is too slow here."""
    square = turn @ turn
    angle = np.sqrt(np.einsum("...ij,...ij->...", square, square).max() ** 0.5)
    n_halvings = int(np.ceil(np.log2(max(angle / 0.1, 1))))
    turn, square, identity = turn / 2**n_halvings, square / 4**n_halvings, np.eye(turn.shape[-1])
    # With 1/8 for the cubic term's 1/6, the result is orthogonal to sixth order.
    rotation = identity + turn + square @ (identity / 2 + turn / 8)
    for _ in range(n_halvings):
        rotation = rotation @ rotation
    return rotation
