"""Independent draws from the latent quadratic posterior by a nested Laplace approximation.

Given (τ, b), the residual is normal with variance 1/2λ, up to terms that vanish as λ grows. Only (τ, b) are
far from normal, so their marginal and the optimum are tabulated, and interpolated by cubic splines.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import cho_solve

from gbalign.classifier.marginal import Ridge
from gbalign.classifier.mode import Solver
from gbalign.classifier.problem import Problem

# Distances from the ridge, in standard deviations of log τ given b.
SCORES = np.array([-5.5, -3.0, -1.5, 0.0, 1.5, 3.0, 5.5])
_BANDWIDTH_STEP = 0.6
_CELLS = 200


class Table(NamedTuple):
    """The marginal and the optimum on a grid of log bandwidths and of scores along τ."""

    ridge: Ridge
    log_bandwidths: np.ndarray  # (B,)
    log_density: np.ndarray  # (B, A), of (log b, score)
    latent: np.ndarray  # (B, A, k, n)

    def refined(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The centres of many equal cells along log b and along the score, and the log density in each."""
        shares = (np.arange(_CELLS) + 0.5) / _CELLS
        rows, columns = (axis[0] + np.ptp(axis) * shares for axis in (self.log_bandwidths, SCORES))
        values = _spline(self.log_bandwidths, rows) @ self.log_density @ _spline(SCORES, columns).T
        return rows, columns, values - values.max()

    def shares(self, positions: np.ndarray) -> np.ndarray:
        """The weight of each entry, (size, B, A), in the spline at each (log b, score)."""
        rows, columns = _spline(self.log_bandwidths, positions[:, 0]), _spline(SCORES, positions[:, 1])
        return rows[:, :, None] * columns[:, None]

    def log_marginal(self, positions: np.ndarray) -> np.ndarray:
        """The density of (log τ, log b) at each (log b, score), up to a constant."""
        spread = self.ridge.spread_at(positions[:, 0])
        return np.tensordot(self.shares(positions), self.log_density) - np.log(spread)

    def draw_positions(self, size: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of (log b, score), (size, 2)."""
        rows, columns, values = self.refined()
        masses = np.exp(values).ravel()
        row, column = np.unravel_index(rng.choice(masses.size, size, p=masses / masses.sum()), values.shape)
        widths = np.array([rows[1] - rows[0], columns[1] - columns[0]])
        return np.column_stack([rows[row], columns[column]]) + widths * rng.uniform(-0.5, 0.5, (size, 2))


def tabulate(
    problem: Problem,
    log_prior: Callable[[float, float], float],
    ridge: Ridge,
    latent: np.ndarray,
    advance: Callable[[], object] = lambda: None,
) -> Table:
    """Solve the sub-problem across the bulk of the posterior, starting from `latent`."""
    grid, _ = ridge.bandwidth_masses()
    log_bandwidths = np.linspace(grid[0], grid[-1], max(7, int(np.ptp(grid) / _BANDWIDTH_STEP) + 2))
    log_amplitudes = ridge.log_amplitude(log_bandwidths[:, None], SCORES)
    values = np.empty(log_amplitudes.shape)
    optima = np.empty((*values.shape, *latent.shape))
    for row, log_bandwidth in enumerate(log_bandwidths):
        solver = Solver(problem, log_bandwidth, latent)
        for column, log_amplitude in enumerate(log_amplitudes[row]):
            values[row, column] = solver.log_marginal(log_amplitude) + log_prior(log_amplitude, log_bandwidth)
            optima[row, column] = solver.latent
        del solver
        advance()
    return Table(ridge, log_bandwidths, values + np.log(ridge.spread_at(log_bandwidths))[:, None], optima)


def draw_latent(
    problem: Problem, table: Table, positions: np.ndarray, bridge_strength: float, rng: np.random.Generator
) -> np.ndarray:
    """The latent values, (size, k, n), at draws of (log b, score)."""
    latent = np.tensordot(table.shares(positions), table.latent)

    # A residual r moves z by QD(I + QD)⁻¹r. That is small, so one (τ, b) serves for every draw.
    centre = table.ridge.bandwidth_moments()[0]
    solver = Solver(problem, centre, latent[0])
    solver.solve(float(table.ridge.log_amplitude(centre, 0.0)))
    solver.factorise()
    features = solver.features.astype(float, copy=False)
    for curve, (factor, precision) in enumerate(
        zip(solver.factors, problem.precisions(solver.latent), strict=True)
    ):
        scale = precision / np.sqrt(2 * bridge_strength)
        for block in np.array_split(latent[:, curve], -(-len(latent) // 256)):
            pull = (rng.standard_normal(block.shape) * scale) @ features
            block += cho_solve((factor, True), pull.T).T @ features.T
    return latent


def _spline(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The matrix that takes values at `nodes` to their cubic spline at `points`."""
    return CubicSpline(nodes, np.eye(len(nodes)))(points)
