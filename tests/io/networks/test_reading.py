from functools import partial

import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gbalign.exceptions import DataWarning
from gbalign.io import read_flows, read_network

EDGES = [(1, 2, 1200.5), (1, 3, 4.0), (2, 3, 0.0)]
DIMACS = "c três\np max 3 3\nn 1 s\nn 3 t\na 1 2 1200.5\na 1 3 4\na 2 3 0\n"
TNTP = (
    "<NUMBER OF NODES> 3\n<NUMBER OF LINKS> 3\n<END OF METADATA>\n"
    "~ Init node\tTerm node\tCapacity (veh/h)\tLength ;\n"
    "1 2 1200.5 7 ;\n1 3 4 7 ;\n2 3 0 7;\n"
)
TABLE = "from\tto\tcapacity\n1\t2\t1200.5\n1\t3\t4\n2\t3\t0\n"


def edges(graph):
    return list(graph.edges(data="capacity"))


@pytest.mark.parametrize("text", [DIMACS, TNTP, TABLE], ids=["dimacs", "tntp", "table"])
@pytest.mark.parametrize(
    "way",
    [
        str,
        str.upper,
        lambda text: text.replace("\n", " \r\n\r\n").encode("utf-16"),
        lambda text: text.replace(".", ",").replace(" 1", "\t1").encode("cp1252"),
        lambda text: text.replace("1200.5", "1.2005E+03"),
    ],
)
def test_formats_agree_however_they_are_saved(saved, text, way):
    graph = read_network(saved(way(text)))
    assert edges(graph) == EDGES
    assert not graph.is_multigraph()


@pytest.mark.parametrize(
    "text",
    [
        "1 2 1200.5\n1 3 4\n2 3 0\n",
        "# u v cap\n1 2 1200,5\n# closed in May\n1 3 4\n2 3 0\n",
        'Pipes, "north\n\nCapacity [l/s];Source ID;Target ID\n1.200,5;1;2\n4;1;3\n0;2;3\n;;\n',
        ',source,target,weight,note\n0,1.0,2.0,"1,200.5","a, b"\n1,1.0,3.0,4,\n2,2.0,3.0,0,\n',
        TNTP.replace("Capacity (veh/h)\tLength", "Length\tCapacity")
        .replace("1200.5 7", "7 1200.5")
        .replace("4 7", "7 4")
        .replace("0 7;", "7 0;"),
    ],
)
def test_dialects_read_alike(saved, text):
    assert edges(read_network(saved(text))) == EDGES


def test_dimacs_keeps_terminals_lone_nodes_and_parallel_edges(saved):
    graph = read_network(saved("p max 5 3\nn 1 s\nn 2 s\nn 3 t\na 1 3 5\na 2 3 6\na 1 3 7\n"))
    assert graph.graph == {"source": [1, 2], "sink": 3}
    assert sorted(graph) == [1, 2, 3, 4, 5]
    assert edges(graph) == [(1, 3, 5), (1, 3, 7), (2, 3, 6)]
    assert [row for *_, row in graph.edges(data="row")] == [0, 2, 1]


def test_names_that_are_not_all_integers_stay_text(saved):
    assert list(read_network(saved("from,to,capacity\n007,12,1\n12,New York,inf\n"))) == [
        "007",
        "12",
        "New York",
    ]


def test_unusual_columns_are_named_or_reported(saved):
    path = saved("von;nach;Menge\na;b;1,5\n")
    with pytest.warns(DataWarning, match="read as from, to, capacity"):
        assert edges(read_network(path)) == [("a", "b", 1.5)]
    assert edges(read_network(path, columns=["nach", "von", "Menge"])) == [("b", "a", 1.5)]


@pytest.mark.parametrize("other", ["Pump", "pu mp", "#REF!"])
def test_a_node_that_may_be_a_slip_is_reported(saved, other):
    with pytest.warns(DataWarning, match="line 3"):
        read_network(saved(f"from,to,capacity\nwell,pump,1\n{other},town,1\n"))


@pytest.mark.parametrize(("value", "mark", "other"), [("1.200", ".", ","), ("1,200", ",", ".")])
def test_a_mark_that_may_group_thousands_is_never_guessed(saved, assert_refused, value, mark, other):
    text = f"from;to;capacity\na;b;{value}\nb;c;900\n"
    assert_refused(read_network, text, 2, "may be 1200 or 1.200")
    assert edges(read_network(saved(text), decimal=mark))[0][2] == 1.2
    assert edges(read_network(saved(text), decimal=other))[0][2] == 1200
    assert edges(read_network(saved(f"{text}c;d;0{other}5\n")))[0][2] == 1200


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (DIMACS.replace("max", "min"), 2, "p max"),
        (DIMACS.replace("3 3", "3000000000 3"), 2, "characters long"),
        (DIMACS.replace("3 3", "3 3000000000"), 2, "characters long"),
        (DIMACS.replace("a 2 3 0\n", ""), 2, "3 edges but has 2"),
        (DIMACS.replace("a 1 3", "a 1 4"), 6, "from 1 to 3"),
        (DIMACS.replace("3 4", "3 -4"), 6, "negative"),
        (DIMACS.replace("3 4", "3 0 4 1"), 6, "Expected 'a TAIL"),
        (DIMACS.replace("3 t", "1 t"), 4, "both a source and a sink"),
        (TNTP.replace("NODES> 3", "NODES> 3000000000"), 1, "characters long"),
        (TNTP.replace("2 3 0 7;\n", ""), 2, "3 edges but has 2"),
        (TNTP.replace("0 7;\n", "1"), 7, "cut short"),
        (TNTP.replace("Capacity", "Volume"), 4, "read_flows"),
        (TABLE.replace("\t4", "\t"), 3, "missing"),
        (TABLE.replace("\t4", "\tfour"), 3, "not a number"),
        (TABLE + "\t\t1204.5\n", 5, "both ends"),
        ("from,to,capacity\n1,2,1200,5\n", 2, "Put quotes"),
        ("from,to,length,cost\n1,2,3,4\n", 1, "columns="),
        ("from,to,capacity,Capacity\n1,2,3,4\n", 1, "Several columns"),
    ],
)
def test_a_broken_network_gets_its_name_line_and_cause(assert_refused, text, line, cause):
    assert_refused(read_network, text, line, cause)


@given(
    st.lists(st.tuples(st.integers(1, 6), st.integers(1, 6), st.floats(0, 1e300)), min_size=1, max_size=12)
)
def test_any_edges_read_back_in_every_format(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "edges.txt"
    for header, row in [
        (f"p max 6 {len(rows)}", "a {} {} {!r}"),
        (f"<NUMBER OF LINKS> {len(rows)}", "\t{}\t{}\t{!r}\t;"),
        ("from,to,capacity", "{},{},{!r}"),
    ]:
        path.write_text("\n".join([header, *(row.format(*edge) for edge in rows)]))
        found = sorted(read_network(path).edges(data=True), key=lambda edge: edge[2]["row"])
        assert [(tail, head, data["capacity"]) for tail, head, data in found] == rows


@pytest.mark.parametrize(
    ("name", "size", "terminals", "maximum"),
    [
        ("SiouxFalls_net.tntp", (24, 76), (1, 20), 28361.654118),
        ("EMA_net.tntp", (74, 258), (1, 74), 12000),
        ("Anaheim_net.tntp", (416, 914), (1, 38), 7200),
        ("glpk_sample.max", (9, 14), None, 29),
        ("boost_max_flow.max", (8, 20), None, 13),
        ("boost_max_flow6.max", (100, 400), None, 112),
    ],
)
def test_real_networks_give_their_known_maximum_flow(real_data, name, size, terminals, maximum):
    graph = read_network(real_data / "networks" / name)
    assert (len(graph), len(graph.edges)) == size
    source, sink = terminals or (graph.graph["source"], graph.graph["sink"])
    assert nx.maximum_flow_value(graph, source, sink) == pytest.approx(maximum, abs=1e-6)


def test_real_traffic_exceeds_capacity_on_sixty_links(real_data):
    graph = read_network(real_data / "networks" / "SiouxFalls_net.tntp")
    flows = read_flows(real_data / "networks" / "SiouxFalls_flow.tntp", graph)
    assert (flows.to_numpy() > [capacity for *_, capacity in edges(graph)]).sum() == 60


PIPES = nx.MultiDiGraph([("a", "b"), ("a", "b"), ("b", "c-d")])
FLOWS = [[1, 2, 3], [4, np.nan, 6.5]]


@pytest.mark.parametrize(
    "text",
    [
        "day,b->c-d,a->b,a->b\nMon,3,1,2\nTue,6.5,4,\n",
        "day,a_b,a_b,b to c-d\n-,-,-,-\n1,1,2,3\n2,4,-,6.5\n",
        "A-B;A-B;B → C-D (l/s)\n1;2;3\n4;NA;6,5\n",
        "from,to,flow\nb,c-d,3\na,b,1\na,b,2\na,b,4\nb,c-d,6.5\n",
        "run,tail,head,volume\n1,a,b,1\n2,a,b,4\n2,b,c-d,6.5\n1,a,b,2\n1,b,c-d,3\n",
    ],
)
def test_flows_come_in_the_order_of_the_graphs_edges(saved, text):
    flows = read_flows(saved(text), PIPES)
    assert list(flows.columns) == list(PIPES.edges)
    assert_array_equal(flows, FLOWS)
    assert_array_equal(read_flows(saved(flows.iloc[:, ::-1].to_csv()), PIPES), FLOWS)


def test_tntp_flows_in_the_older_layout(saved):
    text = (
        "<NUMBER OF NODES> -1\n<END OF METADATA>\n~ Tail Head : Volume Cost ;\n2 3 : 4.5 40 ;\n1 2 : 2 52 ;\n"
    )
    assert_array_equal(read_flows(saved(text), nx.DiGraph([(1, 2), (2, 3)])), [[2, 4.5]])


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("from,to,flow\na,b,1\nb,a,2\n", 3, "no edge 'b->a'"),
        ("a->b,b->a\n1,2\n", 1, "'b->a' matches 0"),
        ("b->c-d,b->c-d\n1,2\n", 1, "repeats an edge"),
        ("day,from,to,flow\n1,b,c-d,1\n1,b,c-d,2\n", 3, "measured twice"),
    ],
)
def test_flows_that_do_not_match_the_graph_are_refused(assert_refused, text, line, cause):
    assert_refused(partial(read_flows, graph=PIPES), text, line, cause)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("a-b,b-c-d,a-z\n1,2,3\n", "'a-z' name no edge"), ("from,to,flow,time\na,b,1,7\nb,c-d,1,9\n", "'time'")],
)
def test_a_column_of_flows_that_may_be_misread_is_reported(saved, text, cause):
    with pytest.warns(DataWarning, match=cause):
        read_flows(saved(text), PIPES)
