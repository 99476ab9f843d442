"""Every kind of coordinates must hold the same mass as the printed density, which SciPy integrates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import constraints
from scipy.integrate import dblquad, quad
from scipy.optimize import brentq

from gbalign import engine
from gbalign.engine._start import prepare

BARRIER, STRENGTH = 2.0, 1.5

# Two amounts that sum to β, both non-negative. The second equality repeats the first.
SPLIT = engine.Model(
    log_prior=lambda p, data: 4 * jnp.log(p["total"]) - 4 * p["total"],
    log_likelihood=lambda p, z, data: -((z[0] - 0.5) ** 2),
    loss=lambda p, z, data: (z[0] - 1) ** 2 + z[1] ** 4,
    inequalities=lambda p, z, data: z,
    equalities=lambda p, z, data: (z.sum() - p["total"], 2 * z.sum() - 2 * p["total"]),
    supports={"total": constraints.positive},
    barrier_strength=BARRIER,
)


def by_hand(a, total):
    """Prior times g, h, and the derivatives of h along the unit vector (1, −1)/√2."""
    b = total - a
    h = (a - 1) ** 2 + b**4 - np.log(a * b) / BARRIER
    gradient = (2 * (a - 1) - 4 * b**3 - (1 / a - 1 / b) / BARRIER) / np.sqrt(2)
    hessian = (2 + 12 * b**2 + (1 / a**2 + 1 / b**2) / BARRIER) / 2
    return total**4 * np.exp(-4 * total - (a - 0.5) ** 2), h, gradient, hessian


def target_of(**options):
    options = {
        "bridge_strength": STRENGTH,
        "kernel": "gradient",
        "calibrate": True,
        "straighten": True,
    } | options
    return prepare(SPLIT, None, ({"total": 1.0}, np.array([0.4, 0.4])), impute=(), **options)[0]


@pytest.mark.parametrize(
    ("options", "kernel"),
    [
        ({}, lambda h, g, H: np.exp(-STRENGTH * g**2) * H * np.sqrt(STRENGTH / np.pi)),
        ({"calibrate": False}, lambda h, g, H: np.exp(-STRENGTH * g**2)),
        ({"kernel": "loss"}, lambda h, g, H: np.exp(-STRENGTH * h)),
        ({"bridge_strength": 0}, lambda h, g, H: 1.0),
    ],
    ids=["calibrated", "printed", "gibbs-loss", "gibbs"],
)
def test_straightening_keeps_the_mass(options, kernel):
    def density(a, total):
        weight, *derivatives = by_hand(a, total)
        return np.sqrt(2) * weight * kernel(*derivatives)

    expected = dblquad(density, 0, 12, 0, lambda total: total, epsabs=0, epsrel=1e-6)[0]
    first, second = np.arange(-4, 2.5, 0.15), np.arange(-13, 13, 0.2)
    with jax.enable_x64(True):
        target = target_of(**options)
        found = (
            sum(np.exp(-target.potential(np.array([u, v]))[0]) for u in first for v in second) * 0.15 * 0.2
        )
        x = np.array([0.3, -0.7])
        differences = [
            (target.potential(x + e)[0] - target.potential(x - e)[0]) / 2e-5 for e in 1e-5 * np.eye(2)
        ]
        np.testing.assert_allclose(target.potential(x)[1], differences, rtol=1e-6)
    assert found == pytest.approx(expected, rel=1e-3)


def test_infinite_strength_is_the_exact_bridged_posterior():
    def density(total):
        return by_hand(brentq(lambda a: by_hand(a, total)[2], 1e-9 * total, (1 - 1e-9) * total), total)[0]

    with jax.enable_x64(True):
        target = target_of(bridge_strength=np.inf)
        found = sum(np.exp(-target.potential(np.array([u]))[0]) for u in np.arange(-5, 2.5, 0.1)) * 0.1
    assert found == pytest.approx(quad(density, 1e-3, 12)[0], rel=1e-5)


def test_log_density_and_the_plain_coordinates_are_the_printed_formula():
    weight, _, gradient, hessian = by_hand(0.5, 1.3)
    expected = np.log(weight * hessian * np.sqrt(STRENGTH / np.pi)) - STRENGTH * gradient**2
    latent = np.array([0.5, 0.8])
    found = engine.log_density(SPLIT, {"total": 1.3}, latent, None, bridge_strength=STRENGTH)
    assert isinstance(found, np.float64)
    assert found == pytest.approx(expected, rel=1e-12)
    assert (
        engine.log_density(SPLIT, {"total": 1.3}, np.array([-0.1, 1.4]), None, bridge_strength=1) == -np.inf
    )
    with jax.enable_x64(True):
        target = target_of(straighten=False)
        x = np.r_[np.log(1.3), latent @ target.data.basis]
        assert -target.potential(x)[0] == pytest.approx(expected + np.log(1.3), rel=1e-12)
