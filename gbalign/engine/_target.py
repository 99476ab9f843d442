"""A log density on flat vectors, compiled once for each function and shape."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np

from gbalign.engine._trees import Tree

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Target:
    """What every sampler works on. `density` is hashable, and all that varies between runs is in `data`.

    `density.log_density(x, data)` is a scalar, and `density.describe(x, data)` gives two dictionaries: the
    posterior variables and the statistics of the position `x`.
    """

    density: Any
    data: Tree

    def potential(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log density and its gradient. It is infinite where either is not finite."""
        value, gradient = potential_and_gradient(self.density, x, self.data)
        value, gradient = float(value), np.asarray(gradient)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, gradient
        return np.inf, np.zeros_like(x)

    def describe(self, positions: np.ndarray) -> tuple[Arrays, Arrays]:
        """The variables and statistics of positions of shape (chain, draw, size)."""
        variables, statistics = over_draws(lambda x: _describe(self.density, x, self.data), positions)
        return variables, statistics


@partial(jax.jit, static_argnums=0)
def potential_and_gradient(density: Any, x: Any, data: Tree) -> tuple[Any, Any]:
    return jax.value_and_grad(lambda x: -density.log_density(x, data))(x)


@partial(jax.jit, static_argnums=0)
def _describe(density: Any, x: Any, data: Tree) -> tuple[Mapping[str, Any], Mapping[str, Any]]:
    return density.describe(x, data)


def over_draws(function: Callable[[np.ndarray], Tree], positions: np.ndarray) -> Tree:
    """Stack `function` over chains and draws. One call a draw keeps their number out of compiled code."""
    results = None
    for index in np.ndindex(positions.shape[:2]):
        leaves, structure = jax.tree.flatten(function(positions[index]))
        if results is None:
            results = [np.empty(positions.shape[:2] + leaf.shape, leaf.dtype) for leaf in leaves]
        for result, leaf in zip(results, leaves, strict=True):
            result[index] = leaf
    return jax.tree.unflatten(structure, results or [])
