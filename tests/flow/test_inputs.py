"""Every form of network and readings, and what is said of bad ones."""

from decimal import Decimal

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import gbalign
from benchmarks.flow.simulation import road_network
from gbalign import MaxFlowCapacityEstimator
from gbalign.exceptions import DataWarning
from gbalign.flow.graph import read_edges
from gbalign.flow.measurements import checked_flows
from tests.flow.helpers import PIPES, noisy, quick


@pytest.mark.parametrize(
    "name", [tuple, str, "{0[0]}->{0[1]}".format, "{0[0]} → {0[1]}".format, "{0[0]}-{0[1]}".format]
)
def test_columns_are_matched_by_name_in_any_order(data, fitted, name):
    frame = pd.DataFrame(data.flows[:4], columns=[name(edge) for edge in data.graph.edges]).iloc[:, ::-1]
    np.testing.assert_array_equal(fitted.transform(frame), fitted.transform(data.flows[:4]))


@pytest.mark.parametrize(
    ("graph", "name"),
    [
        ({(0, 1): 10, (1, 2): Decimal(6)}, int),
        (np.array([(0, 1, 10.0), (1, 2, 6.0)]), int),
        (np.array([("0", "1", 10.0), ("1", "2", 6.0)]), str),
        (np.array([(0, 1, 10.0), (1, 2, 6.0)], dtype="i4,i4,f8"), int),
        (nx.DiGraph([(0, 1, {"capacity": 10}), (1, 2, {"capacity": 6})]).edges(data=True), int),
    ],
)
def test_every_form_of_edge_table_is_read_alike(graph, name):
    edges = read_edges(graph, name(0), name(2))
    assert (edges.labels(), edges.design.tolist()) == (["0->1", "1->2"], [10, 6])


@pytest.mark.parametrize(
    "flows", [{"b->c": [2], ("a", "b"): [1, 3]}, [{"b->c": 2, "a->b": 1}, {"a->b": 3}], [[1, 2], [3, None]]]
)
def test_records_and_series_of_unequal_length_have_gaps(flows):
    np.testing.assert_array_equal(checked_flows(flows, read_edges(PIPES, "a", "c")), [[1, 2], [3, np.nan]])


def test_a_vector_is_one_row_unless_there_is_one_edge():
    assert checked_flows([1, 2], read_edges(PIPES, "a", "c")).shape == (1, 2)
    assert checked_flows([1, 2], read_edges(PIPES[:1], "a", "b")).shape == (2, 1)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_design_errors_are_matched_to_edges_by_name(kind, tmp_path):
    model = quick(PIPES, "a", "c", design_error=kind({"b->c": 2.0, "a->b": 0.1})).fit(noisy([5.5, 5.5]))
    assert model.summary()["upper"].iloc[0] == pytest.approx(stats.norm(10, 0.1).ppf(0.95), abs=0.03)
    model.save(tmp_path / "model.gbalign")
    assert gbalign.load(tmp_path / "model.gbalign").design_error.tolist() == [0.1, 2.0]


@pytest.mark.parametrize(
    ("extra", "flow", "message"),
    [
        ([], [30, 30], "exceeds the design capacity on 2 of 2"),
        ([], [1, 1], "not saturated"),
        ([], [0, 0], "not saturated"),
        ([], [7, 5], r"not conserved \(at node 'b', inflow minus outflow is [12]"),
        ([], [-6, -6], "negative"),
        ([("b", "x", 3.0)], [6, 6, 1], r"leads nowhere, on 1 of 3 measured edges \('b->x'\)"),
        ([("c", "b", 3.0)], [4, 6, 2], "not saturated"),
        ([("c", "a", 3.0)], [6, 6, 2], "runs back across"),
    ],
)
def test_contradictions_are_named(extra, flow, message):
    with pytest.warns(DataWarning, match=message):
        quick(PIPES + extra, "a", "c").fit(noisy(flow))


def test_a_code_for_a_missing_value_is_reported():
    flows = noisy([5.5, 5.5])
    flows[7, 1] = -999
    with pytest.warns(DataWarning, match="wild readings .1 in all, such as -999 on 'b->c' in row 7"):
        quick(PIPES, "a", "c").fit(flows)


@pytest.mark.parametrize(
    ("graph", "source", "sink", "message"),
    [
        (PIPES, "c", "a", "no path"),
        ([("a", "b", 0.0)], "a", "b", "no path"),
        ([], "a", "b", "no edges"),
        (PIPES, "a", ["c", "z"], "Unknown node: sink 'z'"),
        (PIPES, None, "c", "No source"),
        (PIPES, ["a", "c"], "c", "both a source and a sink"),
        ([("a", "b", -1)], "a", "b", "negative capacity"),
        ([("a", "b", np.inf)], "a", "b", "finite number"),
        ([("a", None, 1)], "a", "b", "Row 0"),
        ([("a", "b", 1), ("b", "c", 1e20)], "a", "c", "orders of magnitude"),
        ([("a", "b", 1)] * 5001, "a", "b", "at most 5,000"),
        (nx.DiGraph([("a", "b")]), "a", "b", "has no 'capacity'"),
        ([("a", "b", "ten")], "a", "b", "has capacity 'ten'"),
        (np.eye(4), 0, 3, "from_numpy_array"),
        (nx.Graph([("a", "b")]), "a", "b", "to_directed"),
        (pd.DataFrame({"x": ["a"], "y": ["b"]}), "a", "b", "needs the columns"),
        ("roads.csv", "a", "b", "read_network"),
    ],
)
def test_a_bad_network_gets_a_clear_error(graph, source, sink, message):
    with pytest.raises(ValueError, match=message):
        MaxFlowCapacityEstimator(graph, source, sink).fit([[5, 5]])


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        (np.ones((4, 3)), "3 columns, but the network has 2 edges"),
        (
            pd.DataFrame({"a->b": [1], "c->b": [1]}),
            "no single edge: 'c->b'",
        ),
        (pd.DataFrame({"a->b": [1], "a-b": [1], "b->c": [1]}), "named twice: 'a->b'"),
        (np.full((4, 2), np.nan), "all their values are NaN"),
        ([[1, np.inf]], "infinity"),
        ([[1e9, 1e9]], "same units"),
        (np.ones((0, 2)), "0 sample"),
        (pd.DataFrame({"a->b": [1], "b->c": ["n/a"]}), "Column 'b->c' of the flows is not all numbers"),
        ("flows.csv", "read_flows"),
    ],
)
def test_bad_flows_get_a_clear_error(flows, message):
    with pytest.raises(ValueError, match=message):
        MaxFlowCapacityEstimator(PIPES, "a", "c").fit(flows)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("design_error", -1),
        ("design_error", [1, 2, 3]),
        ("design_error", "large"),
        ("design_error", True),
        ("design_error", 1e60),
        ("design_error", 1e-60),
        ("design_error", {"a->b": 1}),
        ("flow_error", 0.5),
        ("load", "low"),
        ("routing", "any"),
        ("prior", None),
        ("calibrate", "yes"),
        ("bridge_strength", 0),
        ("barrier_strength", np.nan),
        ("n_draws", 0),
        ("n_chains", 1.5),
    ],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        MaxFlowCapacityEstimator(PIPES, "a", "c", **{name: value}).fit([[5, 5]])


def test_a_traffic_equilibrium_is_reported(real_data):
    graph = road_network("Sioux Falls")
    flows = gbalign.io.read_flows(real_data / "networks" / "SiouxFalls_flow.tntp", graph)
    with pytest.warns(DataWarning, match="exceeds the design capacity on 60 of 76.*not saturated"):
        quick(graph).fit(flows)


@pytest.mark.parametrize(
    ("name", "terminals", "expected"),
    [
        ("SiouxFalls_net.tntp", (1, 20), 28361.654118),
        ("EMA_net.tntp", (1, 74), 12000),
        ("Anaheim_net.tntp", (1, 38), 7200),
        ("glpk_sample.max", (None, None), 29),
        ("boost_max_flow.max", (None, None), 13),
        ("boost_max_flow6.max", (None, None), 112),
    ],
)
def test_published_maximum_flows_are_reproduced(real_data, name, terminals, expected):
    edges = read_edges(gbalign.io.read_network(real_data / "networks" / name), *terminals)
    design = edges.design[edges.open]
    assert design[edges.network().minimum_cut(design)].sum() == pytest.approx(expected, rel=1e-9)


def test_a_table_may_name_only_the_metered_edges():
    edges = read_edges([*PIPES, ("c", "d", 8.0)], "a", "d")
    flows = checked_flows(pd.DataFrame({"c->d": [1.0, 2.0], ("a", "b"): [3.0, 4.0]}), edges)
    np.testing.assert_array_equal(flows, [[3, np.nan, 1], [4, np.nan, 2]])


def test_zones_carry_no_through_flow(tmp_path):
    links = {(1, 4): 200, (4, 5): 10, (5, 2): 200, (4, 3): 100, (3, 5): 100, (2, 4): 50}
    rows = "".join(f"\t{tail}\t{head}\t{capacity}\t;\n" for (tail, head), capacity in links.items())
    (tmp_path / "net.tntp").write_text(f"<FIRST THRU NODE> 4\n<END OF METADATA>\n{rows}")
    graph = gbalign.io.read_network(tmp_path / "net.tntp")
    model = quick(graph, 1, 2, design_error=1.0).fit({"1->4": noisy([10.0])[:, 0]})
    model.save(tmp_path / "model.gbalign")
    assert gbalign.load(tmp_path / "model.gbalign").graph.graph["first_thru_node"] == 4
    table = model.summary()
    assert table.loc["4->5", "bottleneck_probability"] == 1
    assert not table.loc[["4->3", "3->5", "2->4"], "flow"].any()
    np.testing.assert_allclose(table["capacity"], table["design"], atol=0.2)
    graph.remove_edge(4, 5)
    with pytest.raises(ValueError, match=r"no path.*through a zone"):
        quick(graph, 1, 2).fit({"1->4": [10.0]})
