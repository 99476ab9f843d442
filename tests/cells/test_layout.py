import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from numpy.testing import assert_allclose, assert_array_equal

from gbalign.cells.layout import Layout
from gbalign.io._archive import read_archive, write_archive


def layout_of(aligned, positions, key="X_umap"):
    adata = AnnData(obs=pd.DataFrame(index=np.arange(len(aligned)).astype(str)), obsm={key: positions})
    return Layout.of(adata, lambda rows: aligned[rows])


def test_new_cells_follow_a_curved_map():
    def curved(cells):
        return np.column_stack([cells[:, 0] + np.sin(3 * cells[:, 1]), cells[:, 1] ** 2])

    known, new = np.split(np.random.default_rng(0).random((5500, 2)), [5000])
    errors = layout_of(known + 1000, curved(known)).place(new + 1000) - curved(new)
    assert np.abs(errors).mean() < 0.01


def test_a_cell_between_two_populations_lands_on_one_of_their_islands():
    rng = np.random.default_rng(0)
    known = rng.normal(size=(600, 5))
    positions = rng.normal(size=(600, 2)) + 100 * (known[:, :1] > 0)
    placed = layout_of(known, positions).place(rng.normal(size=(500, 5)) * [0, 1, 1, 1, 1])
    assert np.minimum(np.abs(placed), np.abs(placed - 100)).max() < 4
    assert 0.3 < np.mean(placed[:, 0] > 50) < 0.7


def test_a_rare_population_of_a_large_atlas_keeps_its_island():
    known = np.random.default_rng(0).normal(size=(200_000, 2))
    known[:12] += 30
    layout = layout_of(known, -known)
    assert len(layout.aligned) == 20_000
    assert np.sum(layout.aligned[:, 0] > 20) == 12
    assert_allclose(layout.place([[30, 30]]), [[-30, -30]], atol=2)


@pytest.mark.parametrize("positions", [np.full((3, 2), np.nan), np.ones((3, 1)), np.full((3, 2), "a")])
def test_an_unusable_umap_is_no_layout(positions):
    assert layout_of(np.eye(3), positions) is None


def test_without_a_umap_no_cell_is_aligned(cells):
    assert Layout.of(cells, lambda rows: pytest.fail("aligned")) is None


def test_a_saved_layout_places_alike_and_skips_cells_without_a_position(tmp_path):
    layout = layout_of(np.eye(3), np.array([[0, 0], [np.nan, 1], [2, 2]]), key="UMAP")
    write_archive(tmp_path / "layout", layout.state())
    loaded = Layout.from_state(read_archive(tmp_path / "layout"))
    assert_array_equal(loaded.place(np.eye(3)[[0, 2]]), [[0, 0], [2, 2]])
