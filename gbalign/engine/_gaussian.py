"""A normal distribution, as an approximation to a posterior or as a frame to sample it in."""

from typing import Any, NamedTuple

import numpy as np


class Gaussian(NamedTuple):
    """The law of `mean + factor @ u` for standard normal u. A factor of shape (size,) is a diagonal."""

    mean: np.ndarray
    factor: np.ndarray

    def locate(self, u: Any) -> Any:
        """The positions of standardised coordinates (..., size)."""
        return self.mean + (u * self.factor if self.factor.ndim == 1 else u @ self.factor.T)

    def standardise(self, x: np.ndarray) -> np.ndarray:
        """The inverse of `locate`, for one position or a row of each."""
        offset = x - self.mean
        return offset / self.factor if self.factor.ndim == 1 else np.linalg.solve(self.factor, offset.T).T

    def pull_back(self, gradient: Any) -> Any:
        """A gradient with respect to the position, as one with respect to standardised coordinates."""
        return gradient * self.factor if self.factor.ndim == 1 else gradient @ self.factor

    def log_density(self, x: np.ndarray) -> np.ndarray:
        """The log density of each row of `x`, for a full factor."""
        squares = np.square(self.standardise(x)).sum(axis=-1)
        return -0.5 * (squares + self.mean.size * np.log(2 * np.pi)) - np.linalg.slogdet(self.factor)[1]
