"""Solve the sub-problem for given (τ, b), in NumPy.

With Q = Φ S Φᵀ and S diagonal, the dual optimum satisfies z = −Qα = Φθ, where θ = −SΦᵀα minimises a
ridge-penalised logistic loss. So nothing larger than the rank is factorised, and Q is never inverted.
Each of the k latent curves is a row: targets and latent values are (k, n), and the coefficients θ are (k, m).
"""

import numpy as np
from scipy.special import expit, log_expit

from gbalign.classifier.curvature import Curvature, PooledCurvature, rows_to_keep, solve_curvature
from gbalign.classifier.kernel import Basis, prior_variances
from gbalign.classifier.problem import Problem

_STEPS_PER_FACTOR = 20
_MAX_FACTORS = 50
# The Newton decrement that a rough solve may leave.
_ROUGH = 0.1
# A step may raise h by this many tolerances, which may be only rounding.
_SLACK = 30


class Solver:
    """The optimum at one bandwidth, as the amplitude varies. Each solve starts from the last.

    The first starts from `latent`, which other features may have given. After a solve, `coefficients` and
    `latent` are the optimum, and `losses` is h for each curve.
    """

    def __init__(self, problem: Problem, log_bandwidth: float, latent: np.ndarray | None = None) -> None:
        self.problem = problem
        self.basis = Basis.select(problem.anchors, np.exp(log_bandwidth))
        if n_kept := rows_to_keep(problem):
            self.basis = self.basis.in_anchor_order()
        features = self.basis.features(problem.points, problem.intercept)
        self.curvature = PooledCurvature(features, problem, n_kept) if n_kept else Curvature(features)
        self.features = self.curvature.features
        self._targets, self._weights = map(self._like_features, (problem.targets, problem.weights))
        self.latent = np.zeros(problem.targets.shape) if latent is None else latent
        self.factors: list[np.ndarray] = []

    def solve(self, log_amplitude: float, *, rough: bool = False) -> None:
        """Minimise h. A factorisation costs many gradients, so the old one serves as long as it can."""
        rank = self.features.shape[1]
        self.variances = prior_variances(np.exp(log_amplitude), rank, self.problem.intercept)
        if not self.factors:
            self._newton_step()
        for _ in range(_MAX_FACTORS):
            if self._conjugate_gradients(_ROUGH if rough else self.curvature.tolerance):
                return
            self.factorise()
        raise np.linalg.LinAlgError("The search for the latent values did not converge.")

    def factorise(self) -> None:
        """Make `factors` those of the curvature at `latent`."""
        self.factors = self.curvature.factors(self.variances, self.problem.precisions(self.latent))

    def log_marginal(self, log_amplitude: float, *, rough: bool = False) -> float:
        """The log likelihood of (τ, b) with the latent values integrated out, in the limit of large λ."""
        self.solve(log_amplitude, rough=rough)
        self.factorise()
        problem = self.problem
        value = (problem.volume_power - 1) * self.curvature.log_determinant(self.factors, self.variances)
        if problem.flat_in_dual:
            value += np.sum(problem.weights * (log_expit(self.latent) + log_expit(-self.latent)))
        return float(value - self.losses.sum())

    def _newton_step(self) -> None:
        self.factorise()
        problem = self.problem
        working = problem.precisions(self.latent) * self.latent
        working += problem.weights * (problem.targets - expit(self.latent))
        self.coefficients = solve_curvature(self.factors, self._like_features(working) @ self.features)
        self.latent = self._like_features(self.coefficients) @ self.features.T
        overshot = self._losses(self.coefficients, self.latent) > np.log(2) * problem.weights.sum()
        self.coefficients[overshot] = self.latent[overshot] = 0

    def _conjugate_gradients(self, tolerance: float) -> bool:
        """Take steps preconditioned by `factors`, and say whether they reached the optimum."""
        self.losses = self._losses(self.coefficients, self.latent)
        direction = last_gradient = np.zeros_like(self.coefficients)
        last_decrement = np.full(len(direction), np.inf)
        for _ in range(_STEPS_PER_FACTOR):
            probability = (1 + np.tanh(self.latent / 2)) / 2
            gradient = self.coefficients / self.variances
            gradient += (self._weights * (probability - self._targets)) @ self.features
            newton = solve_curvature(self.factors, gradient)
            decrement = np.vecdot(gradient, newton)
            active = decrement > tolerance
            if not active.any():
                return True
            momentum = np.maximum(np.vecdot(gradient - last_gradient, newton) / last_decrement, 0)
            direction = momentum[:, None] * direction - newton
            last_gradient, last_decrement = gradient, np.maximum(decrement, tolerance)

            change = self._like_features(direction) @ self.features.T
            bend = np.vecdot(direction / self.variances, direction)
            bend += (probability * (1 - probability) * change**2) @ self._weights
            step = np.divide(-np.vecdot(gradient, direction), bend, out=np.zeros_like(bend), where=active)
            while True:
                coefficients = self.coefficients + step[:, None] * direction
                latent = self.latent + self._like_features(step)[:, None] * change
                losses = self._losses(coefficients, latent)
                worse = losses > self.losses * (1 + 1e-12) + _SLACK * self.curvature.tolerance
                if not worse.any():
                    break
                step[worse] /= 2
            self.coefficients, self.latent, self.losses = coefficients, latent, losses
        return False

    def _losses(self, coefficients: np.ndarray, latent: np.ndarray) -> np.ndarray:
        # Several times quicker than logaddexp.
        misfit = np.log(1 + np.exp(-np.abs(latent))) + (np.maximum(latent, 0) - self._targets * latent)
        penalty = np.vecdot(coefficients / self.variances, coefficients) / 2
        return penalty + np.sum(self._weights * misfit, axis=1, dtype=float)

    def _like_features(self, values: np.ndarray) -> np.ndarray:
        """In the features' precision. In a product with doubles, NumPy would copy them all to double."""
        return values.astype(self.features.dtype, copy=False)
