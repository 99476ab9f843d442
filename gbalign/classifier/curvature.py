"""Factorise the curvature of h in the coefficients of the features, S⁻¹ + ΦᵀDΦ, for each curve.

S is the coefficients' prior variance and D each row's precision, (k, n). This is most of the work of a fit.
"""

import numpy as np
from scipy.linalg import blas, lapack

from gbalign._distances import squared_distances
from gbalign.classifier.problem import Problem

_BLOCK_ROWS = 512
_GROUPS = 64
_LARGEST_KEPT_SHARE = 0.4
_PROBES = 8
_BLOCK_CURVES = 16
# A pivot that is a smaller share of its diagonal entry has lost too many of single precision's digits.
_LEAST_PIVOT = 1e-4
# Single precision's error in h is about 10⁻⁷ of the norm of the weights, and must stay below a solve's slack.
_LARGEST_WEIGHT_NORM = 5000
# Products of smaller features would be subnormal, which is slow.
_LEAST_FEATURE = 1e-9


class Curvature:
    """The exact curvature, at a cost of rows × rank² for each curve."""

    # Twice the log density that a solve may leave ungained, by the Newton decrement.
    tolerance = 1e-6

    def __init__(self, features: np.ndarray) -> None:
        self.features = features

    def factors(self, variances: np.ndarray, precisions: np.ndarray) -> list[np.ndarray]:
        """The lower Cholesky factor for each curve."""
        return [self._factor(variances, precision) for precision in precisions]

    def log_determinant(self, factors: list[np.ndarray], variances: np.ndarray) -> float:
        """log det(I + QD), summed over the curves."""
        return float(sum(np.log(np.diag(factor) ** 2 * variances).sum() for factor in factors))

    def _factor(self, variances: np.ndarray, precision: np.ndarray) -> np.ndarray:
        matrix = np.diag(1 / variances).T
        for start in range(0, len(precision), _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            block = self.features[rows] * np.sqrt(precision[rows, None])
            matrix = blas.dsyrk(1.0, block, 1.0, matrix, trans=True, lower=True, overwrite_c=True)
        factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The curvature of the latent values is not positive definite.")
        return factor


class PooledCurvature(Curvature):
    """An approximation for many classes, where a curve owes most of its curvature to a few rows.

    Those rows keep their own precision. The others take the mean precision of a group of neighbours, so that
    one Gram matrix for each group serves every curve. The determinant is then corrected for the difference.
    Features and latent values are in single precision.
    """

    tolerance = 2e-4

    def __init__(self, features: np.ndarray, problem: Problem, n_kept: int) -> None:
        super().__init__(features.astype(np.float32))
        self.features *= np.abs(self.features) > _LEAST_FEATURE
        # Products are quicker with the columns contiguous, and picking rows is quicker with this copy.
        self._rows = np.ascontiguousarray(self.features)
        centres = problem.anchors[:: -(-len(problem.anchors) // _GROUPS)]
        self._groups, self._n_kept = squared_distances(problem.points, centres).argmin(axis=1), n_kept
        members = (self._rows[self._groups == group] for group in range(self._groups.max() + 1))
        self._grams = np.array([rows.T @ rows for rows in members])

    def factors(self, variances: np.ndarray, precisions: np.ndarray) -> list[np.ndarray]:
        """The lower Cholesky factor for each curve. `log_determinant` corrects the last that were made."""
        factors = []
        self._left_out = np.zeros(precisions.shape, np.float32)
        kept = np.argpartition(precisions, -self._n_kept)[:, -self._n_kept :]
        means = np.array([self._group_means(*curve) for curve in zip(precisions, kept, strict=True)])
        for curve, pooled in enumerate(np.tensordot(means.astype(np.float32), self._grams, 1)):
            excess, rows = precisions[curve] - means[curve][self._groups], kept[curve]
            block = self._rows[rows]
            block *= np.sqrt(np.maximum(excess[rows, None], 0), dtype=np.float32)
            # Each matrix is symmetric, and its transpose is laid out as LAPACK wants.
            matrix = blas.ssyrk(1.0, block.T, 1.0, pooled.T, lower=True, overwrite_c=True).astype(float)
            diagonal = matrix.diagonal() + 1 / variances
            np.fill_diagonal(matrix, diagonal)
            factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
            if failed or (factor.diagonal() ** 2 < _LEAST_PIVOT * diagonal).any():
                factor = self._factor(variances, precisions[curve])
            else:
                excess[rows] = 0
                self._left_out[curve] = excess
            factors.append(factor)
        return factors

    def log_determinant(self, factors: list[np.ndarray], variances: np.ndarray) -> float:
        """log det(I + QD), summed over the curves.

        With L a factor and Δ the precisions left out, it adds tr E − ½ tr E², where E = L⁻¹ΦᵀΔΦL⁻ᵀ. The
        traces are Hutchinson's estimates. Their probes are fixed, so that the error is smooth in τ and b.
        """
        total = super().log_determinant(factors, variances)
        for start in range(0, len(factors), _BLOCK_CURVES):
            block = factors[start : start + _BLOCK_CURVES]
            shape = (len(variances), len(block), _PROBES)
            probes = np.random.default_rng(start).choice([-1.0, 1.0], shape).swapaxes(0, 1)
            whitened = [
                blas.dtrsm(1.0, *pair, lower=True, trans_a=True).T for pair in zip(block, probes, strict=True)
            ]
            at_rows = np.vstack(whitened, dtype=np.float32) @ self.features.T
            at_rows.reshape(len(block), _PROBES, -1)[:] *= self._left_out[start : start + len(block), None]
            images = (at_rows @ self.features).reshape(len(block), _PROBES, -1)
            for factor, probe, image in zip(block, probes, images, strict=True):
                product = blas.dtrsm(1.0, factor, image.T, lower=True)
                total += np.sum((probe - product / 2) * product) / _PROBES
        return float(total)

    def _group_means(self, precision: np.ndarray, kept: np.ndarray) -> np.ndarray:
        pooled = np.ones(len(precision))
        pooled[kept] = 0
        return np.bincount(self._groups, precision * pooled) / np.maximum(
            np.bincount(self._groups, pooled), 1
        )


def rows_to_keep(problem: Problem) -> int | None:
    """How many rows of each curve `PooledCurvature` should keep, or None if it would not serve."""
    n_classes, n_rows = problem.targets.shape
    # Twice the rows of a typical class or of a 32nd of all, and twice the rank.
    n_kept = 2 * max(n_rows // min(n_classes, 32), len(problem.anchors))
    pays = n_kept <= _LARGEST_KEPT_SHARE * n_rows
    return n_kept if pays and np.linalg.norm(problem.weights) <= _LARGEST_WEIGHT_NORM else None


def solve_curvature(factors: list[np.ndarray], vectors: np.ndarray) -> np.ndarray:
    """(S⁻¹ + ΦᵀDΦ)⁻¹ times each curve's vector."""
    return np.stack(
        [
            blas.dtrsv(factor, blas.dtrsv(factor, vector, lower=True), lower=True, trans=True)
            for factor, vector in zip(factors, vectors, strict=True)
        ]
    )
