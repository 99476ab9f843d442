from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import expit
from sklearn.datasets import make_blobs

import gbalign
from gbalign import LatentQuadraticClassifier, engine
from gbalign.classifier import model
from gbalign.classifier.covariance import Data
from gbalign.classifier.curvature import Curvature
from gbalign.classifier.problem import LogNormal, Problem
from gbalign.exceptions import ConvergenceWarning
from tests.engine.agreement import assert_agree, disagreements, noise_around_the_mode

RNG = np.random.default_rng(0)
X = RNG.uniform(-3, 3, (8, 1))
Y = RNG.random(8) < expit(2 * np.sin(X[:, 0]))
WEIGHTS = RNG.uniform(0.5, 3, 8)


def fit(bridge_strength):
    return LatentQuadraticClassifier(bridge_strength=bridge_strength).fit(X, Y, WEIGHTS)


def columns(tree):
    """log τ, log b and the latent values, whose tails are light enough for moments to be compared."""
    draws = tree["posterior"]
    return np.dstack([np.log(draws["amplitude"]), np.log(draws["bandwidth"]), draws["latent"]])


@pytest.fixture(scope="module")
def reference():
    return columns(fit("auto").sample_posterior(1500, n_chains=2, method="nuts"))


def test_the_default_is_laplace_which_agrees_with_nuts(reference):
    tree = fit("auto").sample_posterior(2000)
    assert tree.attrs["method"] == "laplace"
    assert_agree(columns(tree), reference)


def test_that_comparison_rejects_noise_around_the_mode(reference):
    assert "correlation" in disagreements(noise_around_the_mode(reference), reference)


def test_that_comparison_rejects_a_dropped_jacobian(reference, monkeypatch):
    # Without the Jacobian det(I + QD)⁻¹, the determinant's power in the marginal is +½ in place of −½.
    kept = Curvature.log_determinant
    monkeypatch.setattr(Curvature, "log_determinant", lambda *arguments: -kept(*arguments))
    assert "mean" in disagreements(columns(fit("auto").sample_posterior(2000)), reference)


def test_a_weak_bridge_is_sampled_by_nuts_which_agrees_with_nuts_on_the_dual_alone(monkeypatch):
    def in_logits(position, data, bridge_strength):
        alpha = data.weights * (jax.nn.sigmoid(position[1]) - data.targets)
        log_jacobian = (jax.nn.log_sigmoid(position[1]) + jax.nn.log_sigmoid(-position[1])).sum()
        return engine.Point(position[0], alpha, log_jacobian)

    # With narrow priors and no intercept, the ridge is mild enough to be sampled without straightening it.
    monkeypatch.setattr(Problem, "priors", (LogNormal(-0.5, 0.5), LogNormal(0.0, 0.7)))
    classifier = LatentQuadraticClassifier(fit_intercept=False, bridge_strength=2.0).fit(X, Y, WEIGHTS)
    tree = classifier.sample_posterior(1000, n_chains=2)
    assert tree.attrs["method"] == "nuts"
    plain = engine.sample(
        replace(model.MODEL, residual=None, coordinates=in_logits, sampler=None),
        Data.of(classifier._problem, classifier._problem.anchors),
        start=({"log_amplitude": 0.0, "log_bandwidth": 0.0}, np.zeros((1, 8))),
        bridge_strength=2.0,
        n_draws=1000,
        n_warmup=200,
        n_chains=2,
    )
    assert_agree(columns(tree), columns(plain))


@pytest.mark.parametrize("centre", [(1.0, 0.0), (-3.0, 7.0)], ids=["near", "far"])
def test_the_default_draws_follow_a_change_to_the_models_prior(monkeypatch, centre):
    def log_prior(parameters, data):
        offsets = parameters["log_amplitude"] - centre[0], parameters["log_bandwidth"] - centre[1]
        return -(offsets[0] ** 2 + offsets[1] ** 2) / (2 * 0.1**2)

    classifier = fit("auto")
    monkeypatch.setattr(model, "MODEL", replace(model.MODEL, log_prior=log_prior))
    tree = classifier.sample_posterior()
    assert tree.attrs["method"] == "laplace"
    # Eight rows hardly move so tight a prior.
    np.testing.assert_allclose(columns(tree).mean(axis=(0, 1))[:2], centre, atol=0.03)
    np.testing.assert_allclose(columns(tree).std(axis=(0, 1))[:2], 0.1, rtol=0.1)


def test_short_chains_warn():
    with pytest.warns(ConvergenceWarning, match="Raise n_draws"):
        fit(100.0).sample_posterior(10, n_chains=2, method="nuts")


@pytest.mark.parametrize("method", ["laplace", "variational"])
def test_approximations_are_labelled_and_agree_with_the_fit(method):
    rows, codes = make_blobs(150, centers=3, cluster_std=1.5, random_state=0)
    rows = pd.DataFrame(rows, index=[f"cell {i}" for i in range(150)])
    classifier = LatentQuadraticClassifier().fit(rows, np.array(["B", "NK", "T"])[codes])
    tree = classifier.sample_posterior(1000, n_chains=2, method=method)
    posterior = tree["posterior"]
    assert tree.attrs["method"] == posterior.attrs["method"] == method
    assert posterior["latent"].dims == ("chain", "draw", "observation", "class")
    assert posterior["class"].values.tolist() == ["B", "NK", "T"]
    assert posterior["observation"].values.tolist() == rows.index.tolist()
    assert tree["sample_stats"]["lp"].shape == (2, 1000)
    np.testing.assert_allclose(
        posterior["latent"].mean(("chain", "draw")), classifier.transform(rows), atol=0.15
    )
    for name, quantiles in classifier.summary(level=0.5).iterrows():
        np.testing.assert_allclose(posterior[name].quantile([0.5, 0.25, 0.75]), quantiles, rtol=0.2)


def test_draws_follow_the_seed_and_survive_saving(tmp_path):
    classifier = fit("auto")
    classifier.save(tmp_path / "model.gbalign")
    tree = classifier.sample_posterior(5)
    xr.testing.assert_allclose(tree, gbalign.load(tmp_path / "model.gbalign").sample_posterior(5))
    assert not tree.equals(classifier.sample_posterior(5, random_state=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "method must"),
        ({"n_draws": 0}, "n_draws must"),
        ({"n_chains": 1.5}, "n_chains must"),
        ({"n_draws": 10**9}, "Lower n_draws"),
    ],
)
def test_bad_requests_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        fit("auto").sample_posterior(**options)
