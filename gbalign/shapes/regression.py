"""The linear model of tangent coordinates, and the uncertainty of what it estimates."""

import numpy as np
from scipy import stats

from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning
from gbalign.shapes.intervals import Noise, length_interval
from gbalign.shapes.model import ShapeAnalysis


class Regression:
    """Least squares on an orthonormal `basis`. Any estimate is ``weights.T @ rows``, for some weights.

    Its covariance is the sandwich of the specimens' own residuals (HC2), so groups may differ in spread.
    """

    def __init__(
        self, analysis: ShapeAnalysis, used: np.ndarray, basis: np.ndarray, strata: np.ndarray
    ) -> None:
        self.freedom = len(basis) - basis.shape[1]
        if self.freedom < 1:
            raise ValueError(
                f"The model fits all {len(basis)} specimens exactly, which leaves nothing to test against. "
                "Use fewer terms or groups, and check that no column of numbers was read as text."
            )
        _warn_of_unseen_landmarks(analysis.missing[used, :, 0], strata)
        self.rows, self._basis = analysis.regression_rows(used, basis, strata), basis
        residuals = self.rows - basis @ (basis.T @ self.rows)
        self._spare = 1 - np.sum(basis**2, axis=1)
        # A specimen that is alone in its group has no residual, and borrows the spread of the others.
        self._alone = self._spare < 1e-8
        self._spare[self._alone] = 1
        self._residuals = residuals / np.sqrt(self._spare)[:, None]
        self._lengths = np.sum(self._residuals**2, axis=1)
        self._dimension = _effective_dimension(residuals, self.freedom)

    def length(self, weights: np.ndarray, level: float) -> tuple[float, float, float]:
        """An estimate's true length, and bounds. Columns of `weights` are orthogonal and equally long."""
        estimate, shares = weights.T @ self.rows, self._shares(weights)
        projections = self._residuals @ estimate.T
        along = np.sum(np.sum(weights * projections, axis=1) ** 2)
        if self._alone.any():
            along += np.sum(weights[self._alone] ** 2 * np.mean(projections[~self._alone] ** 2, axis=0))
        trace = float(shares @ self._lengths)
        square = trace**2 / (weights.shape[1] * self._dimension)
        noise = Noise(trace, square, float(along), self._freedom_of(shares))
        return length_interval(float(np.sum(estimate**2)), noise, level)

    def margin(self, weights: np.ndarray, level: float) -> np.ndarray:
        """Half the width of the interval of each coordinate of the estimate from one column of `weights`."""
        shares = self._shares(weights)
        return stats.t.ppf((1 + level) / 2, self._freedom_of(shares)) * np.sqrt(shares @ self._residuals**2)

    def _shares(self, weights: np.ndarray) -> np.ndarray:
        """How much each specimen's squared residual counts towards the variance."""
        shares = np.sum(weights**2, axis=1)
        return np.where(self._alone, 0, shares + shares[self._alone].sum() / np.sum(~self._alone))

    def _freedom_of(self, shares: np.ndarray) -> float:
        """Bell and McCaffrey's degrees of freedom of that variance."""
        scaled = shares / self._spare
        overlap = np.sum(((self._basis.T * scaled) @ self._basis) ** 2)
        return float(shares.sum() ** 2 / (scaled**2 @ (2 * self._spare - 1) + overlap))


def _effective_dimension(residuals: np.ndarray, freedom: int) -> float:
    """(tr Σ)² / tr Σ² for the covariance Σ of the residuals, from unbiased estimates of both."""
    gram = residuals @ residuals.T if len(residuals) < residuals.shape[1] else residuals.T @ residuals
    total, squares = np.trace(gram) ** 2, np.sum(gram**2)
    if freedom < 2 or not total:
        return 1.0
    ratio = (freedom * squares - total) / ((freedom + 1) * total - 2 * squares)
    return float(1 / np.clip(ratio, 1 / residuals.shape[1], 1))


def _warn_of_unseen_landmarks(missing: np.ndarray, strata: np.ndarray) -> None:
    if not missing.any():
        return
    seen = np.zeros((strata.max() + 1, missing.shape[1]), dtype=bool)
    np.logical_or.at(seen, strata, ~missing)
    if len(unseen := np.flatnonzero(~seen[np.unique(strata)].all(axis=0))):
        warn(
            f"Landmarks {listing(unseen)} (counting from 0) are missing from a whole group, so effects on "
            "them rest on imputation, and their intervals may be too narrow.",
            DataWarning,
        )
