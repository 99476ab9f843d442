import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad

from benchmarks.engine import normal_means
from gbalign import engine

Y = np.array([2.1, -0.4, np.nan, 3.0, -2.2, 0.7, np.nan, 1.5])
OBSERVED = Y[~np.isnan(Y)]
DATA = {"y": Y, "noise_variance": 0.8, "prior_shape": 5.0, "prior_scale": 8.0}
STRENGTH = 3.0


def sample(data, strength=STRENGTH, **options):
    return engine.sample(
        normal_means.MODEL,
        data,
        start=normal_means.start(len(Y)),
        bridge_strength=strength,
        impute="y",
        evidence=True,
        n_draws=1000,
        **options,
    )


def integral(data, function=lambda beta: 1.0):
    """Of `function` times the prior times the likelihood in which each observation is N(0, τ + β)."""

    def integrand(beta):
        prior = stats.invgamma.pdf(beta, data["prior_shape"], scale=data["prior_scale"])
        return (
            function(beta)
            * prior
            * stats.norm.pdf(OBSERVED, 0, np.sqrt(data["noise_variance"] + beta)).prod()
        )

    return quad(integrand, 0, np.inf, epsabs=0)[0]


@pytest.fixture(scope="module")
def tree():
    return sample(DATA)


def test_means_given_the_variance_follow_example_1(tree):
    beta = tree["posterior"]["variance"].to_numpy()[..., None]
    means = tree["posterior"]["means"].to_numpy()[..., ~np.isnan(Y)]
    curvature = 1 / DATA["noise_variance"] + 1 / beta
    centre = (1 - DATA["noise_variance"] / (DATA["noise_variance"] + beta)) * OBSERVED
    standardised = (means - centre) * np.sqrt(curvature + 2 * STRENGTH * curvature**2)
    assert stats.kstest(standardised.ravel(), "norm").statistic < 0.015


@pytest.mark.parametrize("strength", [0.01, STRENGTH, 1e6])
def test_calibrated_marginal_is_normal_at_every_strength(strength):
    tree = sample(DATA, strength)
    error = tree.attrs["log_evidence_error"]
    assert 0 < error < 0.02
    assert tree.attrs["log_evidence"] == pytest.approx(np.log(integral(DATA)), abs=4 * error)
    expected = integral(DATA, np.log) / integral(DATA)
    assert np.log(tree["posterior"]["variance"]).mean() == pytest.approx(expected, abs=0.03)


def test_bayes_factor_agrees_with_quadrature(tree):
    narrow = DATA | {"prior_scale": 1.0}
    factor = engine.bayes_factor(tree, sample(narrow, random_state=1))
    assert 0 < factor.standard_error < 0.03
    expected = np.log(integral(DATA) / integral(narrow))
    assert factor.log_value == pytest.approx(expected, abs=4 * factor.standard_error)


def test_imputed_values_follow_the_predictive_law(tree):
    imputed = tree["posterior"]["y_imputed"]
    assert imputed["y_missing"].to_numpy().tolist() == [2, 6]
    standardised = imputed / np.sqrt(DATA["noise_variance"] + tree["posterior"]["variance"])
    assert stats.kstest(standardised.to_numpy().ravel(), "norm").statistic < 0.03
    assert np.isnan(DATA["y"]).sum() == 2


def test_without_calibration_the_kernel_acts_as_the_prior_that_the_paper_gives():
    parameters, latent, tau = {"variance": 1.7}, {"means": OBSERVED / 2}, DATA["noise_variance"]
    calibrated, printed = (
        engine.log_density(
            normal_means.MODEL,
            parameters,
            latent,
            DATA | {"y": OBSERVED},
            bridge_strength=STRENGTH,
            calibrate=on,
        )
        for on in (True, False)
    )
    m = tau * 1.7 / np.sqrt(tau * 1.7 + 2 * STRENGTH * (tau + 1.7))
    assert calibrated - printed == pytest.approx(len(OBSERVED) * np.log(np.sqrt(tau * 1.7) / m))
