"""Turn a network, its measurements and the options into the model's unit-free problem."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gbalign._checks import check_choice, checked_strength
from gbalign.flow.data import (
    Data,
    Priors,
    close_opposite_lanes,
    favour_idle_edges,
    rough_variance,
    vague_priors,
)
from gbalign.flow.graph import Edges
from gbalign.flow.limit import Kernel, Limit
from gbalign.flow.measurements import Moments, edge_places

_WIDEST_RANGE = 1e15  # between a typical flow and any other number
_LARGEST_FLOW = 1e5  # in typical flows
_STRONG_BARRIER = 1e6
_ERROR_RANGE = 1e6  # between a design's error and the flows or capacities


class Settings(NamedTuple):
    """The options that shape the posterior, checked and resolved."""

    design_error: Any  # "auto", "absolute", "relative", or an array of shape (n_edges,)
    equal_noise: bool
    prior: str
    calibrate: bool
    packed: bool
    bridge_strength: float
    barrier_strength: float
    finite: bool  # whether the barrier is sampled as it is, and not in its limit

    @classmethod
    def of(cls, options: dict[str, Any], edges: Edges) -> "Settings":
        check_choice("calibrate", options["calibrate"], (True, False))
        check_choice("flow_error", options["flow_error"], ("auto", "equal"))
        check_choice("routing", options["routing"], ("auto", "uniform"))
        check_choice("prior", options["prior"], ("auto", "paper"))
        bridge = checked_strength("bridge_strength", options["bridge_strength"])
        barrier = checked_strength("barrier_strength", options["barrier_strength"])
        return cls(
            _design_error(options["design_error"], edges),
            options["flow_error"] == "equal",
            options["prior"],
            bool(options["calibrate"]),
            bool(options["routing"] == "auto" and options["calibrate"] and barrier is None),
            bridge or Kernel.bridge_strength,
            barrier or Kernel.barrier_strength,
            barrier is not None,
        )


class Standardised(NamedTuple):
    """The posterior over the open edges, and the way back to the user's units."""

    limit: Limit
    unit: float  # a typical flow: the mean capacity on the design's minimum cut
    is_open: np.ndarray  # (n_edges,)
    noise_ratios: np.ndarray  # (n_edges,) the noise on each edge, as a multiple of the model's


def _design_error(value: Any, edges: Edges) -> Any:
    if isinstance(value, str) and value in ("auto", "absolute", "relative"):
        return value
    if isinstance(value, Mapping | pd.Series):
        named = list(value.items())
        places = edge_places([name for name, _ in named], edges, "labels of design_error", every_edge=True)
        value = np.array([error for _, error in named])[slice(None) if places is None else np.argsort(places)]
    try:
        error = np.broadcast_to(np.asarray(value, dtype=float), edges.design.shape).copy()
    except (TypeError, ValueError):
        error = np.zeros_like(edges.design)
    if isinstance(value, bool) or not (np.isfinite(error) & (error > 0))[edges.open].all():
        raise ValueError(
            "design_error must be 'auto', 'absolute', 'relative', or a positive standard deviation: one "
            f"number, or one for each of the {len(error)} edges. Got {value!r}."
        )
    return error


def standardise(edges: Edges, moments: Moments, settings: Settings) -> Standardised:
    """The problem in typical flows, with every measurement weighted by its meter's precision."""
    network, design = edges.network(), edges.design[edges.open]
    count, mean, deviation = (values[edges.open] for values in moments)
    if not count[network.usable].any():
        raise ValueError(
            "No edge that can carry flow is measured: all their values are NaN. Measure at least one."
        )
    if design.max() / _WIDEST_RANGE > design.min():
        raise ValueError(
            f"The capacities run from {design.min():g} to {design.max():g}, over 15 orders of magnitude. "
            "Use 0 for a closed edge, and a moderately large number for an unlimited one."
        )
    unit = float(design[network.minimum_cut(_rounded(design / design.max()))].mean())
    if (largest := np.max(np.abs(mean) + deviation)) / _LARGEST_FLOW > unit:
        raise ValueError(
            f"The flows reach {largest:.3g}, but the capacities on the design's minimum cut are about "
            f"{unit:.3g}. Give flows and capacities in the same units, and NaN for a missing value."
        )
    design, mean, deviation = (_rounded(values / unit) for values in (design, mean, deviation))
    ratios = np.ones(len(edges.names)) if settings.equal_noise else _rounded(moments.noise_ratios())
    # The weighted counts keep their sum, which is also the variance's degrees of freedom.
    ratios *= np.sqrt(np.average(ratios[edges.open] ** -2, weights=count))
    count = count / ratios[edges.open] ** 2
    scatter = float(count @ deviation**2)
    variance = rough_variance(network, count, mean, scatter)
    priors = Priors.of_paper(unit) if settings.prior == "paper" else vague_priors(variance, count)
    unknown = isinstance(settings.design_error, str)
    if unknown:
        flat = np.ones_like(design)
        shapes = {"auto": (flat, design), "absolute": (flat, flat), "relative": (design, design)}
        error_shapes = np.stack(shapes[settings.design_error])
    else:
        error = settings.design_error[edges.open] / unit
        if ((error * _ERROR_RANGE < design.clip(max=1)) | (error / _ERROR_RANGE > design.clip(min=1))).any():
            raise ValueError(
                "design_error is over a million times larger or smaller than the capacities, which are "
                f"about {unit:.3g} on the design's minimum cut. Give it in the same units."
            )
        error_shapes = np.tile(_rounded(error), (2, 1))
    data = Data(
        int(moments.n[edges.open].sum()), count, mean, scatter, design, error_shapes, float(unknown), priors
    )
    if settings.packed:
        data = favour_idle_edges(network, close_opposite_lanes(network, data, variance), variance)
    # Calibration cancels the barrier's strength from the limit, so the model states one close to that.
    barrier = _STRONG_BARRIER if settings.calibrate and not settings.finite else settings.barrier_strength
    kernel = Kernel(settings.calibrate, settings.packed, settings.bridge_strength, barrier)
    return Standardised(Limit(network, data, kernel, variance), unit, edges.open, ratios)


def _rounded(values: np.ndarray) -> np.ndarray:
    # A change of units moves the last digits, and a chain would amplify that into different draws.
    return values.astype(np.float32).astype(float)
