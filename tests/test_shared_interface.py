"""The four estimators have the same names for the same things, and lay out their results alike."""

import inspect
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import gbalign
from tests.make_fixtures import fit, simulate

ESTIMATORS = [getattr(gbalign, name) for name in gbalign.__all__ if name[0].isupper()]


@pytest.fixture(scope="module", params=["cells", "shapes", "flow", "classifier"])
def fitted(request):
    return fit(request.param, simulate())


def defaults(function):
    return {name: parameter.default for name, parameter in inspect.signature(function).parameters.items()}


def test_an_option_has_one_default_wherever_it_is():
    found = defaultdict(list)
    for estimator in ESTIMATORS:
        for name, default in defaults(estimator).items():
            found[name].append(default)
    assert {name: values for name, values in found.items() if len(set(values)) > 1} == {}
    assert (found["bridge_strength"], found["calibrate"]) == (["auto"] * 4, [True] * 4)
    assert found["random_state"] == [0] * 4


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_shared_methods_take_the_same_arguments(estimator):
    expected = {"n_draws": 500, "n_chains": 4, "method": "auto", "random_state": None}
    assert list(defaults(estimator.sample_posterior).items())[1:] == list(expected.items())
    for _, method in inspect.getmembers(estimator, inspect.isfunction):
        assert defaults(method).get("level", 0.9) in (0.9, inspect.Parameter.empty)


def test_posteriors_have_one_layout(fitted):
    tree = fitted.sample_posterior(50, n_chains=2)
    assert isinstance(tree, xr.DataTree)
    assert set(tree.children) == {"posterior", "sample_stats"}
    assert tree.attrs["method"] == tree["posterior"].attrs["method"] != "auto"
    for variable in tree["posterior"].data_vars.values():
        assert list(variable.sizes.items())[:2] == [("chain", 2), ("draw", 50)]
        assert set(variable.dims) <= set(variable.coords)
        assert isinstance(variable.data, np.ndarray)
        assert variable.dtype in (np.float64, np.bool_)


def test_a_loaded_model_has_the_same_summary_and_draws(fitted, tmp_path):
    fitted.save(tmp_path / "model.gbalign")
    loaded = gbalign.load(tmp_path / "model.gbalign")
    assert type(loaded) is type(fitted)
    pd.testing.assert_frame_equal(loaded.summary(), fitted.summary())
    first, second = (model.sample_posterior(50, n_chains=2, random_state=3) for model in (fitted, loaded))
    xr.testing.assert_allclose(first["posterior"].dataset, second["posterior"].dataset)


@pytest.mark.parametrize("argument", [{"method": "gibbs"}, {"n_draws": 0}, {"n_chains": 1.5}], ids=str)
def test_a_bad_argument_is_named(fitted, argument):
    with pytest.raises(ValueError, match=next(iter(argument))):
        fitted.sample_posterior(**argument)


def test_nothing_answers_before_a_fit(fitted, tmp_path):
    fresh = clone(fitted)
    for call in (fresh.summary, fresh.sample_posterior, lambda: fresh.save(tmp_path / "model.gbalign")):
        with pytest.raises(NotFittedError):
            call()
