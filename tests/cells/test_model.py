"""The model's solver against dense algebra, its variances against known ones, and its draws against NUTS."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, orthogonal_procrustes
from scipy.stats import ortho_group

from gbalign import GradientBridgedProcrustes, datasets, engine
from gbalign.cells import bridge
from gbalign.cells.design import Design
from gbalign.cells.maps import similarities
from gbalign.cells.model import Geometry, Posterior, Problem
from gbalign.cells.variances import updated_variances
from tests.engine.agreement import assert_agree, columns, disagreements, noise_around_the_mode


def random_problem(n_samples, n_clusters, n_dims, variances, shared=(), n_covariates=0):
    rng = np.random.default_rng(0)
    anchors = np.full((1, n_samples), 1 / n_samples)
    design = Design.of(list(shared), np.zeros(n_samples, int), anchors, n_covariates)
    even = np.diag(np.linspace(1, 2, n_dims)) / (1.5 * n_dims)
    geometry = Geometry(2 * rng.normal(size=(n_clusters, n_dims)), np.ones(n_clusters), even)
    precision = rng.uniform(5, 50, (n_samples + n_covariates, n_clusters, n_dims))
    axes = ortho_group.rvs(n_dims, n_clusters, random_state=0)
    return Problem(design, geometry, geometry.parts(), axes, precision, np.array(variances))


def no_effects(posterior):
    return [
        np.zeros((len(posterior.problem.precision), 1, *info.shape[2:])) for info in posterior.information
    ]


def test_the_mode_is_the_generalised_least_squares_prediction():
    variances = [[0.3, 0.2, 1.0], [0.01, 0.02, 0.03], [0.02, 0.01, 0.01], [0.1, 0.05, 0.2]]
    problem = random_problem(5, 4, 3, variances, [np.array([0, 0, 1, 1, 1])], n_covariates=1)
    posterior, design = Posterior(problem), problem.design
    landmarks = np.random.default_rng(1).normal(size=problem.precision.shape)
    found, _ = posterior.solve(landmarks[:, None], no_effects(posterior), 150)

    # The covariance of the true offsets, written out for every pair of rows, landmarks and dimensions.
    members, signal = np.hstack([np.eye(6), design.shared]), 0
    for part, info, variance in zip(problem.parts, posterior.information, problem.variances, strict=True):
        units = part.allowed(np.eye(info[0].size).reshape(-1, 1, *info.shape[2:]))
        fields = np.broadcast_to(part.field(units) @ problem.parts[0].right, (len(units), 1, 4, 3)).reshape(
            len(units), -1
        )
        signal = signal + np.kron((members * variance[design.term]) @ members.T, fields.T @ fields)
    noise = block_diag(*((problem.axes / problem.precision[:, :, None]) @ problem.axes.mT).reshape(-1, 3, 3))
    inverse, consensus = np.linalg.inv(signal + noise), np.kron(design.groups, np.eye(12))
    residual = np.eye(72) - consensus @ np.linalg.solve(
        consensus.T @ inverse @ consensus, consensus.T @ inverse
    )
    assert_allclose(problem.field(found).ravel(), signal @ inverse @ residual @ landmarks.ravel(), atol=1e-6)


@pytest.mark.parametrize("local", [0.0, 0.2])
def test_variances_are_recovered_and_vanish_with_the_effect(local):
    truth, rng = np.array([[0.5], [1e-12], [1e-12], [local + 1e-12]]), np.random.default_rng(2)
    posterior = Posterior(problem := random_problem(40, 20, 5, truth))
    levels, noise = posterior.simulate(posterior.normals(1, rng))
    landmarks, variances = problem.field(levels) + noise, np.full((4, 1), 1e-3)
    for _ in range(25):
        posterior = Posterior(problem._replace(variances=variances))
        found = posterior.solve(landmarks, no_effects(posterior), 20)
        variances = updated_variances(posterior, *found, np.zeros(problem.precision.shape))
    assert_allclose(variances, truth, rtol=0.2, atol=2e-3)


def test_a_turn_s_rotation_solves_its_procrustes_problem():
    rng = np.random.default_rng(0)
    upper, landmarks = np.triu(rng.normal(size=(4, 4)), 1), rng.normal(size=(9, 4))
    half = (upper - upper.T) / 2
    expected = orthogonal_procrustes(landmarks + landmarks @ half, landmarks - landmarks @ half)[0]
    assert_allclose(similarities(np.zeros((1, 4)), 2 * half, np.zeros((1, 1))).rotation, expected, atol=1e-12)


@pytest.fixture(scope="module")
def small():
    # Types this tight show that the scales differ, without which the Jacobian would not matter.
    adata = datasets.simulated_cells(
        160, n_batches=2, n_types=4, n_dims=2, noise=0.4, angle=10, local_effect=0.3
    )
    return GradientBridgedProcrustes(reference="batch 0").fit(adata)


def moving(tree):
    """The second batch's map, and two landmarks."""
    draws = tree["posterior"]
    maps = {name: draws[name].to_numpy()[:, :, 1] for name in ("scale", "shift")}
    turn = draws["rotation"].to_numpy()[:, :, 1, 0, 1]
    return maps | {"turn": turn, "consensus": draws["consensus"].to_numpy()[:, :, :2]}


@pytest.fixture(scope="module")
def nuts(small):
    return moving(small.sample_posterior(500, n_chains=2, method="nuts"))


def test_the_default_draws_agree_with_nuts_where_noise_around_the_mode_does_not(small, nuts):
    default = small.sample_posterior(1000, n_chains=2)
    assert default.attrs["method"] == "laplace"
    assert_agree(moving(default), nuts, mean=0.15, spread=0.1, correlation=0.05)
    assert "correlation" in disagreements(noise_around_the_mode(nuts), columns(nuts), correlation=0.05)


def test_nor_do_draws_without_the_jacobian_of_the_consensus(small, nuts, monkeypatch):
    def scaled_without_it(parameters, multiplier, data):
        return bridge.log_likelihood(parameters, multiplier, data._replace(centres=parameters["consensus"]))

    monkeypatch.setattr(bridge, "MODEL", replace(bridge.MODEL, log_likelihood=scaled_without_it))
    assert "mean" in disagreements(moving(small.sample_posterior(1000, n_chains=2)), nuts, mean=0.15)


def test_draws_have_the_exact_spread_where_the_solver_is_slow():
    """Strong local effects can stand in for a scale or a turn, which makes the system ill conditioned."""
    adata = datasets.simulated_cells(4000, local_effect=1.0)
    model = GradientBridgedProcrustes(reference="batch 0").fit(adata)
    problem = model._reference.alignment.problem
    problem = problem._replace(axes=problem.axes.astype(float), precision=problem.precision.astype(float))
    posterior = Posterior(problem)
    levels, noise = posterior.simulate(posterior.normals(200, np.random.default_rng(0)))
    errors = problem.design.anchored(levels[2] - posterior.solve(noise, levels, 150)[0][2])
    drawn = np.log(model.sample_posterior(200, n_chains=1)["posterior"]["scale"]).std(("chain", "draw"))
    assert_allclose(np.sort(drawn), np.sort(errors.std(axis=1).ravel()), rtol=0.25, atol=1e-9)


def test_the_declared_density_is_level_at_its_mode():
    adata = datasets.simulated_cells(160, n_batches=2, n_types=4, n_dims=2, angle=10, local_effect=0.3)
    data, (mode, multiplier) = bridge.declare(GradientBridgedProcrustes().fit(adata)._reference)

    def density(shift):
        parameters = mode | {"shift": shift}
        return bridge.log_prior(parameters, data) + bridge.log_likelihood(parameters, multiplier, data)

    with jax.enable_x64():
        slope, curvature = (np.ravel(d(density)(mode["shift"])) for d in (jax.grad, jax.hessian))
    assert np.abs(slope).max() < 0.01 * np.sqrt(np.abs(curvature).max())


def test_the_default_draws_follow_the_model_s_prior(small, monkeypatch):
    def tilted(parameters, data):
        return bridge.log_prior(parameters, data) + 0.5 * parameters["noise"]

    before = small.sample_posterior(500, n_chains=2)["posterior"]["noise_variance"]
    monkeypatch.setattr(bridge, "MODEL", replace(bridge.MODEL, log_prior=tilted))
    after = small.sample_posterior(500, n_chains=2)["posterior"]["noise_variance"]
    assert isinstance(bridge.MODEL, engine.Model)
    assert float((after.mean() - before.mean()) / before.std()) == pytest.approx(0.5, abs=0.15)


def test_cells_and_maps_are_drawn_from_one_posterior():
    adata = datasets.simulated_cells(600, n_batches=2, n_dims=4, noise=0.5)
    model, rows = GradientBridgedProcrustes(reference="batch 0").fit(adata), adata.obs["batch"] == "batch 1"
    maps = model.sample_posterior(600, n_chains=1)["posterior"].isel(chain=0, batch=1)
    rotation, scale, shift = (maps[name].to_numpy() for name in ("rotation", "scale", "shift"))
    placed = adata.obsm["X_pca"][rows] @ rotation / scale[:, None, None] + shift[:, None]
    spread = np.sqrt(placed.var(axis=0).sum(axis=1))
    assert np.median(model.uncertainty(n_draws=600)[rows] / spread) == pytest.approx(1, abs=0.15)
