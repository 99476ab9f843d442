"""Cell types for a query, with probabilities that hold and a sign of populations that the reference lacks."""

import zipfile

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.metrics import roc_auc_score

import gbalign
from gbalign import GradientBridgedProcrustes
from gbalign.cells.annotation import Annotator, annotator, novelty
from gbalign.cells.inputs.checks import Cells, as_batches, as_labels


def learn(points, types, batch=None):
    """An annotator of points that are already aligned, as a function of the query."""
    batch = np.zeros(len(points)) if batch is None else batch
    cells = Cells(points, as_batches(batch, len(points)), as_labels(types, len(points)), None)
    fitted = Annotator.fit(points, cells, 0)
    return lambda query: fitted.annotate(query, cells)


def mixture(means, n_cells, seed, shares=None):
    rng = np.random.default_rng(seed)
    types = rng.choice(len(means), n_cells, p=shares)
    return means[types] + rng.normal(size=(n_cells, means.shape[1])), types


APART = 6 * np.eye(5, 12)


@pytest.fixture(scope="module")
def four_of_five():
    return learn(*mixture(APART[:4], 800, 0))


@pytest.mark.parametrize("limit", [3000, 1200], ids=["all cells", "a stratified sample"])
def test_probabilities_are_those_of_bayes_rule(monkeypatch, limit):
    monkeypatch.setattr(annotator, "_MOST_CELLS", limit)
    means, shares = 1.5 * np.eye(3, 4), np.array([0.7, 0.2, 0.1])
    query, _ = mixture(means, 1000, 1, shares)
    exact = softmax(np.log(shares) - cdist(query, means, "sqeuclidean") / 2, axis=1)
    found = learn(*mixture(means, 3000, 0, shares))(query)
    assert np.mean(found["label"] == exact.argmax(axis=1)) > 0.95
    assert np.abs(found["probability"] - exact.max(axis=1)).mean() < 0.04


def test_labels_that_batches_disagree_on_get_lower_probabilities():
    """Each batch draws the line between two types in another place."""
    rng = np.random.default_rng(0)
    points, batch = rng.normal(size=(1600, 3)), np.arange(1600) % 8
    types = points[:, 0] > np.linspace(-1, 1, 8)[batch]
    found = learn(points[:800], types[:800], batch[:800])(points[800:])
    assert found["probability"].mean() == pytest.approx(np.mean(found["label"] == types[800:]), abs=0.04)


def test_a_type_may_surround_another():
    points = np.random.default_rng(0).normal(size=(1200, 2))
    types = np.where(np.hypot(*points.T) < 1.1, "core", "ring")
    assert np.mean(learn(points[:800], types[:800])(points[800:])["label"] == types[800:]) > 0.95


@pytest.mark.parametrize("limit", [10_000, 300], ids=["all cells", "some cells"])
def test_a_type_that_the_reference_lacks_is_novel(four_of_five, monkeypatch, limit):
    monkeypatch.setattr(novelty, "_MOST_SCORED", limit)
    query, types = mixture(APART, 900, 1)
    found = four_of_five(query)
    assert np.mean(found["novelty"][types == 4] > 0.5) > 0.95
    assert np.mean(found["novelty"][types < 4] > 0.5) < 0.02
    assert_allclose(four_of_five(query[::-1])["novelty"][::-1], found["novelty"], atol=1e-3)


def test_a_query_of_one_type_is_novel_only_if_that_type_is(four_of_five):
    assert np.mean(four_of_five(mixture(APART[4:], 200, 1)[0])["novelty"] > 0.5) > 0.9
    assert np.mean(four_of_five(mixture(APART[:1], 2000, 1)[0])["novelty"] > 0.5) < 0.02


def test_a_new_type_that_overlaps_a_known_one_is_novel(four_of_five):
    """It lies four standard deviations from that type, which in 12 dimensions few single cells show."""
    query, types = mixture(np.vstack([APART[:4], APART[0] + 4 * np.eye(12)[8]]), 900, 1)
    flagged = four_of_five(query)["novelty"] > 0.5
    assert flagged[types == 4].mean() > 0.8
    assert flagged[types < 4].mean() < 0.05


@pytest.mark.parametrize("change", ["shifted", "enriched", "repeated"])
def test_known_types_stay_known_in_a_query_that_differs_as_a_whole(four_of_five, change):
    query, _ = mixture(APART[:4], 600, 1, [0.55, 0.15, 0.15, 0.15] if change == "enriched" else None)
    query = {"shifted": query + 0.5, "repeated": query[:100].repeat(20, axis=0)}.get(change, query)
    assert np.mean(four_of_five(query)["novelty"] > 0.5) < 0.05


@pytest.mark.parametrize("size", [1, 3, 12, 30])
def test_a_few_known_cells_are_not_novel(four_of_five, size):
    found = [four_of_five(mixture(APART[:4], size, seed)[0])["novelty"] for seed in range(20)]
    assert np.mean(np.concatenate(found) > 0.5) <= 0.05


def test_unlabelled_cells_of_the_reference_are_no_type_and_are_not_novel():
    points, types = mixture(APART, 800, 0)
    found = learn(points, np.where(types == 4, -1, types))(mixture(APART, 400, 1)[0])
    assert found["label"].cat.categories.tolist() == [0, 1, 2, 3]
    assert np.mean(found["novelty"] > 0.5) < 0.03


POINTS = np.random.default_rng(0).normal(size=(40, 3))
DEGENERATE = {
    "one cell": (POINTS[:1], ["a"]),
    "two cells": (POINTS[:2], ["a", "b"]),
    "one type": (POINTS, ["a"] * 40),
    "one labelled cell": (POINTS, ["a"] + [None] * 39),
    "a type for each cell": (POINTS, np.arange(40)),
    "identical cells": (np.ones((40, 3)), np.arange(40) % 2),
    "one dimension": (POINTS[:, :1], np.arange(40) % 3),
    "more dimensions than cells": (np.tile(POINTS, 30), np.arange(40) % 2),
}


@pytest.mark.parametrize("case", DEGENERATE)
def test_a_degenerate_reference_gives_numbers_from_0_to_1(case):
    points, types = DEGENERATE[case]
    found = learn(points, types)(points + 0.1)
    assert found["label"].notna().all()
    assert found["probability"].between(0, 1).all()
    assert found["novelty"].between(0, 1).all()


def test_a_saved_model_annotates_counts_and_holds_no_cell(counts, tmp_path):
    new = (counts.obs["batch"] == "c").to_numpy()
    model = GradientBridgedProcrustes(label_key="cell_type", n_pcs=8).fit(counts[~new])
    query = counts[new].copy()
    truth = query.obs.pop("cell_type")
    model.save(path := tmp_path / "atlas.gbalign")
    found = gbalign.load(path).annotate(query)
    pd.testing.assert_frame_equal(found, model.annotate(query))
    assert found.columns.tolist() == ["label", "probability", "novelty"]
    assert found.index.equals(query.obs_names)
    assert np.mean(found["label"] == truth) > 0.98
    with zipfile.ZipFile(path) as archive:
        arrays = [np.load(archive.open(name)) for name in archive.namelist() if name.endswith(".npy")]
    fitted = model._trained_annotator()
    cells = (model.transform() - fitted.centre) @ fitted.axes
    assert min(cdist(cells, array).min() for array in arrays if array.shape[1:] == (8,)) > 1e-3


def test_arrays_and_lazy_arrays_are_annotated_alike(cells):
    X, y, batch = cells.obsm["X_pca"], cells.obs["cell_type"], cells.obs["batch"]
    expected = GradientBridgedProcrustes().fit(X, y, batch=batch).annotate()
    assert np.mean(expected["label"].to_numpy() == y.to_numpy()) > 0.95
    lazy = da.from_array(X, chunks=100)
    found = GradientBridgedProcrustes().fit(lazy, y, batch=batch).annotate(lazy, batch=batch)
    pd.testing.assert_frame_equal(found, expected, atol=1e-3)


def test_real_cells_are_annotated_and_a_missing_type_is_found(real_data):
    import anndata

    adata = anndata.read_h5ad(real_data / "cells" / "ifnb_2800.h5ad", backed="r")
    X, types, new = adata.obsm["X_pca"], adata.obs["cell_type"].to_numpy(str), adata.obs["batch"] == "STIM"
    known = ~new & (types != "NK")
    model = GradientBridgedProcrustes().fit(X[known], types[known], batch=adata.obs["batch"][known])
    found, types = model.annotate(X[new], batch=adata.obs["batch"][new]), types[new]
    assert np.mean((found["label"] == types)[types != "NK"]) > 0.85
    assert roc_auc_score(types == "NK", found["novelty"]) > 0.8
    assert np.mean(found["novelty"][types != "NK"] > 0.5) < 0.05
