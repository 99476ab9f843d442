"""A primal-dual interior-point Newton method that runs inside compiled code.

SciPy's solvers cannot be traced, and JAX's BFGS neither keeps to a barrier nor reaches the precision that an
exact change of variables needs.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve

Function = Callable[[Any], Any]

_MOST_ITERATIONS = 200
_MOST_FROM_GUESS = 20
_SHORTEST_STEP = 1e-18


class Guess(NamedTuple):
    """The solution of a nearby problem. NaN stands for none, so that one compiled solver serves both."""

    point: Any
    slack: Any
    multiplier: Any


class _Iterate(NamedTuple):
    point: Any
    slack: Any  # tends to constraints(point), but is positive even while that is not
    multiplier: Any
    centring: Any  # the share of the complementarity gap that the next step keeps
    damping: Any  # added to the Hessian's diagonal where that is not positive definite
    count: Any  # negative while following a guess
    converged: Any


def minimise(
    objective: Function, constraints: Function, barrier_strength: Any, start: Any, guess: Guess | None = None
) -> Any:
    """The strict minimum of `objective − Σ log(constraints) / barrier_strength`, or NaN if none is found.

    `start` need not be feasible, so one start serves however the parameters move the constraints. A `guess`
    is tried first.
    """
    first = cold = _first_iterate(objective, constraints, 1 / barrier_strength, start)
    if guess is not None:
        warm = _Iterate(*guess, cold.centring, cold.damping, cold.count - _MOST_FROM_GUESS, cold.converged)
        first = _choose(jnp.isfinite(guess.point).all(), warm, cold)

    def improve(now: _Iterate) -> _Iterate:
        after = _improve(objective, constraints, 1 / barrier_strength, now)
        lost = (after.count == 0) | ((after.count < 0) & ~jnp.isfinite(after.damping))
        return after if guess is None else _choose(lost & ~after.converged, cold, after)

    final = jax.lax.while_loop(
        lambda now: ~now.converged & (now.count < _MOST_ITERATIONS) & jnp.isfinite(now.damping),
        improve,
        first,
    )
    return jnp.where(final.converged, final.point, jnp.nan)


def _choose(condition: Any, first: _Iterate, second: _Iterate) -> _Iterate:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def is_positive_definite(matrix: Any, factor: Any) -> Any:
    """Whether every pivot of the Cholesky `factor` stands clear of rounding error."""
    return jnp.all(jnp.diag(factor) ** 2 > 50 * jnp.finfo(matrix.dtype).eps * jnp.diag(matrix))


def _mean(values: Any) -> Any:
    return values.sum() / max(values.size, 1)


def _first_iterate(objective: Function, constraints: Function, weight: Any, start: Any) -> _Iterate:
    values, normals = constraints(start), jax.jacfwd(constraints)(start)
    typical = _mean(jnp.abs(values))
    typical = jnp.where(typical > 0, typical, 1.0)
    slack = jnp.where(values > 0.01 * typical, values, jnp.maximum(-values, typical))
    # Begin with a barrier strong enough to balance the objective's pull, whatever its units.
    lengths = jnp.sum(normals**2, axis=1)
    pull = jnp.abs(normals @ jax.grad(objective)(start)) / jnp.where(lengths > 0, lengths, 1.0)
    gap = jnp.maximum(weight, _mean(pull * slack))
    zero = jnp.zeros((), start.dtype)
    return _Iterate(start, slack, gap / slack, zero + 0.1, zero, jnp.array(0), jnp.array(False))


def _improve(objective: Function, constraints: Function, weight: Any, now: _Iterate) -> _Iterate:
    point, slack, multiplier = now[:3]
    eps = jnp.finfo(point.dtype).eps
    value, gradient = jax.value_and_grad(objective)(point)
    normals, violation = jax.jacfwd(constraints)(point), constraints(point) - slack
    gap = jnp.maximum(weight, now.centring * _mean(slack * multiplier))

    hessian = jax.hessian(lambda v: objective(v) - multiplier @ constraints(v))(point)
    hessian += normals.T @ (normals * (multiplier / slack)[:, None])
    damped = hessian + now.damping * jnp.eye(point.size)
    factor = jnp.linalg.cholesky(damped)
    definite = is_positive_definite(damped, factor)
    force = normals.T @ ((gap - multiplier * violation) / slack) - gradient
    step = jnp.where(definite, cho_solve((factor, True), force), 0.0)
    slack_step = jnp.where(definite, normals @ step + violation, 0.0)
    multiplier_step = jnp.where(definite, (gap - multiplier * slack_step) / slack - multiplier, 0.0)

    penalty = 2 * jnp.abs(multiplier + multiplier_step)

    def merit(length: Any) -> Any:
        moved, moved_slack = point + length * step, slack + length * slack_step
        infeasibility = penalty @ jnp.abs(constraints(moved) - moved_slack)
        return objective(moved) - gap * jnp.log(moved_slack).sum() + infeasibility

    current = value - gap * jnp.log(slack).sum() + penalty @ jnp.abs(violation)
    rounding = 100 * eps * (jnp.abs(value) + jnp.abs(current) + penalty @ (jnp.abs(normals) @ jnp.abs(point)))
    # A step this short is well inside the range of Newton's method, and lost in the merit's rounding.
    short = _negligible(step, point, eps**0.3) & jnp.all(jnp.abs(slack_step) <= 0.1 * slack)
    length = jax.lax.while_loop(
        lambda length: ~short & ~(merit(length) <= current + rounding) & (length > _SHORTEST_STEP),
        lambda length: length / 2,
        _room(slack, slack_step),
    )
    dual_length = _room(multiplier, multiplier_step)

    # The error that remains after a step is about the square of that step.
    still = _negligible(step, point, eps**0.45) | (step @ force <= eps**1.2 * jnp.abs(value))
    centred = jnp.all(jnp.abs(slack_step) <= eps**0.25 * slack) & jnp.all(gap + 0 * slack == weight)
    centred &= jnp.all(jnp.abs(multiplier_step) <= eps**0.25 * multiplier)
    scale = jnp.abs(hessian).max() + eps * jnp.abs(gradient).max()
    relaxed = jnp.where(now.damping > 1e-3 * scale, now.damping / 10, 0.0)
    return _Iterate(
        point + length * step,
        slack + length * slack_step,
        multiplier + dual_length * multiplier_step,
        jnp.clip((1 - jnp.minimum(length, dual_length)) ** 2, 0.02, 0.8),
        jnp.where(definite, relaxed, jnp.maximum(10 * now.damping, 0.02 * scale)),
        now.count + 1,
        definite & (now.damping == 0) & still & centred,
    )


def _negligible(step: Any, point: Any, tolerance: Any) -> Any:
    return jnp.all(jnp.abs(step) <= tolerance * (jnp.abs(point) + 1e-5 * jnp.abs(point).max()))


def _room(positive: Any, step: Any) -> Any:
    """The longest share of `step`, up to all of it, that keeps `positive` well above zero."""
    return 1 / jnp.max(-step / (0.995 * positive), initial=1.0)
