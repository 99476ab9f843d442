"""Say exactly why a density is not finite at its start."""

from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gbalign.engine._compiling import jit_for_few_calls
from gbalign.engine._coordinates import SOLVED, Context, ModelDensity
from gbalign.engine._newton import is_positive_definite
from gbalign.engine._trees import Tree, flatten, named_leaves

# In the order of cause and effect: the first that applies is the one to fix.
_FAULTS = {
    "inequalities": "The inequalities are not finite at the start. {advice}",
    "infeasible": "The constraints are infeasible: at the starting parameters, no latent value was found "
    "strictly inside the inequalities. Correct them or start elsewhere, and write a pair that pins a value "
    "as an equality.",
    "outside": "The latent start is not strictly inside the inequalities. Move it inside.",
    "loss": "The loss or its gradient is not finite at the start. {advice}",
    "curvature": "The second derivatives of the loss or the inequalities are not finite at the start. Those "
    "of eigenvalues are NaN where two are equal, and those of a norm at zero. Start the latent values "
    "elsewhere, or write the function in a form that is smooth there.",
    "prox": "The loss and its penalty have no minimum near the start. Check that the loss is smooth and "
    "convex, that the sum is bounded below, and that prox is the proximal operator of a convex penalty for "
    "every step, with derivatives that are never NaN.",
    "singular": "The Hessian of the loss in the latent values is singular or indefinite, so the sub-problem "
    "has no unique minimum near the start. A loss should be smooth and convex, and a dual concave. Give a "
    "kink, such as an absolute value or a maximum, as prox, or as slack values with inequalities. Otherwise "
    "add a penalty that settles the free directions, or pass straighten=False and calibrate=False.",
    "unsolved": "Newton's method found no minimum of the sub-problem at the start. Check that the loss is "
    "bounded below, twice differentiable and not singular at its minimum, start nearer the solution, or "
    "rescale the problem to units near 1. Give a kink as prox, or as slack values with inequalities.",
}


def explain_start(density: ModelDensity, x: np.ndarray, context: Context) -> str:
    """Why the density or its gradient is not finite at `x`."""
    faults, terms = jax.device_get(_examine(density, x, context))
    # Gaps that are being imputed are no fault of the data.
    data = (
        {name: part for name, part in context.data.items() if name not in context.missing}
        if context.missing
        else context.data
    )
    advice = advice_on_start(data)
    for name, message in _FAULTS.items():
        if faults.get(name):
            return message.format(advice=advice)
    for name, value in terms.items():
        if not np.isfinite(value):
            return f"The log density is not finite at the start: {name} is {value}. {advice}"
    return f"The gradient of the log density is not finite at the start. {advice}"


def advice_on_start(data: Tree) -> str:
    """What to do about a density that is not finite."""
    if names := not_finite(data, "data"):
        return f"In the data, {names} holds NaN or infinity: remove them, or see sample's impute."
    return "Start where every term is finite and smooth, and declare constrained parameters in supports."


def not_finite(tree: Tree, default: str) -> str:
    """The names of the leaves that hold NaN or infinity."""
    leaves = named_leaves(tree, default)
    return ", ".join(repr(name) for name, leaf in leaves.items() if not np.isfinite(np.asarray(leaf)).all())


@jit_for_few_calls
def _examine(density: ModelDensity, x: Any, context: Context) -> tuple[dict[str, Any], dict[str, Any]]:
    """Whether each fault applies, and the terms of the log density."""
    faults: dict[str, Any] = {}
    terms = OrderedDict(density.terms(x, context))  # JAX would sort the keys of a plain dictionary
    if density.kind == "supplied":
        return faults, terms
    point, problem, _ = density.setting(x, context)
    free = density.layout.unflatten(x).latent if density.kind == "plain" else problem.free(point.latent)
    if density.model.inequalities:
        inside = problem.feasible(free)
        faults["inequalities"] = ~jnp.isfinite(problem.slack(free)).all()
        faults["outside"] = ~inside & (density.kind == "plain")
        free = jnp.where(inside, free, problem.interior().solve(free, free))
        faults["infeasible"] = ~problem.feasible(free)
    if not density.model.residual:
        hessian = problem.hessian(free)
        faults["loss"] = ~jnp.isfinite(problem.objective(free) + problem.gradient(free).sum())
        faults["curvature"] = ~jnp.isfinite(hessian).all()
        if density.kind in SOLVED:
            faults["unsolved"] = jnp.isnan(flatten(density.locate(x, context)[0].latent)).any()
            faults["prox"] = faults["unsolved"] & bool(density.model.prox)
            faults["singular"] = faults["unsolved"] & ~is_positive_definite(
                hessian, jnp.linalg.cholesky(hessian)
            )
        elif density.calibrate:
            faults["singular"] = jnp.isinf(jnp.linalg.slogdet(hessian)[1])
    return faults, terms
