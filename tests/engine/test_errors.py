from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import constraints

from gbalign import engine

DATA = {"y": np.array([0.5, -1.5])}


@pytest.mark.parametrize(
    ("pieces", "options", "message"),
    [
        ({}, {"start": (np.nan, np.zeros(2))}, "start is not finite"),
        ({}, {"start": np.zeros(3)}, r"tuple \(parameters, latent\)"),
        ({}, {"start": [(0.0, np.zeros(2)), (0.0, np.zeros(3))]}, "same structure"),
        ({}, {"data": {"y": np.array([np.nan, 1])}}, "log_likelihood is nan.*'y' holds NaN.*impute"),
        ({}, {"data": {"y": np.array(["a", "b"])}}, r"data\['y'\].*real numbers"),
        ({}, {"impute": "x"}, r"impute names 'x'.*\['y'\]"),
        ({}, {"bridge_strength": -1}, "bridge_strength must be"),
        ({}, {"bridge_strength": np.nan}, "bridge_strength must be"),
        ({}, {"kernel": "gibbs"}, "kernel must be"),
        ({}, {"method": "hmc"}, "method must be"),
        ({}, {"n_draws": 0}, "n_draws must be"),
        ({}, {"target_accept": 1}, "target_accept must"),
        ({}, {"inverse_mass_matrix": "projection"}, "straighten=False"),
        ({}, {"inverse_mass_matrix": np.ones(2)}, r"shape \(3,\)"),
        ({}, {"inverse_mass_matrix": -np.eye(3)}, "positive definite"),
        ({}, {"evidence": True, "method": "laplace"}, "method='nuts'"),
        ({}, {"evidence": True, "n_draws": 5}, "n_draws of at least"),
        ({}, {"dims": {"latent": ["a", "b"]}}, "one name for each axis"),
        ({}, {"dims": {"z": ["a"]}}, "dims names 'z'.*'latent'"),
        ({}, {"dims": {"latent": ["a"]}, "coords": {"a": [1, 2, 3]}}, "3 labels for 'a', an axis of 2"),
        ({}, {"data": {"y": np.ma.masked_less(DATA["y"], 0)}}, "'y' holds NaN.*impute"),
        ({}, {"start": (0.0, np.zeros(3000))}, "at most 2,000 latent values"),
        ({"loss": lambda beta, z, data: z**2}, {}, r"loss must return a scalar.*\(2,\)"),
        ({"log_prior": lambda beta, data: None}, {}, "log_prior must return a scalar"),
        ({"supports": {"parameters": constraints.positive}}, {}, "not inside its support"),
        ({"supports": {"scale": constraints.positive}}, {}, "supports names 'scale'"),
        ({"loss": lambda beta, z, data: (z.sum() - beta) ** 2}, {}, "Hessian .* singular"),
        ({"loss": lambda beta, z, data: (z.sum() - beta) ** 2}, {"straighten": False}, "Hessian .* singular"),
        ({"loss": lambda beta, z, data: jnp.exp(z).sum() + z.sum()}, {}, "found no minimum"),
        ({"inequalities": lambda beta, z, data: (z - 1, -z)}, {}, "constraints are infeasible"),
        ({"inequalities": lambda beta, z, data: z - 1}, {"straighten": False}, "not strictly inside"),
        ({"equalities": lambda beta, z, data: (z[0], z[0] - 1)}, {}, "infeasible: the equalities"),
        ({"equalities": lambda beta, z, data: z @ z - 1}, {}, "must be linear"),
        ({"equalities": lambda beta, z, data: beta * z[0] + z[1]}, {}, "must be linear"),
        ({"equalities": lambda beta, z, data: z}, {}, "fix every latent value"),
        ({"loss": None, "residual": lambda beta, z, data: z}, {}, "calibrate=False"),
        ({"coordinates": lambda x, data, strength: x}, {}, "must return an engine.Point"),
        ({"inequalities": lambda beta, z, data: z >= 0}, {}, "not truth values. Write a >= b as a - b"),
        ({"inequalities": lambda beta, z, data: None}, {}, "inequalities must return numbers, not None"),
        ({"equalities": lambda beta, z, data: z.sum() == 1}, {}, "not truth values. Write a == b as a - b"),
        ({"loss": lambda beta, z: z @ z}, {}, r"loss must be .*latent, data\).*takes \(beta, z\)"),
        ({"log_prior": lambda beta: 0.0}, {}, r"log_prior must be a function of \(parameters, data\)"),
        ({"loss": None}, {}, "no sub-problem"),
        ({"dual": lambda beta, z, data: 0.0}, {}, "not both"),
        ({"log_prior": 0.0}, {}, "log_prior must be a function"),
        ({"barrier_strength": 0}, {}, "barrier_strength must be"),
        ({"supports": {"parameters": "positive"}}, {}, "constraints.positive"),
    ],
)
def test_a_faulty_model_or_option_is_named(linear, pieces, options, message):
    with pytest.raises(ValueError, match=message):
        engine.sample(replace(linear.model, **pieces), **({"data": DATA, "start": linear.start} | options))


@pytest.mark.parametrize(
    ("log_density", "message"),
    [
        (lambda x, data: jnp.log(x).sum(), "not finite at the start"),
        (lambda x: -x @ x, r"log_density must be a function of \(position, data\)"),
        (lambda x, data: -(x**2), "log_density must return a scalar"),
        (lambda x, data: -((x[0] + x[1]) ** 2), "no mode with a positive definite Hessian"),
    ],
)
def test_a_faulty_density_is_named(log_density, message):
    with pytest.raises(ValueError, match=message):
        engine.sample_density(log_density, start=np.zeros(2), method="laplace")


def test_bayes_factor_asks_for_the_evidence():
    tree = engine.posterior_tree({"x": np.zeros((1, 1))}, method="laplace")
    with pytest.raises(ValueError, match="evidence=True"):
        engine.bayes_factor(tree, tree)
