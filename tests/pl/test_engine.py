import io

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy.signal import lfilter

from gbalign import pl

NAMES = ["$a^$", "_b", *"cdefghij"]


@pytest.fixture
def tree():
    noise = np.random.default_rng(0).normal(size=(3, 4000, 10))
    noise[..., :2] = lfilter([1], [1, -0.8], noise[..., :2], axis=1)
    noise[..., 5] = 0.1
    coords = {"chain": range(3), "draw": range(4000)}
    posterior = xr.Dataset({"x": (("chain", "draw", "site"), noise)}, coords | {"site": NAMES})
    diverging = np.zeros((3, 4000), bool)
    diverging[1, 17] = True
    statistics = xr.Dataset({"diverging": (("chain", "draw"), diverging)}, coords)
    return xr.DataTree.from_dict({"posterior": posterior, "sample_stats": statistics})


@pytest.fixture
def ax():
    return Figure().subplots()


def test_trace_draws_each_chain_and_marks_divergences(tree, ax):
    assert pl.trace(tree, "x", coords={"site": "c"}, ax=ax) is ax
    *chains, divergences = ax.lines
    np.testing.assert_array_equal([line.get_ydata() for line in chains], tree["posterior"]["x"].sel(site="c"))
    assert list(divergences.get_xdata()) == [17]
    assert ax.get_title() == "c"


def test_a_numbered_entry_is_named_with_its_axis(tree, ax):
    tree["posterior"]["y"] = tree["posterior"]["x"].expand_dims(dim={"axis": 2}, axis=-1)
    assert pl.trace(tree, "y", coords={"site": "c", "axis": 1}, ax=ax).get_title() == "c, axis 1"


def test_autocorrelation_of_an_autoregression_is_geometric(tree, ax):
    pl.autocorrelation(tree, "x", max_lag=10, ax=ax)
    assert ax.get_title() == "The 6 slowest of 10 entries"
    for line in ax.lines[:2]:
        np.testing.assert_allclose(line.get_ydata(), 0.8 ** np.arange(11), atol=0.05)


@pytest.mark.parametrize("plot", [pl.trace, pl.autocorrelation])
def test_names_are_drawn_as_typed_and_constants_are_drawn_too(tree, ax, plot):
    plot(tree, "x", coords={"site": [*NAMES[:2], "f"]}, ax=ax)
    ax.figure.savefig(io.BytesIO())
    labels = [text.get_text().strip("\u200b") for text in ax.get_legend().get_texts()]
    assert labels[:3] == [r"\$a^\$", "_b", "f"]


@pytest.mark.parametrize("plot", [pl.trace, pl.autocorrelation])
def test_unknown_names_are_refused(tree, ax, plot):
    with pytest.raises(ValueError, match=r"no variable 'y'.*'x'"):
        plot(tree, "y", ax=ax)
    with pytest.raises(ValueError, match="no labels 'z' along 'site'"):
        plot(tree, "x", coords={"site": "z"}, ax=ax)
    with pytest.raises(ValueError, match="DataTree"):
        plot(tree["posterior"], "x", ax=ax)
