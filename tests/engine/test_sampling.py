from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma

from gbalign import engine
from gbalign.engine._projection import projection_matrix
from gbalign.engine._trees import as_numpy
from gbalign.exceptions import ConvergenceWarning

DATA = {"y": np.array([0.5, -1.5])}


def assert_moments(tree, mean, covariance):
    draws = tree["posterior"]
    rows = np.column_stack(
        [draws["parameters"].to_numpy().ravel(), draws["latent"].to_numpy().reshape(-1, 2)]
    )
    standardised = np.linalg.solve(np.linalg.cholesky(covariance), (rows - mean).T)
    np.testing.assert_allclose(standardised.mean(axis=1), 0, atol=0.12)
    np.testing.assert_allclose(np.cov(standardised), np.eye(3), atol=0.15)


@pytest.mark.parametrize("method", ["laplace", "variational"])
@pytest.mark.parametrize("straighten", [True, False])
def test_approximations_are_exact_for_a_normal_posterior(linear, method, straighten):
    tree = engine.sample(linear.model, DATA, start=linear.start, method=method, straighten=straighten)
    assert tree.attrs["method"] == tree["posterior"].attrs["method"] == method
    assert_moments(tree, *linear.moments(DATA["y"], 100))
    assert np.std(tree["sample_stats"]["lp"] - tree["sample_stats"]["lp_approximation"]) < 0.01


@pytest.mark.parametrize(("options", "weight"), [({"bridge_strength": 0}, 0), ({"kernel": "loss"}, 50)])
def test_gibbs_baselines(linear, options, weight):
    tree = engine.sample(linear.model, DATA, start=linear.start, method="laplace", **options)
    assert_moments(tree, *linear.moments(DATA["y"], weight))


def test_lists_of_numbers_are_arrays_and_other_lists_are_trees(linear):
    plain = engine.sample(linear.model, DATA, start=linear.start, method="laplace", n_draws=5)
    listed = engine.sample(linear.model, {"y": [0.5, -1.5]}, start=(0, [0, 0]), method="laplace", n_draws=5)
    assert listed.equals(plain)
    tree = as_numpy({"matrix": [[1, 2], [3, 4]], "ragged": [[1], [2, 3]], "parts": [np.ones(2)] * 2}, "data")
    assert jax.tree.map(np.shape, tree) == {"matrix": (2, 2), "ragged": [(1,), (2,)], "parts": [(2,), (2,)]}


def test_a_report_may_be_nested(linear):
    model = replace(linear.model, report=lambda beta, z, data: {"slope": beta, "fit": {"twice": 2 * beta}})
    draws = engine.sample(model, DATA, start=linear.start, method="laplace", n_draws=5)["posterior"]
    np.testing.assert_array_equal(draws["fit.twice"], 2 * draws["slope"])


def test_a_residual_alone_defines_the_kernel(linear):
    pieces = vars(linear.model) | {
        "loss": None,
        "residual": lambda beta, z, data: {"r": z - linear.slope * beta},
    }
    tree = engine.sample(engine.Model(**pieces), DATA, start=linear.start, calibrate=False, method="laplace")
    assert_moments(tree, *linear.moments(DATA["y"], 100))


@pytest.mark.parametrize("choice", ["projection", "projection_warmup"])
def test_papers_mass_matrix_follows_a_straight_ridge(linear, choice):
    options = {"start": linear.start, "bridge_strength": 2000, "straighten": False, "n_draws": 1000}
    tree = engine.sample(linear.model, DATA, inverse_mass_matrix=choice, **options)
    assert_moments(tree, *linear.moments(DATA["y"], 2000))
    identity = engine.sample(
        linear.model,
        DATA,
        inverse_mass_matrix=np.eye(3),
        adapt_mass_matrix=False,
        check=False,
        n_chains=1,
        **options,
    )
    assert tree["sample_stats"]["n_steps"].mean() < identity["sample_stats"]["n_steps"].mean() / 5


def test_projection_matrix_is_the_printed_one():
    g = np.random.default_rng(0).normal(size=(5, 2))
    expected = 1.001 * np.eye(5) - g @ np.linalg.inv(g.T @ g) @ g.T
    np.testing.assert_allclose(projection_matrix(g.T), expected, atol=1e-12)
    np.testing.assert_allclose(projection_matrix(g.T[[0, 1, 0]]), expected, atol=1e-12)


def two_modes(x, separation):
    return jnp.logaddexp(-((x - separation) ** 2) / 2, -((x + separation) ** 2) / 2)


def test_each_chain_keeps_its_own_start_and_disagreement_is_reported():
    with pytest.warns(ConvergenceWarning, match="R-hat is .* for 'position'") as caught:
        tree = engine.sample_density(two_modes, 1000.0, start=[-1000.0, 1000.0, 1000.0], n_draws=100)
    assert caught[0].filename == __file__
    np.testing.assert_allclose(tree["posterior"]["position"].mean("draw"), [-1000, 1000, 1000], atol=1)


def log_gamma(x, data):
    """Each entry of x / unit is the logarithm of a Gamma(2) variable."""
    return jnp.sum(2 * x / data["unit"] - jnp.exp(x / data["unit"]))


@pytest.mark.parametrize("unit", [[1.0, 1.0], [1e-6, 1e5]])
def test_laplace_finds_the_mode_and_variational_the_mean_in_any_units(unit):
    # The normal closest in Kullback–Leibler divergence has variance 1/2 and mean log 2 − 1/4.
    for method, mean in [("laplace", np.log(2)), ("variational", np.log(2) - 0.25)]:
        tree = engine.sample_density(
            log_gamma, {"unit": np.array(unit)}, start=np.zeros(2), method=method, n_draws=1500
        )
        draws = tree["posterior"]["position"].to_numpy().reshape(-1, 2) / unit
        np.testing.assert_allclose(draws.mean(axis=0), mean, atol=0.04)
        np.testing.assert_allclose(draws.var(axis=0), 0.5, atol=0.04)
    assert abs(draws.mean() - digamma(2)) < 0.05


def test_a_mode_on_a_kink_keeps_its_spread():
    def kinked(x, slope):
        return -slope * jnp.abs(x[0] + 2 * x[1] - 0.1) - x @ x / 2

    grid = np.linspace(-10, 10, 2001)
    for slope in (0.3, 1.0, 10.0):
        tree = engine.sample_density(kinked, slope, start=np.ones(2), method="laplace", n_draws=250)
        across, along = np.array([[1, 2], [2, -1]]) @ tree["posterior"]["position"].values.reshape(-1, 2).T
        weights = np.exp(-slope * np.abs(grid - 0.1) - grid**2 / 10)
        assert across.std() == pytest.approx(np.sqrt(np.cov(grid, aweights=weights, ddof=0)), rel=0.4)
        assert along.std() == pytest.approx(np.sqrt(5), rel=0.4)


def test_variational_beyond_the_full_rank_limit():
    tree = engine.sample_density(log_gamma, {"unit": np.ones(120)}, start=np.zeros(120), method="variational")
    assert tree["posterior"]["position"].mean() == pytest.approx(np.log(2) - 0.25, abs=0.02)


def test_an_approximation_that_spills_over_a_wall_says_so():
    def walled(x, data):
        return jnp.where(x > -0.5, -(x**2) / 2, -jnp.inf)

    with pytest.warns(ConvergenceWarning, match="fell outside"):
        tree = engine.sample_density(walled, start=1.0, method="laplace")
    assert tree["posterior"]["position"].min() > -0.5
