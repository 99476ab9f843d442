"""The data and the choices that define one latent quadratic posterior."""

from typing import Any, NamedTuple

import numpy as np


class LogNormal(NamedTuple):
    """A prior under which the logarithm is normal."""

    centre: float
    spread: float

    def log_density(self, logarithm: Any) -> Any:
        """Of the logarithm, up to a constant."""
        return -0.5 * ((logarithm - self.centre) / self.spread) ** 2


class InverseGamma(NamedTuple):
    """The paper's prior."""

    shape: float = 2.0
    scale: float = 0.1

    def log_density(self, logarithm: Any) -> Any:
        """Of the logarithm, up to a constant. The power serves NumPy and JAX alike."""
        return -self.shape * logarithm - self.scale * np.e**-logarithm


class Problem(NamedTuple):
    """k binary responses at the same n points, which share an amplitude τ and a bandwidth b."""

    points: np.ndarray  # (n, d), centred
    targets: np.ndarray  # (k, n), zeros and ones
    weights: np.ndarray  # (n,), the number of times that each row counts
    anchors: np.ndarray  # (m, d)
    typical_bandwidth: float
    paper_priors: bool = False
    intercept: bool = True
    # The power of det(I + QD) that weights the density: one half calibrates it.
    volume_power: float = 0.5
    # Whether the base measure is flat in α, as printed, or in w = logit(α + y).
    flat_in_dual: bool = False

    @property
    def priors(self) -> tuple[LogNormal, LogNormal] | tuple[InverseGamma, InverseGamma]:
        """For the amplitude and for the bandwidth."""
        if self.paper_priors:
            return InverseGamma(), InverseGamma()
        # Log odds typically vary by a few units, and by tens where classes separate.
        return LogNormal(np.log(3.0**2), 2.5), LogNormal(np.log(self.typical_bandwidth), 2.0)

    def log_prior(self, log_amplitude: Any, log_bandwidth: Any) -> Any:
        """The prior density of (log τ, log b), up to a constant."""
        amplitude, bandwidth = self.priors
        return amplitude.log_density(log_amplitude) + bandwidth.log_density(log_bandwidth)

    def precisions(self, latent: np.ndarray) -> np.ndarray:
        """The diagonal of D, (k, n): each row's weight times p(1 − p)."""
        # Smaller values add nothing, and their products would be subnormal, which is slow.
        odds = np.exp(-np.minimum(np.abs(latent), 40))
        return self.weights * odds / (1 + odds) ** 2


def encode_targets(codes: np.ndarray) -> np.ndarray:
    """The zeros and ones that each curve is fitted to, (k, n). Two classes need only the second's curve."""
    present = np.unique(codes)
    curves = present if len(present) > 2 else present[1:]
    return (codes == curves[:, None]).astype(float)
