"""Pointwise log likelihoods and predictive draws, against a normal model's closed forms."""

from dataclasses import replace

import arviz as az
import jax
import numpy as np
import pytest
from jax.scipy.stats import norm
from scipy import stats

from gbalign import engine

Y = np.random.default_rng(0).normal(1, 1, 12)
MODEL = engine.Model(
    log_prior=lambda beta, d: -(beta**2) / 2,
    log_likelihood=lambda beta, z, d: {"height": norm.logpdf(d["height"], z)},
    loss=lambda beta, z, d: (z - beta) ** 2 / 2,
    simulate=lambda beta, z, d, key: {"height": z + jax.random.normal(key, d["height"].shape)},
)
OPTIONS = {
    "start": (0.0, 0.0),
    "bridge_strength": 1e8,
    "method": "laplace",
    "dims": {"height": ["plant"]},
    "coords": {"plant": list("abcdefghijkl")},
}


@pytest.fixture(scope="module")
def tree():
    return engine.sample(MODEL, {"height": Y}, **OPTIONS)


def test_arviz_leaves_one_out_as_the_closed_form_does(tree):
    z = tree["posterior"]["latent"].to_numpy()[..., None]
    np.testing.assert_allclose(tree["log_likelihood"]["height"], stats.norm.logpdf(Y, z))
    assert tree["log_likelihood"]["height"].dims == ("chain", "draw", "plant")
    found = az.loo(az.from_datatree(tree)).elpd_loo if az.__version__ < "1" else az.loo(tree).elpd
    assert found == pytest.approx(stats.norm.logpdf(Y, (Y.sum() - Y) / 12, np.sqrt(13 / 12)).sum(), abs=0.15)


def test_predictive_draws_have_the_closed_form_laws(tree):
    both = tree.copy()
    both.update(engine.sample_prior(MODEL, {"height": Y}, **OPTIONS))
    assert both["observed_data"]["height"].sel(plant="c") == Y[2]
    laws = {"posterior": (Y.sum() / 13, 1 / 13), "prior": (0, 1)}
    for name, (mean, variance) in laws.items():
        draws = both[f"{name}_predictive"]["height"].to_numpy().reshape(-1, 12)
        assert stats.kstest(draws[:, 0], stats.norm(mean, np.sqrt(1 + variance)).cdf).statistic < 0.045
        noise = draws - both[name]["latent"].to_numpy().reshape(-1, 1)
        np.testing.assert_allclose(np.cov(noise.T), np.eye(12), atol=0.12)


def test_a_models_own_sampler_gets_the_same_groups():
    def draw(request):
        beta = request.rng.normal(Y.sum() / 13, 13**-0.5, (request.n_chains, request.n_draws))
        return engine.Draws(beta, beta)

    model = replace(MODEL, sampler=engine.Sampler(draw, name="laplace", independent=True))
    own = engine.sample(model, {"height": Y}, **OPTIONS)
    assert {"log_likelihood", "posterior_predictive", "observed_data"} < set(own.children)
    z = own["posterior"]["latent"].to_numpy()[..., None]
    np.testing.assert_allclose(own["log_likelihood"]["height"], stats.norm.logpdf(Y, z))
