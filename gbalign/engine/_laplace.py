"""The mode of a density and its curvature there, from the compiled gradient alone."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from gbalign.engine._gaussian import Gaussian
from gbalign.engine._target import Target

_ROUNDS = 8
_STEP = 1e-3  # of a finite difference, in standard deviations
_TOLERANCE = 1e-2  # on the distance to the mode, in standard deviations
_KINK = 0.05  # the curvature across a standard deviation, over that at the mode, below which that is a kink


class Mode(NamedTuple):
    """The Laplace approximation, and whether the search ended at a strict maximum."""

    gaussian: Gaussian
    found: bool


def find_mode(target: Target, start: np.ndarray) -> Mode:
    """Alternate L-BFGS with standardising by the Hessian, so that neither depends on the units."""
    if target.laplace is not None and np.array_equal(start, target.laplace.mean):
        return Mode(target.laplace, True)
    first = frame = Gaussian(start, np.diag(_axis_scales(target, start)))
    for _ in range(_ROUNDS):
        frame = frame._replace(mean=_descend(target, frame))
        frame, curvatures = _standardised(frame, _hessian(target, frame, _STEP))
        distance = np.linalg.norm(frame.pull_back(target.potential(frame.mean)[1]))
        # Differences are only accurate in a frame that was already about right.
        if curvatures[0] > 1e-2 and curvatures[-1] < 1e2 and distance < _TOLERANCE:
            if np.abs(np.linalg.eigvalsh(_hessian(target, frame, 1.0))).min() > _KINK:
                return Mode(frame, True)
            break
    wide = _across_kinks(target, first._replace(mean=frame.mean))
    return Mode(frame, False) if wide is None else Mode(wide, True)


def _standardised(frame: Gaussian, hessian: np.ndarray) -> tuple[Gaussian, np.ndarray]:
    """The frame in which `hessian` is the identity, and its eigenvalues in the old one."""
    curvatures, axes = np.linalg.eigh(hessian)
    scales = np.clip(np.abs(curvatures), 1e-6, None) ** -0.5
    return frame._replace(factor=frame.factor @ (axes * scales)), curvatures


def _across_kinks(target: Target, frame: Gaussian) -> Gaussian | None:
    """The normal about a mode whose precision is the mean curvature over its own draws, if there is one.

    A mode often lies on a kink, where a constraint becomes active. The curvature there is infinite, and says
    nothing of the spread.
    """
    size, lowest = frame.mean.size, target.potential(frame.mean)[0]
    half = np.random.default_rng(0).standard_normal((2 * size + 20, size))
    normals = np.vstack([half, -half])
    for _ in range(_ROUNDS):
        values, gradients = map(np.array, zip(*map(target.potential, frame.locate(normals)), strict=True))
        # A wall, or a slope that leads on down, is no mode.
        if not np.isfinite(values).all() or values.min() < lowest - 0.5:
            return None
        slopes = np.linalg.lstsq(normals, frame.pull_back(gradients))[0]
        frame, curvatures = _standardised(frame, (slopes + slopes.T) / 2)
        if curvatures[0] > 0.5 and curvatures[-1] < 2:
            return frame
    return None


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

    options = {"maxfun": 300, "ftol": 1e-9, "gtol": 1e-6, "maxcor": 30}
    result = minimize(objective, np.zeros_like(frame.mean), jac=True, method="L-BFGS-B", options=options)
    return frame.locate(result.x) if result.fun <= 0 else frame.mean


def _hessian(target: Target, frame: Gaussian, longest: float) -> np.ndarray:
    """The Hessian in standardised coordinates. Differences spare compiling a second derivative."""
    rows = np.zeros_like(frame.factor)
    for i, direction in enumerate(frame.factor.T):
        for step in longest * np.logspace(0, -8, 5):
            above, below = (target.potential(frame.mean + sign * step * direction) for sign in (1, -1))
            if np.isfinite(above[0] + below[0]):
                rows[i] = (above[1] - below[1]) / (2 * step)
                break
    hessian = frame.pull_back(rows)
    return (hessian + hessian.T) / 2
