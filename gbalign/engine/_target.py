"""A log density on flat vectors, compiled once for each function and shape."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gbalign.engine._compiling import jit
from gbalign.engine._gaussian import Gaussian
from gbalign.engine._trees import Tree

Arrays = dict[str, np.ndarray]

# Draws in each call of compiled code. A fixed number keeps the length of a run out of that code, and leaves
# room for the progress bar and for interrupts.
BLOCK = 25


@dataclass(frozen=True)
class Target:
    """What every sampler works on. `density` is hashable, and all that varies between runs is in `data`.

    `density.log_density(x, data)` is a scalar, and `density.describe(x, data)` gives the posterior variables
    and the statistics of the position `x`, as dictionaries, and a `Solution` or None.
    """

    density: Any
    data: Tree
    laplace: Gaussian | None = None  # the normal approximation about the mode, if that has been found

    def potential(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log density and its gradient. It is infinite where either is not finite."""
        both = np.asarray(_end_to_end(self.density, x, self.data))
        return (float(both[0]), both[1:]) if np.isfinite(both).all() else (np.inf, np.zeros_like(x))

    def over_draws(self, function: Callable[[Any, Any, Tree], Tree], positions: np.ndarray) -> Tree:
        """Stack `function(density, x, data)` over positions of shape (chain, draw, size), in NumPy."""
        return map_draws(function, self.density, positions, self.data)


def map_draws(function: Callable[[Any, Any, Tree], Tree], static: Any, draws: Tree, data: Tree) -> Tree:
    """Stack `function(static, draw, data)` over a tree of arrays that begin with the axes (chain, draw)."""
    shape, data = np.shape(jax.tree.leaves(draws)[0])[:2], jax.device_put(data)
    total = shape[0] * shape[1]
    results: list[np.ndarray] = []
    for first in range(0, total, BLOCK):
        rows = itemgetter(np.unravel_index(np.arange(first, first + BLOCK) % total, shape))
        leaves, structure = jax.tree.flatten(_over_block(function, static, jax.tree.map(rows, draws), data))
        results = results or [np.empty((total, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        for result, leaf in zip(results, leaves, strict=True):
            result[first : first + BLOCK] = np.asarray(leaf)[: total - first]
    return jax.tree.unflatten(structure, [one.reshape(shape + one.shape[1:]) for one in results])


@partial(jax.jit, static_argnums=0)  # so that the samplers reuse its trace
def potential_and_gradient(density: Any, x: Any, data: Tree) -> tuple[Any, Any]:
    return jax.value_and_grad(lambda x: -density.log_density(x, data))(x)


@jit
def _end_to_end(density: Any, x: Any, data: Tree) -> Any:
    # For a small model, fetching a second array costs as much as computing both.
    return jnp.append(*potential_and_gradient(density, x, data))


@partial(jit, static_argnums=(0, 1))
def _over_block(function: Callable[[Any, Any, Tree], Tree], density: Any, block: Any, data: Tree) -> Tree:
    return jax.lax.map(lambda x: function(density, x, data), block)
