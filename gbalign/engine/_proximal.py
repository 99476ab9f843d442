"""A semismooth Newton method for a smooth loss plus a penalty that is known only by its proximal operator.

The solution is the root of z − prox(z − γ∇f(z)). Times I − γ∇²f, that is the gradient of a convex function,
the forward-backward envelope (Patrinos and Bemporad, 2013). So a line search needs no value of the penalty.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

Gradient = Callable[[Any], Any]
Prox = Callable[[Any, Any], Any]

_MOST_ITERATIONS = 200
_MOST_BISECTIONS = 60
_RIDGE = 1e-13  # keeps the Jacobian, whose eigenvalues lie in [0, 1], invertible on a flat face
_GROWTH = 1e3  # the most by which one step may lengthen the point
_RUNAWAY = 1e11  # a point this many times its first size is leaving for infinity


class _Iterate(NamedTuple):
    point: Any
    least: Any  # the smallest residual so far, in units of the gradient
    count: Any
    converged: Any


def solve_proximal(gradient: Gradient, prox: Prox, least_curvature: Any, start: Any) -> Any:
    """The minimum, as a value of `prox` and so with its exact zeros, or NaN. It is differentiated implicitly.

    `least_curvature` sets the step γ where the loss is linear.
    """
    step = jax.lax.stop_gradient(_step(jax.jacfwd(gradient)(start), least_curvature))

    def forward_backward(point: Any) -> Any:
        return prox(point - step * gradient(point), step)

    def invert(linear: Any, vector: Any) -> Any:
        return jnp.linalg.solve(
            jax.jacfwd(linear)(jnp.zeros_like(vector)) + _RIDGE * jnp.eye(vector.size), vector
        )

    root = jax.lax.custom_root(
        lambda point: point - forward_backward(point),
        start,
        lambda _, guess: _minimise(gradient, prox, least_curvature, guess),
        invert,
    )
    # A prox that thresholds by comparison would turn NaN into zero.
    return jnp.where(jnp.isfinite(root).all(), forward_backward(root), jnp.nan)


def _size(vector: Any) -> Any:
    return jnp.abs(vector).max()


def _step(hessian: Any, least_curvature: Any) -> Any:
    return 0.5 / jnp.maximum(jnp.abs(hessian).sum(axis=1).max(), least_curvature)


def _minimise(gradient: Gradient, prox: Prox, least_curvature: Any, start: Any) -> Any:
    limit = _RUNAWAY * (_size(start) + 1)
    final = jax.lax.while_loop(
        lambda now: ~now.converged & (now.count < _MOST_ITERATIONS) & (_size(now.point) < limit),
        lambda now: _improve(gradient, prox, least_curvature, now),
        _Iterate(start, jnp.array(jnp.inf, start.dtype), jnp.array(0), jnp.array(False)),
    )
    return jnp.where(final.converged & (_size(final.point) < limit), final.point, jnp.nan)


def _improve(gradient: Gradient, prox: Prox, least_curvature: Any, now: _Iterate) -> _Iterate:
    point, identity, eps = now.point, jnp.eye(now.point.size), jnp.finfo(now.point.dtype).eps
    hessian = jax.jacfwd(gradient)(point)
    step = _step(hessian, least_curvature)
    pull = gradient(point)
    forward, contraction = point - step * pull, identity - step * hessian
    residual = point - prox(forward, step)
    jacobian = identity - jax.jacfwd(prox)(forward, step) @ contraction
    direction = -jnp.linalg.solve(jacobian + _RIDGE * identity, residual)
    rounding = 50 * eps * (_size(point) + _size(forward))
    # On a flat face the ridge would blow rounding error up into a step.
    direction = jnp.where(_size(residual) <= rounding, 0.0, direction)
    normal = contraction @ direction
    short = _size(direction) <= eps**0.6 * _size(point)
    least = jnp.minimum(now.least, _size(residual) / step)

    def bisect(search: tuple[Any, ...]) -> tuple[Any, ...]:
        _, low, high, count, _, _ = search
        length = jnp.where(count == 0, high, (low + high) / 2)
        moved = point + length * direction
        moved_pull = gradient(moved)
        after = moved - prox(moved - step * moved_pull, step)
        slope, size = normal @ after, _size(after)
        # The envelope is convex only while the step times the curvature is below 1.
        bend = step * _size(moved_pull - pull) / _size(length * direction)
        descending = (slope <= 0) & (bend <= 1)
        enough = descending & ((count == 0) | (slope >= 0.1 * normal @ residual) | (bend > 0.7))
        done = short | enough | ((size <= 0.5 * least * step) & (bend <= 1)) | (size <= rounding)
        return (
            length,
            jnp.where(descending, length, low),
            jnp.where(descending, high, length),
            count + 1,
            size,
            done,
        )

    longest = 1 / jnp.maximum(1, _size(direction) / (_GROWTH * (_size(point) + _size(residual)) + 1e-300))
    length, *_, size, _ = jax.lax.while_loop(
        lambda search: ~search[-1] & (search[3] < _MOST_BISECTIONS),
        bisect,
        (longest, 0 * longest, longest, 0, _size(residual), False),
    )
    return _Iterate(point + length * direction, least, now.count + 1, short | (size <= rounding))
