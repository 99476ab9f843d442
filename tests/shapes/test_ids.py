import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.shapes.simulation import simulated
from gbalign import ShapeAligner, load

SPECIMENS = simulated(5, 2, correlated=False).sample(np.random.default_rng(0), 3)
PLAIN = {
    "none": None,
    "text": ["007", "7", "é\n=1"],
    "repeated": ["a", "a", "b"],
    "integers": np.array([30, 2**62, 10]),
    "floats": [1.5, np.nan, 2.0],
    "mixed": [1, "1", None],
    "tuples": pd.MultiIndex.from_arrays([["a", "a", "b"], np.arange(3)]),
    "categories": pd.CategoricalIndex(["x", "y", "z"]),
}
OBJECTS = {"dates": pd.date_range("2020-01-01", periods=3), "paths": [Path(name) for name in "abc"]}


@pytest.mark.parametrize("kind", [*PLAIN, *OBJECTS])
def test_ids_survive_saving_and_pickling(kind, tmp_path):
    fitted = ShapeAligner().fit(SPECIMENS, ids=(PLAIN | OBJECTS)[kind])
    ids = fitted.summary().index
    pd.testing.assert_index_equal(pickle.loads(pickle.dumps(fitted)).summary().index, ids, exact="equiv")
    fitted.save(tmp_path / "model")
    # A model file holds no objects, so it keeps their text, by which tables are matched too.
    expected = ids if kind in PLAIN else ids.map(str)
    pd.testing.assert_index_equal(load(tmp_path / "model").summary().index, expected, exact="equiv")
