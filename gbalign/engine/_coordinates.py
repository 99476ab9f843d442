"""A model's density on unconstrained positions, in each kind of coordinates."""

from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions.transforms import biject_to

from gbalign.engine._density import (
    log_calibration,
    log_likelihood,
    log_terms,
    model_variables,
    pointwise,
    residual,
)
from gbalign.engine._model import Model, Point
from gbalign.engine._newton import Guess
from gbalign.engine._subproblem import SubProblem
from gbalign.engine._trees import Layout, Tree, flatten, named_leaves, with_imputed

# What stands for the latent values in a position:
#   plain     their free coordinates
#   residual  the gradient of the loss, in units of the kernel's width
#   interior  a vector that maps onto the inside of the inequalities, for kernels that do not vanish at a wall
#   exact     nothing, as they solve the sub-problem
#   supplied  whatever the model's own coordinates take
Kind = Literal["plain", "residual", "interior", "exact", "supplied"]
SOLVED = ("residual", "exact")

# A linear loss has no curvature to set a proximal step by. This share of its slope stands in: long steps
# reach a vertex at once.
_LEAST_CURVATURE = 1e-3


class Scale(NamedTuple):
    """The rough size of the latent values and of the loss's gradient, at the start."""

    latent: Any
    gradient: Any
    flat: Any  # whether the loss is linear in some direction, so that its solution can jump


class Context(NamedTuple):
    """All that may change between two runs of the same compiled code."""

    data: Tree
    bridge_strength: Any
    barrier_strength: Any
    missing: dict[str, Any]  # for each imputed array of the data, the flat indices of its gaps
    anchor: Tree = None  # the latent start, from which every solve begins
    basis: Any = None  # of the null space of the equalities
    pseudo_inverse: Any = None  # of their matrix
    scale: Any = None  # a Scale, where the sub-problem is solved
    guess: Guess | None = None  # tried before the anchor


class Position(NamedTuple):
    """What a sampler moves. Every entry is unconstrained."""

    parameters: Tree  # or the model's own position
    latent: Any
    imputed: dict[str, Any]


class Solution(NamedTuple):
    """What lies behind the variables of one draw."""

    parameters: Tree
    latent: Tree
    imputed: dict[str, Any]
    fit: Any  # the log likelihood
    free: Any
    slack: Any


@dataclass(frozen=True)
class ModelDensity:
    """The density of a `Target`, whose data is a `Context`."""

    model: Model
    layout: Layout
    kind: Kind
    kernel: str | None
    calibrate: bool

    def setting(self, x: Any, context: Context) -> tuple[Point, SubProblem, Tree]:
        """All that is known before a solve: a point at the anchor, its sub-problem and the filled data."""
        model, position = self.model, self.layout.unflatten(x)
        data = with_imputed(context.data, context.missing, position.imputed)
        if self.kind == "supplied" and model.coordinates:
            point = model.coordinates(position.parameters, data, context.bridge_strength)
            if not isinstance(point, Point):
                raise ValueError(f"coordinates must return an engine.Point; got {type(point).__name__}.")
        else:
            parameters, log_jacobian = _constrain(model, position.parameters)
            latent = context.anchor
            if model.equalities and context.basis is not None:
                correction = context.pseudo_inverse @ flatten(model.equalities(parameters, latent, data))
                latent = Layout.of(latent).unflatten(flatten(latent) - correction)
            point = Point(parameters, latent, log_jacobian)
        problem = SubProblem.of(model, point.parameters, point.latent, data, context.basis)
        problem = replace(problem, barrier_strength=context.barrier_strength, guess=context.guess)
        if scale := context.scale:
            problem = replace(problem, least_curvature=_LEAST_CURVATURE * scale.gradient / scale.latent)
        return point, problem, data

    def locate(self, x: Any, context: Context) -> tuple[Point, SubProblem, Tree]:
        """The parameters and latent values of a position, with their sub-problem and the filled data."""
        point, problem, data = self.setting(x, context)
        if self.kind == "supplied":
            return point, problem, data
        free = coordinate = self.layout.unflatten(x).latent
        anchor, log_jacobian, known = problem.free(point.latent), point.log_jacobian, None
        if self.kind == "exact":
            known = jnp.zeros_like(anchor)
            free = problem.solve(known, anchor)
        elif self.kind == "residual":
            known = coordinate / jnp.sqrt(2 * context.bridge_strength)
            free = problem.solve(known, anchor)
            log_jacobian -= free.size / 2 * jnp.log(2 * jnp.pi)
            if not self._calibration_cancels:
                log_jacobian -= problem.log_normaliser(free, context.bridge_strength)
        elif self.kind == "interior":
            # For the constraint z > 0 this is z = exp(coordinate).
            free = problem.interior().solve(2 * jnp.sinh(coordinate), anchor)
            log_jacobian += jnp.logaddexp(coordinate, -coordinate).sum()
            log_jacobian -= problem.interior().log_determinant(free)
        return Point(point.parameters, problem.latent(free), log_jacobian, known), problem, data

    @property
    def _calibration_cancels(self) -> bool:
        # The default calibration is the reciprocal of the Jacobian, so neither needs a determinant.
        return self.kind == "residual" and self.calibrate and not self.model.log_calibration

    def terms(self, x: Any, context: Context) -> dict[str, Any]:
        point, problem, data = self.locate(x, context)
        terms = log_terms(self.model, point, problem, data, context.bridge_strength, self.kernel)
        if self.calibrate and not self._calibration_cancels:
            terms["log_calibration"] = log_calibration(
                self.model, point, problem, data, context.bridge_strength
            )
        if self.model.inequalities or self.kind != "supplied":
            terms["the constraints"] = jnp.where(problem.feasible(problem.free(point.latent)), 0.0, -jnp.inf)
        return terms

    def log_density(self, x: Any, context: Context) -> Any:
        return sum(self.terms(x, context).values())

    def residual(self, x: Any, context: Context) -> Any:
        return residual(self.model, *self.locate(x, context))

    def describe(self, x: Any, context: Context) -> tuple[dict[str, Any], dict[str, Any], Solution | None]:
        point, problem, data = self.locate(x, context)
        model, imputed = self.model, self.layout.unflatten(x).imputed
        named = {f"{name}_imputed": value for name, value in imputed.items()}
        variables = model_variables(model, point.parameters, point.latent, data, named)
        statistics = {"residual_norm": jnp.linalg.norm(residual(model, point, problem, data))}
        observed = any(map(jnp.ndim, jax.tree.leaves(pointwise(model, *point[:2], data))))
        if not (self.kind in SOLVED or observed or model.simulate):
            return variables, statistics, None  # it would only double the memory
        free, fit = problem.free(point.latent), log_likelihood(model, *point[:2], data)
        return variables, statistics, Solution(*point[:2], imputed, fit, free, problem.slack(free))


def _constrain(model: Model, unconstrained: Tree) -> tuple[Tree, Any]:
    leaves, log_jacobian = named_leaves(unconstrained, "parameters"), jnp.zeros(())
    for name, support in model.supports.items():
        transform, before = biject_to(support), leaves[name]
        leaves[name] = transform(before)
        log_jacobian += jnp.sum(transform.log_abs_det_jacobian(before, leaves[name]))
    return jax.tree.unflatten(jax.tree.structure(unconstrained), list(leaves.values())), log_jacobian
