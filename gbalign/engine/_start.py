"""Turn a model, its data and a start into a target."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions.transforms import biject_to
from scipy.linalg import null_space, pinv

from gbalign._checks import check_choice
from gbalign.engine._compiling import jit_for_few_calls
from gbalign.engine._coordinates import SOLVED, Context, Kind, ModelDensity, Position, Scale
from gbalign.engine._faults import advice_on_start, explain_start, not_finite
from gbalign.engine._model import Model
from gbalign.engine._newton import Guess
from gbalign.engine._target import Target
from gbalign.engine._trees import Layout, Tree, as_numpy, flatten, named_leaves

_LARGEST_SOLVE = 2000
_FIRST_SLACK = 1e-4  # of the loss's scale, from which "auto" tightens the bridge and the barrier


def chain_starts(start: Tree) -> list[Tree]:
    """The start, or each chain's, in floats of one layout."""
    starts = [as_numpy(one, "start") for one in (start if isinstance(start, list) else [start])]
    if len(set(map(Layout.of, starts))) != 1:
        raise ValueError(
            "A list of starts needs one for each chain, all of the same structure and shapes. Write a single "
            "start as a tuple, such as (parameters, latent)."
        )
    for one in starts:
        if names := not_finite(one, "start"):
            raise ValueError(f"The start is not finite: {names} holds NaN or infinity. Give finite values.")
    return jax.tree.map(lambda leaf: leaf.astype(float), starts)


def is_auto(option: Any) -> bool:
    return isinstance(option, str) and option == "auto"


def check_strength(bridge_strength: Any) -> None:
    if not (is_auto(bridge_strength) or (isinstance(bridge_strength, Real) and float(bridge_strength) >= 0)):
        raise ValueError(
            f"bridge_strength must be 'auto' or a number from 0 to infinity; got {bridge_strength!r}."
        )


def prepare(
    model: Model,
    data: Tree,
    start: Tree,
    *,
    bridge_strength: Any,
    kernel: str,
    calibrate: bool,
    straighten: bool,
    impute: Sequence[str],
) -> tuple[Target, np.ndarray]:
    """The target, and a flat position of finite density for each start."""
    check_choice("kernel", kernel, ("gradient", "loss"))
    if automatic := is_auto(bridge_strength):
        bridge_strength = 1.0
    active = kernel if 0 < float(bridge_strength) < np.inf else None
    kind = _kind(model, active, bridge_strength == np.inf, straighten)
    calibrate = bool(calibrate) and active == "gradient"
    if automatic and kind != "residual":
        raise ValueError(
            "bridge_strength='auto' compares draws with the solution of the sub-problem, so it needs the "
            "gradient kernel, straighten=True, and a model without coordinates or a residual. Give a number."
        )
    if model.prox and not (kind == "exact" or (kind == "residual" and calibrate)):
        raise ValueError(
            "A model with prox has mass on its kinks, which only the default coordinates can reach. Leave "
            "kernel, straighten and calibrate as they are, and give a bridge_strength above zero."
        )
    data = as_numpy(data, "data")
    missing, guesses = _gaps(data, impute)
    context = Context(data, np.float64(bridge_strength), np.float64(model.barrier_strength), missing)

    starts = chain_starts(start)
    if kind == "supplied":
        positions = [Position(one, None, guesses) for one in starts]
    else:
        positions = [_plain_position(model, one, guesses) for one in starts]
        context = context._replace(anchor=starts[0][1])
        if kind != "plain" and positions[0].latent.size > _LARGEST_SOLVE:
            raise ValueError(
                f"The inner solve takes a dense Hessian, of at most {_LARGEST_SOLVE:,} latent values; "
                f"this model has {positions[0].latent.size:,}. Give it coordinates of its own, or pass "
                "straighten=False and a finite bridge_strength."
            )
        if model.equalities:
            context = _eliminate(model, positions[0], context)
        positions = [one._replace(latent=_coordinate(kind, one.latent, context.basis)) for one in positions]

    density = ModelDensity(model, Layout.of(positions[0]), kind, active, calibrate)
    flat = np.array([flatten(one, np) for one in positions])
    if kind in SOLVED:
        scale, guess = _measure(density, flat[0], context)
        context = context._replace(scale=scale, guess=guess)
        if automatic:
            slack = _FIRST_SLACK * scale.gradient
            context = context._replace(
                bridge_strength=0.5 / slack**2, barrier_strength=1 / (slack * scale.latent)
            )
    target = Target(density, jax.device_put(context))
    for x in flat:
        if np.isinf(target.potential(x)[0]):
            raise ValueError(explain_start(density, x, target.data))
    return target, flat


def _measure(density: ModelDensity, x: np.ndarray, context: Context) -> tuple[Scale, Guess]:
    """The scale of the sub-problem, in proportion to its loss, and an empty guess at its solution."""
    size = np.abs(flatten(context.anchor, np)).max() or np.float64(1)
    slopes, hessians, kinks, free, slack = jax.device_get(_derivatives(density, x, context, size))
    # The start may be a special point, so a second one lies near it.
    curvatures = [np.abs(np.linalg.eigvalsh(one)) for one in hessians if np.isfinite(one).all()]
    sizes = np.concatenate([np.abs(slopes).ravel(), kinks, *(size * one for one in curvatures)])
    gradient = sizes[np.isfinite(sizes)].max(initial=0) or np.float64(1)
    flat = all(one.min() <= 1e-13 * one.max() for one in curvatures)
    return Scale(size, gradient, np.bool_(flat)), Guess(np.full_like(free, np.nan), *np.ones((2, slack.size)))


@jit_for_few_calls
def _derivatives(density: ModelDensity, x: Any, context: Context, size: Any) -> tuple[Any, ...]:
    point, problem, _ = density.setting(x, context)
    free, bare = problem.free(point.latent), replace(problem, inequalities=None)
    points = jnp.stack([free, free + 0.1 * size * np.random.default_rng(0).random(free.size)])
    kinks = jnp.zeros(0)
    if prox := problem.prox:
        # A short proximal step from inside the penalty's domain moves by the step times its slope.
        inside, steps = prox(points[1], 1e-100), np.logspace(-20, 20, 41)
        moves = jax.lax.map(lambda step: jnp.abs(prox(inside, step) - inside).max(), steps)
        kinks = jnp.where((moves > 1e-8 * size) & (moves < 1e-2 * size), moves / steps, 0.0)
    derivatives = jax.lax.map(lambda z: (bare.gradient(z), jax.jacfwd(bare.gradient)(z)), points)
    return *derivatives, kinks, free, problem.slack(free)


def _kind(model: Model, kernel: str | None, exact: bool, straighten: bool) -> Kind:
    if straighten and model.coordinates:
        if exact:
            raise ValueError(
                "An infinite bridge_strength has no use for the model's coordinates. Pass straighten=False "
                "and start=(parameters, latent)."
            )
        return "supplied"
    if exact:
        return "exact"
    if straighten and kernel == "gradient":
        return "plain" if model.residual else "residual"
    return "interior" if straighten and model.inequalities else "plain"


def _gaps(data: Tree, impute: Sequence[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """For each array to impute, the flat indices of its NaNs and a first guess at them."""
    missing, guesses = {}, {}
    for name in [impute] if isinstance(impute, str) else impute:
        if not isinstance(data, Mapping) or not isinstance(data.get(name), np.ndarray):
            known = f"its keys are {list(data)}" if isinstance(data, Mapping) else "it is not a dictionary"
            raise ValueError(f"impute names {name!r}, which is not an array in data: {known}.")
        absent = np.isnan(data[name])
        if absent.any():
            missing[name] = np.flatnonzero(absent)
            guesses[name] = np.full(absent.sum(), 0.0 if absent.all() else data[name][~absent].mean())
    return missing, guesses


def _plain_position(model: Model, start: Tree, guesses: dict[str, Any]) -> Position:
    if not (isinstance(start, tuple) and len(start) == 2):
        raise ValueError(
            "start must be a tuple (parameters, latent), or a list of them with one for each chain."
        )
    parameters, latent = start
    if not Layout.of(latent).size:
        raise ValueError("The start has no latent values. A model without any needs only sample_density.")
    leaves = named_leaves(parameters, "parameters")
    for name, support in model.supports.items():
        if name not in leaves:
            raise ValueError(
                f"supports names {name!r}, but the parameters are {list(leaves)}. Latent values are "
                "constrained by inequalities instead."
            )
        inside = np.all(support(leaves[name]))
        leaves[name] = np.asarray(biject_to(support).inv(jnp.asarray(leaves[name])))
        if not (inside and np.isfinite(leaves[name]).all()):
            raise ValueError(f"The start of {name!r} is not inside its support, {support}. Move it inside.")
    unconstrained = jax.tree.unflatten(jax.tree.structure(parameters), list(leaves.values()))
    return Position(unconstrained, flatten(latent, np), guesses)


def _coordinate(kind: Kind, latent: np.ndarray, basis: np.ndarray | None) -> np.ndarray:
    free = latent if basis is None else latent @ basis
    return {"plain": free, "residual": 0 * free, "interior": np.arcsinh(free / 2), "exact": free[:0]}[kind]


def _eliminate(model: Model, position: Position, context: Context) -> Context:
    """Add the null space of the equalities, having checked them at the start and at a point near it."""
    density = ModelDensity(model, Layout.of(position), "plain", None, False)
    x = flatten(position, np)
    nearby = x + (0.01 + 0.01 * np.abs(x)) * np.random.default_rng(0).standard_normal(x.size)
    (matrix, constant), (moved, moved_constant) = (
        jax.device_get(_linearise_equalities(density, one, context)) for one in (x, nearby)
    )
    if not (np.isfinite(matrix).all() and np.isfinite(constant).all()):
        raise ValueError(f"The equalities are not finite at the start. {advice_on_start(context.data)}")
    if not np.allclose(matrix, moved, rtol=1e-9, atol=1e-12 * np.abs(matrix).max(initial=0)):
        raise ValueError(
            "equalities must be linear, A @ latent - b, with an A that does not depend on the parameters. "
            "Eliminate other equalities by reparametrising, or give the dual objective."
        )
    # Rows of one length keep a constraint in small units from being mistaken for a redundant one.
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1.0
    rows = matrix / lengths[:, None]
    basis, inverse = null_space(rows, rcond=1e-12), pinv(rows, rtol=1e-12)
    for offset in (constant / lengths, moved_constant / lengths):
        if np.linalg.norm(rows @ (inverse @ offset) - offset) > 1e-8 * np.linalg.norm(offset):
            raise ValueError(
                "The constraints are infeasible: the equalities contradict one another, at the start or for "
                "parameters near it. Remove or correct those that conflict."
            )
    if not basis.size:
        raise ValueError("The equalities fix every latent value, which leaves no sub-problem. Remove some.")
    return context._replace(basis=basis, pseudo_inverse=inverse / lengths)


@jit_for_few_calls
def _linearise_equalities(density: ModelDensity, x: Any, context: Context) -> tuple[Any, Any]:
    point, problem, data = density.setting(x, context)
    equalities, latent = density.model.equalities, density.layout.unflatten(x).latent
    assert equalities is not None

    def values(flat: Any) -> Any:
        return flatten(equalities(point.parameters, problem.layout.unflatten(flat), data))

    return jax.jacfwd(values)(latent), values(jnp.zeros_like(latent))
