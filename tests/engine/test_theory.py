"""The paper's limits and bound, on a model whose implicit function is the root of a cubic."""

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

from gbalign import engine

START = ({"beta": 2.0}, 1.0)


def root(beta):
    """Cardano's solution of z + z³ = β."""
    half = np.sqrt(beta**2 / 4 + 1 / 27)
    return np.cbrt(beta / 2 + half) + np.cbrt(beta / 2 - half)


def draws_of_beta(model, n, strength, **options):
    tree = engine.sample(
        model, {"n": float(n), "mean": 1.0}, start=START, bridge_strength=strength, **options
    )
    return tree["posterior"]["beta"].to_numpy().ravel()


def bridged_cdf(n):
    grid = np.linspace(1e-3, 40, 40_000)
    cdf = cumulative_trapezoid(np.exp(-grid / 3 + n * (root(grid) - np.exp(root(grid) - 1))), grid, initial=0)
    return lambda beta: np.interp(beta, grid, cdf / cdf[-1])


def test_posterior_approaches_the_bridged_one_as_the_strength_grows(cubic):
    distances = [
        stats.kstest(draws_of_beta(cubic, 200, strength, n_draws=1000), bridged_cdf(200)).statistic
        for strength in (0.5, 5.0, 1e8)
    ]
    assert distances[0] > 2 * distances[1] > 4 * distances[2]
    assert distances[2] < 0.04


def test_posterior_tends_to_the_bernstein_von_mises_limit(cubic):
    # The estimate is z = 1, so β = 2. The information about z is 1, and dβ/dz = 4.
    distances = [
        stats.kstest(np.sqrt(n) * (draws_of_beta(cubic, n, n**2, n_draws=1000) - 2), stats.norm(0, 4).cdf)
        for n in (5, 1_000_000)
    ]
    assert distances[0].statistic > 0.08
    assert distances[1].statistic < 0.04


def test_theorem_1_bounds_the_distance_to_the_exact_solution(cubic):
    tree = engine.sample(
        cubic, {"n": 200.0, "mean": 1.0}, start=START, bridge_strength=2, distance_bound=True
    )
    beta, z = (tree["posterior"][name].to_numpy() for name in ("beta", "latent"))
    statistics = tree["sample_stats"]
    gradient, curvature = np.abs(z + z**3 - beta), 1 + 3 * root(beta) ** 2
    k = np.abs(1 - (1 + 3 * z**2) / curvature)

    np.testing.assert_allclose(statistics["residual_norm"], gradient, atol=1e-10)
    np.testing.assert_allclose(statistics["distance"], np.abs(z - root(beta)), atol=1e-10)
    np.testing.assert_allclose(
        statistics["distance_bound"], np.where(k < 1, gradient / ((1 - k) * curvature), np.inf), atol=1e-8
    )
    assert (statistics["distance"] <= statistics["distance_bound"]).all()
    assert (k < 1).mean() > 0.9


def test_a_second_run_of_the_same_shape_compiles_nothing(cubic, compilations):
    draws_of_beta(cubic, 50, 100)
    compilations.clear()
    same_pieces = engine.Model(**vars(cubic))
    draws_of_beta(same_pieces, 70, 1e4, n_draws=300, n_chains=3, target_accept=0.85, random_state=5)
    assert compilations == []
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations


@pytest.mark.parametrize("x64", [False, True])
def test_one_seed_gives_one_result_in_float64_whatever_the_setting(cubic, x64):
    expected = draws_of_beta(cubic, 50, 100, n_draws=200)
    with jax.enable_x64(x64):
        before = dict(jax.config.values)
        found = draws_of_beta(cubic, 50, 100, n_draws=200)
        assert jax.config.values == before
        assert jax.numpy.ones(1).dtype == (np.float64 if x64 else np.float32)
    assert found.dtype == np.float64
    assert (found != found.astype(np.float32)).any()
    np.testing.assert_array_equal(found, expected)
    assert not np.array_equal(draws_of_beta(cubic, 50, 100, n_draws=200, random_state=1), expected)
