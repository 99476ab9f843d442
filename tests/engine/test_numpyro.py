import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.distributions import Normal
from numpyro.infer.util import log_density
from scipy import stats

from gbalign import engine


def loss_at(beta):
    return lambda z: jnp.sum(jnp.exp(beta) * (z - beta) ** 2) / 2


@pytest.mark.parametrize("calibrate", [False, True])
def test_shrinkage_kernel_is_the_printed_factor(calibrate):
    def model():
        beta = numpyro.sample("beta", Normal())
        z = numpyro.sample("z", Normal(jnp.zeros(2)))
        engine.shrinkage_kernel(
            "kernel", loss_at(beta), z, bridge_strength=7, inequalities=lambda z: z, calibrate=calibrate
        )

    z = np.array([0.2, 0.6])
    gradient, curvature = np.exp(0.4) * (z - 0.4) - 1e-3 / z, np.exp(0.4) + 1e-3 / z**2
    expected = stats.norm.logpdf([0.4, *z]).sum() - 7 * gradient @ gradient
    expected += calibrate * np.log(curvature * np.sqrt(7 / np.pi)).sum()
    evaluate = jax.jit(lambda z: log_density(model, (), {}, {"beta": 0.4, "z": z})[0])
    assert evaluate(z) == pytest.approx(expected, rel=1e-5)
    assert evaluate(-z) == -np.inf


@pytest.mark.parametrize("calibrate", [False, True])
def test_bridged_latent_is_the_kernel_in_straight_coordinates(calibrate):
    # This runs in the caller's precision, which is single.
    def model():
        beta = numpyro.sample("beta", Normal())
        z = engine.bridged_latent("z", loss_at(beta), jnp.zeros(2), bridge_strength=8, calibrate=calibrate)
        numpyro.sample("y", Normal(z), obs=jnp.ones(2))

    noise = np.array([0.5, -1.0])

    def expected(beta):
        z = beta + noise / 4 / np.exp(beta)
        weight = 0 if calibrate else -2 * (beta + np.log(8 / np.pi) / 2)
        return stats.norm.logpdf([beta, *noise, *(1 - z)]).sum() + weight

    value, slope = jax.jit(
        jax.value_and_grad(lambda beta: log_density(model, (), {}, {"beta": beta, "z_residual": noise})[0])
    )(0.4)
    assert value == pytest.approx(expected(0.4), rel=1e-5)
    assert slope == pytest.approx((expected(0.4001) - expected(0.3999)) / 2e-4, rel=1e-4)


def test_statements_refuse_a_loss_that_is_not_a_scalar_and_a_strength_that_is_not_positive():
    with pytest.raises(ValueError, match="loss must return a scalar"):
        engine.shrinkage_kernel("kernel", lambda z: z, np.ones(2))
    with pytest.raises(ValueError, match="bridge_strength must be positive"):
        engine.bridged_latent("z", loss_at(0.0), np.ones(2), bridge_strength=0)
