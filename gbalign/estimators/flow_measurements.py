"""Match measured flows to a network's edges."""

from collections import Counter
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from gbalign.estimators.annotated import listing
from gbalign.estimators.flow_graph import Edges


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


def read_flows(flows: Any, edges: Edges) -> np.ndarray:
    """The measurements as (n_observations, n_edges), in the order of the edges, with NaN for a gap."""
    if isinstance(flows, dict):
        flows = pd.DataFrame({name: np.atleast_1d(values) for name, values in flows.items()})
    elif isinstance(flows, pd.Series):
        flows = flows.to_frame().T
    order: Any = slice(None)
    if isinstance(flows, pd.DataFrame):
        order = _column_order(list(flows.columns), edges)
        flows = flows.to_numpy(dtype=float, na_value=np.nan) if flows.size else flows.to_numpy()
    elif np.ma.isMaskedArray(flows):
        flows = flows.astype(float).filled(np.nan)
    values = np.atleast_2d(
        check_array(
            flows, dtype=np.float64, ensure_2d=False, ensure_all_finite="allow-nan", input_name="flows"
        )
    )
    if values.shape[1] != len(edges.names):
        raise ValueError(
            f"The flows have {values.shape[1]} columns, but the network has {len(edges.names)} edges. Give a "
            "row per observation and a column per edge, in the order of graph.edges, with NaN for a gap."
        )
    return values[:, order]


def _column_order(columns: list[Any], edges: Edges) -> Any:
    """Where each edge's column is. Columns numbered from 0 are taken as they stand."""
    if all(isinstance(column, Integral) for column in columns) and columns == list(range(len(columns))):
        return slice(None)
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
        "these edges have several columns": [labels[index] for index, n in found.items() if n > 1],
        "these edges have no column": [label for index, label in enumerate(labels) if index not in found],
    }
    if any(faults.values()):
        said = "; ".join(f"{fault}: {listing(names, 6)}" for fault, names in faults.items() if names)
        raise ValueError(
            f"The columns do not match the edges: {said}. Name each column like {edges.names[0]!r} or "
            f"{labels[0]!r}, with NaN for an unmeasured edge, or pass an array in the order of graph.edges."
        )
    return np.argsort([edge_of[column] for column in columns])
