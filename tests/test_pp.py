import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from numpy.testing import assert_array_equal

import gbalign
from gbalign import GradientBridgedProcrustes


def slots(adata):
    return {name: list(getattr(adata, name)) for name in ("obs", "var", "obsm", "varm", "layers", "uns")}


def test_it_stores_what_the_estimator_gives(counts):
    model = GradientBridgedProcrustes(reference="b").fit(counts)
    assert gbalign.pp.integrate(counts, reference="b", uncertainty_added="doubt", layer_added="fixed") is None
    assert_array_equal(counts.obsm["X_gbalign"], model.transform())
    assert_array_equal(counts.obs["doubt"], model.uncertainty())
    assert_array_equal(counts.layers["fixed"].toarray(), model.corrected_expression(counts).toarray())
    assert_array_equal(counts.uns["gbalign"]["rotation"], model.rotation_)
    assert counts.uns["gbalign"]["params"]["reference"] == "b"


def test_a_copy_leaves_the_original_alone(cells):
    before = slots(cells)
    result = gbalign.pp.integrate(view := cells[50:], key_added="X_mine", copy=True)
    assert slots(cells) == slots(view) == before
    assert result.obsm["X_mine"].shape == (400, 6)


def test_a_view_is_detached_from_its_parent(cells):
    before, view = slots(cells), cells[50:]
    with pytest.warns(anndata.ImplicitModificationWarning):
        gbalign.pp.integrate(view)
    assert view.obsm["X_gbalign"].shape == (400, 6)
    assert slots(cells) == before


def test_a_backed_file_is_integrated_without_being_written(counts, tmp_path):
    counts.write_h5ad(path := tmp_path / "counts.h5ad")
    stored, backed = path.read_bytes(), anndata.read_h5ad(path, backed="r")
    with pytest.raises(ValueError, match="copy=True"):
        gbalign.pp.integrate(backed[:300])
    assert not gbalign.pp.integrate(backed[:300], copy=True).isbacked
    gbalign.pp.integrate(backed)
    assert_array_equal(backed.obsm["X_gbalign"], GradientBridgedProcrustes().fit_transform(counts))
    backed.file.close()
    assert path.read_bytes() == stored


@pytest.mark.filterwarnings("ignore:.*(zarr|Zarr|Consolidated)")
@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_the_result_can_be_written_whatever_the_batches_are_called(cells, tmp_path, kind):
    cells.obs["batch"] = cells.obs["batch"].cat.rename_categories(["a/b", "é", "=1"])
    cells.obs["run"] = np.where(cells.obs["batch"] == "=1", 8, 7)
    gbalign.pp.integrate(cells, ("batch", "run"), reference=("é", 7), random_state=np.random.default_rng(0))
    getattr(cells, f"write_{kind}")(path := tmp_path / f"cells.{kind}")
    stored = getattr(anndata, f"read_{kind}")(path)
    assert_array_equal(stored.obsm["X_gbalign"], cells.obsm["X_gbalign"])
    assert stored.uns["gbalign"]["summary"].index.tolist() == ["a/b | 7", "é | 7", "=1 | 8"]
    assert list(stored.uns["gbalign"]["params"]["batch_key"]) == ["batch", "run"]


@pytest.mark.filterwarnings("ignore:The argument use_rep is deprecated")
def test_scanpy_finds_neighbours_in_the_result(cells):
    gbalign.pp.integrate(cells)
    # The default weights would compile UMAP, which takes longer than all these tests.
    sc.pp.neighbors(cells, use_rep="X_gbalign", method="gauss")
    rows, columns = cells.obsp["distances"].nonzero()
    batch = cells.obs["batch"].cat.codes.to_numpy()
    assert np.mean(batch[rows] != batch[columns]) > 0.55


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch_key": "sample"}, "is not a column"),
        ({"bridge_strength": 0.5}, "would collapse"),
        ({"key_added": "a/b"}, "key_added must be a name"),
        ({"uncertainty_added": "batch"}, "would replace the batches"),
        ({"uncertainty_added": "doubt", "layer_added": "fixed"}, "no expression"),
    ],
)
def test_a_failure_leaves_the_anndata_as_it_was(cells, options, message):
    before = cells.copy()
    with pytest.raises(ValueError, match=message):
        gbalign.pp.integrate(cells, **options)
    assert slots(cells) == slots(before)
    pd.testing.assert_frame_equal(cells.obs, before.obs)
    assert_array_equal(cells.obsm["X_pca"], before.obsm["X_pca"])


def test_an_unknown_option_is_named_with_those_there_are(cells):
    with pytest.raises(TypeError, match=r"no option 'basis'.*'use_rep'.*'key_added'"):
        gbalign.pp.integrate(cells, basis="X_pca")


def test_an_array_is_sent_to_the_estimator(cells):
    with pytest.raises(TypeError, match="use GradientBridgedProcrustes"):
        gbalign.pp.integrate(cells.obsm["X_pca"])
