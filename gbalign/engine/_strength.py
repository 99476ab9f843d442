"""Choose the strengths of the bridge and the barrier, and tell when given ones bias the posterior.

Both ask one question: what changes if that strength is raised until it no longer matters? The strengths are
data of the compiled code, so the answer takes a few evaluations and no compiling.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from gbalign._messages import warn
from gbalign.engine._coordinates import ModelDensity, Solution
from gbalign.engine._gaussian import Gaussian
from gbalign.engine._inference import LARGEST_AUTO_HESSIAN, disperse
from gbalign.engine._laplace import find_mode
from gbalign.engine._newton import Guess
from gbalign.engine._target import BLOCK, Target
from gbalign.engine._trees import Layout
from gbalign.exceptions import ConvergenceWarning

RELEASED_STRENGTH = 100.0

# The power of each strength that the latent values' error falls with.
_POWERS = {"bridge_strength": 0.5, "barrier_strength": 1.0}
_TIGHTER = 100.0  # the reference for a strength has an error this many times smaller
_ROUNDS = 6

# What "auto" allows: in the log likelihood, and in a latent value as a share of its own spread or of the
# largest of them.
_NATS, _OF_SPREAD, _OF_SIZE = 0.05, 0.02, 1e-4

# What is reported: a parameter that moves by so many standard deviations or whose variance changes by this
# factor, or latent values that move by this share of the largest.
_SHIFT = {"bridge_strength": 1.0, "barrier_strength": 0.5}
_VARIANCE = 2.0
_DISPLACEMENT = {"bridge_strength": 0.5, "barrier_strength": 0.01}
_N_CHECKED = 4 * BLOCK


def settle(target: Target, start: np.ndarray, *, tighten: bool, move: bool) -> tuple[Target, np.ndarray]:
    """Let every solve begin from the solution at the mode, which `move` also makes the start.

    `tighten` raises the strengths until their errors are negligible round that mode.
    """
    for _ in range(_ROUNDS):
        frame = Gaussian(start, np.ones(start.size))
        if start.size <= LARGEST_AUTO_HESSIAN:
            gaussian, found = find_mode(target, start)
            frame = gaussian if found else frame._replace(mean=gaussian.mean)
            # A search that failed may have run down a funnel.
            if found and move:
                target, start = replace(target, laplace=gaussian), gaussian.mean
        target = _warm(target, frame.mean)
        if not tighten:
            break
        rng = np.random.default_rng(0)  # the posterior must not depend on the seed
        points = np.array([disperse(target, frame, 1.0, rng) for _ in range(BLOCK)])
        excess = {name: _excess(target, points, name) for name in _strengths(target)}
        tighter = target
        for name, factor in excess.items():
            tighter = _tightened(tighter, name, min(2 * factor, 1e4) if factor > 1 else 1.0)
        if max(excess.values()) <= 1 or np.isinf(tighter.potential(start)[0]):
            break
        target = tighter
    return target, start


def check_strengths(target: Target, positions: np.ndarray) -> None:
    """Warn if the draws, of shape (chain, draw, size), depend on the slack in the bridge or the barrier."""
    draws = positions.reshape(-1, positions.shape[-1])
    if len(draws) < BLOCK:
        return
    points = draws[np.linspace(0, len(draws) - 1, min(_N_CHECKED, len(draws))).astype(int)]
    found = {name: _effect(target, points, draws, name) for name in _strengths(target)}
    # Whoever lowers the strength wants a loose bridge.
    if (effect := found.get("bridge_strength")) and target.data.bridge_strength >= RELEASED_STRENGTH:
        warn(
            f"The bridge is too weak for a loss of this scale: if the latent values solved the sub-problem, "
            f"{effect}. Pass bridge_strength='auto', or more than {float(target.data.bridge_strength):.3g}.",
            ConvergenceWarning,
        )
    elif effect := found.get("barrier_strength"):
        warn(
            f"The barrier biases the result for a loss of this scale: without it, {effect}. Pass "
            "bridge_strength='auto', which also sets the barrier, or give the model a barrier_strength above "
            f"{float(target.data.barrier_strength):.3g}.",
            ConvergenceWarning,
        )


def _strengths(target: Target) -> list[str]:
    density = target.density
    applies = {"bridge_strength": density.kind == "residual", "barrier_strength": density.model.inequalities}
    return [name for name, applied in applies.items() if applied]


def _tightened(target: Target, name: str, factor: float) -> Target:
    strength = np.float64(getattr(target.data, name)) * factor ** (1 / _POWERS[name])
    return Target(target.density, target.data._replace(**{name: jax.device_put(strength)}))


def _solutions(target: Target, points: np.ndarray) -> Solution:
    return jax.tree.map(lambda leaf: leaf[0], target.over_draws(ModelDensity.describe, points[None])[2])


def _warm(target: Target, x: np.ndarray) -> Target:
    free, slack = (part[0] for part in _solutions(target, x[None])[-2:])
    guess = Guess(free, slack, 1 / (float(target.data.barrier_strength) * slack))
    warm = replace(target, data=target.data._replace(guess=jax.device_put(guess)))
    return warm if np.isfinite(warm.potential(x)[0]) else target


def _compare(target: Target, points: np.ndarray, name: str) -> tuple[Any, Any, Any]:
    """The errors that this strength leaves in the log likelihood and the latent values, and the latter."""
    pair = [_solutions(one, points) for one in (target, _tightened(target, name, _TIGHTER))]
    loose, tight = (
        np.column_stack([leaf.reshape(len(points), -1) for leaf in jax.tree.leaves((one.fit, one.latent))])
        for one in pair
    )
    solved = np.isfinite(loose).all(axis=1) & np.isfinite(tight).all(axis=1)
    if not solved.any():
        return 0.0, np.zeros(loose.shape[1] - 1), np.ones_like(loose[:, 1:])
    errors = np.sqrt(np.mean((loose[solved] - tight[solved]) ** 2, axis=0))
    return errors[0], errors[1:], tight[solved, 1:]


def _excess(target: Target, points: np.ndarray, name: str) -> float:
    """By what factor the errors exceed what "auto" allows."""
    nats, errors, exact = _compare(target, points, name)
    # A solution of zero has no size of its own, and would be chased for ever.
    size = max(np.abs(exact).max(), _OF_SIZE * target.data.scale.latent)
    return float(
        max(nats / _NATS, np.max(errors / np.maximum(_OF_SPREAD * exact.std(axis=0), _OF_SIZE * size)))
    )


def _effect(target: Target, points: np.ndarray, draws: np.ndarray, name: str) -> str | None:
    """How the posterior would differ if this strength were much greater, unless it hardly would."""
    if effect := _effect_on_parameters(target, points, draws, name):
        return effect
    _, errors, exact = _compare(target, points, name)
    size = np.abs(exact).max()
    # What is left of a solution of zero is the reference's own error.
    solution_vanishes = size < 5 * errors.max() / _TIGHTER
    large = errors > np.maximum(_DISPLACEMENT[name] * size, 0.5 * exact.std(axis=0))
    if large.any() and not solution_vanishes:
        return f"a latent value would move by {errors[large].max():.2g}, where the largest is {size:.2g}"
    return None


def _effect_on_parameters(target: Target, points: np.ndarray, draws: np.ndarray, name: str) -> str | None:
    """By Stein's identity, the change in the gradient gives that in the posterior's mean and precision."""
    count = Layout.of(target.density.layout.unflatten(points[0]).parameters).size
    tight = _tightened(target, name, _TIGHTER)
    pairs = [(x, target.potential(x), tight.potential(x)) for x in points if count]
    rows = np.array([[x, b[1] - a[1]] for x, a, b in pairs if np.isfinite(a[0] + b[0])])
    spread = draws[:, :count].std(axis=0)
    if len(rows) < BLOCK or not spread.all():
        return None
    change, centred = rows[:, 1, :count], rows[:, 0, :count] - rows[:, 0, :count].mean(axis=0)

    def beyond_error(terms: np.ndarray) -> float:
        return float(np.max(terms.mean(axis=0) - 3 * terms.std(axis=0) / np.sqrt(len(terms))))

    if beyond_error(change * centred) > _VARIANCE - 1:
        narrower = np.sqrt(1 + np.mean(change * centred, axis=0).max())
        return f"a parameter's posterior would be about {narrower:.2g} times narrower"
    shifts = change @ np.atleast_2d(np.cov(draws[:, :count].T)) / spread
    if beyond_error(np.hstack([shifts, -shifts])) > _SHIFT[name]:
        return f"a parameter would move by about {np.abs(shifts.mean(axis=0)).max():.2g} standard deviations"
    return None
