import dask.array as da
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.decomposition import PCA

from gbalign import pl

LINE = np.column_stack([np.arange(200.0), np.zeros(200)])


def draw(*arguments, **options):
    ax = pl.embedding(*arguments, ax=Figure().subplots(), **options)
    ax.figure.draw_without_rendering()
    return ax


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_each_cell_has_the_colour_of_its_name_in_the_legend():
    names = np.array(["b", "$a", "c", None])[np.arange(200) % 4]
    ax = draw(LINE, names)
    assert legend(ax) == [r"\$a", "b", "c", "(missing)"]
    key = np.array([handle.get_color() for handle in ax.get_legend().legend_handles])
    (dots,) = ax.collections
    rows = dots.get_offsets()[:, 0].astype(int)
    assert_allclose(dots.get_facecolors(), key[np.array([1, 0, 2, 3])[rows % 4]])
    assert sorted(rows) == list(range(200)) != list(rows)


def test_scanpys_basis_and_colours_are_understood(cells):
    cells.obsm["X_umap"] = np.column_stack([cells.obs["batch"].cat.codes, np.zeros(450)])
    cells.uns["batch_colors"] = np.array(["#000000", "#ff0000", "#ffff00"])
    (dots,) = draw(cells[cells.obs["batch"] != "batch 0"], "batch", basis="umap").collections
    assert_array_equal(dots.get_facecolors()[:, :3].sum(axis=1), dots.get_offsets()[:, 0])


def test_condition_effects_are_drawn_with_the_largest_on_top():
    effects = pd.DataFrame(
        {
            "distance": [1, 3, np.nan],
            "lower": [0, 2, np.nan],
            "upper": [1.5, 5, np.nan],
            "probability": [0.4, 0.999, np.nan],
        },
        index=["B", "$Mono", "rare"],
    )
    ax = pl.condition_effect(effects, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert [label.get_text() for label in ax.get_yticklabels()] == [r"\$Mono", "B", "rare"]
    assert ax.yaxis_inverted()
    assert_array_equal(ax.collections[0].get_segments()[:2], [[[2, 0], [5, 0]], [[0, 1], [1.5, 1]]])
    assert [label.get_text() for label in ax.child_axes[0].get_yticklabels()] == ["> 0.99", "0.40", "unknown"]
    with pytest.raises(ValueError, match="condition_effect"):
        pl.condition_effect(effects[["distance"]])


def test_more_dimensions_are_shown_by_their_principal_components(cells):
    ax = draw(cells, "batch", basis="X_pca")
    expected = PCA(2).fit_transform(cells.obsm["X_pca"])
    assert_allclose(np.sort(ax.collections[0].get_offsets(), axis=0), np.sort(expected, axis=0), atol=1e-9)
    assert (ax.get_title(), legend(ax)) == ("batch", ["batch 0", "batch 1", "batch 2"])


@pytest.mark.parametrize("values", [np.r_[np.nan, np.inf, np.arange(198.0)], np.arange(200)])
def test_numbers_get_a_colour_bar_and_no_cell_is_lost(values):
    ax = draw(LINE, values)
    (dots,) = ax.collections
    assert dots.colorbar is not None
    assert np.ma.count(dots.get_offsets()) == LINE.size
    assert dots.get_facecolors()[:, 3].min() == 1


def test_a_long_legend_is_cut_and_says_so():
    ax = draw(LINE, np.arange(200).astype(str))
    assert ax.get_legend().get_title().get_text() == "48 of 200"


def test_a_new_figure_has_room_for_many_long_names():
    ax = pl.embedding(LINE, [f"{'sample ' * 20}{number % 24}" for number in range(200)])
    ax.figure.draw_without_rendering()
    assert len(set(legend(ax))) == 24
    assert ax.bbox.width > 4 * ax.figure.dpi
    assert ax.get_legend().get_window_extent().x1 <= ax.figure.bbox.x1
    plt.close(ax.figure)


@pytest.mark.parametrize("convert", [da.from_array, sparse.csr_matrix, pd.DataFrame, np.ndarray.tolist])
def test_any_container_gives_the_same_sample(convert):
    found, expected = (
        draw(points, max_cells=50).collections[0].get_offsets() for points in (convert(LINE), LINE)
    )
    assert len(found) == 50
    assert_array_equal(found, expected)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (None, {}, "basis='X_gbalign' is not in adata.obsm"),
        (None, {"color": "type", "basis": "X_pca"}, "color='type' is not a column"),
        (LINE, {"color": "batch"}, "needs an AnnData"),
        (LINE, {"color": [1, 2]}, "2 values for 200 cells"),
        (LINE, {"color": 3}, "flat array"),
        (LINE, {"color": LINE}, "flat array"),
        (LINE, {"max_cells": 0}, "max_cells must be"),
        (LINE[:, :1], {}, "from 2 to"),
        (LINE[:0], {}, "a row for each cell"),
        (np.full((5, 3), np.nan), {}, "NaN or infinity"),
    ],
)
def test_bad_input_is_named(cells, data, options, message):
    with pytest.raises(ValueError, match=message):
        draw(cells if data is None else data, **options)
