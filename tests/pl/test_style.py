import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

from gbalign.io._palette import _cielab
from gbalign.pl._style import axes_or_new, palette, plain


def closest_pair(colours):
    return min(pdist(seen).min() for seen in _cielab(to_rgba_array(colours)[:, :3]))


def test_cielab_matches_the_published_value_of_red():
    np.testing.assert_allclose(_cielab(np.array([[1.0, 0, 0]]))[0, 0], [53.24, 80.09, 67.20], atol=0.05)


def test_24_colours_are_farther_apart_for_the_colour_blind_than_matplotlibs_10():
    assert closest_pair(palette(24)) > 2 * closest_pair(mpl.colormaps["tab10"].colors)


def test_a_longer_palette_extends_a_shorter_one_without_repeats():
    assert palette(0) == []
    assert palette(300)[:24] == palette(24)
    assert len(set(palette(300))) == 300


@pytest.mark.parametrize("name", [r"$\nonsense$", "_control", "", "a\tb", r"\$5 or $6", 7])
def test_any_name_is_drawn_and_reaches_the_legend(name):
    ax = Figure().subplots()
    ax.plot([0, 1], label=plain(name))
    assert len(ax.legend().get_texts()) == 1
    ax.figure.draw_without_rendering()


def test_dollars_are_drawn_as_typed(tmp_path):
    figure = Figure()
    figure.text(0, 0, plain("$5 to $6"))
    with mpl.rc_context({"svg.fonttype": "none"}):
        figure.savefig(tmp_path / "name.svg")
    assert ">$5 to $6<" in (tmp_path / "name.svg").read_text()


def test_given_axes_are_used_and_new_ones_are_made_otherwise():
    ax = axes_or_new(None)
    assert axes_or_new(ax) is ax
    plt.close(ax.figure)
