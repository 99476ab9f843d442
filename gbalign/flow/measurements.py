"""Match measured flows to a network's edges."""

import os
from collections import Counter
from collections.abc import Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.utils import check_array

from gbalign._messages import listing
from gbalign.flow.graph import Edges

_FALSE_ALARM = 1e-3  # the chance that like meters are taken to differ


class Moments(NamedTuple):
    """All that the model needs of the measurements, each of shape (n_edges,)."""

    n: np.ndarray
    mean: np.ndarray  # 0 where there are none
    deviation: np.ndarray  # root mean square about the mean

    @classmethod
    def of(cls, flows: np.ndarray) -> "Moments":
        n = np.isfinite(flows).sum(axis=0)
        size = np.nanmax(np.abs(flows), initial=0) or 1.0  # keeps squares within range in any units
        mean = np.nansum(flows / size, axis=0) / np.maximum(n, 1)
        spread = np.nansum((flows / size - mean) ** 2, axis=0) / np.maximum(n, 1)
        return cls(n, size * mean, size * np.sqrt(spread))

    def noise_ratios(self) -> np.ndarray:
        """Each edge's noise as a multiple of the pooled noise. All are 1 unless repeats show otherwise."""
        n_repeats = np.maximum(self.n - 1, 0)
        if np.count_nonzero(n_repeats) < 2 or not self.deviation.any():
            return np.ones(len(self.n))
        squares = self.n * (self.deviation / self.deviation.max()) ** 2
        # One more repeat at the pooled variance keeps a meter that never varied from seeming exact.
        ratios = (1 + squares / squares.sum() * n_repeats.sum()) / (1 + n_repeats)
        bartlett = n_repeats @ (ratios - 1 - np.log(ratios))
        differ = stats.chi2.sf(bartlett, np.count_nonzero(n_repeats) - 1) < _FALSE_ALARM
        return np.sqrt(ratios) if differ else np.ones(len(self.n))


def checked_flows(flows: Any, edges: Edges) -> np.ndarray:
    """The measurements as (n_observations, n_edges), in the order of the edges, with NaN for a gap."""
    if flows is None or isinstance(flows, str | os.PathLike):
        raise ValueError(
            f"The flows must be an array or a DataFrame with a column per edge; got {flows!r}. "
            "gbalign.io.read_flows reads a file."
        )
    if isinstance(flows, Mapping):
        flows = pd.DataFrame({name: pd.Series(np.atleast_1d(values)) for name, values in flows.items()})
    elif isinstance(flows, pd.Series):
        flows = flows.to_frame().T
    elif isinstance(flows, list) and flows and isinstance(flows[0], Mapping):
        flows = pd.DataFrame(flows)
    places = None
    if isinstance(flows, pd.DataFrame):
        places = edge_places(list(flows.columns), edges, "columns", every_edge=False)
        flows = (
            np.column_stack([_numbers(*item) for item in flows.items()]) if flows.size else flows.to_numpy()
        )
    elif np.ma.isMaskedArray(flows):
        flows = np.ma.filled(flows.astype(float), np.nan)
    values = check_array(
        flows, dtype=np.float64, ensure_2d=False, ensure_all_finite="allow-nan", input_name="flows"
    )
    if places is not None:
        whole = np.full((len(values), len(edges.names)), np.nan)
        whole[:, places] = values
        return whole
    if values.ndim == 1:
        values = values[:, None] if len(edges.names) == 1 else values[None]
    if values.shape[1] != len(edges.names):
        raise ValueError(
            f"The flows have {values.shape[1]} columns, but the network has {len(edges.names)} edges. Give a "
            "row per observation and a column per edge, in the order of graph.edges, with NaN for a gap. "
            "Or pass a DataFrame whose columns name the metered edges."
        )
    return values


def _numbers(name: Any, column: pd.Series) -> np.ndarray:
    try:
        return column.to_numpy(dtype=float, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"Column {name!r} of the flows is not all numbers ({error}). Use NaN for a gap."
        ) from None


def edge_places(columns: list[Any], edges: Edges, what: str, *, every_edge: bool) -> list[int] | None:
    """The edge that each column or other label names, or None if they are only numbered from 0."""
    if all(isinstance(column, Integral) for column in columns) and columns == list(range(len(columns))):
        return None
    labels = edges.labels()
    spellings = [
        (spelling, index)
        for index, name in enumerate(edges.names)
        for spelling in {
            str(name),
            labels[index].replace("->", "→"),
            *(joint.join(map(str, name[:2])) for joint in ("->", " -> ", "→", " → ", "-", "_")),
            name[:2],
        }
    ]
    uses = Counter(spelling for spelling, _ in spellings)
    edge_of: dict[Any, int] = {spelling: index for spelling, index in spellings if uses[spelling] == 1}
    for exact in (labels, edges.names):
        edge_of |= {name: index for index, name in enumerate(exact)}
    found = Counter(edge_of[column] for column in columns if column in edge_of)
    faults = {
        "these name no single edge": [column for column in columns if column not in edge_of],
        "these edges are named twice": [labels[index] for index, n in found.items() if n > 1],
        "these edges are missing": [label for i, label in enumerate(labels) if every_edge and i not in found],
    }
    if any(faults.values()):
        said = "; ".join(f"{fault}: {listing(names, 6)}" for fault, names in faults.items() if names)
        raise ValueError(
            f"The {what} do not match the edges: {said}. Name each edge once, like "
            f"{edges.names[0]!r} or {labels[0]!r}, or pass an array in the order of graph.edges."
        )
    return [edge_of[column] for column in columns]
