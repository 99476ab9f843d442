"""The estimator keeps scikit-learn's contract."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import clone, config_context
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline
from sklearn.utils import estimator_checks

from gbalign import GradientBridgedProcrustes
from gbalign.exceptions import DataWarning

FOLDS = KFold(2, shuffle=True, random_state=0)
GRID = {"local_correction": [True, False]}


@pytest.fixture
def arrays(cells):
    return cells.obsm["X_pca"], cells.obs["cell_type"].cat.codes.to_numpy(), np.asarray(cells.obs["batch"])


@estimator_checks.parametrize_with_checks([GradientBridgedProcrustes()])
def test_common_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "check",
    [
        estimator_checks.check_dataframe_column_names_consistency,
        estimator_checks.check_transformer_get_feature_names_out,
        estimator_checks.check_transformer_get_feature_names_out_pandas,
        estimator_checks.check_set_output_transform,
        estimator_checks.check_set_output_transform_pandas,
        estimator_checks.check_global_output_transform_pandas,
    ],
)
@pytest.mark.filterwarnings("ignore:X (has|does not have valid) feature names")
def test_common_checks_of_names(check):
    check("GradientBridgedProcrustes", GradientBridgedProcrustes())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"local_correction": False},
        {"reference": "batch 1"},
        {"point_estimate": "nmi"},
        {"matching": "labels"},
        {"matching": "labels", "local_correction": False, "reference": "batch 2", "point_estimate": "nmi"},
        {"matching": "paired"},
        {"matching": "paired", "point_estimate": "nmi", "calibrate": False, "bridge_strength": 1e6},
        {"random_state": 7, "use_rep": "X_true"},
    ],
    ids=str,
)
def test_every_way_to_transform_agrees(cells, options):
    model = GradientBridgedProcrustes(label_key="cell_type", **options)
    expected = model.fit(cells).transform()
    X, y, batch = cells.obsm[model.use_rep or "X_pca"], cells.obs["cell_type"], cells.obs["batch"]
    assert_array_equal(model.transform(cells.copy()), expected)
    assert_array_equal(model.transform(X, batch=batch), expected)
    assert_allclose(model.transform(cells[7:9]), expected[7:9], atol=1e-9)
    assert_array_equal(clone(model).fit_transform(X, y, batch=batch), expected)
    assert_array_equal(pickle.loads(pickle.dumps(model)).transform(), expected)


def test_labels_do_not_leak_into_the_default_alignment(cells, arrays):
    X, y, batch = arrays
    expected = GradientBridgedProcrustes().fit_transform(X, batch=batch)
    assert_array_equal(GradientBridgedProcrustes().fit_transform(X, y, batch=batch), expected)
    assert_array_equal(GradientBridgedProcrustes(label_key="cell_type").fit_transform(cells), expected)
    with pytest.warns(DataWarning, match="label_key='type' is not a column.*'cell_type'"):
        assert_array_equal(GradientBridgedProcrustes(label_key="type").fit_transform(cells), expected)


@pytest.mark.parametrize("method", ["fit", "fit_transform"])
def test_a_batch_passed_by_position_is_noticed(cells, arrays, method):
    X, _, batch = arrays
    with pytest.warns(DataWarning, match=r"nothing is corrected.*batch=batch"):
        getattr(GradientBridgedProcrustes(), method)(X, batch)
    with pytest.warns(DataWarning, match="y='donor' is ignored"):
        getattr(GradientBridgedProcrustes(), method)(cells, "donor")


@pytest.mark.parametrize("columns", [0, slice(2)])
def test_a_regression_target_is_not_taken_for_cell_types(arrays, columns):
    X, _, batch = arrays
    model = GradientBridgedProcrustes().fit(X, X[:, columns], batch=batch)
    with pytest.raises(ValueError, match="needs the reference's cell types"):
        model.annotate()


def test_a_scorer_that_drops_the_batches_gets_advice_that_works(arrays):
    X, y, batch = arrays
    pipeline = Pipeline([("align", GradientBridgedProcrustes()), ("vote", KNeighborsClassifier())])
    options = {"params": {"batch": batch}, "cv": FOLDS, "error_score": "raise"}
    with config_context(enable_metadata_routing=True):
        with pytest.raises(ValueError, match="Leave scoring=None"):
            cross_val_score(pipeline, X, y, scoring="accuracy", **options)
        assert cross_val_score(pipeline, X, y, **options).min() > 0.9


def test_a_pipeline_routes_batch_to_fit_and_transform(arrays):
    X, y, batch = arrays
    steps = [("pca", PCA(5)), ("align", GradientBridgedProcrustes()), ("vote", KNeighborsClassifier())]
    expected = GradientBridgedProcrustes().fit_transform(PCA(5).fit_transform(X), batch=batch)
    with config_context(enable_metadata_routing=True):
        pipeline = Pipeline(steps).fit(X, y, batch=batch)
        assert_allclose(pipeline[:-1].transform(X, batch=batch), expected, atol=1e-6)
        assert pipeline.score(X, y, batch=batch) > 0.95


def test_a_pipeline_without_routing_fits_and_says_what_transform_lacks(arrays):
    X, _, batch = arrays
    pipeline = Pipeline([("align", GradientBridgedProcrustes())])
    expected = GradientBridgedProcrustes().fit_transform(X, batch=batch)
    assert_array_equal(pipeline.fit_transform(X, align__batch=batch), expected)
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        pipeline.transform(X)


def test_a_search_scores_each_fold_with_its_batches(cells, arrays):
    X, y, batch = arrays
    search = GridSearchCV(GradientBridgedProcrustes(), GRID, cv=FOLDS, error_score="raise")
    with config_context(enable_metadata_routing=True):
        scores = search.fit(X, y, batch=batch).cv_results_["split0_test_score"]
    train, test = next(FOLDS.split(X))
    by_hand = GradientBridgedProcrustes().fit(X[train], batch=batch[train])
    assert scores[0] == by_hand.score(X[test], y[test], batch=batch[test])
    with pytest.raises(ValueError, match="pass batch="):
        search.fit(X, y, batch=batch)
    # An AnnData carries its batches, and needs no routing.
    assert_array_equal(search.fit(cells, y).cv_results_["split0_test_score"], scores)
    assert search.transform(cells).shape == X.shape


def test_score_reads_the_same_labels_however_it_is_called(cells, arrays):
    X, y, batch = arrays
    model = GradientBridgedProcrustes(label_key="cell_type").fit(cells)
    assert model.score() == model.score(cells) == model.score(X, y, batch=batch) > 0.9
    assert model.score(X, batch=batch) != model.score()
    with pytest.raises(ValueError, match="label_key='cell_type' is not a column"):
        model.score(type(cells)(obs=cells.obs[["batch"]], obsm={"X_pca": X}))


@pytest.mark.parametrize("as_frame", [False, True])
def test_pandas_output_keeps_the_index(cells, as_frame):
    cells.obs_names = [f"cell {i}" for i in range(cells.n_obs)]
    X = pd.DataFrame(cells.obsm["X_pca"], cells.obs_names, list("abcdef")) if as_frame else cells
    batch = cells.obs["batch"]
    model = GradientBridgedProcrustes().set_output(transform="pandas")
    expected = GradientBridgedProcrustes().fit_transform(cells)
    for frame in (model.fit_transform(X, batch=batch), model.transform(), model.transform(X, batch=batch)):
        assert frame.index.equals(cells.obs_names)
        assert frame.columns.tolist() == model.get_feature_names_out().tolist()
        assert_allclose(frame, expected, atol=1e-9)


@pytest.mark.parametrize(
    "method", ["transform", "uncertainty", "sample_aligned", "sample_posterior", "summary", "score"]
)
def test_an_unfitted_model_says_so(method):
    with pytest.raises(NotFittedError):
        getattr(GradientBridgedProcrustes(), method)()
