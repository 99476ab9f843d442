import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logit, softmax
from sklearn.calibration import CalibratedClassifierCV
from sklearn.datasets import load_iris, make_blobs, make_classification, make_moons
from sklearn.metrics import log_loss, roc_auc_score
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

import gbalign
from benchmarks.classifier import accuracy as classifier_accuracy
from benchmarks.classifier import coverage as classifier_coverage
from gbalign import LatentQuadraticClassifier

X, Y = make_moons(120, noise=0.3, random_state=0)


@pytest.fixture(scope="module")
def fitted():
    return LatentQuadraticClassifier().fit(X, Y)


@parametrize_with_checks([LatentQuadraticClassifier()])
def test_common_checks(estimator, check):
    check(estimator)


def test_column_names_are_checked():
    check_dataframe_column_names_consistency("LatentQuadraticClassifier", LatentQuadraticClassifier())


def test_works_in_pipelines_cross_validation_and_calibration():
    rows, labels = load_iris(return_X_y=True)
    pipeline = make_pipeline(StandardScaler(), LatentQuadraticClassifier())
    assert cross_val_score(pipeline, rows, labels, cv=3).mean() > 0.93
    assert CalibratedClassifierCV(pipeline, cv=3).fit(rows, labels).score(rows, labels) > 0.93
    assert pipeline.set_output(transform="pandas").fit_transform(rows, labels).shape == (150, 3)


def test_fit_and_intervals_load_no_jax():
    script = (
        "import sys, gbalign; x = [[0], [1], [2]];"
        "gbalign.LatentQuadraticClassifier().fit(x, [0, 1, 1]).predict_interval(x);"
        "sys.exit('jax' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_log_loss_beats_the_tuned_gaussian_process_on_real_data(real_data):
    gaps = [
        classifier_accuracy.evaluate(classifier_accuracy.MODELS["gbalign"], rows, labels, splits)[0]
        - classifier_accuracy.evaluate(classifier_accuracy.MODELS["GPC tuned"], rows, labels, splits)[0]
        for _, rows, labels, splits in classifier_accuracy.data_sets(n_folds=2)
    ]
    assert np.mean(gaps[:5]) < 0
    assert max(gaps) < 0.01


@pytest.mark.parametrize("n_classes", [2, 3])
def test_intervals_cover_the_true_probabilities(n_classes):
    shares = classifier_coverage.coverage(
        lambda rng: classifier_coverage.spline(rng, 10), 300, n_classes=n_classes, repeats=20
    )
    assert 0.85 < shares.mean() < 0.95


def test_intervals_match_importance_sampling_of_the_latent_gaussian_model():
    rows, labels = np.repeat([[0.0], [1.0], [2.0]], 30, axis=0), np.zeros((3, 30), dtype=bool)
    labels[0, :4] = labels[1, :16] = labels[2, :27] = True
    classifier = LatentQuadraticClassifier().fit(rows, labels.ravel())

    rng, size = np.random.default_rng(0), 200_000
    amplitude, bandwidth = np.exp(rng.normal(np.log([9, 0.5]), [2.5, 2], (size, 2))).T[..., None, None]
    covariance = amplitude * np.exp(-(np.subtract.outer(range(3), range(3)) ** 2) / (2 * bandwidth)) + 9
    proposal = stats.norm(logit(labels.mean(axis=1)), 0.8)
    latent = proposal.rvs((size, 3), random_state=rng)
    log_weights = (stats.binom.logpmf(labels.sum(axis=1), 30, expit(latent)) - proposal.logpdf(latent)).sum(
        axis=1
    )
    log_weights -= np.vecdot(latent, np.linalg.solve(covariance, latent[..., None])[..., 0]) / 2
    log_weights -= np.linalg.slogdet(covariance)[1] / 2
    expected = np.quantile(
        expit(latent), [0.05, 0.95], axis=0, weights=softmax(log_weights), method="inverted_cdf"
    )
    np.testing.assert_allclose(np.array(classifier.predict_interval(rows[::30]))[..., 1], expected, atol=0.01)


def test_intervals_nest_hold_the_prediction_and_mirror_each_other(fitted):
    (lower, upper), (wide_lower, wide_upper) = (
        fitted.predict_interval(X),
        fitted.predict_interval(X, level=0.99),
    )
    assert (np.diff([wide_lower, lower, fitted.predict_proba(X), upper, wide_upper], axis=0) >= 0).all()
    assert (wide_upper - wide_lower > upper - lower).all()
    np.testing.assert_allclose(lower[:, 0], 1 - upper[:, 1], atol=1e-12)


def test_transform_is_the_latent_value():
    rng = np.random.default_rng(0)
    x = rng.uniform(-3, 3, (3000, 1))
    classifier = LatentQuadraticClassifier().fit(x, rng.random(3000) < expit(2 * np.sin(x[:, 0])))
    assert np.abs(classifier.transform(x) - 2 * np.sin(x)).mean() < 0.15


@pytest.mark.parametrize(("scale", "shift"), [(1e-6, 0), (1e6, 0), (1, 1e7)])
def test_units_and_origin_do_not_matter(fitted, scale, shift):
    moved = LatentQuadraticClassifier().fit(X * scale + shift, Y)
    np.testing.assert_allclose(moved.predict_proba(X * scale + shift), fitted.predict_proba(X), atol=1e-3)
    assert moved.bandwidth_ == pytest.approx(fitted.bandwidth_ * scale**2, rel=0.02)


def test_constant_columns_and_the_order_of_rows_do_not_matter(fitted):
    padded = np.column_stack([X, np.full(len(X), 7.0)])
    classifier = LatentQuadraticClassifier().fit(padded[::-1], Y[::-1])
    np.testing.assert_allclose(classifier.predict_proba(padded), fitted.predict_proba(X), atol=1e-3)


def test_columns_in_unlike_units_are_standardised(tmp_path):
    # The last column varies only by rounding, which scaling must not turn into noise.
    rows = np.column_stack([X * [1e4, 1e-3], 1e9 + 1e-7 * X[::-1, 0]])
    LatentQuadraticClassifier().fit(rows, Y).save(tmp_path / "model.gbalign")
    classifier = gbalign.load(tmp_path / "model.gbalign")
    expected = make_pipeline(StandardScaler(), LatentQuadraticClassifier()).fit(X, Y)
    np.testing.assert_allclose(classifier.column_scale_[:2], rows.std(axis=0)[:2])
    np.testing.assert_allclose(classifier.predict_proba(rows), expected.predict_proba(X), atol=1e-3)
    assert np.isfinite(classifier.predict_proba([[0, 1e308, 0]])).all()


def test_a_rare_class_has_its_say_in_the_scaling():
    rows, labels = make_blobs([2970, 30], centers=[[0, 0], [0, 4]], random_state=0)
    classifier = LatentQuadraticClassifier(max_rank=50).fit(rows * [1e4, 1], labels)
    assert roc_auc_score(labels, classifier.decision_function(rows * [1e4, 1])) > 0.98


def test_an_embedding_whose_minor_axes_are_noise_keeps_its_units():
    rows = np.column_stack([X, np.random.default_rng(0).normal(0, 0.01, (len(X), 10))])
    assert (LatentQuadraticClassifier().fit(rows, Y).column_scale_ == 1).all()
    forced = LatentQuadraticClassifier(scale_columns=True).fit(rows, Y)
    np.testing.assert_allclose(forced.column_scale_, rows.std(axis=0))


@pytest.mark.parametrize("options", [{"scale_columns": False}, {"prior": "paper"}])
def test_scaling_can_be_switched_off(options):
    assert (LatentQuadraticClassifier(**options).fit(X * [1e4, 1], Y).column_scale_ == 1).all()


def test_repeated_rows_give_their_frequencies():
    rows = np.repeat([[0.0], [1.0], [2.0]], 1000, axis=0)
    labels = np.tile(np.arange(1000), 3) < np.repeat([100, 800, 400], 1000)
    classifier = LatentQuadraticClassifier().fit(rows, labels)
    assert classifier.rank_ == 3
    np.testing.assert_allclose(classifier.predict_proba([[0], [1], [2]])[:, 1], [0.1, 0.8, 0.4], atol=0.005)


def test_rows_that_differ_only_by_rounding_fit_at_low_rank():
    rows = (Y + 2 * (np.arange(len(Y)) % 2))[:, None] + 1e-15 * X
    assert LatentQuadraticClassifier(max_rank=8).fit(rows, Y).score(rows, Y) == 1


@pytest.mark.parametrize("scale", [1e-15, 1e8])
def test_the_papers_prior_holds_far_from_the_datas_scale(scale):
    classifier = LatentQuadraticClassifier(prior="paper").fit(scale * X[:4], [0, 1, 1, 0])
    assert classifier.bandwidth_ == pytest.approx(stats.invgamma(2, scale=0.1).median(), rel=0.1)


def test_identical_rows_give_the_base_rate():
    classifier = LatentQuadraticClassifier().fit(np.ones((200, 2)), np.arange(200) < 50)
    assert classifier.predict_proba([[1, 1]])[0, 1] == pytest.approx(0.25, abs=0.005)


def test_separable_classes_are_confident_and_finite():
    rows, labels = make_blobs(200, centers=[[0, 0], [50, 50]], random_state=0)
    classifier = LatentQuadraticClassifier().fit(rows, labels)
    assert classifier.predict_proba(rows)[np.arange(200), labels].min() > 0.99
    assert np.isfinite(classifier.decision_function(rows)).all()
    lower, upper = classifier.predict_interval(rows)
    assert lower[np.arange(200), labels].min() > 0.5
    assert (np.diff([lower, classifier.predict_proba(rows), upper], axis=0) >= 0).all()


def test_a_class_of_one_per_cent_is_found_at_its_rate():
    rows, labels = make_blobs([2970, 30], centers=[[0, 0], [2, 2]], random_state=0)
    predicted = LatentQuadraticClassifier().fit(rows[:1000], labels[:1000]).predict_proba(rows[1000:])[:, 1]
    assert roc_auc_score(labels[1000:], predicted) > 0.93
    assert 0.005 < predicted.mean() < 0.02


def test_the_gap_between_separate_classes_is_uncertain():
    rows, labels = make_blobs(90, centers=[[0, 0], [12, 0], [6, 30]], random_state=0)
    lower, upper = LatentQuadraticClassifier().fit(rows, labels).predict_interval([[6, 0]])
    assert lower[0, :2].max() < 0.1
    assert upper[0, :2].min() > 0.9


def test_far_rows_are_uncertain(fitted):
    lower, upper = fitted.predict_interval([[1e3, 1e3], [1e300, -1e300]])
    assert (upper - lower).min() > 0.9


@pytest.mark.parametrize("n_classes", [2, 3])
def test_low_rank_matches_the_exact_kernel(n_classes):
    rows, labels = make_classification(
        2400, 4, n_informative=3, n_redundant=0, n_classes=n_classes, random_state=0
    )
    low, exact = (
        LatentQuadraticClassifier(max_rank=rank).fit(rows[:400], labels[:400]) for rank in (120, None)
    )
    assert (low.rank_, exact.rank_) == (120, 400)
    losses = [log_loss(labels[400:], model.predict_proba(rows[400:])) for model in (low, exact)]
    assert losses[0] == pytest.approx(losses[1], abs=0.01)


def test_low_rank_takes_over_and_forms_no_square_matrix():
    rows, labels = make_moons(8000, noise=0.3, random_state=0)
    tracemalloc.start()
    classifier = LatentQuadraticClassifier().fit(rows, labels)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert classifier.rank_ == 1000
    assert peak < 8 * 8000**2 / 4
    assert classifier.score(rows, labels) > 0.9


def test_the_same_seed_gives_the_same_low_rank_fit():
    first, second = (LatentQuadraticClassifier(max_rank=10).fit(X, Y).predict_proba(X) for _ in range(2))
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    "labels",
    [
        Y,
        Y.astype(object),
        Y > 0,
        2.0 * Y - 1,
        np.array(["a", "$b"])[Y],
        pd.Categorical.from_codes(Y, ["z", "a", "unused"]),
    ],
    ids=["integers", "objects", "booleans", "floats", "text", "categorical"],
)
@pytest.mark.parametrize("max_rank", ["auto", 20])
def test_any_labels_survive_saving(tmp_path, labels, max_rank):
    rows = pd.DataFrame(X, columns=["u", "v"], index=pd.date_range("2020", periods=len(X)))
    classifier = LatentQuadraticClassifier(max_rank=max_rank).fit(rows, labels)
    classifier.save(tmp_path / "model.gbalign")
    loaded = gbalign.load(tmp_path / "model.gbalign")
    assert np.mean(loaded.predict(rows) == np.asarray(labels)) > 0.85
    assert loaded.classes_.dtype == classifier.classes_.dtype
    assert loaded.get_params() == classifier.get_params()
    np.testing.assert_array_equal(loaded.predict_proba(rows), classifier.predict_proba(rows))
    np.testing.assert_allclose(loaded.predict_interval(rows), classifier.predict_interval(rows))
    pd.testing.assert_frame_equal(loaded.summary(), classifier.summary())
