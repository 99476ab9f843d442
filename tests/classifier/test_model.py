import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit, log_expit, logit, logsumexp, roots_hermitenorm, softmax
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from gbalign import engine
from gbalign.classifier import model
from gbalign.classifier.coordinates import Frame, coordinates
from gbalign.classifier.covariance import Data
from gbalign.classifier.intervals import mixture_quantile
from gbalign.classifier.kernel import INTERCEPT_VARIANCE, Basis, typical_bandwidth
from gbalign.classifier.marginal import trace_ridge
from gbalign.classifier.mode import Solver
from gbalign.classifier.prediction import fit_curves, gauss_rule
from gbalign.classifier.problem import InverseGamma, Problem
from gbalign.classifier.skew import mean_shift
from gbalign.classifier.table import tabulate


def make_problem(n_rows, *, truth=lambda x: 2 * np.sin(2 * x), n_curves=1, weighted=False, **options):
    rng = np.random.default_rng(0)
    points = rng.uniform(-3, 3, (n_rows, 1))
    targets = (rng.random((n_curves, n_rows)) < expit(truth(points[:, 0]))).astype(float)
    weights = rng.uniform(0.3, 4, n_rows) if weighted else np.ones(n_rows)
    return Problem(points, targets, weights, points, typical_bandwidth(points), **options)


def covariance(problem, amplitude, bandwidth):
    kernel = np.exp(-cdist(problem.points, problem.points, "sqeuclidean") / (2 * bandwidth))
    return amplitude * kernel + INTERCEPT_VARIANCE * problem.intercept


@pytest.mark.parametrize("bandwidth", [1e-3, 0.3, 100.0])
@pytest.mark.parametrize("intercept", [True, False])
def test_features_reproduce_the_kernel(bandwidth, intercept):
    problem = make_problem(80, intercept=False)
    features = Basis.select(problem.anchors, bandwidth).features(problem.points, intercept)
    np.testing.assert_allclose(
        features @ features.T, covariance(problem, 1, bandwidth) + intercept, atol=2e-7
    )


@pytest.mark.parametrize(("amplitude", "bandwidth"), [(0.1, 1.0), (4.0, 0.3), (300.0, 0.05)])
def test_calibrated_marginal_is_scikit_learns_evidence(amplitude, bandwidth):
    problem = make_problem(80)
    kernel = amplitude * RBF(np.sqrt(bandwidth)) + ConstantKernel(INTERCEPT_VARIANCE)
    peer = GaussianProcessClassifier(kernel, optimizer=None).fit(problem.points, problem.targets[0])
    evidence = Solver(problem, np.log(bandwidth)).log_marginal(np.log(amplitude))
    assert evidence == pytest.approx(peer.log_marginal_likelihood_value_, abs=2e-3)


@given(st.floats(-6, 10), st.floats(-6, 4), st.floats(-30, 30))
def test_the_solve_reaches_the_same_optimum_from_any_start(log_amplitude, log_bandwidth, start):
    problem = make_problem(25, n_curves=2)
    cold, warm = Solver(problem, log_bandwidth), Solver(problem, log_bandwidth, np.full((2, 25), start))
    cold.solve(log_amplitude)
    warm.solve(4.0)
    warm.solve(log_amplitude)
    assert warm.losses.sum() == pytest.approx(cold.losses.sum(), abs=1e-3)


def test_the_papers_prior_is_inverse_gamma():
    logarithms = np.linspace(-4, 3, 8)
    expected = stats.invgamma(2, scale=0.1).logpdf(np.exp(logarithms)) + logarithms
    assert np.ptp(InverseGamma().log_density(logarithms) - expected) < 1e-12


@pytest.mark.parametrize("as_printed", [True, False])
def test_density_matches_the_papers_formulas_with_q_inverted(as_printed):
    problem = make_problem(6, flat_in_dual=as_printed, intercept=not as_printed, paper_priors=as_printed)
    amplitude, bandwidth, y = 2.0, 0.05, problem.targets[0]
    q = covariance(problem, amplitude, bandwidth)
    p = np.random.default_rng(1).uniform(0.1, 0.9, 6)
    z = -q @ (p - y)

    def dual(alpha):
        return -alpha @ q @ alpha / 2 - jnp.sum(
            (alpha + y) * jnp.log(alpha + y) + (1 - alpha - y) * jnp.log1p(-alpha - y)
        )

    parameters = {"log_amplitude": np.log(amplitude), "log_bandwidth": np.log(bandwidth)}
    data = Data.of(problem, problem.anchors)
    with jax.enable_x64(True):
        gradient = np.asarray(jax.jit(jax.grad(dual))(p - y))
        value = jax.jit(
            lambda w: engine.log_density(
                model.MODEL, parameters, w, data, bridge_strength=3.0, calibrate=not as_printed
            )
        )((p - y)[None])
    expected = problem.log_prior(*parameters.values()) - z @ np.linalg.solve(q, z) / 2
    expected += stats.bernoulli(expit(z)).logpmf(y).sum() - 3 * gradient @ gradient
    if not as_printed:
        expected -= np.log(p * (1 - p)).sum()
        expected += np.linalg.slogdet(np.eye(6) + q * p * (1 - p))[1] / 2
    assert float(value) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("weighted", [False, True])
def test_the_dual_meets_the_loss_at_the_optimum_and_has_the_stated_gradient(weighted):
    problem = make_problem(7, n_curves=3, weighted=weighted)
    parameters, data = {"log_amplitude": 1.0, "log_bandwidth": -1.0}, Data.of(problem, problem.anchors)
    solver = Solver(problem, -1.0)
    solver.solve(1.0)
    best = problem.weights * (expit(solver.latent) - problem.targets)
    other = problem.weights * (np.random.default_rng(1).random((3, 7)) - problem.targets)

    @jax.jit
    def evaluate(alpha):
        value, gradient = jax.value_and_grad(model.MODEL.dual, 1)(parameters, alpha, data)
        return value, gradient, model.MODEL.residual(parameters, alpha, data)

    with jax.enable_x64(True):
        top, (lower, gradient, residual) = float(evaluate(best)[0]), jax.device_get(evaluate(other))
    assert lower < top == pytest.approx(solver.losses.sum(), abs=1e-3)
    np.testing.assert_allclose(residual, -gradient, atol=1e-9)


def test_coordinates_have_the_residual_jacobian_and_gradient_that_they_claim():
    problem = make_problem(5, n_curves=3, weighted=True)
    frame = Frame(np.array([-1.0, 1.0]), np.eye(2), np.zeros((3, 5)))
    data = Data.of(problem, problem.anchors)._replace(frame=frame)
    flat = np.random.default_rng(0).standard_normal(17)

    def locate(x):
        # At λ = ½ the position is the residual itself.
        point = coordinates({"kernel": x[:2], "residual": x[2:].reshape(3, 5)}, data, 0.5)
        return jnp.append(point.latent, point.log_jacobian)

    with jax.enable_x64(True):
        function = jax.jit(lambda x, v: jax.jvp(locate, (x,), (v,)))
        value = np.asarray(function(flat, flat)[0])
        exact = np.array([function(flat, v)[1] for v in np.eye(17)])
        ahead, behind = (np.array([function(flat + h * v, v)[0] for v in np.eye(17)]) for h in (1e-4, -1e-4))
    numerical = (ahead - behind) / 2e-4
    alpha, q = value[:-1].reshape(3, 5), covariance(problem, np.exp(1 + flat[1]), np.exp(flat[0] - 1))
    residual = logit(problem.targets + alpha / problem.weights) + alpha @ q
    np.testing.assert_allclose(residual, flat[2:].reshape(3, 5), atol=1e-5)
    # The map leaves out the constant factor of the weights.
    jacobian = numerical[2:, :-1] / np.tile(problem.weights, 3)
    assert value[-1] == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-3)
    np.testing.assert_allclose(exact, numerical, atol=1e-3)


@pytest.mark.parametrize(
    "problem",
    [
        make_problem(300),
        make_problem(40),
        make_problem(100, truth=lambda x: 0 * x),
        make_problem(100, truth=lambda x: 1e3 * x),
        make_problem(200, paper_priors=True, intercept=False, volume_power=0.0),
    ],
    ids=["sharp", "vague", "no signal", "separable", "paper"],
)
def test_quadrature_and_table_match_a_dense_grid(problem):
    ridge, latent = trace_ridge(problem, problem.log_prior)
    log_bandwidths, log_amplitudes = np.arange(-7, 9, 0.4), np.arange(-9, 16, 0.5)
    values, probabilities = [], []
    for log_bandwidth in log_bandwidths:
        solver = Solver(problem, log_bandwidth)
        for log_amplitude in log_amplitudes:
            values.append(
                solver.log_marginal(log_amplitude) + problem.log_prior(log_amplitude, log_bandwidth)
            )
            probabilities.append(expit(solver.latent[0]))
    masses = softmax(values)
    # The ridge leaves out the √(2π) of each normal integral over log τ.
    assert ridge.log_evidence() == pytest.approx(logsumexp(values, b=0.4 * 0.5 / np.sqrt(2 * np.pi)), abs=0.1)
    curves = fit_curves(problem, ridge, latent, np.ones(2))
    predicted = np.exp(curves.log_predictive(problem.anchors, problem.points))[:, 1]
    np.testing.assert_allclose(predicted, masses @ probabilities, atol=0.01)

    table = tabulate(problem, problem.log_prior, ridge, latent)
    log_bandwidth, score = table.draw_positions(20_000, np.random.default_rng(0)).T
    grids = np.meshgrid(log_bandwidths, log_amplitudes, indexing="ij")
    for draws, grid in zip([log_bandwidth, ridge.log_amplitude(log_bandwidth, score)], grids, strict=True):
        mean = masses @ grid.ravel()
        spread = np.sqrt(masses @ (grid.ravel() - mean) ** 2)
        assert draws.mean() == pytest.approx(mean, abs=0.05 * spread)
        assert draws.std() == pytest.approx(spread, rel=0.05)


@pytest.mark.parametrize("offset", [-0.3, 0.1, 0.3, 0.7])
def test_a_sharp_and_skewed_peak_is_placed_wherever_the_search_begins(offset):
    problem = make_problem(3)
    peak = np.log(problem.typical_bandwidth) + offset

    def log_prior(log_amplitude, log_bandwidth):
        return -1000 * (np.exp(log_bandwidth - peak) - (log_bandwidth - peak)) - 200 * log_amplitude**2

    mean, spread = trace_ridge(problem, log_prior)[0].bandwidth_moments()
    assert spread == pytest.approx(1000**-0.5, rel=0.1)
    assert mean == pytest.approx(peak, abs=0.3 * spread)


@pytest.mark.parametrize("amplitude", [10.0, 1e3, 1e5])
def test_the_mean_between_separate_classes_matches_importance_sampling(amplitude):
    points = np.array([-3, -2.8, -2.5, -2.2, -2, -1.8, -1.5, -1, 1.5, 2.5])[:, None]
    problem = Problem(points, 1.0 * (points.T > 0), np.ones(10), points, 1.0)
    solver = Solver(problem, np.log(4.0))
    solver.log_marginal(np.log(amplitude))
    features, factors, mode = solver.features, solver.factors, solver.latent
    variance = np.square(np.linalg.solve(factors[0], features.T)).sum(axis=0)[None]
    mean = mode + mean_shift(problem, features, factors, mode, variance) @ features.T

    prior = covariance(problem, amplitude, 4.0)
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(10), prior, 100_000, method="eigh")
    weights = softmax(log_expit(draws * np.sign(points.T)).sum(axis=1))
    expected = weights @ draws
    assert np.abs((mean - expected) / np.sqrt(weights @ (draws - expected) ** 2)).max() < 0.3


def test_gauss_rule_for_a_normal_is_gauss_hermite():
    grid = np.linspace(-10, 10, 400)
    nodes, weights = gauss_rule(grid + 3, softmax(-(grid**2) / 2), 5)
    expected_nodes, expected_weights = roots_hermitenorm(5)
    np.testing.assert_allclose(nodes, expected_nodes + 3, atol=1e-8)
    np.testing.assert_allclose(weights, expected_weights / expected_weights.sum(), atol=1e-8)


@pytest.mark.parametrize("share", [1e-6, 0.05, 0.5])
def test_mixture_quantile_inverts_the_distribution(share):
    rng = np.random.default_rng(0)
    weights, means, spreads = (
        softmax(rng.random((2, 3))),
        rng.normal(0, 3, (2, 3, 4)),
        0.1 + rng.random((2, 3, 4)),
    )
    quantile = mixture_quantile(weights, means, spreads, share)
    np.testing.assert_allclose(
        np.tensordot(weights, stats.norm(means, spreads).cdf(quantile)), share, rtol=1e-6
    )
