import anndata as ad
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.datasets import make_blobs
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from gbalign import LatentQuadraticClassifier, pl

X, CODES = make_blobs(60, centers=3, cluster_std=2, random_state=0)


@pytest.fixture(scope="module")
def binary():
    return LatentQuadraticClassifier().fit(X, CODES == 0)


def test_the_curve_band_and_ticks_are_the_classifiers(binary):
    ax = Figure().subplots()
    assert pl.probability_curve(binary, X, CODES == 0, feature=1, level=0.5, ax=ax) is ax
    grid, curve = ax.lines[0].get_data()
    rows = np.column_stack([np.full(len(grid), np.median(X[:, 0])), grid])
    np.testing.assert_allclose(curve, binary.predict_proba(rows)[:, 1])
    band, top, bottom = ax.collections
    bounds = np.array(binary.predict_interval(rows, level=0.5))[..., 1]
    np.testing.assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), np.unique(bounds))
    np.testing.assert_array_equal(top.get_offsets()[:, 0], X[CODES == 0, 1])
    np.testing.assert_array_equal(bottom.get_offsets()[:, 0], X[CODES != 0, 1])


def test_a_pipeline_is_drawn_in_its_own_units_with_names_as_typed():
    rows, labels = pd.DataFrame(100 * X, columns=["a", r"$\x$"]), np.array([r"$\y$", "_b", "c"])[CODES]
    pipeline = make_pipeline(StandardScaler(), LatentQuadraticClassifier()).fit(rows, labels)
    ax = pl.probability_curve(pipeline, rows, labels, feature=r"$\x$", ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert ax.lines[0].get_xdata().max() == rows[r"$\x$"].max()
    assert len(ax.get_legend().get_texts()) == 3
    np.testing.assert_allclose(sum(line.get_ydata() for line in ax.lines), 1)


def test_one_class_of_an_anndata():
    adata = ad.AnnData(obs=pd.DataFrame({"type": np.array(["B", "NK", "T"])[CODES]}).rename(index=str))
    adata.obsm["X_gbalign"] = X
    classifier = LatentQuadraticClassifier(label_key="type").fit(adata)
    ax = pl.probability_curve(classifier, adata, adata.obs["type"], classes=["NK"], ax=Figure().subplots())
    assert (len(ax.lines), ax.get_ylabel()) == (1, "Probability of NK")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"feature": 2}, "feature must"),
        ({"feature": "dose"}, "feature must"),
        ({"classes": ["T"]}, "classes must"),
        ({"y": CODES[1:]}, "inconsistent"),
        ({"X": np.ones((5, 2))}, "constant"),
        ({"estimator": StandardScaler()}, "estimator must"),
    ],
)
def test_bad_requests_are_refused(binary, options, message):
    with pytest.raises(ValueError, match=message):
        pl.probability_curve(**{"estimator": binary, "X": X} | options)
