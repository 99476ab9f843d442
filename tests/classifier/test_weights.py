import numpy as np
import pandas as pd
import pytest
from scipy.special import logit
from sklearn.datasets import make_blobs
from sklearn.metrics import balanced_accuracy_score

import gbalign
from gbalign import LatentQuadraticClassifier
from gbalign.exceptions import DataWarning

X, Y = make_blobs(60, centers=3, cluster_std=2, random_state=0)
COUNTS = np.random.default_rng(0).integers(0, 4, 60)


@pytest.mark.parametrize(
    ("labels", "options"), [(Y, {}), (Y > 0, {"class_weight": "balanced"}), (Y > 0, {"base_measure": "dual"})]
)
def test_a_weight_is_a_number_of_copies(labels, options):
    rows = X * [1, 100]
    weighted = LatentQuadraticClassifier(**options).fit(rows, labels, COUNTS)
    repeated = LatentQuadraticClassifier(**options).fit(rows.repeat(COUNTS, axis=0), labels.repeat(COUNTS))
    np.testing.assert_allclose(weighted.column_scale_, repeated.column_scale_)
    np.testing.assert_allclose(weighted.predict_proba(rows), repeated.predict_proba(rows), atol=1e-6)
    np.testing.assert_allclose(weighted.predict_interval(rows), repeated.predict_interval(rows), atol=1e-3)


@pytest.mark.parametrize("trials", [1e3, 3e7])
def test_a_table_of_counts_gives_its_frequencies_and_their_binomial_errors(trials):
    shares, doses = np.array([0.1, 0.8, 0.4]), np.arange(3.0)[:, None]
    classifier = LatentQuadraticClassifier().fit(
        np.vstack([doses, doses]), [1, 1, 1, 0, 0, 0], trials * np.r_[shares, 1 - shares]
    )
    errors = np.sqrt(shares * (1 - shares) / trials)
    lower, upper = np.array(classifier.predict_interval(doses))[..., 1]
    assert (np.abs(classifier.predict_proba(doses)[:, 1] - shares) < 0.3 * errors).all()
    np.testing.assert_allclose(upper - lower, 2 * 1.645 * errors, rtol=0.05)


@pytest.mark.parametrize("index", [None, [f"row {i}" for i in range(60)]])
def test_rows_of_no_weight_are_left_out_and_the_others_keep_their_names(index):
    rows = X if index is None else pd.DataFrame(X, index=index)
    classifier = LatentQuadraticClassifier().fit(rows, Y, Y > 0)
    assert classifier.classes_.tolist() == [1, 2]
    observed = classifier.sample_posterior(2)["posterior"]["observation"]
    assert observed.values.tolist() == np.array(index or range(60))[Y > 0].tolist()


def test_class_weights_follow_bayes_rule_and_survive_saving(tmp_path):
    LatentQuadraticClassifier(class_weight={0: 5, 2: 0}).fit(X, Y, COUNTS).save(tmp_path / "model.gbalign")
    classifier = gbalign.load(tmp_path / "model.gbalign")
    expected = LatentQuadraticClassifier().fit(X, Y, COUNTS).predict_proba(X) * [5, 1, 0]
    np.testing.assert_allclose(
        classifier.predict_proba(X), expected / expected.sum(axis=1)[:, None], atol=1e-12
    )
    assert classifier.class_weight_.tolist() == [5, 1, 0]
    assert classifier.predict_interval(X)[1][:, 2].max() < 1e-12


def test_class_weights_move_the_log_odds_of_the_bounds():
    plain, weighted = (LatentQuadraticClassifier(class_weight=w).fit(X, Y > 0) for w in (None, {True: 3}))
    shift = logit(weighted.predict_interval(X)) - logit(plain.predict_interval(X))
    np.testing.assert_allclose(shift[..., 1], np.log(3), atol=1e-6)


def test_balancing_finds_a_rare_class_about_as_well_as_the_true_boundary():
    rows, labels = make_blobs([19_400, 600], centers=[[0, 0], [2, 0]], random_state=0)
    classifier = LatentQuadraticClassifier(class_weight="balanced").fit(rows[:1000], labels[:1000])
    best = balanced_accuracy_score(labels[1000:], rows[1000:, 0] > 1)
    assert balanced_accuracy_score(labels[1000:], classifier.predict(rows[1000:])) > best - 0.02


def test_weights_that_sum_to_one_warn():
    with pytest.warns(DataWarning, match="divide them by their mean"):
        LatentQuadraticClassifier().fit(X, Y, np.full(60, 1 / 60))


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (COUNTS - 1, "Negative values"),
        (COUNTS * np.nan, "sample_weight contains NaN"),
        (COUNTS[1:], "shape"),
        (0 * COUNTS, "is zero"),
        (1e9 * COUNTS, "the limit is"),
        ("count", "not its name"),
        (Y == 1, "only one class"),
    ],
)
def test_bad_row_weights_are_refused(weights, message):
    with pytest.raises(ValueError, match=message):
        LatentQuadraticClassifier().fit(X, Y, weights)


@pytest.mark.parametrize(
    "weights", ["even", [1, 2, 3], {"0": 2}, {0: -1}, {0: np.nan}, {0: "2"}, dict.fromkeys(range(3), 0)]
)
def test_bad_class_weights_are_refused(weights):
    with pytest.raises(ValueError, match=r"class_weight (must|names '0')"):
        LatentQuadraticClassifier(class_weight=weights).fit(X, Y)
