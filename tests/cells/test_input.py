"""Ordinary input works, and bad input gets a clear error that changes nothing."""

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import gbalign
from gbalign import GradientBridgedProcrustes, metrics


def align(X, batch=None, **options):
    return GradientBridgedProcrustes(**options).fit_transform(X, batch=batch)


@pytest.mark.parametrize(
    "rename",
    [
        lambda codes: 10 - codes,
        lambda codes: codes / 2,
        lambda codes: pd.array(codes, dtype="Int64"),
        lambda codes: np.array(["z/1", "$y$", "é"])[codes],
        lambda codes: pd.array(np.array(["z", "y", "x"])[codes], dtype="string"),
        lambda codes: pd.Categorical.from_codes(3 - codes, ["unused", "c", "a", "b", "spare"]),
        lambda codes: np.array([2, "one", 0.5], dtype=object)[codes],
        lambda codes: pd.to_datetime(codes, unit="D"),
    ],
)
def test_the_batches_names_do_not_matter(cells, rename):
    expected = align(cells)
    cells.obs["batch"] = rename(cells.obs["batch"].cat.codes.to_numpy())
    model = GradientBridgedProcrustes().fit(cells)
    assert_allclose(model.transform(cells), expected, atol=1e-6)
    assert len(model.summary()) == 3
    assert model.sample_posterior(2, n_chains=1, method="laplace")["posterior"].sizes["batch"] == 3


def test_several_columns_make_a_batch_of_each_combination(cells):
    codes = cells.obs["batch"].cat.codes
    cells.obs["site"], cells.obs["run"] = np.where(codes > 0, "south", "north"), codes % 2
    model = GradientBridgedProcrustes(["site", "run"], reference=("north", 0)).fit(cells)
    assert model.batches_.tolist() == [("north", 0), ("south", 0), ("south", 1)]
    assert_allclose(model.transform(), align(cells, reference="batch 0"), atol=1e-6)
    assert_array_equal(
        model.transform(cells.obsm["X_pca"], batch=cells.obs[["site", "run"]]), model.transform()
    )
    assert model.sample_posterior(2, n_chains=1, method="laplace")["posterior"].sizes["batch"] == 3


@pytest.mark.parametrize("matching", ["clusters", "labels"])
def test_the_order_of_cells_does_not_matter(cells, matching):
    order, options = (
        np.random.default_rng(0).permutation(450),
        {"matching": matching, "label_key": "cell_type"},
    )
    assert_allclose(align(cells[order], **options), align(cells, **options)[order], atol=1e-6)


def test_one_seed_gives_one_result(cells):
    first, second = (
        GradientBridgedProcrustes(random_state=np.random.default_rng(5)).fit(cells) for _ in "ab"
    )
    assert_array_equal(first.transform(), second.transform())
    assert_array_equal(*(model.uncertainty(n_draws=2, random_state=1) for model in (first, second)))


@pytest.mark.parametrize(("factor", "offset"), [(1e-3, 0), (1e6, 0), (1, 1e6), (1e-12, 0)])
def test_results_follow_the_units(cells, factor, offset):
    plain = GradientBridgedProcrustes().fit(cells)
    model = GradientBridgedProcrustes().fit(cells.obsm["X_pca"] * factor + offset, batch=cells.obs["batch"])
    assert_allclose((model.transform() - offset) / factor, plain.transform(), atol=1e-4)
    assert_allclose(model.uncertainty(n_draws=2) / factor, plain.uncertainty(n_draws=2), atol=1e-4)


@pytest.mark.parametrize("convert", [np.float32, np.asfortranarray, sparse.csc_matrix, pd.DataFrame])
def test_the_container_does_not_matter(cells, convert):
    expected, values = align(cells), convert(cells.obsm["X_pca"])
    if convert is pd.DataFrame:
        values.index = cells.obs_names
    cells.obsm["X_pca"] = values
    for aligned in (align(cells), align(values, cells.obs["batch"].tolist())):
        assert aligned.dtype == (np.float32 if convert is np.float32 else np.float64)
        assert_allclose(aligned, expected, atol=1e-3)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("with_pca", [False, True])
def test_views_and_backed_files_work_and_stay_as_they_are(counts, tmp_path, dense, with_pca):
    counts.X = counts.X.toarray() if dense else counts.X
    if with_pca:
        counts.obsm["X_pca"] = align(counts, np.zeros(480))[:, :8]
    counts.write_h5ad(path := tmp_path / "counts.h5ad")
    stored, backed = path.read_bytes(), anndata.read_h5ad(path, backed="r")
    rows = np.flatnonzero(counts.obs["batch"] != "c")
    for whole in (counts, backed):
        assert_allclose(align(view := whole[rows]), align(counts[rows].copy()), atol=1e-6)
        assert view.is_view
    model = GradientBridgedProcrustes().fit(backed)
    assert_allclose(model.transform(), align(counts), atol=1e-6)
    assert model.corrected_expression(backed).shape == counts.shape
    backed.file.close()
    assert path.read_bytes() == stored


@pytest.mark.parametrize(
    "form", [sparse.csr_matrix, sparse.csc_array, lambda X: X.toarray().astype(int), "log"]
)
def test_expression_without_a_pca_is_integrated_and_left_alone(counts, form):
    counts.X = (
        counts.X.multiply(300 / counts.X.sum(axis=1)).tocsr().log1p() if form == "log" else form(counts.X)
    )
    before = counts.copy()
    aligned, obs = align(counts), counts.obs
    assert metrics.batch_mixing(aligned, obs["batch"], obs["cell_type"]) > 0.8
    assert metrics.label_purity(aligned, obs["cell_type"]) > 0.98
    assert (counts.X != before.X).sum() == 0
    assert (list(counts.obsm), list(counts.var), list(counts.uns)) == ([], [], [])


def test_variable_genes_are_chosen_among_thousands(counts):
    noise = sparse.csr_matrix(np.random.default_rng(0).poisson(0.2, (480, 1700)))
    counts.obs["batch"] = ["lone", *counts.obs["batch"][1:]]
    # The genes that tell types apart come last, after many that are silent or only noise.
    values = sparse.hstack([sparse.csr_matrix((480, 400)), noise, *[counts.X] * 4], "csr")
    assert (
        metrics.label_purity(align(anndata.AnnData(values, obs=counts.obs)), counts.obs["cell_type"]) > 0.95
    )


def test_one_batch_is_returned_as_it_is(cells):
    model = GradientBridgedProcrustes().fit(X := cells.obsm["X_pca"])
    assert_array_equal(model.transform(X), X)
    assert not model.uncertainty(n_draws=2).any()


def test_later_changes_to_the_input_do_not_reach_the_model(cells):
    model = GradientBridgedProcrustes().fit(cells)
    expected = model.transform()
    cells.obsm["X_pca"][:] = 0
    assert_array_equal(model.transform(), expected)


def degenerate_cases():
    rng = np.random.default_rng(0)
    X, halves = rng.normal(size=(60, 4)), np.arange(60) % 2
    return {
        "one batch": (X, 0 * halves),
        "a batch of one cell": (X, np.r_[2, halves[1:]]),
        "one cell beside one batch": (X, np.arange(60) == 0),
        "one cell": (X[:1], halves[:1]),
        "a cell in each batch": (X[:3], np.arange(3)),
        "two cells in each batch": (X[:4], halves[:4]),
        "fewer cells than dimensions": (rng.normal(size=(12, 20)), halves[:12]),
        "one dimension": (X[:, :1], halves),
        "a constant column": (X * [1, 1, 0, 1], halves),
        "identical batches": (np.repeat(X[:30], 2, axis=0), halves),
        "identical cells": (np.ones((60, 4)), halves),
        "a batch of identical cells": (X * halves[:, None], halves),
        "few distinct cells": (np.round(X / 3), halves),
        "a far outlier": (np.vstack([X[:1] * 1e8, X[1:]]), halves),
    }


@pytest.mark.filterwarnings("ignore::gbalign.exceptions.DataWarning")
@pytest.mark.parametrize(
    ("case", "matching"),
    [
        (case, matching)
        for case, (_, batch) in degenerate_cases().items()
        for matching in ("clusters", "labels", "paired")
        if matching != "paired" or not np.ptp(np.bincount(batch))
    ],
)
def test_degenerate_cells_give_finite_results(case, matching):
    X, batch = degenerate_cases()[case]
    y = np.arange(len(X)) // 2 % 3
    model = GradientBridgedProcrustes(matching=matching).fit(X, y, batch=batch)
    posterior = model.sample_posterior(3, n_chains=1, method="laplace")["posterior"]
    query = batch == batch[0]
    results = {
        "transform": model.transform(),
        "query": model.transform(X[query], batch=np.full(query.sum(), "new"), y=y[query]),
        "uncertainty": model.uncertainty(n_draws=2),
        "summary": model.summary(),
        "score": model.score(),
        **posterior.data_vars,
    }
    assert [name for name, value in results.items() if not np.isfinite(np.asarray(value)).all()] == []
    assert np.abs(results["transform"]).max() <= 10 * np.abs(X).max()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch_key": "sample"}, "batch_key='sample' is not a column.*'batch', 'cell_type'"),
        ({"batch_key": ["batch", "site"]}, "batch_key='site' is not a column"),
        ({"batch_key": []}, "batch_key is empty"),
        ({"use_rep": "X_scvi"}, "use_rep='X_scvi' is not in adata.obsm.*'X_pca'"),
        ({"use_rep": ["X_pca"]}, "use_rep must be"),
        ({"use_rep": "X"}, "adata.X is empty"),
        ({"matching": "labels"}, "need labels.*'cell_type'"),
        ({"point_estimate": "nmi", "label_key": "type"}, "label_key='type' is not a column"),
        ({"matching": "mnn"}, "matching must be one of"),
        ({"local_correction": "no"}, "local_correction must be"),
        ({"reference": "batch 9"}, "reference='batch 9' is not a batch.*'batch 0'"),
        ({"random_state": -1}, "random_state must be"),
        ({"calibrate": False}, "needs matching='paired'"),
        ({"bridge_strength": 1}, "would collapse.*Use 'auto'"),
        ({"bridge_strength": np.nan}, "finite positive"),
    ],
)
def test_a_bad_option_is_named_and_the_last_fit_stays(cells, options, message):
    model = GradientBridgedProcrustes().fit(cells)
    expected = model.transform()
    with pytest.raises(ValueError, match=message):
        model.set_params(**options).fit(cells)
    assert_array_equal(model.transform(), expected)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_values_that_are_not_finite_are_located(cells, counts, value):
    model = GradientBridgedProcrustes().fit(cells)
    cells.obsm["X_pca"][17, 2] = counts.X.data[1000] = value
    for call in (model.fit, model.transform):
        with pytest.raises(ValueError, match=r"obsm\['X_pca'\] contains NaN or infinity, first in row 17"):
            call(cells)
        with pytest.raises(ValueError, match="X contains NaN or infinity, first in row 17"):
            call(cells.obsm["X_pca"], batch=cells.obs["batch"])
    with pytest.raises(ValueError, match=r"adata\.X contains NaN or infinity"):
        model.fit(counts)


@pytest.mark.parametrize(
    ("batch", "message"),
    [
        (["a", None, *"ab" * 224], "missing for 1 of 450 cells.*row 1"),
        (np.r_[np.zeros(449), np.nan], "missing for 1 of 450 cells.*row 449"),
        (np.zeros(449), "449 values for 450 cells"),
        (np.arange(450), "450 batches for 450 cells"),
        ("batch", "set batch_key"),
        ({"batch": 1}, "one value for each cell"),
    ],
)
def test_bad_batches_are_refused(cells, batch, message):
    with pytest.raises(ValueError, match=message):
        align(cells.obsm["X_pca"], batch)


def test_a_batch_column_is_not_taken_for_a_feature(cells):
    frame = pd.DataFrame(cells.obsm["X_pca"], columns=list("abcdef"))
    for column in (cells.obs["batch"].to_numpy(), cells.obs["batch"].cat.codes.to_numpy()):
        with pytest.raises(ValueError, match=r"X.drop\(columns='batch'\)"):
            align(frame.assign(batch=column))


def test_the_wrong_number_of_features_is_refused(cells):
    model = GradientBridgedProcrustes().fit(cells)
    cells.obsm["X_pca"] = cells.obsm["X_pca"][:, :4]
    for X in (cells, cells.obsm["X_pca"]):
        with pytest.raises(ValueError, match=r"4 features.*expecting 6"):
            model.transform(X, batch=cells.obs["batch"])
    with pytest.raises(ValueError, match="limit is 1,024"):
        align(np.zeros((3, 1025)))


def test_unequal_paired_batches_are_refused(cells):
    with pytest.raises(ValueError, match=r"equal size.*149 rows.*150\. Use matching='clusters'"):
        align(cells[1:], matching="paired")
    model = GradientBridgedProcrustes(matching="paired").fit(cells)
    with pytest.raises(ValueError, match="each of the 150 fitted rows; 'new' has 10"):
        model.transform(cells[:10], batch=["new"] * 10)


def test_batches_named_in_another_order_than_the_cells_are_refused(cells):
    with pytest.raises(ValueError, match="batch names the cells in another order"):
        GradientBridgedProcrustes().fit(cells, batch=cells.obs["batch"].sort_values())


def test_a_path_or_several_data_sets_get_a_remedy(cells):
    with pytest.raises(ValueError, match="read_h5ad"):
        GradientBridgedProcrustes().fit("cells.h5ad")
    with pytest.raises(ValueError, match=r"anndata\.concat"):
        GradientBridgedProcrustes().fit([cells, cells])


def test_a_query_without_batches_gets_a_remedy(cells):
    model = GradientBridgedProcrustes().fit(cells)
    del cells.obs["batch"]
    with pytest.raises(ValueError, match=r"'cell_type'.*a name that was not fitted"):
        model.transform(cells)


def test_one_cell_from_each_of_many_fitted_batches_is_transformed():
    X, batch = np.random.default_rng(0).normal(size=(180, 3)), np.arange(180) // 3
    model = GradientBridgedProcrustes(matching="paired").fit(X, batch=batch)
    assert_allclose(model.transform(X[::3], batch=batch[::3]), model.transform()[::3])


def test_a_reference_named_by_a_date_is_saved(cells, tmp_path):
    cells.obs["batch"] = pd.to_datetime(cells.obs["batch"].cat.codes, unit="D")
    model = GradientBridgedProcrustes(reference=pd.Timestamp(0)).fit(cells)
    model.save(path := tmp_path / "atlas.gbalign")
    assert_allclose(gbalign.load(path).fit_transform(cells), model.transform())


def test_the_posterior_of_combined_batches_can_be_written(cells, tmp_path):
    cells.obs["run"] = 7
    tree = GradientBridgedProcrustes(["batch", "run"]).fit(cells).sample_posterior(10, method="laplace")
    stored = tree["posterior"].to_dataset()[["scale"]]
    stored.to_netcdf(path := tmp_path / "posterior.nc", engine="scipy")
    assert xr.load_dataset(path)["batch"].values.tolist() == ["batch 0 | 7", "batch 1 | 7", "batch 2 | 7"]
