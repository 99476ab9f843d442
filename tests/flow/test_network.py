import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import linprog, minimize

from gbalign.flow.chain import truncated_normal
from gbalign.flow.network import Network
from gbalign.flow.projection import nearest_flows


@st.composite
def networks(draw):
    """Small networks with loops, dead ends, and parallel and opposite edges; and a generator."""
    ends = draw(st.lists(st.tuples(st.integers(0, 5), st.integers(0, 5)), max_size=12))
    tail, head = np.array([(0, 2), (2, 1), *ends]).T
    return Network(tail, head, 6), np.random.default_rng(draw(st.integers(0, 1000)))


def balance(network):
    inner = np.arange(2, network.n_nodes)[:, None]
    return (network.head == inner) * 1.0 - (network.tail == inner)


def as_matrix(cycles, n_edges):
    matrix = np.zeros((len(cycles), n_edges))
    for row, (along, against) in zip(matrix, cycles, strict=True):
        row[along], row[against] = 1, -1
    return matrix


@given(networks())
def test_minimum_cut_matches_networkx_over_twelve_orders_of_magnitude(case):
    network, rng = case
    capacity = np.round(10 ** rng.uniform(2, 14, len(network.tail)))
    graph = nx.DiGraph()
    for tail, head, value in zip(network.tail, network.head, capacity, strict=True):
        graph.add_edge(
            tail, head, capacity=int(value) + graph.get_edge_data(tail, head, {}).get("capacity", 0)
        )
    cut = network.minimum_cut(capacity)
    assert capacity[cut].sum() == pytest.approx(nx.maximum_flow_value(graph, 0, 1), rel=1e-5)
    assert not network.reach(~cut)[1]


@given(networks())
def test_usable_edges_are_those_that_a_linear_programme_can_load(case):
    network, _ = case
    constraints = {"A_eq": balance(network), "b_eq": np.zeros(4), "bounds": (0, 1)}
    assert network.usable.tolist() == [
        linprog(-row, **constraints).fun < -0.5 for row in np.eye(len(network.tail))
    ]


@given(networks())
def test_cycles_are_a_unimodular_basis_whose_gram_determinant_is_known(case):
    network, rng = case
    n_edges, edges = len(network.tail), network.usable
    base, cost = edges & (rng.random(n_edges) < 0.5), rng.lognormal(size=n_edges)
    cycles = network.cycles(np.zeros_like(base), base, cost) + network.cycles(base, edges & ~base, cost)
    basis = as_matrix(cycles, n_edges)
    assert not (balance(network) @ basis.T).any()
    assert len(basis) == edges.sum() - np.linalg.matrix_rank(balance(network)[:, edges])
    assert network.log_gram(edges, cost) == pytest.approx(
        (np.linalg.slogdet(basis * cost @ basis.T)[1], len(basis))
    )


@given(networks())
def test_nearest_flows_are_feasible_and_as_near_as_scipys(case):
    network, rng = case
    n_edges, rows = len(network.tail), balance(network)
    target, upper = rng.normal(1, 2, (2, n_edges)), rng.uniform(0.5, 3, n_edges)
    weight = rng.choice([1e-6, 1], target.shape)
    flows = nearest_flows(network, network.usable, target, weight, upper)
    assert ((flows >= 0) & (flows <= upper)).all()
    np.testing.assert_allclose(flows @ rows.T, 0, atol=1e-9)
    independent = [
        i for i in range(4) if np.linalg.matrix_rank(rows[: i + 1]) > np.linalg.matrix_rank(rows[:i])
    ]
    peer = minimize(
        lambda flow: weight[1] @ (flow - target[1]) ** 2,
        np.zeros(n_edges),
        bounds=[(0, bound) for bound in upper],
        constraints={"type": "eq", "fun": lambda flow: rows[independent] @ flow},
    )
    assert weight[1] @ (flows[1] - target[1]) ** 2 <= peer.fun + 1e-5


@pytest.mark.parametrize(("low", "high"), [(-1, 2), (40, 41), (-np.inf, -300), (0.5, np.inf), (1, 1 + 1e-9)])
def test_truncated_normal_has_scipys_quantiles(low, high):
    levels = np.linspace(0.05, 0.95, 7)
    draws = sorted(truncated_normal(0.0, 1.0, low, high, level) for level in levels)
    np.testing.assert_allclose(draws, stats.truncnorm.ppf(levels, low, high), rtol=1e-9)
