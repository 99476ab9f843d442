"""The Laplace approximation to the Procrustes posterior, drawn from the factors of its Hessian."""

from typing import NamedTuple

import numpy as np
from tqdm.auto import tqdm

from gbalign.procrustes.curvature import Spread, blocks
from gbalign.procrustes.data import Data, packed_size


class Draws(NamedTuple):
    """Draws in the frame and units of the design, along the first axis."""

    consensus: np.ndarray  # (n_draws, n_rows, n_dims)
    noise_variance: np.ndarray  # (n_draws,)
    rotation: np.ndarray  # (n_draws, n_batches, n_dims, n_dims)
    scale: np.ndarray  # (n_draws, n_batches)
    prior_precision: np.ndarray  # (n_draws,): of the consensus outside the design's basis


class Laplace:
    """Normal in the consensus, the dual's residual and the log scales, and inverse gamma in the noise."""

    def __init__(self, data: Data) -> None:
        self._data, self._curvature, self._spread = data, data.curvature, Spread(data.curvature)
        # At the Procrustes solution the likelihood still gains by shrinking R. One Newton step follows it.
        points, weights, _, mode, _ = data.design
        maps = data.curvature.maps
        slope = (weights[..., None] * points).mT @ (data.design.targets(mode) - points)
        self._tilt = (maps.axes.mT @ (slope + slope.mT) @ maps.axes / 2)[:, :, None]
        self._centre = self._spread(self._spread(maps.reaction(self._tilt, np.zeros((len(points), 1)))))
        self._draw_size = max(maps.axes.size, mode.size)

        # To first order there is no mode if an eigenvalue of any RRᵀ − I = 2F would be below −1/4.
        cross, growth = maps.forces(self._centre)
        if np.linalg.eigvalsh(maps.stretch(cross + self._tilt, growth)[:, :, 0]).min() < -1 / 8:
            raise ValueError(
                "This bridge_strength would collapse the posterior: the misfit lies mostly in a few batches "
                "or axes, and the likelihood gains more by shrinking those than the kernel loses. Use "
                "'auto', or a larger value."
            )

    def sample(self, n_draws: int, rng: np.random.Generator) -> Draws:
        """Draw every variable."""
        maps = self._curvature.maps
        n_batches, n_rows, n_dims = self._data.design.points.shape
        shapes = [(n_rows, n_dims), (), (n_batches, n_dims, n_dims), (n_batches,), ()]
        draws = Draws(*(np.zeros((n_draws, *shape)) for shape in shapes))
        for block in tqdm(blocks(n_draws, self._draw_size), "Laplace", disable=None, leave=False, delay=1):
            count = block.stop - block.start
            v, draws.consensus[block], noise = self._sample_consensus(count, rng)
            cross, growth = maps.forces(v)
            normals = symmetric(rng.standard_normal((n_batches, count, packed_size(n_dims))), n_dims)
            stretch = maps.stretch(cross + self._tilt, growth)
            stretch += np.sqrt(self._data.noise_variance) * maps.stretch_noise(normals.swapaxes(1, 2))
            deviation = np.sqrt(maps.scale_variance[:, None] * noise) * rng.standard_normal(growth.shape)
            change = maps.in_frame(stretch + maps.turn(cross, stretch))
            turn = exponential((change - change.mT) / 2)
            np.matmul(np.eye(n_dims) + (change + change.mT) / 2, turn, out=draws.rotation[block])
            draws.scale[block] = np.exp(maps.scale(growth, stretch) + deviation).T
            draws.noise_variance[block] = noise
        return draws

    def sample_consensus(self, n_draws: int, rng: np.random.Generator) -> Draws:
        """As `sample`, but with the maps integrated out, and so reported at the mode."""
        n_batches, n_rows, n_dims = self._data.design.points.shape
        consensus, noise = np.empty((n_draws, n_rows, n_dims)), np.empty(n_draws)
        for block in blocks(n_draws, self._draw_size):
            _, consensus[block], noise[block] = self._sample_consensus(block.stop - block.start, rng)
        rotation = np.broadcast_to(np.eye(n_dims), (n_draws, n_batches, n_dims, n_dims))
        return Draws(
            consensus, noise, rotation, np.broadcast_to(1.0, (n_draws, n_batches)), np.zeros(n_draws)
        )

    def _sample_consensus(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        data, mode = self._data, self._data.design.mode
        shape, scale = data.noise_prior
        noise = (scale + data.misfit / 2) / rng.gamma(shape + data.degrees_of_freedom / 2, size=count)
        normals = rng.standard_normal((len(mode), count, mode.shape[1]))
        v = self._centre + np.sqrt(noise)[:, None] * self._spread(normals)
        return v, mode + np.tensordot(self._curvature.root, v, axes=1).swapaxes(0, 1), noise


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
