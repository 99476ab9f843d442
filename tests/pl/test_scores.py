import io

import numpy as np
import pytest
from matplotlib.figure import Figure

from gbalign.pl import score_histogram


@pytest.fixture
def ax():
    return Figure().subplots()


def test_series_share_their_bins_and_every_draw_is_counted(ax):
    scores = {"low": [0.0, 0.1, 0.6], "$high^$": [0.9, 1.0]}
    assert score_histogram(scores, marks={"_before": 2.0}, bins=2, ax=ax) is ax
    assert [patch.get_data().values.tolist() for patch in ax.patches] == [[2, 1], [0, 2]]
    assert ax.lines[0].get_xdata()[0] == 2.0 < ax.get_xlim()[1]
    assert len(ax.get_legend().get_texts()) == 3
    ax.figure.savefig(io.BytesIO())


def test_draws_that_agree_to_rounding_error_are_visible(ax):
    counts, edges, _ = score_histogram([1.0, 1.0 + 2e-16], ax=ax).patches[0].get_data()
    assert counts.sum() == 2
    assert np.ptp(edges) > 0.01


@pytest.mark.parametrize("scores", [1.0, [], {}, [[1.0]], [1.0, np.nan]])
def test_what_is_not_a_score_for_each_draw_is_refused(ax, scores):
    with pytest.raises(ValueError, match="scores"):
        score_histogram(scores, ax=ax)
