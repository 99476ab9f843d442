"""The paper's Procrustes posterior and its Gibbs baseline, against their printed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS, init_to_value
from scipy.optimize import root
from scipy.stats import ortho_group

from benchmarks.procrustes.gibbs import gibbs_chain, update_rotation
from benchmarks.procrustes.paper_problem import identified, printed_model, printed_start, sample_paper, solve
from gbalign.procrustes import coordinates as procrustes_coordinates
from gbalign.procrustes.curvature import curvature_at_mode
from gbalign.procrustes.data import prepare
from gbalign.procrustes.model import MODEL, primal
from gbalign.procrustes.sampling import standardise

# Loose enough for the printed variables to mix, and for the kernel to shape the posterior.
STRENGTH = 60.0


@pytest.fixture(scope="module")
def points():
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(9, 2)) * [2.0, 1.4]
    turned = signal @ ortho_group.rvs(2, 3, random_state=rng) * np.array([1.0, 1.5, 0.8])[:, None, None]
    return turned + 0.5 * rng.normal(size=turned.shape)


def summaries(draws, consensus):
    rotation, scale = np.asarray(draws["rotation"]), np.asarray(draws["scale"])
    fitted = np.asarray(consensus) * scale[..., :1, None] @ rotation[:, :, 0].mT
    values = [*identified(draws).values(), rotation @ rotation.mT, fitted]
    return np.concatenate([value.reshape(*scale.shape[:2], -1) for value in values], axis=2)


def squared_error(draws):
    """Of each entry's mean, from the means of 40 runs of draws."""
    return draws.reshape(40, -1, draws.shape[2]).mean(axis=1).var(axis=0, ddof=1) / 40


def test_the_fast_sampler_agrees_with_the_printed_density(points):
    tree = sample_paper(points, STRENGTH, n_draws=500)
    fast = summaries(tree["posterior"], tree["posterior"]["consensus"])
    with jax.enable_x64(True):
        start = init_to_value(values=printed_start(points))
        kernel = NUTS(printed_model, init_strategy=start, dense_mass=True, max_tree_depth=7)
        chain = MCMC(kernel, num_warmup=400, num_samples=2000, progress_bar=False)
        chain.run(jax.random.key(0), points, STRENGTH)
        draws = jax.device_get(chain.get_samples(group_by_chain=True))
    plain = summaries(draws, draws["u"].mT)
    centre = plain.mean(axis=(0, 1))
    for moment in (1, 2):
        ours, theirs = (fast - centre) ** moment, (plain - centre) ** moment
        gap = ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))
        assert np.abs(gap / np.sqrt(squared_error(ours) + squared_error(theirs))).max() < 4.5
    assert tree.attrs["n_divergences"] == 0


def dual(multiplier, x, target):
    """The paper's dual function, for rows of observations."""
    cross = x.T @ target
    fit = jnp.trace(cross.T @ jnp.linalg.solve(multiplier + x.T @ x, cross))
    return jnp.sum(target**2) - jnp.trace(multiplier) - fit


def test_the_dual_is_greatest_at_the_svd_solution(points):
    x, target = points[:2]
    left, values, right = np.linalg.svd(x.T @ target)
    with jax.enable_x64(True):
        gradient = jax.jit(jax.grad(lambda flat: dual(flat.reshape(2, 2), x, target)))
        multiplier = root(lambda flat: np.asarray(gradient(flat)), np.zeros(4)).x.reshape(2, 2)
        greatest = float(jax.jit(dual)(multiplier, x, target))
    np.testing.assert_allclose(np.linalg.solve(multiplier + x.T @ x, x.T @ target), left @ right, atol=1e-7)
    assert greatest == pytest.approx(np.sum(x**2) + np.sum(target**2) - 2 * values.sum())


def test_the_models_dual_is_the_papers_and_its_gradients_agree(points):
    problem = standardise(*solve(points, translation=True)[:2], scaling=True, reflection=True).problem
    data, start = prepare(problem, curvature_at_mode(problem, STRENGTH))
    rng = np.random.default_rng(0)
    position = {name: rng.normal(size=np.shape(value)) for name, value in start.items()}
    with jax.enable_x64(True):
        point = jax.device_get(jax.jit(MODEL.coordinates)(position, data, STRENGTH))
        value, gradient = jax.device_get(jax.jit(jax.value_and_grad(MODEL.dual, 1))(*point[:2], data))
        closed_form = np.asarray(jax.jit(MODEL.residual)(*point[:2], data))
        rotation = np.asarray(jax.jit(primal)(*point[:2], data))
        root_weights = np.sqrt(problem.design.weights)[..., None]
        x = root_weights * problem.design.points
        target = root_weights * point.parameters["scale"][:, None, None] * point.parameters["consensus"]
        printed = np.asarray(jax.jit(jax.vmap(dual))(point.latent, x, target)).sum()
    assert value == pytest.approx(printed)
    np.testing.assert_allclose(point.parameters["rotation"], rotation, atol=1e-7)
    np.testing.assert_allclose(point.latent, point.latent.mT, atol=1e-7)
    np.testing.assert_allclose(gradient, closed_form, atol=1e-7)
    np.testing.assert_allclose(gradient, point.residual, atol=1e-7)
    assert np.abs(gradient).max() > 0.01


@pytest.mark.parametrize("diagonal", [[2.0, 2.0, 2.0], [3.0, 1.0, -0.5]])
def test_the_rotations_derivative_holds_at_equal_and_negative_singular_values(diagonal):
    matrix, change = np.diag(diagonal)[None], np.random.default_rng(0).normal(size=(1, 3, 3))
    with jax.enable_x64(True):
        both = jax.jit(lambda a: jax.jvp(procrustes_coordinates.nearest_rotation, (a,), (change,)))
        (value, derivative), (moved, _) = jax.device_get([both(matrix), both(matrix + 1e-7 * change)])
    np.testing.assert_allclose(value[0], np.eye(3), atol=1e-12)
    np.testing.assert_allclose(derivative, (moved - value) / 1e-7, atol=1e-5)


def test_the_gibbs_step_keeps_the_matrix_von_mises_fisher_law():
    rng = np.random.default_rng(0)
    field = rng.normal(size=(3, 3))
    uniform = np.linalg.svd(rng.normal(size=(100_000, 3, 3)))
    uniform = uniform.U @ uniform.Vh
    weights = np.exp(np.sum(uniform * field, axis=(1, 2)))
    draws = np.tile(np.eye(3), (10_000, 1, 1))
    for _ in range(6):
        draws = update_rotation(draws, np.broadcast_to(field, draws.shape), rng)
    np.testing.assert_allclose(draws @ draws.mT - np.eye(3), 0, atol=1e-12)
    np.testing.assert_allclose(draws.mean(axis=0), np.average(uniform, 0, weights), atol=0.025)
    assert np.linalg.det(draws).mean() == pytest.approx(
        np.average(np.linalg.det(uniform), 0, weights), abs=0.04
    )


def test_the_gibbs_chain_agrees_with_weighted_draws_from_the_prior():
    rng = np.random.default_rng(1)
    x = rng.normal(size=(3, 2)) + 0.6 * rng.normal(size=(2, 3, 2))
    size = 200_000
    angle, mirror = rng.uniform(0, 2 * np.pi, size), rng.choice([-1, 1], size)
    relative = np.stack([np.cos(angle), np.sin(angle), -mirror * np.sin(angle), mirror * np.cos(angle)], 1)
    relative = relative.reshape(size, 2, 2)
    scale, noise = np.abs(rng.normal(size=(size, 2))), 1 / rng.gamma(2, size=size)
    # With u integrated out, each pair of aligned coordinates is normal with covariance σ²I + ssᵀ.
    along = scale[:, 0, None, None] * x[0] + scale[:, 1, None, None] * x[1] @ relative
    total = noise + np.sum(scale**2, axis=1)
    squares = np.sum(x**2) - np.sum(along**2, axis=(1, 2)) / total
    weights = np.exp(-x[0].size / 2 * np.log(noise * total) - squares / (2 * noise))

    draws = gibbs_chain(x, np.tile(np.eye(2), (2, 1, 1)), np.ones(2), n_draws=6000, rng=rng)
    found = {**draws, "rotation": draws["rotation"][:, 1] @ draws["rotation"][:, 0].mT}
    for name, values in {"rotation": relative, "scale": scale, "noise_variance": noise}.items():
        np.testing.assert_allclose(found[name].mean(axis=0), np.average(values, 0, weights), atol=0.04)
