"""A model's own sampler is used by default, and its draws follow the model."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm

from gbalign import engine
from gbalign.exceptions import ConvergenceWarning
from tests.engine.agreement import assert_agree, columns, disagreements, noise_around_the_mode

Y = np.array([0.5, -1.5])
NAMES = ["parameters", "latent"]


@pytest.fixture(scope="module")
def model(linear):
    def draw(request, extra=0):
        moments = linear.moments(request.data["y"], request.bridge_strength)
        values = request.rng.multivariate_normal(*moments, (request.n_chains, request.n_draws + extra))
        return engine.Draws(values[..., 0], values[..., 1:], attrs={"extra": extra})

    return replace(linear.model, sampler=engine.Sampler(draw, name="exact", independent=True))


def run(model, **options):
    return engine.sample(model, {"y": Y}, start=(0.0, np.zeros(2)), bridge_strength=2, **options)


def test_the_sampler_is_the_default_and_agrees_with_nuts(model):
    own, nuts = run(model), run(model, method="nuts")
    assert (own.attrs["method"], nuts.attrs["method"]) == ("exact", "nuts")
    assert_agree(own, nuts)
    assert "correlation" in disagreements(noise_around_the_mode(own), columns(nuts))
    centre = columns(own).mean(axis=(0, 1))
    assert list(disagreements(centre + 1.25 * (columns(own) - centre), nuts)) == ["spread"]
    assert list(disagreements(columns(own) + 0.15, nuts)) == ["mean"]


@pytest.mark.parametrize(("shift", "method"), [(2.0, "exact"), (12.0, "nuts")])
def test_draws_follow_a_new_prior(model, linear, shift, method):
    tree = run(replace(model, log_prior=lambda beta, data: norm.logpdf(beta, shift)))
    mean, covariance = linear.moments(Y, 2)
    exact = np.random.default_rng(1).multivariate_normal(mean + shift * covariance[0], covariance, (4, 5000))
    assert tree.attrs["method"] == method
    assert_agree(columns(tree, NAMES), exact)
    assert "mean" in disagreements(columns(run(model), NAMES), exact)


def test_draws_follow_a_new_likelihood_and_a_new_report(model, linear):
    changed = replace(
        model,
        log_likelihood=lambda beta, z, data: norm.logpdf(data["y"] + 0.7, z).sum(),
        report=lambda beta, z, data: {"all": jnp.append(beta, z)},
    )
    tree = run(changed, method="exact")
    assert 0.1 < tree.attrs["importance_efficiency"] < 1
    assert_agree(tree, np.random.default_rng(1).multivariate_normal(*linear.moments(Y + 0.7, 2), (4, 5000)))


def test_a_new_sub_problem_is_left_to_the_engine(model):
    changed = replace(model, loss=lambda beta, z, data: jnp.sum((z - beta) ** 2))
    with pytest.warns(UserWarning, match="NUTS runs instead"):
        assert run(changed, method="exact").attrs["method"] == "nuts"


def test_a_piece_that_the_sampler_reads_is_not_corrected_twice(model):
    reading = replace(model, sampler=replace(model.sampler, reads="log_prior"))
    changed = replace(reading, log_prior=lambda beta, data: norm.logpdf(beta, 2.0))
    np.testing.assert_array_equal(columns(run(changed)), columns(run(model)))


def test_longer_chains_are_checked_whole_and_thinned(model):
    chain = replace(model, sampler=replace(model.sampler, independent=False, advice="Wait."))
    tree = run(chain, n_draws=5, sampler_options={"extra": 500})
    assert list(tree["posterior"]["draw"]) == [0, 1, 2, 3, 4]
    assert tree.attrs["min_ess"] > 1000
    assert tree.attrs["extra"] == 500
    with pytest.warns(ConvergenceWarning, match="Wait"):
        run(chain, n_draws=5)


def test_ready_variables_compile_nothing(linear, compilations):
    def draw(request):
        beta = request.rng.normal(size=(request.n_chains, request.n_draws))
        return engine.Draws(beta, None, {"beta": beta})

    tree = run(replace(linear.model, sampler=engine.Sampler(draw, name="prior", independent=True)))
    assert list(tree["posterior"]) == ["beta"]
    assert compilations == []


@pytest.mark.parametrize(
    ("result", "message"),
    [({}, "must return engine.Draws"), (engine.Draws(np.zeros(500), None), "begin with the axes")],
)
def test_malformed_draws_are_refused(linear, result, message):
    with pytest.raises(ValueError, match=message):
        run(replace(linear.model, sampler=engine.Sampler(lambda request: result, name="mine")))
