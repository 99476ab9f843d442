import numpy as np
import pytest
from numpyro.diagnostics import split_gelman_rubin

from benchmarks.shapes.coverage import mean_coverage
from benchmarks.shapes.simulation import COMPLETE_SETS, simulated
from gbalign import ShapeAligner
from gbalign.exceptions import DataWarning


@pytest.fixture(scope="module")
def specimens():
    return simulated(6, 2, correlated=True).sample(np.random.default_rng(0), 20)


@pytest.mark.parametrize(("method", "scaling"), [("nuts", True), ("laplace", True), ("laplace", False)])
def test_draws_have_the_standard_error_of_the_average(specimens, method, scaling):
    fitted = ShapeAligner(scaling=scaling).fit(specimens)
    tree = fitted.sample_posterior(method=method)
    draws = tree["posterior"]["mean_shape"]
    assert tree.attrs["method"] == tree["posterior"].attrs["method"] == method
    assert draws.sizes == {"chain": 4, "draw": 500, "landmark": 6, "axis": 2}
    assert draws["axis"].values.tolist() == ["x", "y"]
    error = fitted.tangent_coordinates().std(axis=0, ddof=1).reshape(6, 2) / np.sqrt(20)
    np.testing.assert_allclose(draws.std(["chain", "draw"]), error * np.sqrt(19 / 17), rtol=0.12)
    assert np.abs((draws.mean(["chain", "draw"]) - fitted.mean_shape_) / error).max() < 0.25


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_intervals_for_the_mean_cover_under_correlated_variation(gaps):
    found = mean_coverage(simulated(12, 2, correlated=True), 25, 60, gaps=gaps)
    assert 0.85 < found["coordinates"] < 0.95


def test_the_papers_isotropic_posterior_misses_the_main_mode_of_variation():
    population = simulated(12, 2, correlated=True)
    assert mean_coverage(population, 25, 40, calibrate=False)["main mode"] < 0.65


@pytest.mark.parametrize("name", [*COMPLETE_SETS, "trilobites_missing"])
def test_real_sets_give_finite_draws_about_their_mean(real_data, name):
    fitted = ShapeAligner().fit(np.load(real_data / "shapes" / f"{name}.npz")["landmarks"])
    draws = fitted.sample_posterior(method="laplace")["posterior"]["mean_shape"].values
    assert split_gelman_rubin(draws).max() < 1.01
    np.testing.assert_allclose(draws.mean(axis=(0, 1)), fitted.mean_shape_, atol=0.002)


def test_the_seed_decides_the_draws(specimens):
    fitted = ShapeAligner().fit(specimens)
    first, again, other = (
        fitted.sample_posterior(5, method="laplace", random_state=seed)["posterior"] for seed in (1, 1, 2)
    )
    assert first.equals(again)
    assert not first.equals(other)


def test_too_little_data_or_too_weak_a_bridge_is_reported(specimens):
    with pytest.raises(ValueError, match="at least 2"):
        ShapeAligner().fit(specimens[:1]).sample_posterior()
    with pytest.raises(ValueError, match="bridge_strength"):
        ShapeAligner(bridge_strength=1).fit(specimens).sample_posterior()
    with pytest.raises(ValueError, match="bridge_strength must be"):
        ShapeAligner(bridge_strength="strong").fit(specimens)
    rare = specimens.copy()
    rare[1:, 2] = np.nan
    fitted = ShapeAligner().fit(rare)
    with pytest.warns(DataWarning, match="Landmarks 2 .* one specimen only"):
        fitted.sample_posterior(5, method="laplace")
