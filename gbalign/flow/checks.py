"""Say how measured flows contradict the model: conserved, within capacity, and at their maximum."""

from collections import defaultdict
from typing import Any

import numpy as np
from scipy import stats

from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning
from gbalign.flow.graph import Edges
from gbalign.flow.load import Peak
from gbalign.flow.measurements import Moments
from gbalign.flow.problem import Standardised

_FALSE_ALARM = 1e-4  # the chance that one test fires on sound data
_NEGLIGIBLE = 1e-3  # in typical flows: the rounding of a file
_WILD = 10  # a reading's distance from its edge's median, in capacities and in median distances


def warn_of_contradictions(
    edges: Edges, flows: np.ndarray, problem: Standardised, flow: np.ndarray, bottleneck: np.ndarray
) -> None:
    """Give one DataWarning that lists what is wrong with `flows`, from the means of flow and bottleneck."""
    moments, limit, unit = Moments.of(flows), problem.limit, problem.unit
    n, measured = moments.n, moments.n > 0
    mean, deviation, design, flow = (values / unit for values in (*moments[1:], edges.design, flow))
    labels = np.array(edges.labels(), dtype=object)
    # Repeats show the noise whether or not the model holds. Without them, only the model's residuals do.
    n_repeats = int(np.maximum(n - 1, 0).sum())
    variance = np.maximum(n @ deviation**2 / n_repeats, deviation**2) if n_repeats else limit.variance
    bound = stats.t.isf(_FALSE_ALARM / 2 / measured.sum(), n_repeats or measured.sum())
    margin = np.where(measured, bound * np.sqrt(variance / np.maximum(n, 1)) + _NEGLIGIBLE, np.inf)
    conserved, carries = np.zeros(len(n)), np.zeros(len(n), dtype=bool)
    conserved[edges.open] = limit.best_fit
    carries[edges.open] = limit.network.usable

    def named(mask: np.ndarray, size: np.ndarray) -> str:
        worst_first = labels[mask][np.argsort(-np.abs(size[mask]), kind="stable")]
        return f"{mask.sum()} of {measured.sum()} measured edges ({listing(worst_first, 3)})"

    faults = []
    distance = np.abs(flows[:, measured] - np.nanmedian(flows[:, measured], axis=0)) / unit
    usual = np.maximum(np.nanmedian(distance, axis=0), design[measured].clip(min=1))
    if (wild := np.argwhere(distance > _WILD * usual)).size:
        row, column = wild[0, 0], np.flatnonzero(measured)[wild[0, 1]]
        faults.append(
            f"there are wild readings ({len(wild)} in all, such as {flows[row, column]:g} on "
            f"{labels[column]!r} in row {row}), where a gap should be NaN"
        )
    # At most half of the edges, even if all are full, exceed their design value by chance.
    over = measured & edges.open & (mean > design + _NEGLIGIBLE)
    too_many = stats.binom.sf(over.sum() - 1, measured.sum(), 0.5) < 10 * _FALSE_ALARM
    allowance = np.maximum(design, 1)
    if not limit.data.error_unknown:
        allowance[edges.open] = 5 * limit.data.error_shapes[0]
    if too_many or (over & (mean - margin > design + allowance)).any():
        faults.append(f"the flow exceeds the design capacity on {named(over, mean - design)}")
    if (negative := mean < -margin).any():
        faults.append(f"the flow is negative on {named(negative, mean)}")
    if (stray := ~carries & (mean > margin)).any():
        faults.append(
            "there is flow where the edge is closed, passes through a zone or leads nowhere, on "
            + named(stray, mean)
        )
    if (leaking := carries & (np.abs(mean - conserved) > margin)).any():
        faults.append(
            f"flow is not conserved{_worst_node(edges, moments)}, on {named(leaking, mean - conserved)}"
        )
    greatest = bottleneck @ design
    total = flow[edges.open] @ limit.network.outflow
    if total + np.linalg.norm(bottleneck[measured] * margin[measured]) < greatest / 2:
        faults.append(
            f"the network is not saturated: it carries {total * unit:.4g} from source to sink, where the "
            f"design allows {greatest * unit:.4g} across the likeliest bottlenecks"
        )
    if (backward := np.abs(conserved - flow) > margin).any():
        faults.append(
            f"no maximum flow fits {named(backward, conserved - flow)}, because flow runs back across every "
            "cut that could be full, or the design values are further off than their error allows"
        )
    if faults:
        warn(
            f"The flows contradict the model: {'; '.join(faults)}. The capacities are not to be trusted. "
            "Check the units, the order of the columns, source and sink, and that the flows were measured at "
            "saturation.",
            DataWarning,
        )


def warn_of_varying_load(peak: Peak) -> None:
    """Say that the rows differ, and what the fit assumes."""
    warn(
        f"The rows differ in load: the lowest carries {max(np.nanmin(peak.load), 0):.0%} of the peak. Only "
        f"the {len(peak.flows)} of {len(peak.load)} rows at the peak are fitted. If the network was not "
        "saturated even then, its bottlenecks are wider than estimated. Pass load='varying' to accept this, "
        "or load='full' if every row was saturated and the meters' errors move together.",
        DataWarning,
    )


def _worst_node(edges: Edges, moments: Moments) -> str:
    """Words on the fully measured inner node that gains or loses most."""
    gain: dict[Any, float] = defaultdict(float)
    for name, value in zip(edges.names, np.where(moments.n > 0, moments.mean, np.nan), strict=True):
        gain[name[0]] -= value
        gain[name[1]] += value
    inner = [node for node in gain if np.isfinite(gain[node]) and node not in edges.sources + edges.sinks]
    if not inner:
        return ""
    node = max(inner, key=lambda node: abs(gain[node]))
    return f" (at node {node!r}, inflow minus outflow is {gain[node]:.4g})"
