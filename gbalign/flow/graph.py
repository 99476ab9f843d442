"""Read a user's network, with any node names, into numbered edges."""

from collections import Counter
from collections.abc import Collection, Hashable, Iterable, Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, NamedTuple

import networkx as nx
import numpy as np
import pandas as pd

from gbalign._checks import check_count
from gbalign._messages import listing
from gbalign.flow.network import SINK, SOURCE, Network

MOST_EDGES = 5000
_END_COLUMNS = (
    ("source", "target"),
    ("from", "to"),
    ("tail", "head"),
    ("u", "v"),
    ("init_node", "term_node"),
    ("source", "sink"),
    ("src", "dst"),
)


class Edges(NamedTuple):
    """A network as plain data, in the user's order and units."""

    names: list[tuple[Any, ...]]  # (tail, head), or (tail, head, key) where edges may be parallel
    design: np.ndarray
    nodes: list[Any]
    sources: list[Any]
    sinks: list[Any]
    first_thru_node: int | None  # nodes with lower numbers are zones, where flow may only start or end

    @property
    def open(self) -> np.ndarray:
        """The mask of edges that the model holds. One whose design capacity is 0 is closed."""
        return self.design > 0

    def labels(self) -> list[str]:
        """A distinct text for each edge, such as "a->b", or "a->b#1" for one of several in parallel."""
        n_parallel = Counter(name[:2] for name in self.names)
        for show in (str, repr):  # Nodes 1 and "1" differ only by the second.
            labels = [
                f"{show(tail)}->{show(head)}" + (f"#{show(key[0])}" if n_parallel[tail, head] > 1 else "")
                for tail, head, *key in self.names
            ]
            if len(set(labels)) == len(labels):
                return labels
        return [f"{label}#{index}" for index, label in enumerate(labels)]

    def network(self) -> Network:
        """The open edges, between numbered nodes."""
        number = dict.fromkeys(self.sources, SOURCE) | dict.fromkeys(self.sinks, SINK)
        inner = dict.fromkeys(node for name in self.names for node in name[:2] if node not in number)
        number |= {node: index for index, node in enumerate(inner, start=2)}
        ends = np.array([[number[node] for node in name[:2]] for name in self.names])
        # An edge out of a zone starts at a node that nothing enters, and an edge into one leads nowhere.
        in_zone = np.array([[self._is_zone(node) for node in name[:2]] for name in self.names])
        barred, n_nodes = in_zone & (ends != [SOURCE, SINK]), 2 + len(inner)
        ends = np.where(barred, [n_nodes, n_nodes + 1], ends)[self.open]
        return Network(ends[:, 0], ends[:, 1], n_nodes + 2 * int(barred.any()))

    def _is_zone(self, node: Any) -> bool:
        return (
            self.first_thru_node is not None
            and isinstance(node, Integral)
            and 0 < int(node) < self.first_thru_node
        )

    def as_graph(self) -> Any:
        """An input that `read_edges` reads as these edges, in this order."""
        graph = nx.MultiDiGraph() if len(self.names[0]) == 3 else nx.DiGraph()
        graph.graph.update(source=self.sources, sink=self.sinks)
        if self.first_thru_node is not None:
            graph.graph["first_thru_node"] = self.first_thru_node
        graph.add_nodes_from(self.nodes)
        graph.add_edges_from(
            (*name, {"capacity": c}) for name, c in zip(self.names, self.design, strict=True)
        )
        if list(graph.edges) == self.names:
            return graph
        return [(*name[:2], c) for name, c in zip(self.names, self.design.tolist(), strict=True)]


def read_edges(graph: Any, source: Any, sink: Any) -> Edges:
    """Check a networkx graph or an edge table, and its terminals."""
    if isinstance(graph, nx.Graph):
        if not graph.is_directed():
            raise ValueError(
                "The graph is undirected, and a flow has a direction. Pass graph.to_directed(), and measure "
                "each direction of an edge."
            )
        _check_size(graph.number_of_edges())
        names, nodes = list(graph.edges), list(graph)
        capacities = [attributes for *_, attributes in graph.edges(data=True)]
        source = graph.graph.get("source") if source is None else source
        sink = graph.graph.get("sink") if sink is None else sink
        if (first_thru_node := graph.graph.get("first_thru_node")) is not None:
            check_count("graph.graph['first_thru_node']", first_thru_node, least=0)
            first_thru_node = int(first_thru_node)
    else:
        first_thru_node = None
        names, capacities = _read_table(graph)
        nodes = list(dict.fromkeys(node for name in names for node in name[:2]))
    sources, sinks = _terminals("source", source, nodes), _terminals("sink", sink, nodes)
    if both := [node for node in sources if node in sinks]:
        raise ValueError(f"{listing(both)} is both a source and a sink. Give each node one role at most.")
    design = np.array([_capacity(*pair) for pair in zip(names, capacities, strict=True)])
    edges = Edges(names, design, nodes, sources, sinks, first_thru_node)
    if not edges.network().reach(np.ones(edges.open.sum(), dtype=bool))[SINK]:
        zones = f" Flow may not pass through a zone: a node below {first_thru_node}." * (
            (first_thru_node or 0) > 1
        )
        raise ValueError(
            f"There is no path from source {listing(sources)} to sink {listing(sinks)} along edges of "
            "positive capacity. Check the edges' directions, and that source and sink are not swapped."
            + zones
        )
    return edges


def _check_size(n_edges: int) -> None:
    if not n_edges:
        raise ValueError(
            "The network has no edges, so no path from source to sink. Add edges with a capacity."
        )
    if n_edges > MOST_EDGES:
        raise ValueError(
            f"The network has {n_edges:,} edges, and at most {MOST_EDGES:,} can be fitted. Keep the part "
            "between source and sink that matters, or merge edges in series."
        )


def _read_table(table: Any) -> tuple[list[tuple[Any, ...]], list[Any]]:
    if isinstance(table, pd.DataFrame):
        columns = {str(column).strip().lower(): column for column in table.columns}
        ends = next((pair for pair in _END_COLUMNS if set(pair) <= set(columns)), None)
        if ends and "capacity" in columns:
            table = table[[columns[name] for name in (*ends, "capacity")]]
        elif table.shape[1] != 3 or ends or "capacity" in list(columns)[:2]:
            raise ValueError(
                "An edge table needs the columns 'source', 'target' and 'capacity'; this one has "
                f"{listing(table.columns)}. Rename them."
            )
        table = table.itertuples(index=False, name=None)
    elif isinstance(table, np.ndarray):
        table = _array_rows(table)
    elif isinstance(table, Mapping) and all(isinstance(ends, tuple) for ends in table):
        table = [(*ends, capacity) for ends, capacity in table.items()]
    elif isinstance(table, str | Mapping | set) or not isinstance(table, Collection):
        raise ValueError(
            "graph must be a networkx DiGraph or MultiDiGraph, or a table of (source, target, capacity); got "
            f"{type(table).__name__}. gbalign.io.read_network reads a file."
        )
    rows = list(table)
    _check_size(len(rows))
    seen: Counter[tuple[Any, Any]] = Counter()
    names = []
    for index, row in enumerate(rows):
        if not (isinstance(row, list | tuple) and len(row) == 3 and all(map(_is_name, row[:2]))):
            raise ValueError(f"Row {index} of the edge table is {row!r}. Give (source, target, capacity).")
        ends = row[0], row[1]
        names.append((*ends, seen[ends]))
        seen[ends] += 1
    return (names if len(seen) < len(names) else [name[:2] for name in names]), [row[2] for row in rows]


def _array_rows(table: np.ndarray) -> list[Any]:
    """An array's rows. Its one dtype makes floats of numbered nodes, or text of capacities: undo that."""
    if table.ndim != 2 or table.shape[1] != 3:
        if table.dtype.names:
            return list(table.tolist())
        raise ValueError(
            f"An array of edges needs the columns source, target and capacity; got shape {table.shape}. "
            "For a matrix of capacities, pass nx.from_numpy_array(matrix, create_using=nx.DiGraph, "
            "edge_attr='capacity')."
        )
    ends = table[:, :2]
    if ends.dtype.kind == "f" and np.isfinite(ends).all() and (ends == ends.round()).all():
        ends = ends.astype(int)
    capacities = pd.to_numeric(table[:, 2], errors="coerce")
    return [(*pair, capacity) for pair, capacity in zip(ends.tolist(), capacities.tolist(), strict=True)]


def _is_name(node: Any) -> bool:
    return isinstance(node, Hashable) and not (pd.api.types.is_scalar(node) and pd.isna(node))


def _capacity(name: tuple[Any, ...], value: Any) -> float:
    if isinstance(value, Mapping):
        if "capacity" not in value:
            raise ValueError(
                f"Edge {name!r} has no 'capacity'; its attributes are {list(value)}. Give every edge its "
                "design value under that name."
            )
        value = value["capacity"]
    if not isinstance(value, Real | Decimal) or np.isnan(float(value)):
        raise ValueError(f"Edge {name!r} has capacity {value!r}. Give every edge a number.")
    if value == np.inf:
        raise ValueError(
            f"Edge {name!r} has an infinite capacity. Give a finite number well above any flow. In place of "
            "unlimited edges from a super source or to a super sink, pass lists as source and sink."
        )
    if value < 0:
        raise ValueError(f"Edge {name!r} has a negative capacity, {value}. Use 0 for a closed edge.")
    return float(value)


def _terminals(role: str, given: Any, nodes: list[Any]) -> list[Any]:
    known = {node: node for node in nodes}
    try:
        return [known[given]]  # First, because a tuple may name one node.
    except (KeyError, TypeError):
        chosen = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if given is None or not chosen:
        raise ValueError(f"No {role} is given. Pass {role}= a node or a list of nodes.")
    if unknown := [node for node in chosen if not isinstance(node, Hashable) or node not in known]:
        raise ValueError(
            f"Unknown node: {role} {unknown[0]!r} is not in the network. Its nodes are {listing(nodes, 12)}."
        )
    return [node for node in nodes if node in set(chosen)]
