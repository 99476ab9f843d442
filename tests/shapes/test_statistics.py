import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.shapes.coverage import distance_coverage
from benchmarks.shapes.simulation import riemannian_distance, simulated
from gbalign import ShapeAligner


@pytest.fixture(scope="module")
def fitted():
    return ShapeAligner().fit(simulated(8, 2, correlated=True).sample(np.random.default_rng(0), 30))


def test_gorillas_differ_by_the_published_distance(real_data):
    data = np.load(real_data / "shapes" / "gorillas.npz")
    found = ShapeAligner().fit(data["landmarks"]).compare_groups(data["groups"])
    assert (found.groups, found.n_specimens) == (("f", "m"), (30, 29))
    assert found.distance == pytest.approx(0.0587, abs=5e-5)
    assert 0 < found.interval[0] < found.corrected_distance < found.distance < found.interval[1]


@pytest.mark.parametrize("distance", [0, 0.05])
def test_the_interval_covers_and_the_correction_lessens_the_bias(distance):
    found = distance_coverage(simulated(10, 2, correlated=True), (10, 20), distance, 250)
    # No interval can fall below a true distance of 0, so only one of its ends can miss.
    nominal = 0.9 if distance else 0.95
    assert found["coverage"] == pytest.approx(nominal, abs=0.05)
    assert found["corrected"] < found["plain"]
    assert distance or found["corrected"] < found["plain"] / 2


def test_the_error_of_a_landmark_is_welchs(fitted):
    groups = np.arange(30) < 10
    found, aligned = fitted.compare_groups(groups), fitted.transform()
    welch = stats.ttest_ind(aligned[groups], aligned[~groups], equal_var=False)
    error = np.sqrt(np.einsum("kii->ki", found.covariance))
    np.testing.assert_allclose(found.difference / error, welch.statistic, atol=0.05)


def test_imputation_does_not_pull_the_groups_together():
    rng, population = np.random.default_rng(0), simulated(8, 2, correlated=False)
    shift = np.zeros((8, 2))
    shift[0, 0] = 0.05
    specimens = np.concatenate([population.sample(rng, 300), population.sample(rng, 300, shift)])
    specimens[::2, 0] = np.nan
    found = ShapeAligner().fit(specimens).compare_groups(np.repeat([0, 1], 300))
    truth = riemannian_distance(population.mean, population.mean + shift)
    assert found.distance == pytest.approx(truth, rel=0.1)


def test_a_pair_is_chosen_in_order_and_missing_labels_are_left_out(fitted):
    groups = ["a", "b", "c", None, "a"] * 6
    forward, backward = (fitted.compare_groups(groups, pair) for pair in (("a", "c"), ("c", "a")))
    assert forward.n_specimens == (12, 6)
    np.testing.assert_allclose(forward.difference, -backward.difference, atol=1e-4)


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        (["a", "b"], {}, "each of the 30"),
        (["a", "b", "c"] * 10, {}, "There are: 'a', 'b', 'c'"),
        (["a", "b"] * 15, {"pair": ("a", "z")}, "Name two"),
        (["a"] + ["b"] * 29, {}, "Group 'a' has 1"),
        (["a", "b"] * 15, {"level": 90}, "level must"),
    ],
)
def test_bad_groups_are_refused(fitted, groups, options, message):
    with pytest.raises(ValueError, match=message):
        fitted.compare_groups(groups, **options)


def test_a_landmark_that_one_group_lacks_is_named(fitted):
    specimens = fitted.impute()
    specimens[:10, 3] = np.nan
    with pytest.raises(ValueError, match=r"Landmarks 3 .* group True"):
        ShapeAligner().fit(specimens).compare_groups(np.arange(30) < 10)


def test_a_series_is_matched_by_id_only_if_both_have_ids(fitted):
    labels, numbers = np.repeat(["a", "b"], 15), np.arange(100, 130)
    expected = fitted.compare_groups(labels).distance
    named = ShapeAligner().fit(fitted.impute(), ids=numbers.astype(str))
    sheet = pd.Series([*labels, "c"], index=[*numbers, 999]).sample(frac=1, random_state=0)
    assert named.compare_groups(sheet).distance == pytest.approx(expected)
    assert named.compare_groups(pd.Series(labels)).distance == pytest.approx(expected)
    shuffled = pd.Series(labels, index=np.random.default_rng(0).permutation(30))
    assert fitted.compare_groups(shuffled).distance == expected
