import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS
from scipy.special import expit
from sklearn.datasets import make_blobs

import gbalign
from gbalign import LatentQuadraticClassifier, engine
from gbalign.classifier import model
from gbalign.exceptions import ConvergenceWarning

RNG = np.random.default_rng(0)
X = RNG.uniform(-3, 3, (8, 1))
Y = RNG.random(8) < expit(2 * np.sin(X[:, 0]))


def fit(bridge_strength):
    # Under the paper's priors the ridge is mild enough for the plain sampler to converge.
    return LatentQuadraticClassifier(prior="paper", bridge_strength=bridge_strength).fit(X, Y)


def assert_same_moments(first, second):
    """The means and mean squares of every variable agree within four Monte Carlo errors."""
    for name, scale in [("amplitude", np.log), ("bandwidth", np.log), ("latent", np.asarray)]:
        pair = [scale(np.asarray(draws[name])) for draws in (first, second)]
        for values in (pair, [(draws - pair[0].mean(axis=(0, 1))) ** 2 for draws in pair]):
            error = np.sqrt(sum(draws.var(axis=(0, 1)) / effective_sample_size(draws) for draws in values))
            assert (np.abs(values[0].mean(axis=(0, 1)) - values[1].mean(axis=(0, 1))) < 4 * error).all(), name


def test_a_weak_bridge_is_sampled_by_nuts_which_agrees_with_plain_numpyro():
    classifier = fit(2.0)
    tree = classifier.sample_posterior(1000, n_chains=2)
    assert tree.attrs["method"] == "nuts"
    assert engine.diagnose(tree)["r_hat"].max() < 1.02

    data = model.Data.of(classifier._problem, classifier._problem.anchors)
    kernel = NUTS(
        potential_fn=lambda point: -engine.log_density(model.MODEL, *point, data, bridge_strength=2.0),
        target_accept_prob=0.9,
        dense_mass=True,
    )
    chain = MCMC(kernel, num_warmup=500, num_samples=3000, progress_bar=False)
    with jax.enable_x64(True):
        chain.run(
            jax.random.key(0), init_params=({"log_amplitude": -2.0, "log_bandwidth": -2.0}, np.zeros((1, 8)))
        )
        plain = jax.device_get(
            jax.jit(jax.vmap(lambda *point: model.report(*point, data)))(*chain.get_samples())
        )
    plain["latent"] = plain["latent"][..., 0]
    assert_same_moments(tree["posterior"], {name: draws[None] for name, draws in plain.items()})


def test_a_strong_bridge_is_sampled_by_laplace_which_agrees_with_nuts():
    classifier = fit(100.0)
    tree = classifier.sample_posterior()
    assert tree.attrs["method"] == "laplace"
    assert_same_moments(tree["posterior"], classifier.sample_posterior(method="nuts")["posterior"])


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
