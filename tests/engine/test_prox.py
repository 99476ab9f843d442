"""Sub-problems with a kink or a projection, against scikit-learn and SciPy."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize
from scipy.special import expit
from scipy.stats import kstest, norm
from sklearn.linear_model import Lasso

from benchmarks.engine.operators import onto_simplex, pinball_prox, soft_threshold
from gbalign import engine
from gbalign.engine._proximal import solve_proximal

LASSO = engine.Model(
    log_prior=lambda b, d: -((b + 1.5) ** 2) / 2,
    log_likelihood=lambda b, z, d: -((d["y"][1] - d["X"][1] @ z) ** 2) / 2,
    loss=lambda b, z, d: jnp.mean((d["y"][0] - d["X"][0] @ z) ** 2) / 2,
    prox=lambda b, z, d, step: soft_threshold(z, step * jnp.exp(b)),
)
SHORT = {"n_chains": 2, "n_draws": 300, "n_warmup": 200}


def lasso(X, y, penalty):
    return Lasso(penalty, fit_intercept=False, tol=1e-13, max_iter=10**6).fit(X, y).coef_


def pairs(tree, every=15):
    draws = tree["posterior"].isel(chain=0, draw=slice(None, None, every))
    return zip(draws["parameters"].values, draws["latent"].values, strict=True)


@pytest.fixture(scope="module")
def regression():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2, 25, 8)) + 0.7 * rng.normal(size=(2, 25, 1))
    return {"X": X, "y": X[..., :3] @ [2.0, -1.0, 0.5] + rng.normal(size=(2, 25))}


def test_the_lasso_agrees_with_scikit_learn_in_its_zeros_and_its_posterior(regression):
    X, y = regression["X"], regression["y"]
    tree = engine.sample(LASSO, regression, start=(0.0, np.zeros(8)), bridge_strength=1e14, **SHORT)
    patterns = set()
    for log_penalty, coefficients in pairs(tree):
        expected = lasso(X[0], y[0], np.exp(log_penalty))
        np.testing.assert_allclose(coefficients, expected, atol=1e-5)
        np.testing.assert_array_equal(coefficients == 0, expected == 0)
        patterns.add(tuple(expected == 0))
    assert len(patterns) > 1
    grid = np.linspace(-6, 1, 140)
    misfit = [np.sum((y[1] - X[1] @ lasso(X[0], y[0], np.exp(b))) ** 2) for b in grid]
    weights = np.exp(-((grid + 1.5) ** 2 + misfit) / 2)
    cumulative = (np.cumsum(weights) - weights / 2) / weights.sum()
    found = tree["posterior"]["parameters"].values.ravel()
    assert kstest(found, lambda b: np.interp(b, grid, cumulative)).statistic < 0.1


def test_a_weak_bridge_gives_a_zero_its_closed_form_probability():
    model = engine.Model(
        log_prior=lambda b, d: 0.0,
        log_likelihood=lambda b, z, d: 0.0,
        loss=lambda b, z, d: (z - 1) ** 2 / 2,
        prox=lambda b, z, d, step: soft_threshold(z, 0.5 * step),
    )
    draws = engine.sample(model, start=({}, 0.0), bridge_strength=0.5, method="laplace")["posterior"][
        "latent"
    ]
    assert float((draws == 0).mean()) == pytest.approx(norm.cdf(-0.5) - norm.cdf(-1.5), abs=0.03)


def test_a_quantile_is_an_observation_and_its_level_has_the_posterior_of_a_staircase():
    x = np.random.default_rng(0).normal(size=40)
    model = engine.Model(
        log_prior=lambda b, x: -(b**2) / 2,
        log_likelihood=lambda b, q, x: -50 * (q - 0.7) ** 2,
        prox=lambda b, q, x, step: pinball_prox(q, x, jax.nn.sigmoid(b), step),
    )
    tree = engine.sample(model, x, start=(0.0, 0.0), bridge_strength="auto")
    assert tree.attrs["method"] == "slice"
    assert np.isin(tree["posterior"]["latent"], x).all()
    rows = np.hstack([np.ones((40, 1)), np.eye(40), -np.eye(40)])
    for b, quantile in pairs(tree, 50):
        cost = np.r_[0, np.repeat([expit(b), expit(-b)], 40)]
        assert quantile == pytest.approx(
            linprog(cost, None, None, rows, x, [(None, None)] + [(0, None)] * 80).x[0]
        )
    grid = np.linspace(-5, 5, 20001)
    weights = np.exp(-(grid**2) / 2 - 50 * (np.quantile(x, expit(grid), method="inverted_cdf") - 0.7) ** 2)
    found = tree["posterior"]["parameters"].values.ravel()
    assert kstest(found, lambda b: np.interp(b, grid, np.cumsum(weights) / weights.sum())).statistic < 0.06


def test_weights_on_the_simplex_agree_with_scipy():
    variance, mean = np.array([0.02, 0.03, 0.04, 0.05]), np.array([0.05, 0.07, -0.01, 0.03])

    def loss(b, w, xp=jnp):
        return xp.exp(b) / 2 * variance @ w**2 - mean @ w

    model = engine.Model(
        log_prior=lambda b, d: -((b - 1) ** 2) / 2,
        log_likelihood=lambda b, w, d: 0.0,
        loss=lambda b, w, d: loss(b, w),
        prox=lambda b, w, d, step: onto_simplex(w),
    )
    tree = engine.sample(model, start=(1.0, np.zeros(4)), bridge_strength=np.inf, method="laplace")
    whole = {"type": "eq", "fun": lambda w: w.sum() - 1}
    for b, weights in pairs(tree):
        options = {"bounds": [(0, 1)] * 4, "constraints": whole, "tol": 1e-15}
        expected = minimize(lambda w, b=b: loss(b, w, np), np.ones(4) / 4, **options).x
        np.testing.assert_allclose(weights, expected, atol=1e-6)
        np.testing.assert_array_equal(weights == 0, expected < 1e-9)


@jax.jit
def solve_lasso(X, y, penalty):
    def solve(penalty):
        return solve_proximal(
            lambda z: X.T @ (X @ z - y) / len(y),
            lambda z, step: soft_threshold(z, step * penalty),
            0.0,
            0 * X[0],
        )

    return jax.jvp(solve, (penalty,), (1.0,))


@given(
    seed=st.integers(0, 10_000),
    n_rows=st.sampled_from([6, 30]),
    shared=st.sampled_from([0.0, 3.0]),
    unit=st.sampled_from([1e-4, 1.0, 1e4]),
    share=st.sampled_from([0.01, 0.3, 1.5]),
)
def test_the_solver_meets_the_lassos_conditions_for_wide_and_collinear_designs(
    seed, n_rows, shared, unit, share
):
    rng = np.random.default_rng(seed)
    X, y = (
        rng.normal(size=(n_rows, 12)) + shared * rng.normal(size=(n_rows, 1)),
        unit * rng.normal(size=n_rows),
    )
    penalty = share * np.abs(X.T @ y).max() / n_rows
    with jax.enable_x64(True):
        z, slope = map(np.asarray, solve_lasso(X, y, penalty))
    pull, active = X.T @ (y - X @ z) / n_rows / penalty, z != 0
    np.testing.assert_allclose(pull[active], np.sign(z[active]), atol=1e-7)
    assert np.abs(pull).max() < 1 + 1e-7
    expected = -np.linalg.solve(X[:, active].T @ X[:, active] / n_rows, np.sign(z[active]))
    np.testing.assert_allclose(slope[active], expected, rtol=1e-5)


def test_the_solver_follows_a_loss_whose_curvature_changes():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 6))
    y = rng.poisson(np.exp(3 + X[:, 0])).astype(float)
    X[:, 5] = 1
    with jax.enable_x64(True):
        solve = jax.jit(
            lambda start: solve_proximal(
                lambda z: X.T @ (jnp.exp(X @ z) - y), lambda z, step: jnp.maximum(z, 0), 0.0, start
            )
        )
        found = [np.asarray(solve(np.full(6, start))) for start in (0.0, -1.0, 2.0)]
    for z in found:
        gradient = X.T @ (np.exp(X @ z) - y)
        np.testing.assert_allclose(np.minimum(z, gradient), 0, atol=1e-7)
        assert (z == 0).any()


@pytest.mark.parametrize(
    ("pieces", "options", "message"),
    [
        ({"inequalities": lambda b, z, d: z}, {}, "prox or inequalities, not both"),
        ({"prox": lambda b, z, d: z}, {}, r"prox must be a function of \(parameters, latent, data, step\)"),
        ({"prox": lambda b, z, d, step: z[:2]}, {}, r"like the latent's, \(8,\); got \(2,\)"),
        ({"loss": lambda b, z, d: 9 * z.sum()}, {}, "have no minimum"),
        ({}, {"straighten": False}, "mass on its kinks"),
        ({}, {"calibrate": False}, "mass on its kinks"),
        ({}, {"distance_bound": True}, "without prox"),
    ],
)
def test_what_cannot_work_with_prox_is_refused(regression, pieces, options, message):
    with pytest.raises(ValueError, match=message):
        engine.sample(replace(LASSO, **pieces), regression, start=(0.0, np.zeros(8)), **options)
