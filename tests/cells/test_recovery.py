"""The estimator finds maps that are known, and its posterior is centred on them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm, orthogonal_procrustes
from scipy.spatial import procrustes
from scipy.stats import ortho_group

from gbalign import GradientBridgedProcrustes, metrics
from gbalign.exceptions import DataWarning

SHIFT = np.array([1.0, -2.0, 0.5, 0.0])


def two_views(rotation, *, scale=1.2, noise=0.05, n_cells=400):
    """Cells, and the same cells as a second batch that ``x @ rotation / scale + SHIFT`` brings back."""
    rng = np.random.default_rng(1)
    types = rng.integers(8, size=n_cells)
    true = rng.normal(scale=5, size=(8, 4))[types] + rng.normal(scale=0.7, size=(n_cells, 4))
    seen = (true + rng.normal(scale=noise, size=true.shape) - SHIFT) * scale @ rotation.T
    return np.vstack([true, seen]), np.tile(types, 2), np.repeat(["first", "second"], n_cells)


def turn(degrees):
    plane = np.triu(np.random.default_rng(2).normal(size=(4, 4)), 1)
    return expm((plane - plane.T) * np.radians(degrees) / np.linalg.norm(plane - plane.T, 2))


ANY_AXES = ortho_group.rvs(4, random_state=3)


@pytest.mark.parametrize(
    ("matching", "rotation"),
    [
        ("clusters", turn(20)),
        *[(kind, axes) for kind in ("labels", "paired") for axes in (ANY_AXES, ANY_AXES * [-1, 1, 1, 1])],
    ],
)
def test_a_known_map_is_recovered(matching, rotation):
    X, y, batch = two_views(rotation)
    model = GradientBridgedProcrustes(matching=matching, reference="first", local_correction=False)
    aligned = model.fit_transform(X, y, batch=batch)
    assert_allclose(model.rotation_, [np.eye(4), rotation], atol=0.03)
    assert_allclose(model.scale_, [1, 1.2], atol=0.02)
    assert_allclose(model.shift_, [0 * SHIFT, SHIFT], atol=0.15)
    assert_allclose(
        aligned[400:], X[400:] @ model.rotation_[1] / model.scale_[1] + model.shift_[1], atol=1e-9
    )
    assert_array_equal(aligned[:400], X[:400])


def test_the_summary_reports_the_known_map():
    X, _, batch = two_views(turn(20))
    table = GradientBridgedProcrustes(reference="first").fit(X, batch=batch).summary()
    assert table.index.tolist() == ["first", "second"]
    assert table["cells"].tolist() == [400, 400]
    assert_allclose(table["angle"], [0, 20], atol=2)
    assert table["share_matched"].min() > 0.9


@pytest.mark.parametrize("seed", range(1, 9))
def test_the_same_populations_count_as_matched_whatever_the_seed(seed):
    X, _, batch = two_views(turn(20))
    table = GradientBridgedProcrustes(reference="first", random_state=seed).fit(X, batch=batch).summary()
    assert table["share_matched"].min() > 0.9


def test_paired_batches_agree_with_scipy():
    X, _, batch = two_views(ANY_AXES, noise=1.0)
    model = GradientBridgedProcrustes(matching="paired", reference="first").fit(X, batch=batch)
    first, second = X[:400] - X[:400].mean(axis=0), X[400:] - X[400:].mean(axis=0)
    assert_allclose(model.rotation_[1], orthogonal_procrustes(second, first)[0], atol=1e-6)
    moved = model.transform()[400:] - X[:400].mean(axis=0)
    # SciPy shrinks one set onto the other, where the model treats both alike.
    expected = procrustes(first, second)[1]
    assert_allclose(moved / np.linalg.norm(moved), expected / np.linalg.norm(expected), atol=1e-7)


@pytest.mark.parametrize("names", ["abc", "bca", "cab"])
def test_paired_batches_reach_the_least_loss_whatever_their_names(names):
    rng = np.random.default_rng(0)
    views = (rng.normal(size=(60, 4)) + rng.normal(size=(3, 60, 4))) * np.array([1, 3, 0.5])[:, None, None]
    views = (views - views.mean(axis=1, keepdims=True)) @ ortho_group.rvs(4, 3, random_state=0)
    model = GradientBridgedProcrustes(matching="paired").fit(np.vstack(views), batch=np.repeat([*names], 60))
    order = np.searchsorted(model.batches_, [*names])
    turned, scale = (views @ model.rotation_[order]).reshape(3, -1), model.scale_[order]
    # For given rotations, the best scales are the leading singular vector.
    assert_allclose(scale / np.linalg.norm(scale), np.abs(np.linalg.svd(turned, False)[0][:, 0]), atol=1e-7)
    for view, rotation in zip(views, model.rotation_[order], strict=True):
        assert_allclose(rotation, orthogonal_procrustes(view, (scale @ turned).reshape(60, 4))[0], atol=1e-6)


@pytest.mark.parametrize("reference", [None, "first"])
@pytest.mark.parametrize("matching", ["clusters", "labels", "paired"])
def test_the_posterior_is_centred_on_the_fit(matching, reference):
    X, y, batch = two_views(turn(20), noise=0.3, n_cells=200)
    model = GradientBridgedProcrustes(matching=matching, reference=reference).fit(
        X * 30 + 100, y, batch=batch
    )
    tree = model.sample_posterior(100, n_chains=2, method="laplace")
    posterior = tree["posterior"]
    assert posterior["batch"].to_numpy().tolist() == ["first", "second"]
    for name in ("rotation", "scale", "shift", "consensus"):
        draws, fitted = posterior[name].to_numpy().reshape(200, -1), getattr(model, f"{name}_").ravel()
        assert np.all(np.abs(draws.mean(axis=0) - fitted) <= 0.5 * draws.std(axis=0) + 1e-6), name


def test_draws_are_centred_on_the_transform_and_give_the_uncertainty(cells):
    model = GradientBridgedProcrustes(reference="batch 0").fit(cells)
    errors = np.array(list(model.sample_aligned(30))) - model.transform()
    distance = model.uncertainty(n_draws=30)
    assert_allclose(distance, np.sqrt((errors**2).sum(axis=2).mean(axis=0)), atol=1e-9)
    assert_array_equal(distance == 0, cells.obs["batch"] == "batch 0")
    assert np.linalg.norm(errors.mean(axis=0)) < 0.5 * np.linalg.norm(distance)


def test_the_point_chosen_by_nmi_is_a_draw_that_clusters_no_worse(cells):
    cells.obsm["X_pca"] += np.random.default_rng(0).normal(scale=2, size=cells.obsm["X_pca"].shape)
    mode, chosen = (
        GradientBridgedProcrustes(label_key="cell_type", point_estimate=point).fit_transform(cells)
        for point in ("mode", "nmi")
    )
    assert 0 < np.linalg.norm(chosen - mode) < 0.2 * np.linalg.norm(mode)
    labels = cells.obs["cell_type"]
    assert metrics.cluster_nmi(chosen, labels) > metrics.cluster_nmi(mode, labels) - 0.01


def test_batches_with_nothing_in_common_are_left_apart():
    rng = np.random.default_rng(0)
    types = np.repeat([0, 1, 2, 0, 1, 2, 3, 4], 60)
    X = rng.normal(scale=5, size=(5, 20))[types] + rng.normal(size=(480, 20))
    batch = np.repeat(["a", "b", "odd"], [180, 180, 120])
    with pytest.warns(DataWarning, match="found for 'odd': left apart") as caught:
        model = GradientBridgedProcrustes().fit(X, batch=batch)
    assert caught[0].filename == __file__
    assert_array_equal(model.transform()[360:], X[360:])
    table = model.summary()
    assert table.loc["a", "group"] == table.loc["b", "group"] != table.loc["odd", "group"]
    assert table.loc["odd", "share_matched"] == 0
    assert np.isfinite(model.uncertainty(n_draws=2)).all()
    assert np.isfinite(model.sample_posterior(5, method="laplace")["posterior"]["rotation"]).all()

    model = GradientBridgedProcrustes().fit(X[:360], batch=batch[:360])
    with pytest.warns(DataWarning, match="left apart") as caught:
        assert_array_equal(model.transform(X[360:], batch=batch[360:]), X[360:])
    assert caught[0].filename == __file__
