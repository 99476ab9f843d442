"""What the maximum-flow model knows before sampling: measurements, design values and priors.

All are in units of a typical flow, the mean capacity on the design's minimum cut.
"""

from typing import Any, NamedTuple

import numpy as np

from gbalign.flow.network import Network
from gbalign.flow.projection import nearest_flows

_FINEST = 1e-5  # the least standard error of a mean, so that noise-free data have a proper posterior
_GUESSED_NOISE = 0.1
_ERROR_DOF, _ERROR_TAIL = 4, 6.0
_MOST_IDLE_ODDS = 30.0
_FLOWING = 4.0  # standard errors above zero


class Priors(NamedTuple):
    """The priors, in a family that holds the default and the paper's."""

    noise_shape: float  # inverse gamma, on the variance of a measurement
    noise_scale: float
    design_shape: float = 0.0  # inverse gamma, on the variance of the design's error
    design_scale: float = 0.0
    design_precision: float = 0.4**-2  # Student's t about log(0.1), on the log of its standard deviation
    size_precision: float = 0.0  # half-normal, on capacities and flows

    @classmethod
    def of_paper(cls, unit: float) -> "Priors":
        """The paper's, which hold in the data's own units, where a typical flow is `unit`."""
        return cls(2.0, 5.0 / unit**2, 5.0, 2.0 / unit**2, 0.0, (unit / 10.0) ** 2)


class Data(NamedTuple):
    """Arrays have shape (n_edges,)."""

    n_values: int  # measured in all
    weight: np.ndarray  # the precision of each mean, in measurements
    mean: np.ndarray  # 0 where there are none
    scatter: float  # the sum of squares about the means
    design: np.ndarray
    error_shapes: np.ndarray  # (2, n_edges): the design's error is a multiple of a blend of these
    error_unknown: float  # 1 if the multiple is learned, 0 if it is 1
    priors: Priors


class Noise(NamedTuple):
    """The sizes of both kinds of error. The fields may be arrays that broadcast."""

    variance: Any  # of a measurement
    log_multiple: Any
    blend: Any  # in [0, 1]


def design_error(noise: Noise, data: Data, xp: Any = np) -> Any:
    """The standard deviation of each design value about the true capacity."""
    first, second = data.error_shapes
    return xp.exp(data.error_unknown * noise.log_multiple) * (first + noise.blend * (second - first))


def log_error_prior(log_multiple: Any, priors: Priors, xp: Any = np) -> Any:
    """The log prior density of `log_multiple`. That of the blend is flat."""
    inverse_gamma = -2 * priors.design_shape * log_multiple - priors.design_scale * xp.exp(-2 * log_multiple)
    # With few meters this is all that is known: an error of 4 to 23%, with tails that data can overrule.
    squared = priors.design_precision * (log_multiple - np.log(0.1)) ** 2
    # Far out the tails turn normal. An exact design would otherwise draw the chains into an endless funnel.
    beyond = xp.sqrt(xp.maximum(squared, _ERROR_TAIL**2)) - _ERROR_TAIL
    return inverse_gamma - (_ERROR_DOF + 1) / 2 * xp.log1p(squared / _ERROR_DOF) - beyond**2 / 2


def variance_posterior(flow: Any, data: Data) -> tuple[Any, Any]:
    """The shape and scale of the inverse gamma law of a measurement's variance, given the flow."""
    squares = data.scatter + data.weight @ (flow - data.mean) ** 2
    return data.priors.noise_shape + data.n_values / 2, data.priors.noise_scale + squares / 2


def log_flow_density(flow: Any, variance: Any, data: Data, xp: Any = np) -> Any:
    """The measurements' log likelihood, with the log priors of the flow and of the variance."""
    shape, scale = variance_posterior(flow, data)
    return -(shape + 1) * xp.log(variance) - scale / variance - data.priors.size_precision * (flow @ flow) / 2


def least_squares(network: Network, count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The conserved, non-negative flow that fits the means best, whatever the capacities."""
    upper = np.full(len(mean), 1 + np.abs(mean).sum())
    return nearest_flows(network, network.usable, mean, np.maximum(count / count.max(), 1e-8), upper)


def favour_idle_edges(network: Network, data: Data, variance: float) -> Data:
    """The data with a prior that an edge is as likely to be exactly empty as to carry flow.

    Without it every idle edge carries most of a standard error, and together they bias the total. Scaling an
    edge's mean and standard error by the probability that it is in use gives the mean under that prior.
    """
    sharpness = np.sqrt(data.weight / variance)
    distance = sharpness * least_squares(network, data.weight, data.mean)
    odds = np.minimum(data.design, 1) * sharpness * np.exp(-(distance**2) / 2) / np.sqrt(2 * np.pi)
    in_use = 1 / (1 + np.minimum(odds, _MOST_IDLE_ODDS))
    return data._replace(weight=data.weight / in_use**2, mean=data.mean * in_use)


def close_opposite_lanes(network: Network, data: Data, variance: float) -> Data:
    """The data with a reading of zero on each unmetered edge that runs against a flowing, metered one.

    Flow that goes there and back serves no purpose, and allowing for it would make each reading a mere upper
    bound on the net flow. Nothing is assumed if the meters show such flow anywhere.
    """
    flowing = data.mean * np.sqrt(data.weight / variance) > _FLOWING
    pairs = network.tail * network.n_nodes + network.head
    opposed = np.isin(network.head * network.n_nodes + network.tail, pairs[flowing])
    if (opposed & flowing & (network.tail != network.head)).any():
        return data
    closed = opposed & (data.weight == 0)
    return data._replace(weight=np.where(closed, np.median(data.weight[data.weight > 0]), data.weight))


def rough_variance(network: Network, count: np.ndarray, mean: np.ndarray, scatter: float) -> float:
    """The variance of a measurement, from repeats and from failures of conservation."""
    ones = np.ones(len(count))
    n_fitted = (
        network.log_gram(network.usable, ones)[1] - network.log_gram(network.usable & (count == 0), ones)[1]
    )
    if count.sum() <= n_fitted:
        return _GUESSED_NOISE**2
    squares = scatter + count @ (least_squares(network, count, mean) - mean) ** 2
    return float(max(squares / (count.sum() - n_fitted), count.max() * _FINEST**2))


def vague_priors(variance: float, count: np.ndarray) -> Priors:
    """Priors worth one measurement of the given variance, which keep it above the least allowed."""
    return Priors(0.5, (variance + count.sum() * count.max() * _FINEST**2) / 2)
