"""The approximate curvature for many classes, against the exact one."""

import numpy as np
import pytest
from sklearn.datasets import make_blobs

from gbalign import LatentQuadraticClassifier
from gbalign.classifier import mode
from gbalign.classifier.curvature import PooledCurvature

X, Y = make_blobs([400, 300, 200, 100, 100, 100, 50, 10], n_features=4, cluster_std=3, random_state=0)


@pytest.mark.parametrize(
    ("rows", "weights"),
    [(X, None), (X, np.random.default_rng(0).lognormal(0, 1, len(Y))), (X + 50 * Y[:, None], None)],
    ids=["overlapping", "weighted", "separable"],
)
def test_pooling_leaves_the_fit_as_it_was(monkeypatch, rows, weights):
    pooled = LatentQuadraticClassifier(max_rank=60).fit(rows, Y, weights)
    assert isinstance(mode.Solver(pooled._problem, 0.0).curvature, PooledCurvature)
    monkeypatch.setattr(mode, "rows_to_keep", lambda problem: None)
    exact = LatentQuadraticClassifier(max_rank=60).fit(rows, Y, weights)
    np.testing.assert_allclose(pooled.predict_proba(rows), exact.predict_proba(rows), atol=0.005)
    logs = np.log(exact.summary())
    errors = (np.log(pooled.summary()) - logs).div(logs["upper"] - logs["lower"], axis=0)
    assert np.abs(errors.to_numpy()).max() < 0.1
