"""The mode of a density and its curvature there, from the compiled gradient alone."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from gbalign.engine._gaussian import Gaussian
from gbalign.engine._target import Target

_ROUNDS = 8
_STEP = 1e-3  # of a finite difference, in standard deviations
_TOLERANCE = 1e-2  # on the distance to the mode, in standard deviations


class Mode(NamedTuple):
    """The Laplace approximation, and whether the search ended at a strict maximum."""

    gaussian: Gaussian
    found: bool


def find_mode(target: Target, start: np.ndarray) -> Mode:
    """Alternate L-BFGS with standardising by the Hessian, so that neither depends on the units."""
    frame = Gaussian(start, np.diag(_axis_scales(target, start)))
    for _ in range(_ROUNDS):
        frame = frame._replace(mean=_descend(target, frame))
        curvatures, axes = np.linalg.eigh(_hessian(target, frame))
        scales = np.clip(np.abs(curvatures), 1e-6, None) ** -0.5
        frame = frame._replace(factor=frame.factor @ (axes * scales))
        distance = np.linalg.norm(frame.pull_back(target.potential(frame.mean)[1]))
        # Differences are only accurate in a frame that was already about right.
        if curvatures[0] > 1e-2 and curvatures[-1] < 1e2 and distance < _TOLERANCE:
            return Mode(frame, True)
    return Mode(frame, False)


def _axis_scales(target: Target, x: np.ndarray) -> np.ndarray:
    """A rough standard deviation along each axis."""
    gradient = target.potential(x)[1]
    scales = np.maximum(np.abs(x), 1.0)
    for i, step in enumerate(1e-6 * scales):
        moved = x.copy()
        moved[i] += step
        value, changed = target.potential(moved)
        curvature = abs(changed[i] - gradient[i]) / step
        if np.isfinite(value) and curvature > 0:
            scales[i] = min(curvature**-0.5, 1e6 * scales[i])
    return scales


def _descend(target: Target, frame: Gaussian) -> np.ndarray:
    initial = target.potential(frame.mean)[0]

    def objective(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = target.potential(frame.locate(u))
        # The line search stops at an infinite value, but backs away from a high one.
        return (value - initial if np.isfinite(value) else 1.0), frame.pull_back(gradient)

    options = {"maxfun": 300, "ftol": 1e-14, "gtol": 1e-6, "maxcor": 30}
    result = minimize(objective, np.zeros_like(frame.mean), jac=True, method="L-BFGS-B", options=options)
    return frame.locate(result.x) if result.fun <= 0 else frame.mean


def _hessian(target: Target, frame: Gaussian) -> np.ndarray:
    """The Hessian in standardised coordinates. Differences spare compiling a second derivative."""
    rows = np.zeros_like(frame.factor)
    for i, direction in enumerate(frame.factor.T):
        for step in _STEP * np.logspace(0, -8, 5):
            above, below = (target.potential(frame.mean + sign * step * direction) for sign in (1, -1))
            if np.isfinite(above[0] + below[0]):
                rows[i] = (above[1] - below[1]) / (2 * step)
                break
    hessian = frame.pull_back(rows)
    return (hessian + hessian.T) / 2
