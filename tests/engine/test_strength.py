"""The strengths of the bridge and the barrier: chosen free of the loss's scale, or reported when too weak."""

import re

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import kstest

from benchmarks.engine.calibration import ranks
from benchmarks.engine.problems import FLUX, STOICHIOMETRY
from gbalign import engine
from gbalign.exceptions import ConvergenceWarning
from tests.engine.agreement import assert_agree, columns, disagreements

VARIANCE, MEAN = np.array([0.02, 0.03, 0.04]), np.array([0.05, 0.07, -0.05])
PORTFOLIO = engine.Model(
    log_prior=lambda b, d: -((b - 1) ** 2) / 2,
    log_likelihood=lambda b, w, d: -d["precision"] * (w[0] - 0.5) ** 2 / 2,
    loss=lambda b, w, d: d["unit"] * (jnp.exp(b) / 2 * VARIANCE @ w**2 - MEAN @ w),
    inequalities=lambda b, w, d: w,
    equalities=lambda b, w, d: w.sum() - 1,
)


def sample(unit, precision=1e4, **options):
    data = {"unit": unit, "precision": precision}
    return engine.sample(PORTFOLIO, data, start=(1.0, np.ones(3) / 3), **{"method": "slice"} | options)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_auto_gives_the_exact_posterior_at_any_scale_of_the_loss(unit):
    tree = sample(unit, bridge_strength="auto")
    # The third asset is not held, which leaves a closed form for the other two.
    grid = np.linspace(0, 2.2, 2000)
    first = (VARIANCE[1] + (MEAN[0] - MEAN[1]) * np.exp(-grid)) / VARIANCE[:2].sum()
    weights = np.exp(-((grid - 1) ** 2) / 2 - 1e4 * (first - 0.5) ** 2 / 2)
    exact = np.random.default_rng(0).choice(grid, (4, 5000), p=weights / weights.sum())
    assert_agree(columns(tree, ["parameters"]), exact)
    assert 0 < tree["posterior"]["latent"][..., 2].max() < 1e-3


def test_auto_strengths_follow_the_units_of_the_loss():
    small, large = (sample(unit, bridge_strength="auto", method="laplace").attrs for unit in (1e-4, 1e4))
    assert small["bridge_strength"] / large["bridge_strength"] == pytest.approx(1e16, rel=0.01)
    assert small["barrier_strength"] / large["barrier_strength"] == pytest.approx(1e8, rel=0.01)


def test_the_default_warns_of_a_small_loss_and_not_of_a_large_one():
    with pytest.warns(ConvergenceWarning) as caught:
        weak = sample(1.0)
    # So weak a bridge makes a thin, curved sheet. No sampler mixes reliably on it, which may be reported too.
    assert re.search("bridge is too weak.*times narrower.*'auto'", str(caught[-1].message))
    strong = sample(1e4)
    assert strong.attrs["bridge_strength"] == 100
    assert "spread" in disagreements(weak, strong, ["parameters"])


def test_a_barrier_that_keeps_a_weight_from_zero_is_reported():
    with pytest.warns(ConvergenceWarning, match="barrier biases.*barrier_strength above"):
        tree = sample(1.0, 0.0, bridge_strength=1e12)
    assert tree["posterior"]["latent"][..., 2].mean() > 0.01


def test_auto_is_refused_where_nothing_is_solved():
    with pytest.raises(ValueError, match="straighten=True"):
        sample(1.0, bridge_strength="auto", straighten=False)


def test_a_linear_programme_agrees_with_weighted_vertices():
    rng = np.random.default_rng(0)
    y = FLUX.simulate(np.array([0.5, -0.5, 0.0]), rng)
    # With both uptakes at their limits and the least maintenance, the vertex is linear in those three.
    axes = np.linspace(0.2, 0.8, 60), np.linspace(-1.3, 0.5, 90), np.linspace(-5, 5, 60)
    b = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
    active = np.vstack([STOICHIOMETRY, np.eye(6)[[0, 1, 5]]])
    v = np.array([10, 7, 3]) * np.exp(b / 4) @ np.linalg.inv(active)[:, 3:].T
    weights = np.exp(-5 * np.sum((v[:, FLUX.observed] - y.mean(axis=0)) ** 2, axis=1) / (2 * FLUX.noise**2))
    weights *= np.exp(-np.sum(b**2, axis=1) / 2)
    chosen = rng.choice(len(b), (4, 10_000), p=weights / weights.sum())
    np.testing.assert_allclose(v[chosen[0, 0]], FLUX.exact(b[chosen[0, 0]]))
    tight = engine.sample(FLUX.model, y, start=FLUX.start, bridge_strength="auto", n_draws=2000)
    assert_agree(columns(tight, ["parameters"]), b[chosen])
    # The default strength lets draws reach other vertices, over cliffs where NUTS diverges.
    loose = engine.sample(FLUX.model, y, start=FLUX.start)
    assert tight.attrs["method"] == loose.attrs["method"] == "slice"
    assert loose.attrs["max_r_hat"] < 1.02


def test_ranks_of_the_true_parameters_are_uniform():
    assert kstest(ranks(FLUX, 12, n_draws=60, n_warmup=60).ravel(), "uniform").pvalue > 0.001
