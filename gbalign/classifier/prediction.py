"""Latent curves at new points, averaged over (τ, b) by Gaussian quadrature."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import log_expit, log_softmax, logsumexp, roots_hermitenorm

from gbalign.classifier.kernel import gaussian_kernel
from gbalign.classifier.marginal import Ridge
from gbalign.classifier.mode import Solver
from gbalign.classifier.problem import Problem

# One node errs by about half the variance of log τ or log b, in log odds. Below this spread, that is 0.005.
_SHARP = 0.1


class Curves(NamedTuple):
    """The k optimal curves at each quadrature node: B bandwidths, and A amplitudes at each."""

    bandwidths: np.ndarray  # (B,)
    amplitudes: np.ndarray  # (B, A)
    weights: np.ndarray  # (B, A), which sum to one
    coefficients: np.ndarray  # (B, A, k, m), on the kernel at each anchor
    intercepts: np.ndarray  # (B, A, k)
    class_weights: np.ndarray  # (n_classes,), the factor on each class's probability

    @property
    def offsets(self) -> np.ndarray:
        """The logarithms of the class weights, (n_classes, 1), which stay finite."""
        return np.log(np.maximum(self.class_weights / self.class_weights.max(), 1e-100))[:, None]

    def latent(self, anchors: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Their values, (B, A, k, n)."""
        values = np.empty((*self.intercepts.shape, len(points)))
        for index, (bandwidth, coefficients) in enumerate(
            zip(self.bandwidths, self.coefficients, strict=True)
        ):
            used = coefficients.any(axis=(0, 1))
            values[index] = coefficients[..., used] @ gaussian_kernel(anchors[used], points, bandwidth)
        return values + self.intercepts[..., None]

    def mean_latent(self, anchors: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Their posterior means, (n, k)."""
        return np.tensordot(self.weights, self.latent(anchors, points)).T

    def log_predictive(self, anchors: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The logarithm of each class's posterior mean probability once weighted, (n, n_classes)."""
        values = log_probabilities(self.latent(anchors, points))
        means = logsumexp(values, axis=(0, 1), b=self.weights[..., None, None])
        return log_softmax(means + self.offsets, axis=0).T


def fit_curves(
    problem: Problem,
    ridge: Ridge,
    latent: np.ndarray,
    class_weights: np.ndarray,
    advance: Callable[[], object] = lambda: None,
) -> Curves:
    """Solve the sub-problem at each node of a quadrature rule for the posterior of (τ, b)."""
    grid, masses = ridge.bandwidth_masses()
    spread = ridge.bandwidth_moments()[1]
    n_bandwidths = 1 if spread < _SHARP else 3 if spread < 0.3 else 5 if spread < 1 else 9
    log_bandwidths, masses = gauss_rule(grid, masses, n_bandwidths)
    scores, score_weights = roots_hermitenorm(1 if ridge.spread_at(log_bandwidths).max() < _SHARP else 3)
    log_amplitudes = ridge.log_amplitude(log_bandwidths[:, None], scores)
    intercepts = np.zeros((*log_amplitudes.shape, len(problem.targets)))
    coefficients = np.zeros((*intercepts.shape, len(problem.anchors)))
    for row, log_bandwidth in enumerate(log_bandwidths):
        solver = Solver(problem, log_bandwidth, latent)
        basis = solver.basis
        for column in np.argsort(np.abs(scores)):
            solver.solve(log_amplitudes[row, column])
            on_features = solver.coefficients[:, : len(basis.chosen)]
            coefficients[row, column][:, basis.chosen] = basis.coefficients(on_features)
            if problem.intercept:
                intercepts[row, column] = solver.coefficients[:, -1]
        # Free these features before the next are built.
        del solver
        advance()
    node_weights = np.outer(masses, score_weights / score_weights.sum())
    return Curves(
        np.exp(log_bandwidths), np.exp(log_amplitudes), node_weights, coefficients, intercepts, class_weights
    )


def in_blocks(
    function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, rows: int = 1024
) -> np.ndarray:
    """Apply a function of each row alone to a block of rows at a time, which bounds its memory."""
    return np.concatenate([function(points[start : start + rows]) for start in range(0, len(points), rows)])


def gauss_rule(grid: np.ndarray, masses: np.ndarray, n_nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights that match the first 2·`n_nodes` − 1 moments of a distribution on a grid."""
    scaled = (grid - masses @ grid) / np.ptp(grid)
    polynomials, _ = np.linalg.qr(np.sqrt(masses)[:, None] * np.vander(scaled, n_nodes, increasing=True))
    nodes, vectors = np.linalg.eigh(polynomials.T @ (grid[:, None] * polynomials))
    return nodes, vectors[0] ** 2


def log_probabilities(latent: np.ndarray) -> np.ndarray:
    """Of each class, (..., n_classes, n), from curves (..., k, n).

    One curve sets the second of two classes against the first. More set each class against the rest.
    """
    if latent.shape[-2] == 1:
        return log_expit(np.concatenate([-latent, latent], axis=-2))
    return log_softmax(log_expit(latent), axis=-2)
