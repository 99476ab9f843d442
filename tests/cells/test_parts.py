"""The numerical parts of cell integration, each against a direct computation."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_info, threadpool_limits

from gbalign import GradientBridgedProcrustes, datasets
from gbalign._distances import squared_distances
from gbalign._threads import one_thread
from gbalign.cells.clouds import Cloud, mutual_pairs
from gbalign.cells.clusters import assign, cluster
from gbalign.cells.shrinkage import expansion
from gbalign.cells.sketch import choose_rows
from gbalign.cells.spread import gains


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_distances_agree_with_scipy(rng):
    rows, columns = rng.normal(size=(9, 4)), rng.normal(size=(5, 4))
    np.testing.assert_allclose(squared_distances(rows, columns), cdist(rows, columns, "sqeuclidean"))


def test_clusters_agree_with_scikit_learn_and_an_empty_one_is_dropped(rng):
    cells = rng.normal(size=(200, 3)) + 6 * np.eye(3)[np.arange(200) % 3]
    found = cluster(cells, np.vstack([cells[:3], np.full(3, 1e3)]))
    expected = KMeans(3, init=cells[:3], n_init=1).fit(cells)
    np.testing.assert_allclose(found.centres, expected.cluster_centers_)
    np.testing.assert_array_equal(found.members, expected.labels_)


def test_a_far_cell_is_shared_between_clusters_and_a_near_one_is_not():
    centres, cells = np.array([[0.0, 0], [6, 0]]), np.array([[2.0, 0], [2, 100]])
    memberships, nearest = assign(cells, centres, np.zeros(2), 1.0, 1.0)
    np.testing.assert_allclose(memberships.sum(axis=1), 1)
    np.testing.assert_allclose(nearest, [4, 10004])
    assert memberships[0, 0] > 0.98
    assert memberships[1, 0] == pytest.approx(0.5, abs=0.01)


def test_a_population_without_a_counterpart_has_no_mutual_neighbours(rng):
    shared = rng.normal(size=(20, 5))
    own = Cloud.of(np.vstack([shared + 0.1, 30 + rng.normal(size=(6, 5))]), np.full(26, 10.0), 1.0)
    pairs = mutual_pairs(own, Cloud.of(shared, np.full(20, 10.0), 1.0), 1.0)
    np.testing.assert_array_equal(pairs[:20].argmax(axis=1), np.arange(20))
    assert not pairs[20:].any()


def test_a_noisier_batch_takes_the_spread_of_the_reference_and_an_equal_one_keeps_its_own(rng):
    radii2, members = rng.chisquare(3, (2, 5000)), [np.zeros(5000, int)] * 2
    np.testing.assert_allclose(
        gains([radii2[0], 4 * radii2[1]], members, np.array([1.0, 0])), [1, 0.5], atol=0.02
    )
    np.testing.assert_array_equal(gains(list(radii2), members, None), 1)


def test_a_sketch_keeps_a_rare_label_and_all_of_a_small_batch():
    codes, labels = np.repeat([0, 1], [10_000, 40]), np.zeros(10_040, int)
    labels[:5] = 1
    rows = choose_rows(codes, labels, 100, seed=0)
    assert set(range(5)) <= set(rows[0])
    assert 100 <= len(rows[0]) <= 105
    np.testing.assert_array_equal(rows[1], np.arange(10_000, 10_040))


def test_overlapping_callers_leave_blas_as_they_found_it():
    def counts():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    with threadpool_limits(2, "blas"):
        before, first, second = counts(), one_thread(), one_thread()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert counts() <= {1}
        second.__exit__(None, None, None)
        assert counts() == before


def test_threads_and_precision_do_not_change_a_map(cells):
    X, batch = cells.obsm["X_pca"], cells.obs["batch"].to_numpy()
    model = GradientBridgedProcrustes().fit(X, batch=batch)
    with threadpool_limits(2, "blas"):
        many = model.transform(np.tile(X.astype(np.float32), (50, 1)), batch=np.tile(batch, 50))
    np.testing.assert_allclose(many, np.tile(model.transform(), (50, 1)), atol=1e-3)


def test_a_shrunken_batch_is_widened_and_one_of_a_single_type_is_not(rng):
    adata = datasets.simulated_cells(3000, n_batches=1, n_dims=6)
    cells = adata.obsm["X_true"]
    reference = GradientBridgedProcrustes().fit(cells[:1500])._reference
    atlas, cells = reference.atlas, reference.frame.enter(cells)
    shrinkage = np.linspace(0.9, 0.4, 6)
    found = expansion(cells[1500:] * shrinkage, atlas, rng)
    np.testing.assert_allclose(np.diag(found.rotation) * shrinkage, 1, atol=0.25)
    single = cells[adata.obs["cell_type"] == "type 0"]
    np.testing.assert_allclose(np.diag(expansion(single, atlas, rng).rotation), 1, atol=0.2)


@pytest.mark.parametrize("home", [0, 1])
@pytest.mark.filterwarnings("ignore:No population in common")
def test_a_batch_that_matches_two_groups_joins_the_nearer(home):
    cells = datasets.simulated_cells(900, n_batches=1, n_dims=6).obsm["X_true"].reshape(3, 300, 6)
    places, labels = np.array([np.zeros(6), np.full(6, 40.0)]), np.repeat([0, 1], 300)
    model = GradientBridgedProcrustes(matching="labels")
    model.fit(np.vstack(cells[:2] + places[:, None]), labels, batch=labels)
    aligned = model.transform(cells[2] + places[home] + 1, batch=np.full(300, 2))
    assert np.abs(np.mean(aligned - cells[2], axis=0) - places[home]).max() < 0.5
