import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog, nnls

from gbalign import engine
from gbalign.engine._subproblem import SubProblem
from gbalign.engine._trees import Layout


@jax.jit
def solve_programme(cost, matrix, limits, barrier_strength, start):
    problem = SubProblem(
        lambda z: cost @ z, lambda z: (z, limits - matrix @ z), barrier_strength, Layout.of(start)
    )
    return problem.solve(jnp.zeros_like(start), start)


@given(seed=st.integers(0, 10_000), scale=st.sampled_from([1e-2, 1.0, 1e3]))
def test_linear_programme_approaches_scipy_as_the_barrier_strengthens(seed, scale):
    rng = np.random.default_rng(seed)
    cost, matrix, limits = rng.normal(size=4), 0.1 + rng.random((3, 4)), scale * (0.1 + rng.random(3))
    best, start = linprog(cost, matrix, limits).fun, rng.normal(size=4)
    with jax.enable_x64(True):
        for t in (10.0, 1e3, 1e5):
            # On the central path the gap is at most (number of inequalities)/t.
            assert 0 < cost @ np.asarray(solve_programme(cost, matrix, limits, t, start)) - best <= 7 / t


def test_draws_of_a_transport_programme_meet_the_constraints_and_approach_scipy():
    cost = np.array([[1.0, 3.0, 2.0], [2.5, 1.0, 4.0]])
    supply, demand = np.array([3.0, 2.0]), np.array([1.0, 1.5, 2.5])
    sums = np.vstack([np.kron(np.eye(2), np.ones(3)), np.kron(np.ones(2), np.eye(3))])
    expected = linprog(cost.ravel(), A_eq=sums, b_eq=np.r_[supply, demand]).x.reshape(2, 3)
    model = engine.Model(
        log_prior=lambda p, data: 0.0,
        log_likelihood=lambda p, z, data: 0.0,
        loss=lambda p, z, data: jnp.sum(cost * z["plan"]),
        inequalities=lambda p, z, data: z["plan"],
        equalities=lambda p, z, data: (z["plan"].sum(axis=1) - supply, z["plan"].sum(axis=0) - demand),
    )
    tree = engine.sample(model, start=({}, {"plan": np.zeros((2, 3))}), method="laplace", n_draws=50)
    plans = tree["posterior"]["plan"].to_numpy().reshape(-1, 2, 3)
    assert plans.min() > 0
    np.testing.assert_allclose(plans.reshape(-1, 6) @ sums.T - np.r_[supply, demand], 0, atol=1e-12)
    assert 0 < np.sum(cost * (plans.mean(axis=0) - expected)) <= 6 / model.barrier_strength


@jax.jit
def solve_regression(design, response):
    problem = SubProblem(
        lambda z: jnp.sum((design @ z - response) ** 2), lambda z: z, 1e9, Layout.of(design[0])
    )
    return problem.solve(jnp.zeros(5), jnp.zeros(5))


@given(seed=st.integers(0, 10_000), scale=st.sampled_from([1.0, 1e3, 1e6]))
def test_non_negative_regression_agrees_with_scipy(seed, scale):
    rng = np.random.default_rng(seed)
    design, response = rng.normal(size=(12, 5)), scale * rng.normal(size=12)
    with jax.enable_x64(True):
        found = np.asarray(solve_regression(design, response))
    np.testing.assert_allclose(found, nnls(design, response)[0], atol=1e-5 * scale)


def test_solver_leaves_a_start_where_the_loss_is_concave():
    problem = SubProblem(lambda z: 2 * jnp.log(z) + 3 / z, None, 1000.0, Layout.of(0.0))
    with jax.enable_x64(True):
        assert float(problem.solve(np.zeros(1), np.array([40.0]))[0]) == pytest.approx(1.5, rel=1e-12)


def test_dual_objective_gives_the_primal_solution():
    # The point nearest to y on the plane a·x = β is y − γa, for the multiplier γ that maximises the dual.
    y, a = np.array([1.0, 2.0, 0.5]), np.array([1.0, -1.0, 2.0])
    model = engine.Model(
        log_prior=lambda beta, data: -(beta**2) / 2,
        log_likelihood=lambda beta, gamma, data: 0.0,
        dual=lambda beta, gamma, data: gamma * (a @ y - beta) - gamma**2 * (a @ a) / 2,
        report=lambda beta, gamma, data: {"offset": beta, "nearest": y - gamma * a},
    )
    draws = engine.sample(model, start=(0.0, 0.0), bridge_strength=np.inf, method="laplace", n_draws=5)[
        "posterior"
    ]
    assert set(draws.data_vars) == {"offset", "nearest"}
    shifts = np.linalg.lstsq(a[None], draws["offset"].to_numpy().reshape(1, -1) - a @ y)[0].T
    np.testing.assert_allclose(draws["nearest"].to_numpy().reshape(-1, 3), y + shifts, atol=1e-12)
