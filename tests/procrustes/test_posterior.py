import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import ortho_group

from benchmarks.procrustes.simulation import cell_weights, coverage, simulate
from gbalign.exceptions import ConvergenceWarning
from gbalign.procrustes import curvature as procrustes_curvature
from gbalign.procrustes import model as procrustes_model
from gbalign.procrustes.mode import (
    Consensus,
    Landmarks,
    Similarity,
    align_to,
    generalised_procrustes,
    nearest_orthogonal,
)
from gbalign.procrustes.posterior import resolve_bridge_strength
from tests.engine.agreement import assert_agree, columns, disagreements, noise_around_the_mode
from tests.procrustes.faults import drop_the_noise_jacobian

VARIABLES = ("rotation", "scale", "shift", "noise_variance", "consensus")


def draws_of(tree, name):
    values = tree["posterior"][name].to_numpy()
    return values.reshape(-1, *values.shape[2:])


def fitted(fit):
    return {**fit.maps._asdict(), "consensus": fit.consensus.points}


def assert_same_law(tree, other, names=VARIABLES, gap=0.2, spread=0.15):
    for name in names:
        first, second = draws_of(tree, name), draws_of(other, name)
        assert np.all(np.abs(first.mean(axis=0) - second.mean(axis=0)) <= gap * second.std(axis=0) + 1e-12)
        np.testing.assert_allclose(first.std(axis=0), second.std(axis=0), rtol=spread, atol=1e-12)


@pytest.fixture(scope="module")
def cells():
    return simulate(cell_weights(3, 16), 3, 0.4, pull=0.02)


@pytest.fixture(scope="module")
def nuts(cells):
    return cells.sample("auto")


def test_auto_runs_nuts_on_a_small_problem_and_it_converges(nuts):
    assert nuts.attrs["method"] == nuts["posterior"].attrs["method"] == "nuts"
    assert nuts.attrs["max_r_hat"] <= 1.05
    assert not nuts["sample_stats"]["diverging"].any()
    assert nuts["posterior"]["rotation"].dims == ("chain", "draw", "batch", "input_dim", "dim")
    assert all(nuts["posterior"][name].dtype == np.float64 for name in VARIABLES)


def test_the_posterior_is_centred_on_the_fit(cells, nuts):
    for name, value in fitted(cells).items():
        draws = draws_of(nuts, name)
        # The mean of rotations lies inside the group, so their centre is its projection.
        centre = nearest_orthogonal(draws.mean(axis=0)) if name == "rotation" else draws.mean(axis=0)
        assert np.all(np.abs(centre - value) <= 0.25 * draws.std(axis=0) + 1e-12), name


@pytest.mark.parametrize("method", ["laplace", "variational"])
def test_the_approximations_agree_with_nuts(cells, nuts, method):
    tree = cells.sample(method)
    assert tree.attrs["method"] == method
    assert_same_law(tree, nuts)


def some_of_each(tree):
    """Two entries of every variable but the noise, and those of a whole landmark."""
    parts = [columns(tree, [name])[..., [1, -1]] for name in ("rotation", "scale", "shift")]
    return np.concatenate([*parts, columns(tree, ["noise_variance", "consensus"])[..., :7]], axis=-1)


def test_the_models_sampler_agrees_with_nuts_where_wrong_samplers_do_not(cells, nuts, monkeypatch):
    own = some_of_each(cells.sample())
    assert_agree(own, some_of_each(nuts))
    assert "correlation" in disagreements(noise_around_the_mode(own), some_of_each(nuts))
    drop_the_noise_jacobian(monkeypatch)
    assert "mean" in disagreements(own, some_of_each(cells.sample("nuts")))


def test_default_draws_follow_a_new_prior(cells, monkeypatch):
    def log_prior(parameters, data):
        return procrustes_model.log_prior(parameters, data) - 4 * jnp.log(parameters["noise_variance"])

    before = cells.sample("auto", n_draws=1000, n_chains=1)
    monkeypatch.setattr(procrustes_model, "MODEL", replace(procrustes_model.MODEL, log_prior=log_prior))
    after = cells.sample("auto", n_draws=1000, n_chains=1)
    assert after.attrs["method"] == "laplace"
    # The precision is gamma, and this prior adds 4 to its shape.
    old, new = (1 / draws_of(tree, "noise_variance") for tree in (before, after))
    assert (new.mean() - old.mean()) * old.mean() / old.var() == pytest.approx(4, abs=1)


def test_laplace_follows_nuts_where_the_kernel_lets_the_maps_stretch(cells):
    tree = cells.sample("nuts", bridge_strength=1000.0)
    assert_same_law(cells.sample(bridge_strength=1000.0), tree, ("rotation", "scale", "shift", "consensus"))


def test_a_second_fit_compiles_nothing_and_short_chains_warn(cells, nuts, caplog):
    other = simulate(cells.landmarks.weights, 3, 0.3, pull=0.05, seed=1)
    with jax.log_compiles(), pytest.warns(ConvergenceWarning, match="Raise n_draws"):
        other.sample("nuts", n_draws=8, n_chains=2, bridge_strength=1e5)
    assert "Compiling" not in caplog.text


def test_the_slack_in_orthogonality_is_the_kernels(cells):
    slack = []
    for strength in (1e6, 1e8):
        rotation = draws_of(cells.sample(bridge_strength=strength), "rotation")
        slack.append(np.std(rotation @ rotation.mT - np.eye(3)))
    assert slack[0] / slack[1] == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize(
    ("weights", "n_dims", "noise", "scaling"),
    [
        (np.ones((18, 7)), 3, 0.05, True),
        (np.ones((18, 7)), 3, 1e-4, False),
        (np.ones((4, 30)), 2, 0.1, True),
        (cell_weights(6, 13), 3, 0.2, True),
    ],
)
def test_intervals_cover_and_the_noise_is_not_underestimated(weights, n_dims, noise, scaling):
    covered, variance = [], []
    for seed in range(30):
        fit = simulate(weights, n_dims, noise, scaling=scaling, seed=seed)
        tree = fit.sample(n_chains=1, n_draws=300, seed=seed)
        covered.append(coverage(fit, tree))
        variance.append(draws_of(tree, "noise_variance").mean())
    assert 0.85 < np.mean(covered) < 0.95
    assert np.mean(variance) == pytest.approx(noise**2, rel=0.06)


def test_the_polynomial_for_a_large_consensus_agrees_with_its_factorisation(cells, monkeypatch):
    factored = cells.sample()
    monkeypatch.setattr(procrustes_curvature, "_LARGEST_FACTORED", 0)
    assert_same_law(cells.sample(), factored, gap=0.15, spread=0.1)


def test_paired_rows_give_the_same_posterior_in_a_basis_as_one_by_one():
    fit = simulate(np.ones((3, 25)), 2, 0.2)
    weights = fit.landmarks.weights.copy()
    weights[0, 0] += 1e-9
    one_by_one = fit._replace(landmarks=fit.landmarks._replace(weights=weights))
    assert_same_law(fit.sample(), one_by_one.sample(seed=1))


def test_the_consensus_of_many_batches_needs_no_maps():
    fit = simulate(np.sign(cell_weights(210, 9)), 2, 0.02)
    alone = fit.sample(variables={"consensus": "mean_shape"}, dims={"dim": "axis"}, dim_names=["x", "y"])
    assert list(alone["posterior"].data_vars) == ["mean_shape"]
    assert list(alone["posterior"]["axis"]) == ["x", "y"]
    spreads = []
    for draws in (draws_of(alone, "mean_shape"), draws_of(fit.sample(), "consensus")):
        shapes = Landmarks(draws, np.ones(draws.shape[:2]), np.zeros(len(draws)))
        spreads.append(align_to(shapes, fit.consensus).apply(draws).std(axis=0))
    np.testing.assert_allclose(*spreads, rtol=0.1)


@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_draws_follow_the_units_and_the_frame(cells, unit):
    points, weights, pull = cells.landmarks
    turn, (rotation, scale, shift) = ortho_group.rvs(3, random_state=0), cells.maps
    moved = cells._replace(
        landmarks=Landmarks(unit * points, weights, unit**2 * pull),
        maps=Similarity(rotation @ turn, 7 * scale, unit * (shift @ turn + 100) / 7),
        consensus=Consensus(
            unit * (cells.consensus.points @ turn + 100) / 7, cells.consensus.axes @ turn / 7
        ),
    )
    tree = moved.sample()
    posterior = tree["posterior"]
    posterior["rotation"].values[:] = posterior["rotation"].values @ turn.T
    posterior["scale"].values[:] /= 7
    posterior["noise_variance"].values[:] /= unit**2
    for name in ("shift", "consensus"):
        posterior[name].values[:] = (7 * posterior[name].values / unit - 100) @ turn.T
    assert_same_law(tree, cells.sample())


def test_a_reference_stays_fixed_and_the_others_keep_their_maps_onto_it(cells):
    held, free = cells.sample(reference=1), cells.sample()
    for name, value in cells.maps._asdict().items():
        assert (draws_of(held, name)[:, 1] == value[1]).all()

    def onto_reference(tree):
        linear = draws_of(tree, "rotation") / draws_of(tree, "scale")[..., None, None]
        shift = draws_of(tree, "shift")
        aligned = cells.landmarks.points[0] @ linear[:, 0] + (shift[:, 0] - shift[:, 1])[:, None]
        return aligned @ np.linalg.inv(linear[:, 1])

    np.testing.assert_allclose(onto_reference(held), onto_reference(free), atol=1e-6)


def test_one_seed_gives_one_result(cells):
    first, again, other = (cells.sample(n_draws=5, seed=seed) for seed in (0, 0, 1))
    assert first.equals(again)
    assert not first.equals(other)


def _edited(*blocks):
    weights = np.full((4, 12), 5.0)
    for block in blocks:
        weights[block] = 0
    return weights


AWKWARD = {
    "one batch": (np.ones((1, 12)), 4),
    "one landmark": (np.ones((3, 1)), 4),
    "one dimension": (np.ones((3, 12)), 1),
    "fewer landmarks than dimensions": (np.ones((3, 4)), 9),
    "a batch without weight": (_edited(np.s_[1]), 4),
    "a landmark without weight": (_edited(np.s_[:, 3]), 4),
    "no weight": (np.zeros((4, 12)), 4),
    "separate groups": (_edited(np.s_[:2, :6], np.s_[2:, 6:]), 3),
    "nothing shared": (np.tile(np.eye(4), 3), 4),
    "a hinge": (_edited(np.s_[0, 5:], np.s_[1:, :3]), 4),
    "vanishing weights": (_edited(np.s_[:2, :3]) + 1e-12, 4),
}


@pytest.mark.parametrize("noise", [0.0, 0.05])
@pytest.mark.parametrize("pull", [0.0, 0.1])
@pytest.mark.parametrize("case", AWKWARD)
def test_awkward_landmarks_stay_where_the_fit_put_them(case, pull, noise):
    fit = simulate(*AWKWARD[case], noise, pull=pull)
    tree = fit.sample(n_draws=50, reference=len(fit.maps.scale) - 1 if pull else None)
    assert all(np.isfinite(draws_of(tree, name)).all() for name in VARIABLES)
    rotation, scale, shift = (draws_of(tree, name) for name in Similarity._fields)
    np.testing.assert_allclose(rotation @ rotation.mT - np.eye(rotation.shape[-1]), 0, atol=0.05)
    aligned = fit.landmarks.points @ rotation / scale[..., None, None] + shift[:, :, None]
    moved = np.abs(np.median(aligned, axis=0) - fit.maps.apply(fit.landmarks.points))
    assert moved[fit.landmarks.weights >= 1].max(initial=0) < (0.05 if noise or pull else 1e-4)


def test_a_batch_without_weight_keeps_its_map():
    fit = simulate(*AWKWARD["a batch without weight"], 0.05, pull=0.1)
    tree = fit.sample(n_draws=5, batch_names=list("abcd"))
    assert (tree["posterior"]["rotation"].sel(batch="b") == fit.maps.rotation[1]).all()
    assert tree["posterior"]["rotation"].sel(batch="c").std("draw").min() > 0


def test_auto_takes_laplace_where_nuts_would_be_slow_or_unreliable(cells):
    large, alone = simulate(cell_weights(3, 60), 20, 0.4, pull=0.1), simulate(np.ones((1, 9)), 2, 0.1)
    trees = [large.sample("auto", n_chains=3), alone.sample("auto"), cells.sample("auto", n_draws=10)]
    assert [tree.attrs["method"] for tree in trees] == ["laplace"] * 3


def test_auto_strength_follows_the_weights():
    light, heavy = (Landmarks(np.zeros((2, 9, 3)), np.full((2, 9), w), np.zeros(2)) for w in (2.0, 200.0))
    assert resolve_bridge_strength("auto", heavy) == 100 * resolve_bridge_strength("auto", light)
    assert resolve_bridge_strength(np.int64(90), heavy) == 90


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bridge_strength": 10}, "collapse.*number of landmarks"),
        ({"bridge_strength": -1.0}, "finite positive"),
        ({"bridge_strength": np.inf}, "finite positive"),
        ({"bridge_strength": "strong"}, "finite positive"),
        ({"method": "gibbs"}, "method must be one of"),
        ({"n_draws": 0}, "n_draws must be"),
        ({"n_chains": 1.5}, "n_chains must be"),
        ({"n_draws": 10**9}, "Lower n_draws to"),
        ({"calibrate": False}, "Use calibrate=True"),
    ],
)
def test_bad_options_are_refused_with_the_remedy(cells, options, message):
    with pytest.raises(ValueError, match=message):
        cells.sample(**options)


def test_variational_refuses_a_large_problem():
    with pytest.raises(ValueError, match=r"at most 2,000 unknowns.*laplace"):
        simulate(cell_weights(3, 60), 25, 0.4, pull=0.1).sample("variational")


def test_a_strength_that_one_bad_batch_would_collapse_is_refused():
    fit = simulate(np.ones((30, 10)), 2, 0.01)
    fit.landmarks.points[0] += np.random.default_rng(0).normal(size=(10, 2))
    maps, consensus = generalised_procrustes(fit.landmarks, fit.maps)
    fit = fit._replace(maps=maps, consensus=consensus)
    with pytest.raises(ValueError, match=r"collapse.*a few batches"):
        fit.sample(bridge_strength=50)
    np.testing.assert_allclose(
        np.abs(np.linalg.det(draws_of(fit.sample(n_draws=9), "rotation"))), 1, atol=0.02
    )


def test_resolving_the_strength_loads_no_jax():
    code = "import sys, gbalign.procrustes.posterior; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
