"""A warning points at the user's own line, however the estimator is reached."""

import numpy as np
import pytest
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline

from gbalign import ShapeAligner
from gbalign.exceptions import DataWarning

RNG = np.random.default_rng(0)
SPECIMENS = RNG.normal(size=(8, 2)) + RNG.normal(scale=0.02, size=(12, 8, 2))
MIRRORED = np.concatenate([SPECIMENS, SPECIMENS[:1] * [1, -1]])
HALF_A_LANDMARK = np.where(np.arange(SPECIMENS.size).reshape(SPECIMENS.shape) == 5, np.nan, SPECIMENS)


@pytest.mark.parametrize("specimens", [MIRRORED, HALF_A_LANDMARK], ids=["mirrored", "half a landmark"])
@pytest.mark.parametrize(
    "call",
    [
        lambda X: ShapeAligner().fit(X),
        lambda X: ShapeAligner().fit_transform(X),
        lambda X: ShapeAligner().fit(SPECIMENS).transform(X),
        lambda X: make_pipeline(ShapeAligner(flatten=True), PCA(2)).fit(X),
    ],
    ids=["fit", "fit_transform", "transform", "pipeline"],
)
def test_a_warning_names_the_callers_line(call, specimens):
    with pytest.warns(DataWarning) as caught:
        call(specimens)
    assert {(each.filename, each.lineno) for each in caught} == {(__file__, call.__code__.co_firstlineno)}
