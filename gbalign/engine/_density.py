"""The gradient-bridged density, and the paper's baselines, term by term."""

from contextlib import nullcontext
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gbalign.engine._model import Model, Point
from gbalign.engine._subproblem import SubProblem, scalar
from gbalign.engine._trees import Tree, flatten, named_leaves


def log_density(
    model: Model, parameters: Tree, latent: Tree, data: Tree, *, bridge_strength: Any, calibrate: bool = True
) -> Any:
    """Evaluate the log posterior density, up to a constant, in the model's printed variables.

    Parameters
    ----------
    model : Model
        The model. Its ``coordinates`` play no part.
    parameters, latent, data : pytree
        Where to evaluate it: inside the supports, and on the equalities.
    bridge_strength : float
        The kernel's λ, positive and finite.
    calibrate : bool, default True
        Whether to add the model's ``log_calibration``.

    Returns
    -------
    float
        log prior + log g − λ‖∇h‖², with the calibration, or −inf outside the inequalities. It is a NumPy
        float64, except under ``jax.jit`` or ``jax.grad``, where it is traced in the caller's precision.

    Examples
    --------
    >>> from gbalign import engine
    >>> model = engine.Model(
    ...     log_prior=lambda beta, y: -(beta**2) / 2,
    ...     log_likelihood=lambda beta, z, y: -((y - z) ** 2) / 2,
    ...     loss=lambda beta, z, y: (z - beta) ** 2 / 2,
    ... )
    >>> float(engine.log_density(model, 0.0, 1.0, 1.0, bridge_strength=10, calibrate=False))
    -10.0
    """
    if model.prox:
        raise ValueError(
            "A model with prox has no density in its latent values, which have mass on its kinks. "
            "engine.sample reports the density that it samples as sample_stats['lp']."
        )
    arguments = (parameters, latent, data, bridge_strength)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(arguments))
    with nullcontext() if traced else jax.enable_x64(True):
        value = _printed_density(model, bool(calibrate), *arguments)
        return value if isinstance(value, jax.core.Tracer) else np.float64(value)


@partial(jax.jit, static_argnums=(0, 1))
def _printed_density(
    model: Model, calibrate: bool, parameters: Tree, latent: Tree, data: Tree, bridge_strength: Any
) -> Any:
    point, problem = Point(parameters, latent), SubProblem.of(model, parameters, latent, data)
    value = sum(log_terms(model, point, problem, data, bridge_strength, "gradient").values())
    if calibrate:
        value += log_calibration(model, point, problem, data, bridge_strength)
    return jnp.where(problem.feasible(problem.free(latent)), value, -jnp.inf)


def log_terms(
    model: Model, point: Point, problem: SubProblem, data: Tree, bridge_strength: Any, kernel: str | None
) -> dict[str, Any]:
    """The terms of the uncalibrated log density, under the names that an error message gives them."""
    terms = {
        "log_prior": scalar("log_prior", model.log_prior(point.parameters, data)),
        "log_likelihood": log_likelihood(model, point.parameters, point.latent, data),
        "log_jacobian": scalar("log_jacobian", point.log_jacobian),
    }
    if kernel == "gradient":
        terms["the kernel"] = -bridge_strength * jnp.sum(residual(model, point, problem, data) ** 2)
    elif kernel == "loss":
        terms["the kernel"] = -bridge_strength * problem.objective(problem.free(point.latent))
    return terms


def pointwise(model: Model, parameters: Tree, latent: Tree, data: Tree) -> Tree:
    """The terms of the log likelihood, as the model gives them."""
    terms = model.log_likelihood(parameters, latent, data)
    if not jax.tree.leaves(terms):
        raise ValueError(f"log_likelihood must return a scalar or pointwise terms; got {terms!r}.")
    return terms


def log_likelihood(model: Model, parameters: Tree, latent: Tree, data: Tree) -> Any:
    return flatten(pointwise(model, parameters, latent, data)).sum()


def residual(model: Model, point: Point, problem: SubProblem, data: Tree) -> Any:
    """The flat vector that the kernel shrinks, from the cheapest source that has it."""
    if point.residual is not None:
        return flatten(point.residual)
    if model.residual:
        return flatten(model.residual(point.parameters, point.latent, data))
    return problem.gradient(problem.free(point.latent))


def log_calibration(model: Model, point: Point, problem: SubProblem, data: Tree, bridge_strength: Any) -> Any:
    """The paper's −log m(β)."""
    if model.log_calibration:
        return scalar("log_calibration", model.log_calibration(*point[:2], data, bridge_strength))
    return problem.log_normaliser(problem.free(point.latent), bridge_strength)


def model_variables(
    model: Model, parameters: Tree, latent: Tree, data: Tree, extra: dict[str, Any] | None = None
) -> dict[str, Any]:
    """The posterior's variables at one draw."""
    if model.report:
        groups = [named_leaves(model.report(parameters, latent, data), "report")]
    else:
        groups = [named_leaves(parameters, "parameters"), named_leaves(latent, "latent")]
    variables: dict[str, Any] = {}
    for group in (*groups, extra or {}):
        if shared := variables.keys() & group.keys():
            raise ValueError(f"Two posterior variables are named {min(shared)!r}. Rename one of them.")
        variables |= group
    return variables
