from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.shapes.coverage import mean_coverage
from benchmarks.shapes.simulation import COMPLETE_SETS, simulated
from gbalign import ShapeAligner
from gbalign.exceptions import DataWarning
from gbalign.shapes import posterior
from tests.engine.agreement import assert_agree, columns, disagreements, noise_around_the_mode
from tests.procrustes.faults import drop_the_noise_jacobian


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


def test_the_default_agrees_with_nuts_where_wrong_samplers_do_not(specimens, monkeypatch):
    fitted = ShapeAligner().fit(specimens)
    own, nuts = fitted.sample_posterior(), fitted.sample_posterior(method="nuts")
    assert own.attrs["method"] == "laplace"
    assert_agree(own, nuts)
    assert "correlation" in disagreements(noise_around_the_mode(own), columns(nuts))
    drop_the_noise_jacobian(monkeypatch)
    assert "mean" in disagreements(own, fitted.sample_posterior(method="nuts"))


def test_default_draws_follow_a_prior_on_the_mean_shape(specimens, monkeypatch):
    fitted = ShapeAligner().fit(specimens)
    centre, error = fitted.mean_shape_[0, 0], fitted.tangent_coordinates()[:, 0].std(ddof=1) / np.sqrt(20)

    def log_prior(parameters, data, declared=posterior.MODEL.log_prior):
        return declared(parameters, data) - ((parameters["mean_shape"][0, 0] - centre) / error - 1) ** 2 / 2

    monkeypatch.setattr(posterior, "MODEL", replace(posterior.MODEL, log_prior=log_prior))
    tree = fitted.sample_posterior()
    assert tree.attrs["method"] == "laplace"
    grid = np.linspace(-5, 5, 5000)
    weights = stats.t.pdf(grid, 19) * stats.norm.pdf(grid, 1)
    exact = np.random.default_rng(0).choice(grid, (4, 5000), p=weights / weights.sum())
    assert_agree((tree["posterior"]["mean_shape"].values[..., 0, 0] - centre) / error, exact, mean=0.05)


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_intervals_for_the_mean_cover_under_correlated_variation(gaps):
    found = mean_coverage(simulated(12, 2, correlated=True), 25, 60, gaps=gaps)
    assert 0.85 < found["coordinates"] < 0.95


def test_the_papers_isotropic_posterior_misses_the_main_mode_of_variation():
    population = simulated(12, 2, correlated=True)
    assert mean_coverage(population, 25, 40, calibrate=False)["main mode"] < 0.65


@pytest.mark.parametrize("name", [*COMPLETE_SETS, "trilobites_missing"])
def test_real_sets_give_students_interval_along_their_main_mode(real_data, name):
    fitted = ShapeAligner().fit(np.load(real_data / "shapes" / f"{name}.npz")["landmarks"])
    draws = fitted.sample_posterior()["posterior"]["mean_shape"].values
    tangent = fitted.tangent_coordinates()
    main = np.linalg.svd(tangent - tangent.mean(axis=0), full_matrices=False).Vh[0]
    along = (draws - fitted.mean_shape_).reshape(-1, main.size) @ main
    expected = stats.t(len(tangent) - 1, scale=stats.sem(tangent @ main))
    assert stats.kstest(along, expected.cdf).statistic < 0.045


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
