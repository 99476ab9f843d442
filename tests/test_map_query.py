"""`pp.map_query`, and the command that does the same."""

import gc
import pickle
import sys
import weakref
from types import SimpleNamespace

import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.neighbors import KNeighborsClassifier

import gbalign
from gbalign import GradientBridgedProcrustes
from gbalign.cli import main
from gbalign.exceptions import DataWarning

ISLANDS = np.array([[0, 0], [10, 0], [0, 10], [10, 10]])


@pytest.fixture
def split(counts):
    """A reference whose UMAP has an island for each type, and a query."""
    is_query = (counts.obs["batch"] == "c").to_numpy()
    reference, query = counts[~is_query].copy(), counts[is_query].copy()
    noise = np.random.default_rng(0).normal(size=(reference.n_obs, 2))
    reference.obsm["X_umap"] = ISLANDS[reference.obs["cell_type"].cat.codes] + noise
    return reference, query


def island(positions):
    return KNeighborsClassifier(1).fit(ISLANDS, range(4)).predict(positions)


def test_it_stores_what_the_estimator_gives(split, tmp_path):
    reference, query = split
    model = GradientBridgedProcrustes(label_key="cell_type").fit(reference)
    model.save(path := tmp_path / "atlas.gbalign")
    mapped = gbalign.pp.map_query(query, path, uncertainty_added="doubt", obs_prefix="", copy=True)
    assert list(query.obs) == ["batch", "cell_type"]
    assert_allclose(mapped.obsm["X_gbalign"], model.transform(query))
    assert_allclose(mapped.obs["doubt"], model.uncertainty(query))
    pd.testing.assert_frame_equal(mapped.obs[["label", "probability", "novelty"]], model.annotate(query))


def test_a_query_lands_on_its_types_islands_and_keeps_its_own_umap(split):
    reference, query = split
    umap, own = reference.obsm.pop("X_umap"), np.ones((query.n_obs, 2))
    model = GradientBridgedProcrustes().fit(reference.copy())
    with pytest.raises(ValueError, match="umap_from has no"):
        gbalign.pp.map_query(query, model, umap_from=reference)
    reference.obsm["X_umap"], query.obsm["X_umap"] = umap, own
    for _ in range(2):
        assert gbalign.pp.map_query(query, model, umap_from=reference) is None
    assert_array_equal(island(query.obsm["X_umap"]), query.obs["cell_type"])
    assert_array_equal(query.obsm["X_umap_before_mapping"], own)
    assert list(query.obs) == ["batch", "cell_type"]


def shuffled(adata):
    """In place and without a fifth of the cells, as by scanpy's filters and its `sample`."""
    adata._inplace_subset_obs(np.random.default_rng(0).permutation(adata.n_obs)[adata.n_obs // 5 :])


LATER = {
    "nothing": lambda adata: None,
    "filtered": shuffled,
    "reversed": lambda adata: adata._inplace_subset_obs(np.arange(adata.n_obs)[::-1]),
}


@pytest.mark.parametrize("later", LATER.values(), ids=LATER)
@pytest.mark.parametrize("earlier", [False, True], ids=["the first", "in place of another"])
def test_a_umap_that_is_computed_after_the_fit_is_used_and_saved(split, tmp_path, earlier, later):
    reference, query = split
    umap = reference.obsm.pop("X_umap")
    if earlier:
        reference.obsm["X_umap"] = 10 - umap
    model = GradientBridgedProcrustes().fit(reference)
    reference.obsm["X_umap"] = umap
    later(reference)
    model.save(path := tmp_path / "atlas.gbalign")
    for atlas in (model, path, pickle.loads(pickle.dumps(model))):
        placed = gbalign.pp.map_query(query, atlas, copy=True).obsm["X_umap"]
        assert_array_equal(island(placed), query.obs["cell_type"])


@pytest.mark.filterwarnings("ignore:Observation names are not unique")
def test_barcodes_may_be_made_unique_between_the_fit_and_the_umap(split):
    reference, query = split
    umap = reference.obsm.pop("X_umap")
    reference.obs_names = [f"AAC{at % 100}" for at in range(reference.n_obs)]
    model = GradientBridgedProcrustes().fit(reference)
    reference.obs_names_make_unique()
    reference.obsm["X_umap"] = umap
    gbalign.pp.map_query(query, model)
    assert_array_equal(island(query.obsm["X_umap"]), query.obs["cell_type"])


@pytest.mark.parametrize("prefix", ["", "cell "])
def test_a_later_umap_of_renamed_cells_is_not_guessed_at(split, prefix):
    reference, query = split
    umap = reference.obsm.pop("X_umap")
    reference.obs_names = [str(at) for at in range(reference.n_obs)]
    model = GradientBridgedProcrustes().fit(reference)
    reference.obsm["X_umap"] = umap
    shuffled(reference)
    reference.obs_names = [f"{prefix}{at}" for at in range(reference.n_obs)]
    with pytest.warns(DataWarning, match="The reference has a new UMAP"):
        gbalign.pp.map_query(query, model)
    assert "X_umap" not in query.obsm


def test_the_umap_outlives_its_anndata_which_the_model_lets_go(split):
    reference, query = split
    model = GradientBridgedProcrustes().fit(fitted := reference.copy())
    held = weakref.ref(fitted)
    model.transform(query)
    del fitted
    gc.collect()
    assert held() is None
    gbalign.pp.map_query(query, model)
    assert_array_equal(island(query.obsm["X_umap"]), query.obs["cell_type"])


def test_a_backed_reference_may_be_closed_after_the_fit(split, tmp_path):
    reference, query = split
    reference.write_h5ad(path := tmp_path / "reference.h5ad")
    backed = anndata.read_h5ad(path, backed="r")
    model = GradientBridgedProcrustes().fit(backed)
    backed.file.close()
    gbalign.pp.map_query(query, model)
    assert_array_equal(island(query.obsm["X_umap"]), query.obs["cell_type"])


def test_a_query_may_name_its_batches_otherwise_or_not_at_all(split):
    reference, query = split
    model = GradientBridgedProcrustes().fit(reference)
    expected = model.transform(query)
    query.obs = query.obs.rename(columns={"batch": "sample"})
    assert_allclose(
        gbalign.pp.map_query(query, model, batch_key="sample", copy=True).obsm["X_gbalign"], expected
    )
    with pytest.warns(DataWarning, match="mapped as one batch.*'cell_type'"):
        gbalign.pp.map_query(query, model)
    assert_allclose(query.obsm["X_gbalign"], expected)


def test_the_counts_may_be_in_a_layer(split):
    reference, query = split
    model = GradientBridgedProcrustes().fit(reference)
    expected, query.layers["counts"], query.X = model.transform(query), query.X, -query.X
    gbalign.pp.map_query(query, model, layer="counts")
    assert_allclose(query.obsm["X_gbalign"], expected)


def test_what_is_no_reference_is_refused(split, tmp_path):
    reference, query = split
    gbalign.ShapeAligner().fit(np.eye(3, 2) + np.arange(4)[:, None, None]).save(tmp_path / "shapes")
    for model, error, message in [
        (reference, TypeError, r"fit\(reference\)"),
        (GradientBridgedProcrustes(), NotFittedError, "not fitted"),
        (tmp_path / "shapes", ValueError, "holds a ShapeAligner"),
    ]:
        with pytest.raises(error, match=message):
            gbalign.pp.map_query(query, model)
    assert not query.obsm


def test_a_umap_that_the_command_computes_is_saved_with_the_model(split, tmp_path, monkeypatch):
    # UMAP itself compiles for a minute.
    monkeypatch.setitem(sys.modules, "umap", SimpleNamespace(UMAP=lambda **_: PCA(2)))
    monkeypatch.chdir(tmp_path)
    reference, query = split
    reference.write_h5ad("in.h5ad")
    assert main(["integrate", "in.h5ad", "-o", "out.h5ad", "--umap", "--save-model", "model"]) == 0
    atlas = anndata.read_h5ad("out.h5ad")
    assert_array_equal(atlas.obsm["X_umap_before_integration"], reference.obsm["X_umap"])
    gbalign.pp.map_query(query, "model")
    vote = KNeighborsClassifier().fit(atlas.obsm["X_umap"], atlas.obs["cell_type"])
    assert vote.score(query.obsm["X_umap"], query.obs["cell_type"]) > 0.95


def test_the_commands_take_a_reference_to_an_annotated_query(split, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for name, cells in zip(("reference", "query"), split, strict=True):
        cells.write_h5ad(f"{name}.h5ad")
    for line in (
        "integrate reference.h5ad -o atlas.h5ad --label-key cell_type --save-model atlas.gbalign",
        "map query.h5ad --model atlas.gbalign -o mapped.h5ad",
        "map query.h5ad --model atlas.gbalign -o mapped.tsv",
    ):
        assert main(line.split()) == 0
    mapped, table = anndata.read_h5ad("mapped.h5ad"), pd.read_table("mapped.tsv", index_col=0)
    assert (
        mapped.obs["gbalign_label"].tolist()
        == table["gbalign_label"].tolist()
        == split[1].obs["cell_type"].tolist()
    )
    assert_allclose(table.filter(regex=r"gbalign_\d"), mapped.obsm["X_gbalign"], rtol=1e-6)
    assert_array_equal(island(mapped.obsm["X_umap"]), split[1].obs["cell_type"])
    assert "unlike the reference's" in capsys.readouterr().out
    assert main(["map", "query.h5ad", "--model", "atlas.gbalign", "-o", "atlas.gbalign"]) == 1
