"""A model's density on unconstrained positions, in each kind of coordinates."""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from numpyro.distributions.transforms import biject_to

from gbalign.engine._density import log_calibration, log_terms, model_variables, residual
from gbalign.engine._model import Model, Point
from gbalign.engine._subproblem import SubProblem
from gbalign.engine._trees import Layout, Tree, flatten, named_leaves

# What stands for the latent values in a position:
#   plain     their free coordinates
#   residual  the gradient of the loss, in units of the kernel's width
#   interior  a vector that maps onto the inside of the inequalities, for kernels that do not vanish at a wall
#   exact     nothing, as they solve the sub-problem
#   supplied  whatever the model's own coordinates take
Kind = Literal["plain", "residual", "interior", "exact", "supplied"]


class Context(NamedTuple):
    """All that may change between two runs of the same compiled code."""

    data: Tree
    bridge_strength: Any
    missing: dict[str, Any]  # for each imputed array of the data, the flat indices of its gaps
    anchor: Tree = None  # the latent start, from which every solve begins
    basis: Any = None  # of the null space of the equalities
    pseudo_inverse: Any = None  # of their matrix


class Position(NamedTuple):
    """What a sampler moves. Every entry is unconstrained."""

    parameters: Tree  # or the model's own position
    latent: Any
    imputed: dict[str, Any]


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
        model, position, data = self.model, self.layout.unflatten(x), context.data
        for name, gaps in context.missing.items():
            filled = jnp.ravel(data[name]).at[gaps].set(position.imputed[name])
            data = {**data, name: filled.reshape(data[name].shape)}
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
        return point, SubProblem.of(model, point.parameters, point.latent, data, context.basis), data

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

    def describe(self, x: Any, context: Context) -> tuple[dict[str, Any], dict[str, Any]]:
        point, problem, data = self.locate(x, context)
        imputed = {f"{name}_imputed": value for name, value in self.layout.unflatten(x).imputed.items()}
        variables = model_variables(self.model, point.parameters, point.latent, data, imputed)
        return variables, {"residual_norm": jnp.linalg.norm(residual(self.model, point, problem, data))}


def _constrain(model: Model, unconstrained: Tree) -> tuple[Tree, Any]:
    leaves, log_jacobian = named_leaves(unconstrained, "parameters"), jnp.zeros(())
    for name, support in model.supports.items():
        transform, before = biject_to(support), leaves[name]
        leaves[name] = transform(before)
        log_jacobian += jnp.sum(transform.log_abs_det_jacobian(before, leaves[name]))
    return jax.tree.unflatten(jax.tree.structure(unconstrained), list(leaves.values())), log_jacobian
