"""Draw from a model's posterior, or from any log density."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from gbalign._checks import check_choice
from gbalign._messages import warn
from gbalign.engine._coordinates import SOLVED, Context, ModelDensity
from gbalign.engine._faults import advice_on_start
from gbalign.engine._inference import METHODS, Options
from gbalign.engine._model import Model, check_function, identity
from gbalign.engine._own_sampler import run_sampler
from gbalign.engine._projection import PROJECTIONS, with_projection
from gbalign.engine._results import APPROXIMATIONS, Dims
from gbalign.engine._run import run
from gbalign.engine._sampler import Request
from gbalign.engine._start import chain_starts, check_strength, is_auto, prepare
from gbalign.engine._strength import RELEASED_STRENGTH, check_strengths, settle
from gbalign.engine._subproblem import scalar
from gbalign.engine._target import Target
from gbalign.engine._trees import Layout, Tree, as_numpy, flatten, named_leaves

_PRIOR_GROUPS = {
    "posterior": "prior",
    "sample_stats": "sample_stats_prior",
    "posterior_predictive": "prior_predictive",
}


def sample(
    model: Model,
    data: Tree = None,
    *,
    start: Tree,
    bridge_strength: float | str = RELEASED_STRENGTH,
    calibrate: bool = True,
    kernel: str = "gradient",
    straighten: bool = True,
    impute: str | Sequence[str] = (),
    distance_bound: bool = False,
    method: str = Options.method,
    sampler_options: Mapping[str, Any] | None = None,
    n_draws: int = Options.n_draws,
    n_chains: int = Options.n_chains,
    n_warmup: int = Options.n_warmup,
    target_accept: float = Options.target_accept,
    max_tree_depth: int = Options.max_tree_depth,
    inverse_mass_matrix: str | np.ndarray = Options.inverse_mass_matrix,
    adapt_mass_matrix: bool = Options.adapt_mass_matrix,
    evidence: bool = Options.evidence,
    dims: Dims | None = None,
    coords: Mapping[str, Any] | None = None,
    check: bool = Options.check,
    random_state: int | np.random.Generator | None = Options.random_state,
) -> xr.DataTree:
    """Draw from a model's gradient-bridged posterior.

    The work is done in double precision, whatever JAX's own setting. A second call with the same model and
    shapes compiles nothing, though the data, λ, the seed and the numbers of draws and chains may differ.

    Parameters
    ----------
    model : Model
        The prior, the likelihood and the sub-problem.
    data : pytree, optional
        Numeric arrays, passed to each of the model's functions. A list of numbers is an array, and a masked
        entry is NaN.
    start : tuple (parameters, latent), or list of them
        A point of finite density, which also fixes the structure and shapes. If the model has
        ``coordinates`` and ``straighten`` is true, it is a position in those. Chains are scattered round the
        mode that one start leads to. A list gives each chain its own start, and overrides ``n_chains``.
    bridge_strength : float or "auto", default 100
        The kernel's λ: each entry of the loss's gradient has a spread of about 1/√(2λ). Zero gives the Gibbs
        posterior, without a kernel, and infinity the exact bridged posterior. A number is in the loss's
        units. "auto" is free of them: it makes the bridge and the barrier so strong that neither matters.
    calibrate : bool, default True
        Whether to divide out the gradient kernel's normaliser, which otherwise acts as a prior on the
        parameters. False gives the density as the paper prints it.
    kernel : {"gradient", "loss"}, default "gradient"
        exp(−λ‖∇h‖²), or the Gibbs baseline exp(−λh).
    straighten : bool, default True
        Whether to sample in the model's ``coordinates`` or, if it has none, with the gradient of the loss as
        a coordinate. That is exact for a strictly convex loss, and its cost does not grow with λ. False
        samples the printed variables, and asks only that the loss be differentiable.
    impute : str or list of str, optional
        Keys of ``data`` whose NaNs are missing observations. They are sampled with the rest, and reported as
        ``{key}_imputed``, labelled by their flat indices.
    distance_bound : bool, default False
        Whether to solve the sub-problem at each draw, and add to ``sample_stats`` the ``distance`` to its
        solution and the ``distance_bound`` of the paper's Theorem 1, infinite where that does not apply.
    method : {"auto", "nuts", "slice", "laplace", "variational"}, default "auto"
        NUTS, elliptical slice sampling, or a normal approximation in the sampled coordinates. "auto" is the
        model's ``sampler`` if it has one, which its name also selects. Otherwise it is NUTS, or "slice" for a
        sub-problem that has ``prox`` or whose solution can jump, such as a linear programme. The loss kernel,
        ``impute``, ``straighten=False``, ``distance_bound`` and ``evidence`` need the engine's own methods.
    sampler_options : dict, optional
        Keyword arguments for the model's ``sampler``. They need not be arrays.
    n_draws, n_chains, n_warmup : int, default 500, 4 and 500
        The draws kept from each chain, the chains, and the transitions that each spends adapting.
    target_accept : float, default 0.9
        NUTS's target acceptance rate. Raise it if transitions diverge.
    max_tree_depth : int, default 10
        A trajectory has fewer than ``2**max_tree_depth`` steps.
    inverse_mass_matrix : str or array, default "auto"
        "auto" begins from the inverse Hessian at the mode, given one start and at most 500 unknowns, and
        from the identity otherwise. "diagonal" and "dense" are NumPyro's adaptation alone. "projection" and
        "projection_warmup" are the paper's fixed matrix, with G from the mode or from a pilot chain, and need
        ``straighten=False``. An array, (size,) or (size, size), follows the flattened position.
    adapt_mass_matrix : bool, default True
        Whether warm-up refines that matrix.
    evidence : bool, default False
        Whether to estimate the log marginal likelihood, for :func:`bayes_factor`. It and its standard error
        are ``attrs["log_evidence"]`` and ``attrs["log_evidence_error"]``.
    dims, coords : dict, optional
        The names of each variable's axes, and the labels along each axis.
    check : bool, default True
        Whether to warn of chains that have not converged, and of a bridge or a barrier that biases them.
    random_state : int, numpy.random.Generator or None, default 0
        The seed.

    Returns
    -------
    xarray.DataTree
        As from :func:`posterior_tree`. ``sample_stats`` has each draw's ``residual_norm``, ‖∇h‖, and
        ``attrs`` the ``bridge_strength`` and any ``barrier_strength``. If the model allows, there are also
        the groups ``log_likelihood``, ``posterior_predictive`` and ``observed_data``.

    Warns
    -----
    ConvergenceWarning
        If the draws cannot be trusted. The message says what to change.

    Examples
    --------
    >>> from gbalign import engine
    >>> model = engine.Model(
    ...     log_prior=lambda beta, y: -(beta**2) / 2,
    ...     log_likelihood=lambda beta, z, y: -((y - z) ** 2) / 2,
    ...     loss=lambda beta, z, y: (z - beta) ** 2 / 2,
    ... )
    >>> tree = engine.sample(model, 4.0, start=(0.0, 0.0), method="laplace")
    >>> round(float(tree["posterior"]["latent"].mean()))
    2
    """
    arguments = locals()
    options = Options(**{option.name: arguments[option.name] for option in fields(Options)})
    if not isinstance(model, Model):
        raise ValueError(f"model must be an engine.Model; got {type(model).__name__}. Or use sample_density.")
    if distance_bound and (model.prox or not (model.loss or model.dual)):
        raise ValueError("distance_bound needs the model's loss or dual, and a smooth one, without prox.")
    sampler = model.sampler
    check_choice("method", method, tuple(dict.fromkeys([*METHODS, *([sampler.name] if sampler else [])])))
    check_strength(bridge_strength)
    rng = np.random.default_rng(random_state)
    with jax.enable_x64(True):
        prepared = partial(
            prepare,
            model,
            data,
            start,
            kernel=kernel,
            calibrate=calibrate,
            straighten=straighten,
            impute=impute,
        )
        target: Target | None = None
        strength = bridge_strength
        if is_auto(bridge_strength):
            target, starts = prepared(bridge_strength="auto")
            target, starts[0] = settle(target, starts[0], tighten=True, move=not isinstance(start, list))
            strength = float(target.data.bridge_strength)
        ordinary = kernel == "gradient" and straighten and not (len(impute) or distance_bound or evidence)
        # A sampler knows only the model's own barrier.
        ordinary &= not (target and model.inequalities)
        if sampler and ordinary and method in ("auto", sampler.name):
            count = len(start) if isinstance(start, list) else int(n_chains)
            request = Request(
                model, data, start, float(strength), calibrate, method, count, int(n_draws), rng
            )
            if (tree := run_sampler(sampler, request, sampler_options or {}, options)) is not None:
                return tree
        if method not in METHODS:
            warn(
                f"method={method!r} does not apply to this model with these options, so NUTS runs instead.",
                UserWarning,
            )
            options = replace(options, method="nuts")
        if target is None:
            target, starts = prepared(bridge_strength=strength)
            if target.density.kind in SOLVED and not (isinstance(start, list) or method in APPROXIMATIONS):
                target, starts[0] = settle(
                    target, starts[0], tighten=False, move=is_auto(inverse_mass_matrix)
                )
        starts = starts if isinstance(start, list) else starts[0]
        projects = isinstance(inverse_mass_matrix, str) and inverse_mass_matrix in PROJECTIONS
        if projects and not straighten and method not in APPROXIMATIONS:
            starts, options = with_projection(target, starts, options, rng)
        tree, positions = run(target, starts, options, rng)
        tree.attrs["bridge_strength"] = float(strength)
        if model.inequalities:
            tree.attrs["barrier_strength"] = float(target.data.barrier_strength)
        if check and target.density.kind in SOLVED:
            check_strengths(target, positions)
        if distance_bound:
            results = target.over_draws(_distance_and_bound, positions)
            for name, values in zip(("distance", "distance_bound"), results, strict=True):
                tree["sample_stats"][name] = xr.DataArray(values, dims=("chain", "draw"))
    return tree


def sample_prior(model: Model, data: Tree = None, *, start: Tree, **options: Any) -> xr.DataTree:
    """Draw from a model without its likelihood, to see what the prior and the sub-problem imply.

    The prior must be proper. A loss that reads the observations still reads them.

    Parameters
    ----------
    model, data, start, **options
        As in :func:`sample`.

    Returns
    -------
    xarray.DataTree
        The groups ``prior`` and ``sample_stats_prior``. If the model can ``simulate``, also
        ``prior_predictive`` and ``observed_data``. ``posterior.update(prior)`` joins them to a posterior.

    Examples
    --------
    >>> import jax
    >>> from gbalign import engine
    >>> model = engine.Model(
    ...     log_prior=lambda beta, y: -(beta**2) / 2,
    ...     log_likelihood=lambda beta, z, y: -((y - z) ** 2) / 2,
    ...     loss=lambda beta, z, y: (z - beta) ** 2 / 2,
    ...     simulate=lambda beta, z, y, key: z + jax.random.normal(key, y.shape),
    ... )
    >>> prior = engine.sample_prior(model, [3.0, 4.0], start=(0.0, 0.0), method="laplace")
    >>> round(float(prior["prior_predictive"]["y"].var()))
    2
    """
    if not isinstance(model, Model):
        raise ValueError(f"model must be an engine.Model; got {type(model).__name__}.")
    tree = sample(replace(model, log_likelihood=_no_likelihood, sampler=None), data, start=start, **options)
    groups = {_PRIOR_GROUPS.get(name, name): group.to_dataset() for name, group in tree.children.items()}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=tree.attrs), **groups})


def _no_likelihood(parameters: Tree, latent: Tree, data: Tree) -> float:
    return 0.0


def sample_density(
    log_density: Callable[[Tree, Tree], Any],
    data: Tree = None,
    *,
    start: Tree,
    report: Callable[[Tree, Tree], Mapping[str, Any]] | None = None,
    **options: Any,
) -> xr.DataTree:
    """Draw from any log density on an unconstrained pytree, with the samplers of :func:`sample`.

    Parameters
    ----------
    log_density : callable (position, data) -> scalar
        A pure JAX function. It is compiled once for as long as it is the same object.
    data : pytree, optional
        Numeric arrays.
    start : pytree, or list of them
        A position of finite density, or a list with one for each chain.
    report : callable (position, data) -> dict, optional
        The posterior's variables. By default they are the leaves of the position.
    **options
        Those of :func:`sample` from ``method`` onwards, except for the paper's mass matrix.

    Returns
    -------
    xarray.DataTree
        As from :func:`posterior_tree`.

    Examples
    --------
    >>> from gbalign import engine
    >>> tree = engine.sample_density(lambda x, y: -((x - y) ** 2), 3.0, start=0.0, method="laplace")
    >>> round(float(tree["posterior"]["position"].mean()))
    3
    """
    check_function("log_density", log_density, ("position", "data"))
    if report is not None:
        check_function("report", report, ("position", "data"))
    checked, starts = Options(**options), chain_starts(start)
    check_choice("method", checked.method, METHODS)
    density = _BareDensity(
        log_density, report, Layout.of(starts[0]), (identity(log_density), identity(report))
    )
    flat = np.array([flatten(one, np) for one in starts])
    with jax.enable_x64(True):
        target = Target(density, jax.device_put(as_numpy(data, "data")))
        if any(np.isinf(target.potential(x)[0]) for x in flat):
            raise ValueError(
                f"The log density or its gradient is not finite at the start. {advice_on_start(data)}"
            )
        rng = np.random.default_rng(checked.random_state)
        return run(target, flat if isinstance(start, list) else flat[0], checked, rng)[0]


@dataclass(frozen=True)
class _BareDensity:
    function: Any = field(compare=False)
    report: Any = field(compare=False)
    layout: Layout
    identities: tuple[Any, Any]

    def log_density(self, x: Any, data: Tree) -> Any:
        return scalar("log_density", self.function(self.layout.unflatten(x), data))

    def describe(self, x: Any, data: Tree) -> tuple[Any, Any, None]:
        position = self.layout.unflatten(x)
        if self.report:
            return named_leaves(self.report(position, data), "report"), {}, None
        return named_leaves(position, "position"), {}, None


def _distance_and_bound(density: ModelDensity, x: Any, context: Context) -> tuple[Any, Any]:
    point, problem, _ = density.locate(x, context)
    return problem.distance_and_bound(problem.free(point.latent))
