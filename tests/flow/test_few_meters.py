"""Networks in which most edges have no meter."""

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from scipy import stats
from scipy.optimize import linprog

from benchmarks.flow.simulation import capacities, paper_network, standardised
from gbalign.flow.rerouting import reroute
from gbalign.flow.sampler import sample_cuts
from tests.engine.agreement import assert_agree
from tests.flow.helpers import noisy, quick
from tests.flow.test_network import balance, networks


@given(networks())
def test_rerouting_succeeds_just_when_a_linear_programme_does(case):
    network, rng = case
    rows, n_edges = balance(network), len(network.tail)
    flow, capacity, free = rng.normal(1, 0.7, n_edges), rng.uniform(1, 3, n_edges), rng.random(n_edges) < 0.8
    bounds = np.where(free[:, None], np.c_[0 * flow, capacity], flow[:, None])
    expected = linprog(0 * flow, A_eq=rows, b_eq=rows @ flow, bounds=bounds).success
    moved = flow.tolist()
    assert (
        reroute(network, moved, capacity.tolist(), free.tolist(), np.flatnonzero(free).tolist()) == expected
    )
    np.testing.assert_allclose(rows @ moved, rows @ flow, atol=1e-9)
    assert not expected or ((bounds[:, 0] - 1e-9 <= moved) & (moved <= bounds[:, 1] + 1e-9)).all()


def test_a_meter_on_a_pipe_of_its_own_leaves_the_rest_as_designed():
    # Two-way links give flow much room to circle, and this network has many rival cuts.
    graph, rng = paper_network(), np.random.default_rng(0)
    graph.add_weighted_edges_from([(4, 1, 2), (5, 4, 2), (3, 4, 1), (4, 2, 3), (0, 6, 3)], weight="capacity")
    design, apart = capacities(graph), np.array([edge == (0, 6) for edge in graph.edges])
    flows = np.where(apart, noisy([3.0]), np.nan)
    limit, unit, *_ = standardised(graph, flows, design_error=0.2 * design)
    draws = sample_cuts(limit, 1500, 1, rng)[0]
    prior = (design * rng.normal(1, 0.2, (1500, len(design)))).clip(1e-3)
    on_cut = np.array([limit.network.minimum_cut(capacity) for capacity in prior])
    assert_agree(
        np.dstack([unit * draws.capacity[..., ~apart], unit * (draws.flow * ~apart) @ limit.network.outflow]),
        np.c_[prior[:, ~apart], (prior * on_cut) @ ~apart][None],
    )
    np.testing.assert_allclose(draws.on_cut[0].mean(axis=0), on_cut.mean(axis=0), atol=0.07)


def test_a_hidden_cut_and_a_metered_one_have_their_closed_form_odds():
    table, flow, error = [("s", "a", 2.5), ("s", "a", 2.5), ("a", "t", 5.5)], 5.3, 0.3
    flows = np.c_[np.full((100, 2), np.nan), flow + np.tile([-0.01, 0.01], 50)]
    limit = standardised(table, flows, source="s", sink="t", design_error=error).limit
    draws = sample_cuts(limit, 2000, 1, np.random.default_rng(0), most_thinning=1)[0]
    pair, last = stats.norm(5, error * 2**0.5), stats.norm(5.5, error)
    hidden = 0.5 * 2.5 * pair.pdf(flow) * (last.sf(flow) + 0.25 * 5.5 * last.pdf(flow))
    metered = 0.5 * 5.5 * last.pdf(flow) * pair.sf(flow)
    assert draws.on_cut[..., 0].mean() == pytest.approx(hidden / (hidden + metered), abs=0.04)


def test_the_design_error_is_not_learned_from_edges_that_nothing_measures():
    graph = nx.complete_graph(6, nx.DiGraph)
    nx.set_edge_attributes(graph, 10.0, "capacity")
    flows = np.where([edge == (0, 5) for edge in graph.edges], noisy([10.0]), np.nan)
    limit, unit, *_ = standardised(graph, flows, source=0, sink=5)
    draws = sample_cuts(limit, 500, 1, np.random.default_rng(0), most_thinning=1)[0]
    assert unit * np.mean(draws.flow @ limit.network.outflow) == pytest.approx(49, abs=1.5)
    assert 0.5 < unit * np.median(draws.error) < 1.5


def test_a_reading_on_a_two_way_road_is_taken_as_its_net_flow():
    graph = nx.path_graph(4).to_directed()
    nx.set_edge_attributes(graph, {edge: 5.0 if 0 in edge else 9.0 for edge in graph.edges}, "capacity")
    flows = noisy([5.3], 0.1)
    model = quick(graph, 0, 3, design_error=0.5).fit({"2->3": flows[:, 0]})
    np.testing.assert_allclose(
        model.max_flow_interval(), flows.mean() + np.array([-0.016, 0.016]), atol=0.006
    )
