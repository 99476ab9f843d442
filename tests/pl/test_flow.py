import numpy as np
import pytest
from matplotlib.figure import Figure

import gbalign


@pytest.fixture(scope="module")
def model():
    table = [("$a_$", 1, 10.0), (1, 2.5, 6.0), (2.5, 1, 6.0), (1, 1, 2.0), (1, 2.5, 0.0), ("x", "y", 1.0)]
    flows = np.random.default_rng(0).normal([5.5, 5.5, 0, 0, 0, 0], 0.3, (50, 6))
    return gbalign.MaxFlowCapacityEstimator(table, "$a_$", 2.5, design_error=0.5, n_chains=1).fit(flows)


def drawn(model, **options):
    ax = Figure().subplots()
    assert gbalign.pl.network(model, ax=ax, **options) is ax
    ax.figure.draw_without_rendering()
    return ax


def test_rows_show_the_summarys_intervals_with_the_bottleneck_first(model):
    ax = drawn(model, kind="intervals", level=0.5, max_edges=2)
    expected = model.summary(level=0.5).iloc[[1, 0]][["lower", "upper"]]
    np.testing.assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], expected)
    assert ax.get_ylabel() == "the 2 tightest of 6 edges"


def test_the_graph_names_nodes_as_typed_and_writes_intervals(model):
    texts = {text.get_text() for text in drawn(model).texts}
    row = model.summary().iloc[1]
    assert {r"\$a_\$", "1", "2.5", f"{row['lower']:.2f}–{row['upper']:.2f}"} <= texts


@pytest.mark.parametrize(
    ("options", "message"),
    [({"kind": "map"}, "kind"), ({"max_edges": -1}, "max_edges"), ({"positions": {1: (0, 0)}}, "no entry")],
)
def test_bad_options_are_named(model, options, message):
    with pytest.raises(ValueError, match=message):
        drawn(model, **options)


def test_a_graph_in_place_of_the_model_is_refused(model):
    with pytest.raises(ValueError, match="fitted MaxFlowCapacityEstimator; got list"):
        drawn(model.graph)
