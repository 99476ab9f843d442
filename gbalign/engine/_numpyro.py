"""The shrinkage kernel as one statement in an ordinary NumPyro model."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
from numpyro.distributions import Normal

from gbalign._checks import check_positive
from gbalign.engine._subproblem import SubProblem, scalar
from gbalign.engine._trees import Layout, Tree, named_leaves


def shrinkage_kernel(
    name: str,
    loss: Callable[[Tree], Any],
    latent: Tree,
    *,
    bridge_strength: Any = 100.0,
    inequalities: Callable[[Tree], Tree] | None = None,
    barrier_strength: Any = 1000.0,
    calibrate: bool = True,
) -> None:
    """Multiply a NumPyro model by exp(−λ‖∇ loss(latent)‖²), for latent values that it has already sampled.

    NUTS then moves in the printed variables, and slows as λ grows. Where the latent values have no
    distribution of their own, :func:`bridged_latent` gives the same posterior at a cost that does not.

    Parameters
    ----------
    name : str
        The name of the factor. The site ``{name}_residual_norm`` records the norm of the gradient.
    loss : callable (latent) -> scalar
        The loss h, closed over the parameters and the data. For a dual objective, pass its negative.
    latent : pytree
        The latent values.
    bridge_strength : float, default 100
        The kernel's λ.
    inequalities : callable (latent) -> pytree, optional
        Constraints, each entry at least zero. The model must start strictly inside them.
    barrier_strength : float, default 1000
        The log barrier's t.
    calibrate : bool, default True
        Whether to divide out the kernel's normaliser, which otherwise acts as a prior on the parameters.

    Examples
    --------
    >>> import numpyro
    >>> from numpyro.distributions import Normal
    >>> from gbalign import engine
    >>> def model():
    ...     centre = numpyro.sample("centre", Normal())
    ...     z = numpyro.sample("z", Normal(0, 10))
    ...     engine.shrinkage_kernel("kernel", lambda z: (z - centre) ** 2 / 2, z)
    >>> fixed = numpyro.handlers.condition(model, {"centre": 1.0, "z": 1.5})
    >>> float(numpyro.handlers.trace(fixed).get_trace()["kernel_residual_norm"]["value"])
    0.5
    """
    problem = _subproblem(loss, latent, inequalities, bridge_strength, barrier_strength)

    @jax.jit  # NumPyro initialises a model without compiling it, which is slow for derivatives
    def evaluate(free: Any) -> tuple[Any, Any]:
        squared = jnp.sum(problem.gradient(free) ** 2)
        value = -bridge_strength * squared
        if calibrate:
            value += problem.log_normaliser(free, bridge_strength)
        return jnp.where(problem.feasible(free), value, -jnp.inf), squared

    value, squared = evaluate(problem.free(latent))
    numpyro.factor(name, value)
    numpyro.deterministic(f"{name}_residual_norm", jnp.sqrt(squared))


def bridged_latent(
    name: str,
    loss: Callable[[Tree], Any],
    start: Tree,
    *,
    bridge_strength: Any = 100.0,
    inequalities: Callable[[Tree], Tree] | None = None,
    barrier_strength: Any = 1000.0,
    calibrate: bool = True,
) -> Tree:
    """Sample latent values from the shrinkage kernel of a convex loss, inside a NumPyro model.

    The sampled site, ``{name}_residual``, is the gradient of the loss in units of the kernel's width, and
    Newton's method finds the latent values that have it. With inequalities, run the model under
    ``jax.enable_x64(True)``: single precision may not resolve the barrier.

    Parameters
    ----------
    name : str
        The site that records the latent values, and the prefix of their sites if they are a pytree.
    loss : callable (latent) -> scalar
        The loss h, closed over the parameters and the data. For a dual objective, pass its negative.
    start : pytree
        Where Newton's method begins. It need not meet the inequalities.
    bridge_strength, inequalities, barrier_strength, calibrate
        As in :func:`shrinkage_kernel`.

    Returns
    -------
    pytree
        The latent values, shaped like ``start``. Where the loss has no minimum the density is zero, and they
        equal ``start``.

    Examples
    --------
    >>> import numpyro
    >>> from gbalign import engine
    >>> def model():
    ...     return engine.bridged_latent("z", lambda z: (z - 3) ** 2, 0.0, bridge_strength=1e6)
    >>> round(float(numpyro.handlers.seed(model, 0)()), 2)
    3.0
    """
    problem = _subproblem(loss, start, inequalities, bridge_strength, barrier_strength)

    @jax.jit
    def evaluate(noise: Any) -> tuple[Any, Tree]:
        anchor = problem.free(start)
        free = problem.solve(noise / jnp.sqrt(2.0 * bridge_strength), anchor)
        weight = 0.0 if calibrate else -problem.log_normaliser(free, bridge_strength)
        solved = problem.feasible(free)
        return jnp.where(solved, weight, -jnp.inf), problem.latent(jnp.where(solved, free, anchor))

    weight, latent = evaluate(
        numpyro.sample(f"{name}_residual", Normal().expand([problem.layout.size]).to_event(1))
    )
    numpyro.factor(f"{name}_weight", weight)
    for site, leaf in named_leaves({name: latent}, name).items():
        numpyro.deterministic(site, leaf)
    return latent


def _subproblem(
    loss: Any, latent: Tree, inequalities: Any, bridge_strength: Any, barrier_strength: Any
) -> SubProblem:
    for option, value in (("bridge_strength", bridge_strength), ("barrier_strength", barrier_strength)):
        if isinstance(value, Real):  # A traced value cannot be checked.
            check_positive(option, value)
    return SubProblem(lambda z: scalar("loss", loss(z)), inequalities, barrier_strength, Layout.of(latent))
