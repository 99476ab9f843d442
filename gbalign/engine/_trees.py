"""Pytrees as flat vectors, and their leaves by name."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

Tree = Any


@dataclass(frozen=True)
class Layout:
    """The structure and shapes of a pytree. Unlike `ravel_pytree`, it compiles nothing."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, tree: Tree) -> Self:
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(np.shape(leaf) for leaf in leaves))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, vector: Any) -> Tree:
        leaves, offset = [], 0
        for shape in self.shapes:
            leaves.append(vector[offset : offset + math.prod(shape)].reshape(shape))
            offset += math.prod(shape)
        return jax.tree.unflatten(self.structure, leaves)


def flatten(tree: Tree, xp: Any = jnp) -> Any:
    """The leaves end to end, as an array of the module `xp`."""
    leaves = [xp.ravel(xp.asarray(leaf, dtype=float)) for leaf in jax.tree.leaves(tree)]
    return xp.concatenate(leaves) if leaves else xp.zeros(0)


def named_leaves(tree: Tree, default: str) -> dict[str, Any]:
    """The leaves by their dotted paths. `default` names a bare array, and prefixes a numbered one."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(tree):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        if not path or isinstance(path[0], jax.tree_util.SequenceKey):
            name = f"{default}.{name}".rstrip(".")
        named[name] = leaf
    return named


def with_imputed(data: Tree, missing: dict[str, Any], imputed: dict[str, Any]) -> Tree:
    """`data` with the `imputed` values at the flat indices `missing`, for each array that they name."""
    for name, gaps in missing.items():
        data = {**data, name: jnp.ravel(data[name]).at[gaps].set(imputed[name]).reshape(data[name].shape)}
    return data


def as_numpy(tree: Tree, name: str) -> Tree:
    """The same tree with NumPy leaves, every float in double precision, and NaN for what is masked."""

    def convert(path: Any, leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        if array.dtype.kind not in "biuf":
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} is a {type(leaf).__name__} that does not hold real "
                "numbers. Pass dense numeric arrays, and keep anything else in the model's functions."
            )
        if isinstance(leaf, np.ma.MaskedArray) and leaf.mask.any():
            return np.where(leaf.mask, np.nan, array.astype(float))
        return array.astype(float, copy=False) if array.dtype.kind == "f" else array

    return jax.tree.map_with_path(convert, tree, is_leaf=lambda node: bool(_list_shape(node)))


def _list_shape(node: Tree) -> tuple[int, ...] | None:
    """The shape of nested lists of numbers, which JAX would take for many scalars. None for other trees."""
    if not isinstance(node, list):
        return () if isinstance(node, Real) else None
    shape, *others = set(map(_list_shape, node)) or {None}
    return None if shape is None or others else (len(node), *shape)
