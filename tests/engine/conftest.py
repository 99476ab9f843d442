from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from jax import monitoring
from jax.scipy.stats import norm
from numpyro.distributions import constraints

from gbalign import engine


@pytest.fixture(scope="session")
def cubic():
    """Exponential observations of rate exp(z − 1), where z + z³ = β. The data are their number and mean."""
    return engine.Model(
        log_prior=lambda p, data: -p["beta"] / 3 - jnp.log(3.0),
        log_likelihood=lambda p, z, data: data["n"] * (z - 1 - jnp.exp(z - 1) * data["mean"]),
        loss=lambda p, z, data: z**2 / 2 + z**4 / 4 - p["beta"] * z,
        supports={"beta": constraints.positive},
    )


@pytest.fixture(scope="session")
def linear():
    """A model with a normal posterior: y ~ N(z, I) and the loss ‖z − a β‖²/2, for a standard normal β."""
    slope = np.array([1.0, -2.0])
    model = engine.Model(
        log_prior=lambda beta, data: norm.logpdf(beta),
        log_likelihood=lambda beta, z, data: norm.logpdf(data["y"], z).sum(),
        loss=lambda beta, z, data: jnp.sum((z - slope * beta) ** 2) / 2,
    )

    def moments(y, weight):
        """The mean and covariance of (β, z) under the kernel exp(−weight ‖z − a β‖²)."""
        rows = np.column_stack([-slope, np.eye(2)])
        covariance = np.linalg.inv(np.eye(3) + 2 * weight * rows.T @ rows)
        return covariance @ np.r_[0.0, y], covariance

    return SimpleNamespace(model=model, slope=slope, moments=moments, start=(0.0, np.zeros(2)))


@pytest.fixture
def compilations():
    """The names of the functions that JAX compiles while the test runs."""
    names = []

    def listen(event, _seconds, **details):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            names.append(details.get("fun_name"))

    monitoring.register_event_duration_secs_listener(listen)
    yield names
    monitoring.unregister_event_duration_listener(listen)
