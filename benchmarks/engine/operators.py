"""Three proximal operators, for `engine.Model(prox=...)`."""

from typing import Any

import jax.numpy as jnp


def soft_threshold(z: Any, threshold: Any) -> Any:
    """For the lasso's penalty: `threshold` is the step times its weight."""
    return z - jnp.clip(z, -threshold, threshold)


def onto_simplex(z: Any) -> Any:
    """For weights that are at least zero and sum to 1."""
    excess = (jnp.cumsum(jnp.sort(z, descending=True)) - 1) / jnp.arange(1, z.size + 1)
    return jnp.maximum(z - excess.max(), 0)


def pinball_prox(q: Any, x: Any, level: Any, step: Any) -> Any:
    """For the pinball loss of one number `q`, whose minimum is the quantile of `x` at `level`."""
    between = q + step * (x.size * level - jnp.arange(x.size + 1))
    return jnp.sort(jnp.concatenate([x, between]))[x.size]
