from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.datasets import make_blobs
from sklearn.metrics import normalized_mutual_info_score

from gbalign.metrics import batch_mixing, cluster_davies_bouldin, cluster_nmi, label_purity


@pytest.fixture(scope="module")
def cells():
    points, types = make_blobs(240, n_features=3, centers=3, cluster_std=3.0, random_state=1)
    batch = np.random.default_rng(0).choice(3, len(points), p=[0.6, 0.3, 0.1])
    return points + batch[:, None], batch, types


def test_raw_pancreas_gives_the_index_in_the_papers_table(real_data):
    files = sorted((real_data / "cells/panc8").glob("sampled_*.csv"))
    pooled = pd.concat(pd.read_csv(file) for file in files).drop(columns="CellType")
    assert cluster_davies_bouldin(pooled) == pytest.approx(1.729, abs=0.001)


def test_clusters_are_those_of_an_exhaustive_search():
    points, _ = make_blobs(30, centers=3, cluster_std=2.0, random_state=0)
    distance = cdist(points, points)
    best = min(combinations(range(30), 3), key=lambda medoids: distance[list(medoids)].min(axis=0).sum())
    assert cluster_nmi(points, distance[list(best)].argmin(axis=0)) == pytest.approx(1)


def test_nmi_of_separate_clusters_is_that_of_their_true_labels():
    points, truth = make_blobs(5000, centers=[[0, 0], [50, 0], [0, 50]], random_state=0)
    labels = np.where(np.arange(5000) % 4, truth, 0)
    expected = normalized_mutual_info_score(labels, truth)
    assert cluster_nmi(points, labels, max_samples=200) == pytest.approx(expected)


def test_index_from_a_subsample_scores_every_cell():
    points, _ = make_blobs(50_000, centers=[[0, 0], [20, 0]], random_state=0)
    assert cluster_davies_bouldin(points, 2, max_samples=50) == pytest.approx(2 * np.sqrt(2) / 20, rel=0.01)


def test_neighbour_scores_match_their_definitions(cells):
    points, batch, types = cells
    found = expected = pure = 0
    for cell, row in enumerate(cdist(points, points)):
        others = np.argsort(row)[1:]
        kin = others[types[others] == types[cell]]
        found += np.sum(batch[kin[:15]] != batch[cell])
        expected += 15 * np.mean(batch[kin] != batch[cell])
        pure += np.mean(types[others[:15]] == types[cell])
    assert batch_mixing(points, batch, types) == pytest.approx(found / expected)
    assert label_purity(points, types) == pytest.approx(pure / len(points))


def test_shuffled_batches_mix_perfectly_and_a_private_type_does_not_count():
    rng = np.random.default_rng(0)
    points, batch = rng.normal(size=(4000, 2)), rng.choice(2, 4000, p=[0.8, 0.2])
    assert batch_mixing(points, batch, max_samples=2000) == pytest.approx(1, abs=0.05)
    private = (batch == 0) & (points[:, 0] > 0)
    assert batch_mixing(points, batch, private) == batch_mixing(points[~private], batch[~private])
    assert np.isnan(batch_mixing(points, batch, batch))


def test_duplicates_and_tiny_types_are_scored():
    assert label_purity(np.zeros((40, 2)), ["T"] * 40) == 1
    assert batch_mixing([[0.0], [1.0], [5.0]], ["a", "b", "a"], ["T", "T", "B"]) == 1


@pytest.mark.parametrize(
    "score",
    [
        lambda points, batch, types: cluster_davies_bouldin(points, 3),
        lambda points, batch, types: cluster_nmi(points, types),
        lambda points, batch, types: label_purity(points, types),
        batch_mixing,
    ],
)
def test_draws_give_an_array_and_units_do_not_matter(cells, score):
    points, batch, types = cells
    draws = [points, points * 1e-30, points * 1e3 + 1e9]
    for stack in (draws, np.array(draws), iter(draws)):
        np.testing.assert_allclose(score(stack, batch, types), np.full(3, score(points, batch, types)))


def test_a_generator_picks_the_cells_as_it_does_for_an_estimator(cells):
    points = cells[0]
    scores = [
        cluster_davies_bouldin(points, max_samples=10, random_state=np.random.default_rng(seed))
        for seed in (0, 0, 1)
    ]
    assert scores[0] == scores[1] != scores[2]


@pytest.mark.parametrize("score", [cluster_nmi, label_purity])
def test_unlabelled_cells_are_left_out(cells, score):
    points, _, types = cells
    labels = pd.Categorical([None] * 40 + list(types[40:]), categories=range(7))
    assert score(points, labels) == pytest.approx(score(points[40:], types[40:]))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cluster_davies_bouldin(np.zeros((9, 2))), "distinct"),
        (lambda: cluster_davies_bouldin(np.eye(3)), "lower n_clusters"),
        (lambda: cluster_davies_bouldin(np.eye(3), 1), "n_clusters"),
        (lambda: cluster_davies_bouldin(np.zeros((30_000, 1)), max_samples=30_000), "lower max_samples"),
        (lambda: cluster_nmi(np.full((2, 2), np.nan), [0, 1]), "NaN"),
        (lambda: cluster_nmi(np.eye(3), [0, 1]), "2 values for 3 cells"),
        (lambda: label_purity(np.eye(2), [None, None]), "all missing"),
        (lambda: batch_mixing(np.eye(2), ["a", None]), "missing for 1"),
        (lambda: batch_mixing(np.eye(2), "batch"), "one value per cell"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
