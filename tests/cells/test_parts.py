"""The numerical parts of cell integration, each against a direct computation."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from threadpoolctl import threadpool_info, threadpool_limits

from gbalign import GradientBridgedProcrustes, datasets
from gbalign._distances import squared_distances
from gbalign._threads import one_thread
from gbalign.cells import offsets
from gbalign.cells.clouds import Cloud, mutual_pairs
from gbalign.cells.clusters import assign, cluster
from gbalign.cells.integration import align_new, integrate
from gbalign.cells.landmarks import excess_variance
from gbalign.cells.shrinkage import expansion
from gbalign.cells.sketch import Sketch, choose_rows
from gbalign.cells.spread import Deviations, common_spread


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


def test_a_repeated_centre_does_not_split_its_cluster(rng):
    cells = rng.normal(size=(200, 50))
    once, twice = cluster(cells, cells[:17]), cluster(cells, np.tile(cells[:17], (2, 1)))
    np.testing.assert_array_equal(twice.members, once.members)


def test_a_far_cell_is_shared_between_clusters_and_a_near_one_is_not():
    centres, cells = np.array([[0.0, 0], [6, 0]]), np.array([[2.0, 0], [2, 100]])
    memberships, nearest = assign(cells, centres, np.zeros(2), 1.0)
    np.testing.assert_allclose(memberships.sum(axis=1), 1)
    np.testing.assert_allclose(nearest, [4, 10004])
    assert memberships[0, 0] > 0.98
    assert memberships[1, 0] == pytest.approx(0.5, abs=0.01)


def test_a_population_without_a_counterpart_has_no_mutual_neighbours(rng):
    shared = rng.normal(size=(20, 5))
    own = Cloud(np.vstack([shared + 0.1, 30 + rng.normal(size=(6, 5))]), np.full(26, 10.0), 1.0)
    pairs = mutual_pairs(own, Cloud(shared, np.full(20, 10.0), 1.0), 1.0)
    np.testing.assert_array_equal(pairs[:20].argmax(axis=1), np.arange(20))
    assert not pairs[20:].any()


def test_offsets_are_the_posterior_mean_of_the_joint_gaussian(rng):
    n_batches, n_clusters = 3, 6
    placed = rng.normal(size=(n_batches, n_clusters, 2))
    precision, amplitude = rng.uniform(0.5, 3, (2, n_batches, n_clusters))
    gaps = cdist(placed[0], placed[0], "sqeuclidean")
    correlation = (1 - offsets._NUGGET) * np.exp(-gaps / (2 * offsets._LENGTH))
    correlation += offsets._NUGGET * np.eye(n_clusters)
    # The unknowns are the consensus, with a flat prior, and then each batch's offsets.
    design = np.hstack([np.tile(np.eye(n_clusters), (n_batches, 1)), -np.eye(n_batches * n_clusters)])
    priors = [np.linalg.inv(np.outer(row, row) * correlation) for row in amplitude]
    weighted = design.T * precision.ravel()
    joint = weighted @ design + block_diag(np.zeros((n_clusters, n_clusters)), *priors)
    expected = np.linalg.solve(joint, weighted @ placed.reshape(-1, 2))[n_clusters:]
    found = offsets.smooth_offsets(placed, precision, amplitude, gaps)
    np.testing.assert_allclose(found.reshape(-1, 2), expected, atol=1e-7)


@pytest.mark.parametrize("excess", [0.0, 0.3])
def test_the_variance_of_offsets_is_told_from_sampling_error(rng, excess):
    counts = rng.integers(3, 30, (4, 200)).astype(float)
    placed = (
        rng.normal(size=(200, 10)) + rng.normal(size=(4, 200, 10)) * np.sqrt(excess + 2 / counts)[..., None]
    )
    assert excess_variance(placed, counts, counts, 2.0) == pytest.approx(excess, abs=0.02)


def test_a_noisier_batch_takes_the_spread_of_the_reference(rng):
    scales = np.array([[1, 1, 1], [2, 1, 0.5]])
    batches = [
        Deviations(rng.normal(size=(5000, 3)) * s, np.ones((5000, 1)), np.zeros(5000, int), np.ones(5000))
        for s in scales
    ]
    stretches, gains, _ = common_spread(batches, np.zeros((1, 1)), 1.0, 0, None)
    np.testing.assert_allclose(stretches, [np.diag(1 / s) for s in scales], atol=0.06)
    np.testing.assert_allclose(gains, 1, atol=0.03)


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
    (atlas,) = integrate(Sketch([cells[:1500]], None), None, local=True, seed=0)[0].atlases
    shrinkage = np.linspace(0.9, 0.4, 6)
    found = expansion(cells[1500:] * shrinkage, atlas, rng)
    np.testing.assert_allclose(np.diag(found.rotation) * shrinkage, 1, atol=0.25)
    single = cells[adata.obs["cell_type"] == "type 0"]
    np.testing.assert_allclose(np.diag(expansion(single, atlas, rng).rotation), 1, atol=0.2)


@pytest.mark.parametrize("home", [0, 1])
def test_a_batch_that_matches_two_atlases_joins_the_nearer(home):
    cells = datasets.simulated_cells(900, n_batches=1, n_dims=6).obsm["X_true"].reshape(3, 300, 6)
    places = np.array([np.zeros(6), np.full(6, 40.0)])
    atlases = [
        integrate(Sketch([part + place], None), None, local=True, seed=0)[0].atlases[0]
        for part, place in zip(cells[:2], places, strict=True)
    ]
    group = align_new(cells[2] + places[home] + 1, None, atlases, local=True, seed=0)
    assert group.problem.frozen is atlases[home]
