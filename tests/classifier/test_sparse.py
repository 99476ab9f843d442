import tracemalloc

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from scipy.spatial.distance import cdist

import gbalign
from gbalign import LatentQuadraticClassifier
from gbalign.classifier import inputs
from gbalign.classifier.rows import Span


def documents(n_rows, n_words):
    """Counts of words on three topics, most of them from a background that all share."""
    rng = np.random.default_rng(0)
    topics = rng.integers(3, size=n_rows)
    words = np.hstack(
        [rng.integers(20, size=(n_rows, 6)) + 10 * topics[:, None], rng.integers(n_words, size=(n_rows, 10))]
    )
    rows = np.arange(n_rows).repeat(words.shape[1])
    return sparse.csr_array((np.ones(words.size), (rows, words.ravel())), shape=(n_rows, n_words)), topics


@pytest.mark.parametrize("scale_columns", ["auto", True])
def test_rows_kept_sparse_give_the_fit_of_their_array(monkeypatch, tmp_path, scale_columns):
    counts, topics = documents(120, 300)
    # A column far from zero, a constant one, and some copies.
    rows = np.column_stack([counts.toarray(), 1e7 + np.arange(120) % 3, np.full(120, 5)])
    rows[:5], weights = rows[5:10], 1 + np.arange(80) % 2
    expected = LatentQuadraticClassifier(scale_columns=scale_columns).fit(rows[:80], topics[:80], weights)
    monkeypatch.setattr(inputs, "_SMALL_SPARSE_VALUES", 0)
    training = sparse.csr_matrix(rows[:80])
    LatentQuadraticClassifier(scale_columns=scale_columns).fit(training, topics[:80], weights).save(
        tmp_path / "model.gbalign"
    )
    classifier = gbalign.load(tmp_path / "model.gbalign")
    np.testing.assert_array_equal(training.toarray(), rows[:80])
    assert classifier._problem.points.shape[1] <= classifier.rank_ + 1 == 76
    for model, query in [
        (classifier, rows),
        (classifier, sparse.coo_array(rows)),
        (expected, sparse.csc_array(rows)),
    ]:
        np.testing.assert_allclose(model.predict_proba(query), expected.predict_proba(rows), atol=1e-4)
    np.testing.assert_allclose(classifier.predict_interval(rows), expected.predict_interval(rows), atol=1e-3)


@pytest.mark.parametrize("n_columns", [3, 50])
def test_a_span_keeps_every_distance_to_its_rows(n_columns):
    rows = sparse.random_array((40, n_columns), density=0.4, rng=0, format="csr")
    span = Span.of(rows[:10])
    np.testing.assert_allclose(
        cdist(span.locate(rows), span.locate(rows[:10], inside=True), "sqeuclidean"),
        cdist(rows.toarray(), rows[:10].toarray(), "sqeuclidean"),
        atol=1e-10,
    )


def test_wide_rows_are_never_made_dense():
    counts, topics = documents(1500, 200_000)
    tracemalloc.start()
    classifier = LatentQuadraticClassifier(max_rank=100).fit(counts[:1000], topics[:1000])
    accuracy = classifier.score(counts[1000:], topics[1000:])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 1000 * 200_000 / 20
    assert accuracy > 0.9


def test_empty_rows_give_the_base_rate():
    rows = sparse.csr_array((200, 100_000))
    classifier = LatentQuadraticClassifier().fit(rows, np.arange(200) < 50)
    assert classifier.predict_proba(rows[:1])[0, 1] == pytest.approx(0.25, abs=0.005)


def test_a_curve_is_drawn_from_sparse_rows():
    counts, topics = documents(60, 50)
    classifier = LatentQuadraticClassifier().fit(counts, topics)
    first, second = (
        gbalign.pl.probability_curve(classifier, rows, ax=Figure().subplots()).lines[0].get_xydata()
        for rows in (counts, counts.toarray())
    )
    np.testing.assert_allclose(first, second)
