"""Run a model's own sampler, and hold its draws to the model as it now stands."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr
from scipy.special import logsumexp, softmax

from gbalign.engine._density import log_likelihood, model_variables
from gbalign.engine._inference import Options
from gbalign.engine._model import Model, identities
from gbalign.engine._observations import observation_groups
from gbalign.engine._results import add_groups, arrange, judge_chains
from gbalign.engine._sampler import Draws, Request, Sampler
from gbalign.engine._subproblem import scalar
from gbalign.engine._target import map_draws
from gbalign.engine._trees import Tree, as_numpy

_REWEIGHTED = frozenset({"log_prior", "log_likelihood"})
_LEAVE_THE_POSTERIOR = frozenset({"coordinates", "report", "simulate"})
_LEAST_EFFICIENCY = 0.1
_HEAVIEST_TAIL = 0.7  # the Pareto shape beyond which importance sampling fails (Vehtari and others, 2024)
_FEWEST_WEIGHTS = 1000  # to judge their tail by


def run_sampler(
    sampler: Sampler, request: Request, sampler_options: Mapping[str, Any], options: Options
) -> xr.DataTree | None:
    """The posterior by `sampler`, or None if it declines or cannot be made to follow the model."""
    model, declared = request.model, identities(sampler.declared_with)
    changed = {name for name, piece in identities(model).items() if piece != declared[name]}
    changed -= set(sampler.reads)
    if changed - _REWEIGHTED - _LEAVE_THE_POSTERIOR:
        return None

    def propose(n_draws: int) -> Draws | None:
        asked = request._replace(n_draws=n_draws)
        draws = sampler.draw(asked, **sampler_options)
        return None if draws is None else _checked(draws, asked)

    if terms := frozenset(changed & _REWEIGHTED):
        draws = _reweighted(propose, (model, sampler.declared_with, terms), request)
    else:
        draws = propose(request.n_draws)
    if draws is None or (changed & {"report", "simulate"} and draws.latent is None):
        return None

    variables = draws.variables
    if variables is None or "report" in changed:
        variables = map_draws(_variables, model, draws[:2], as_numpy(request.data, "data"))
    tree = arrange(variables, sampler.name, draws.sample_stats, options.dims, options.coords)
    tree.attrs.update(draws.attrs or {})
    if draws.latent is not None:
        groups = observation_groups(model, (*draws[:2], {}), as_numpy(request.data, "data"), {}, request.rng)
        add_groups(tree, groups, options.dims, options.coords)
    if not sampler.independent:
        judge_chains(tree, options.check, sampler.advice or "Raise n_draws, or use method='nuts'.")
    return _thinned(tree, request.n_draws)


def _checked(draws: Draws, request: Request) -> Draws:
    if not isinstance(draws, Draws):
        raise ValueError(f"A sampler must return engine.Draws or None; got {type(draws).__name__}.")
    shapes = {np.shape(leaf)[:2] for leaf in jax.tree.leaves(draws[:4])}
    shape = min(shapes, default=())
    if len(shapes) != 1 or len(shape) < 2 or shape[0] != request.n_chains or shape[1] < request.n_draws:
        raise ValueError(
            f"Every array of the sampler's draws must begin with the axes ({request.n_chains}, "
            f"{request.n_draws}), for chains and draws; got {sorted(shapes)}."
        )
    return draws


def _variables(model: Model, draw: tuple[Tree, Tree], data: Tree) -> dict[str, Any]:
    return model_variables(model, *draw, data)


def _log_ratio(change: tuple[Model, Model, frozenset[str]], draw: tuple[Tree, Tree], data: Tree) -> Any:
    new, old, terms = change
    ratio = 0.0
    if "log_prior" in terms:
        ratio += scalar("log_prior", new.log_prior(draw[0], data)) - old.log_prior(draw[0], data)
    if "log_likelihood" in terms:
        ratio += log_likelihood(new, *draw, data) - log_likelihood(old, *draw, data)
    return ratio


def _reweighted(
    propose: Callable[[int], Draws | None], change: tuple[Model, Model, frozenset[str]], request: Request
) -> Draws | None:
    """Importance resampling from as many runs as the weights call for, with two runs in memory at most."""
    data, rng = as_numpy(request.data, "data"), request.rng
    n_draws = max(request.n_draws, -(-_FEWEST_WEIGHTS // request.n_chains))
    kept: Any = None
    history: list[np.ndarray] = []
    efficiency = 1.0
    # Twice the draws' worth of weight leaves few of them repeated.
    while len(history) * efficiency < 2:
        draws = propose(n_draws)
        if draws is None or (draws.latent is None and "log_likelihood" in change[2]):
            return None
        point = (draws.parameters, draws.latent if "log_likelihood" in change[2] else None)
        log_weights = map_draws(_log_ratio, change, point, data)
        history.append(log_weights := np.where(np.isnan(log_weights), -np.inf, log_weights))
        if (efficiency := _efficiency(np.hstack(history))) < _LEAST_EFFICIENCY:
            return None
        chosen = _resample(draws[:4], log_weights, n_draws, rng)
        share = np.exp(logsumexp(log_weights, axis=1) - logsumexp(np.hstack(history), axis=1))
        fresh = rng.random((request.n_chains, n_draws)) < share[:, None]
        kept = chosen if kept is None else kept
        for old, new in zip(jax.tree.leaves(kept), jax.tree.leaves(chosen), strict=True):
            old[fresh] = new[fresh]
        attrs = {**(draws.attrs or {}), "importance_efficiency": efficiency}
    return Draws._make((*kept, attrs))


def _efficiency(log_weights: np.ndarray) -> float:
    """The effective share of the draws, or zero if the weights are too wild for that to be estimated."""
    ordered = np.sort(log_weights, axis=None)
    tail = ordered[-int(3 * np.sqrt(ordered.size)) :]
    if not (np.isfinite(tail).all() and np.isfinite(log_weights).any(axis=1).all()):
        return 0.0
    if np.mean(tail - tail[0]) > _HEAVIEST_TAIL:  # Hill's estimate
        return 0.0
    return float(1 / np.sum(softmax(ordered) ** 2) / ordered.size)


def _resample(arrays: Tree, log_weights: np.ndarray, n_draws: int, rng: np.random.Generator) -> Tree:
    """Systematic resampling within each chain, which keeps its order."""
    ladders = np.cumsum(softmax(log_weights, axis=1), axis=1)
    picks = [ladder[:-1].searchsorted((np.arange(n_draws) + rng.random()) / n_draws) for ladder in ladders]
    return jax.tree.map(lambda leaf: np.asarray(leaf)[np.arange(len(picks))[:, None], picks], arrays)


def _thinned(tree: xr.DataTree, n_draws: int) -> xr.DataTree:
    length = tree["posterior"].sizes["draw"]
    if length == n_draws:
        return tree
    tree = tree.isel(draw=np.linspace(length - 1, 0, n_draws).astype(int)[::-1])
    return tree.map_over_datasets(
        lambda group: group.assign_coords(draw=np.arange(n_draws)) if "draw" in group.sizes else group
    )
