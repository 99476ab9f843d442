"""Networks and simulated measurements for the flow benchmarks."""

from typing import Any, NamedTuple

import networkx as nx
import numpy as np
from scipy.optimize import linprog

from benchmarks.harness import data_folder
from gbalign import MaxFlowCapacityEstimator
from gbalign.flow.graph import read_edges
from gbalign.flow.measurements import Moments
from gbalign.flow.problem import Settings, Standardised, standardise
from gbalign.io import read_network

PAPER_EDGES = [
    (0, 1, 2.9433),
    (0, 2, 6.1826),
    (1, 3, 4.1528),
    (1, 4, 2.1969),
    (2, 4, 2.8440),
    (2, 5, 2.5417),
    (3, 6, 3.2228),
    (4, 5, 2.7563),
    (4, 6, 1.2193),
    (5, 6, 4.0797),
]
ROADS = {"Sioux Falls": ("SiouxFalls", 20), "Eastern Massachusetts": ("EMA", 74), "Anaheim": ("Anaheim", 38)}


class Simulation(NamedTuple):
    """A data set and its truth. Arrays follow ``graph.edges``."""

    graph: nx.DiGraph  # with the design capacities
    flows: np.ndarray
    capacity: np.ndarray
    flow: np.ndarray
    design: np.ndarray
    on_cut: np.ndarray


def paper_network() -> nx.DiGraph:
    """The paper's network, with its true capacities."""
    graph = nx.DiGraph(source=0, sink=6)
    graph.add_weighted_edges_from(PAPER_EDGES, weight="capacity")
    return graph


def random_network(seed: int) -> nx.DiGraph:
    """Twelve nodes, with a quarter of the possible one-way edges and capacities between 2 and 10."""
    rng = np.random.default_rng([seed, 1])
    while not nx.has_path(graph := nx.gnp_random_graph(12, 0.25, seed=rng, directed=True), 0, 11):
        pass
    graph.graph.update(source=0, sink=11)
    return _with_capacities(graph, rng.uniform(2, 10, graph.number_of_edges()).tolist())


def grid_network(seed: int) -> nx.DiGraph:
    """Four rows of five nodes, with two-way links of capacity 4 to 10, crossed from left to right."""
    rng = np.random.default_rng([seed, 2])
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(4, 5).to_directed())
    graph = _with_capacities(graph, rng.uniform(4, 10, graph.number_of_edges()).tolist())
    for first in range(0, 20, 5):
        graph.add_edge(20, first, capacity=rng.uniform(10, 14))
        graph.add_edge(first + 4, 21, capacity=rng.uniform(10, 14))
    graph.graph.update(source=20, sink=21)
    return graph


def road_network(name: str) -> nx.DiGraph:
    """One of `ROADS`, from node 1 to its sink."""
    stem, sink = ROADS[name]
    graph = read_network(data_folder() / "networks" / f"{stem}_net.tntp")
    graph.graph.update(source=1, sink=sink)
    return graph


def capacities(graph: nx.DiGraph) -> np.ndarray:
    """The graph's capacities, in the order of its edges."""
    return np.array([capacity for *_, capacity in graph.edges(data="capacity")], dtype=float)


def simulate(
    graph: nx.DiGraph,
    seed: int,
    *,
    vary: float = 0.0,
    design_error: Any = 0.5,
    flow_error: Any = 2.0,
    n_observations: int = 1000,
    spread: bool = False,
) -> Simulation:
    """Multiply the capacities by log-normal factors of scale `vary`, solve for a maximum flow and add noise.

    The flow is networkx's, which fills and empties many edges. With `spread` it is the mean of 20 maximum
    flows chosen by random costs, and so lies inside their set.
    """
    rng = np.random.default_rng(seed)
    source, sink = graph.graph["source"], graph.graph["sink"]
    capacity = capacities(graph) * rng.lognormal(0, vary, graph.number_of_edges())
    step = np.median(capacity) * 1e-9  # networkx is exact only on integers
    first_thru = graph.graph.get("first_thru_node", 0)
    through = (
        np.array([tail >= first_thru or tail == source for tail, _ in graph.edges]) if first_thru else True
    )
    whole = _with_capacities(graph, [round(value / step) for value in capacity * through])
    total, flows = nx.maximum_flow(whole, source, sink)
    side = nx.minimum_cut(whole, source, sink)[1][0]
    flow = step * np.array([flows[tail][head] for tail, head in graph.edges], dtype=float)
    if spread:
        net = nx.incidence_matrix(graph, oriented=True)
        bounds = np.c_[np.zeros_like(capacity), capacity * through]
        gain = (
            step * total * (1 - 1e-7) * np.array([int(node == sink) - int(node == source) for node in graph])
        )
        costs = rng.standard_normal((20, len(capacity)))
        flow = np.mean([linprog(cost, A_eq=net, b_eq=gain, bounds=bounds).x for cost in costs], axis=0)
    design = np.abs(capacity + design_error * rng.standard_normal(len(capacity)))
    measured = flow + flow_error * rng.standard_normal((n_observations, len(flow)))
    on_cut = np.array([tail in side and head not in side for tail, head in graph.edges]) & through
    return Simulation(_with_capacities(graph, design.tolist()), measured, capacity, flow, design, on_cut)


def _with_capacities(graph: nx.DiGraph, values: list[Any]) -> nx.DiGraph:
    copy = graph.copy()
    nx.set_edge_attributes(copy, dict(zip(graph.edges, values, strict=True)), "capacity")
    return copy


def standardised(graph: Any, flows: np.ndarray, **options: Any) -> Standardised:
    """The unit-free problem that an estimator with these options would sample."""
    edges = read_edges(graph, options.get("source"), options.get("sink"))
    settings = Settings.of(MaxFlowCapacityEstimator(**options).get_params(), edges)
    return standardise(edges, Moments.of(flows), settings)
