"""The gradient-bridged density."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp

from gbalign.engine._model import Model, Point
from gbalign.engine._trees import Layout, Tree, flatten, named_leaves


def _objective(model: Model, parameters: Tree, latent: Tree, data: Tree) -> Any:
    value = model.loss(parameters, latent, data) if model.loss else -model.dual(parameters, latent, data)
    if model.inequalities:
        value -= jnp.log(flatten(model.inequalities(parameters, latent, data))).sum() / model.barrier_strength
    return value


def _residual(model: Model, point: Point, data: Tree) -> Any:
    if point.residual is not None:
        return flatten(point.residual)
    if model.residual:
        return flatten(model.residual(point.parameters, point.latent, data))
    return flatten(jax.grad(_objective, 2)(model, point.parameters, point.latent, data))


def _log_density(model: Model, point: Point, data: Tree, strength: Any, calibrate: bool) -> Any:
    parameters, latent = point[:2]
    value = model.log_prior(parameters, data) + model.log_likelihood(parameters, latent, data)
    value += point.log_jacobian - strength * jnp.sum(_residual(model, point, data) ** 2)
    if calibrate and model.log_calibration:
        value += model.log_calibration(parameters, latent, data, strength)
    elif calibrate:
        layout = Layout.of(latent)
        hessian = jax.hessian(lambda z: _objective(model, parameters, layout.unflatten(z), data))(
            flatten(latent)
        )
        value += jnp.linalg.slogdet(hessian)[1] + layout.size / 2 * jnp.log(strength / jnp.pi)
    if model.inequalities:
        value = jnp.where((flatten(model.inequalities(parameters, latent, data)) > 0).all(), value, -jnp.inf)
    return value


def log_density(
    model: Model, parameters: Tree, latent: Tree, data: Tree, *, bridge_strength: Any, calibrate: bool = True
) -> Any:
    """The log posterior density, up to a constant."""
    return _log_density(model, Point(parameters, latent), data, bridge_strength, calibrate)


@dataclass(frozen=True)
class ModelDensity:
    model: Model
    layout: Layout
    calibrate: bool
    straighten: bool

    def point(self, x: Any, context: Tree) -> Point:
        position = self.layout.unflatten(x)
        if self.straighten and self.model.coordinates:
            return self.model.coordinates(position, *context)
        return Point(*position)

    def log_density(self, x: Any, context: Tree) -> Any:
        return _log_density(self.model, self.point(x, context), *context, self.calibrate)

    def describe(self, x: Any, context: Tree) -> tuple[Any, Any]:
        point, data = self.point(x, context), context[0]
        statistics = {"residual_norm": jnp.linalg.norm(_residual(self.model, point, data))}
        if self.model.report:
            return dict(self.model.report(point.parameters, point.latent, data)), statistics
        return named_leaves(point.parameters, "parameters") | named_leaves(point.latent, "latent"), statistics
