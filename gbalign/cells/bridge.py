"""The cell model as the engine sees it, with each sample's rotation as the bridged Procrustes solution.

A sample with the skew `turn` A has its true landmarks at u(I + A/2), when the consensus has them at
u(I − A/2). Its rotation should minimise ‖(I + A/2)R − (I − A/2)‖² subject to RRᵀ = I. The latent value is
that constraint's multiplier, and the kernel shrinks the dual's gradient, RRᵀ − I. `model` is the same
posterior to first order in A, and its draws are the fast way to sample this one.
"""

from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr

from gbalign import engine
from gbalign._checks import check_draws_fit, check_sampling
from gbalign.cells.clusters import by_cluster
from gbalign.cells.model import Effects, Posterior
from gbalign.cells.reference import Reference
from gbalign.cells.uncertainty import MOST_STEPS, draw_errors

_TOLERANCE = 0.004  # finer than for cells: how an effect splits into its parts settles last
_DIMS = {
    "rotation": ["batch", "input_dim", "dim"],
    "scale": ["batch"],
    "shift": ["batch", "dim"],
    "consensus": ["landmark", "dim"],
}


class Data(NamedTuple):
    """All that the density and the report read."""

    landmarks: Any  # (n_samples, n_clusters, n_dims)
    slopes: Any  # (n_covariates, n_clusters, n_dims)
    forward: Any  # (n_samples, n_dims, n_dims) the fitted maps, after which the noise was measured
    noise_axes: Any  # (n_clusters, n_dims, n_dims)
    precision: Any  # (n_rows, n_clusters, n_dims)
    loadings: Any  # (n_parts, n_rows, n_levels) from standard normal levels to the rows' anchored effects
    lefts: Any  # of each part
    rights: Any
    centres: Any  # (n_clusters, n_dims) where the landmarks and slopes were measured
    variance: Any  # within a cluster, and the standard error of its logarithm
    principal: Any  # (n_batches, n_samples) 1 at each batch's largest sample
    axes: Any  # (n_batches, n_dims, n_dims) to common axes
    moving: Any  # (n_batches,) 0 for the reference
    origin: Any
    unit: Any


def _effects(xp: Any, parameters: Any, data: Data) -> Iterator[Any]:
    """The rows' shift, turn, log scale and local offsets. `xp` is NumPy or JAX's, and draws may lead."""
    n_dims = len(data.origin)
    shapes = {"shift": (1, n_dims), "turn": None, "scale": (1, 1), "local": (-1, n_dims)}
    for (name, shape), loadings, left, right in zip(
        shapes.items(), data.loadings, data.lefts, data.rights, strict=True
    ):
        rows = loadings @ parameters[name]
        if shape is None:
            upper = _triangle(xp, rows, n_dims, 1)
            yield left @ (upper - upper.mT) @ right / 2**0.5
        else:
            yield left @ rows.reshape(*rows.shape[:-1], *shape) @ right


def _triangle(xp: Any, entries: Any, size: int, offset: int) -> Any:
    position = np.zeros((size, size), int)
    position[np.triu_indices(size, offset)] = 1 + np.arange(entries.shape[-1])
    padded = xp.concatenate([xp.zeros((*entries.shape[:-1], 1), entries.dtype), entries], axis=-1)
    return padded[..., position]


def _rotation(xp: Any, turn: Any, multiplier: Any) -> tuple[Any, Any, Any]:
    """Where the Lagrangian is least, the cross-product that it solves for, and the multiplier as a matrix."""
    identity = xp.eye(turn.shape[-1], dtype=turn.dtype)
    upper, own = _triangle(xp, multiplier, len(identity), 0), identity + turn / 2
    cross, matrix = own.mT @ own.mT, (upper + upper.mT) / 2
    return xp.linalg.solve(own.mT @ own + matrix, cross), cross, matrix


def _predicted(xp: Any, parameters: Any, multiplier: Any, data: Data) -> tuple[Any, Any]:
    n, (shift, turn, scale, local) = len(data.landmarks), _effects(xp, parameters, data)
    rotation = _rotation(xp, turn[:n], multiplier)[0]
    # A change of scale acts on the fitted centres. On the free consensus it would change that one's volume,
    # and the Jacobian would draw each scale down.
    fitted = xp.mean(xp.sum(data.forward**2, axis=2, keepdims=True), axis=1, keepdims=True) ** -0.5
    scaled = fitted * (parameters["consensus"] + local[:n]) + (xp.exp(scale[:n]) - fitted) * data.centres
    landmarks = scaled @ rotation.mT + shift[:n]
    return landmarks, (shift + data.centres @ turn + scale * data.centres + local)[n:]


def log_prior(parameters: Any, data: Data) -> Any:
    """The levels are standard normal, and the consensus is flat."""
    return -sum(jnp.sum(value**2) for name, value in parameters.items() if name != "consensus") / 2


def log_likelihood(parameters: Any, multiplier: Any, data: Data) -> Any:
    """The paper's g: the landmarks lie about the consensus, as each sample's map shows it."""
    landmarks, slopes = _predicted(jnp, parameters, multiplier, data)
    errors = jnp.concatenate([(data.landmarks - landmarks) @ data.forward, data.slopes - slopes])
    return -jnp.sum(data.precision * jnp.einsum("bki,kij->bkj", errors, data.noise_axes) ** 2) / 2


def dual(parameters: Any, multiplier: Any, data: Data) -> Any:
    """The dual of the Procrustes problems, less what the multiplier does not affect."""
    _, turn = islice(_effects(jnp, parameters, data), 2)
    rotation, cross, matrix = _rotation(jnp, turn[: len(multiplier)], multiplier)
    return -jnp.sum(cross * rotation) - jnp.einsum("bii->", matrix)


def report(parameters: Any, multiplier: Any, data: Data, xp: Any = jnp) -> dict[str, Any]:
    """Each batch's map and the consensus, in the input's units."""
    n = len(data.landmarks)
    loadings = data.principal @ data.loadings[:, :n] * data.moving[:, None]
    shift, turn, log_scale = islice(_effects(xp, parameters, data._replace(loadings=loadings)), 3)
    rotation = _rotation(xp, turn, data.moving[:, None] * (data.principal @ multiplier))[0]
    size = xp.sqrt(xp.mean(xp.sum(data.axes**2, axis=-1), axis=-1))
    linear = data.axes @ rotation * xp.exp(-log_scale)
    return {
        "rotation": data.axes @ rotation / size[:, None, None],
        "scale": xp.exp(log_scale[..., 0, 0]) / size,
        "shift": data.origin
        - data.origin @ linear
        - data.unit * (shift @ rotation * xp.exp(-log_scale))[..., 0, :],
        "noise_variance": data.unit**2 * data.variance[0] * xp.exp(data.variance[1] * parameters["noise"]),
        "consensus": data.origin + data.unit * parameters["consensus"],
    }


def _draw(request: engine.Request, reference: Reference) -> engine.Draws:
    """Independent draws from the normal approximation, by solving simulated data sets."""
    problem, data, rng = reference.alignment.problem, request.data, request.rng
    assert problem is not None
    (mode, latent), total = request.start, request.n_chains * request.n_draws
    posterior, dtype, done = Posterior(problem), problem.axes.dtype, 0
    results: list[dict[str, np.ndarray]] = [{}, {}, {}]
    for levels, rows, noise in draw_errors(problem, total, rng, _TOLERANCE):
        errors = _parameters(posterior, levels, -posterior.consensus(problem.field(rows) + noise))
        count = len(errors["consensus"])
        block = {name: mode[name] + error for name, error in errors.items()} | {
            "noise": rng.standard_normal(count)
        }
        # The dual's gradient is minus twice the multiplier, whose upper triangle holds both halves.
        width = (2 - np.eye(len(data.origin)))[np.triu_indices(len(data.origin))] / np.sqrt(
            8 * request.bridge_strength
        )
        multiplier = width * rng.standard_normal((count, *latent.shape))
        for kept, values in zip(
            results, (block, {"": multiplier}, report(block, multiplier, data, np)), strict=True
        ):
            for name, value in values.items():
                kept.setdefault(
                    name, np.empty((total, *value.shape[1:]), float if kept is results[2] else dtype)
                )
                kept[name][done : done + count] = value
        done += count
    parameters, multipliers, variables = (
        {
            name: value.reshape(request.n_chains, request.n_draws, *value.shape[1:])
            for name, value in kept.items()
        }
        for kept in results
    )
    return engine.Draws(parameters, multipliers[""], variables)


MODEL = engine.Model(
    log_prior=log_prior,
    log_likelihood=log_likelihood,
    dual=dual,
    report=report,
    sampler=engine.Sampler(_draw, name="laplace", independent=True),
)


def _parameters(posterior: Posterior, levels: Effects, consensus: np.ndarray) -> dict[str, np.ndarray]:
    """Draws of the levels' effects as the model's parameters."""
    parameters = {"consensus": consensus}
    for part, prior, effect in zip(posterior.problem.parts, posterior.priors, levels, strict=True):
        white = (effect / np.sqrt(prior.variance)).swapaxes(0, 1)
        flat = 2**0.5 * white[:, :, *np.triu_indices(white.shape[-1], 1)] if part.kind == "turn" else white
        parameters[part.kind] = flat.reshape(*white.shape[:2], -1)
    return parameters


def _point(posterior: Posterior, effects: Effects, consensus: np.ndarray) -> dict[str, np.ndarray]:
    """One value of the rows' effects as the model's parameters."""
    levels = [prior.levels(effect) for prior, effect in zip(posterior.priors, effects, strict=True)]
    parameters = _parameters(posterior, levels, consensus[None])
    return {name: value[0].astype(float) for name, value in parameters.items()} | {"noise": np.zeros(())}


def declare(reference: Reference) -> tuple[Data, tuple[dict[str, np.ndarray], np.ndarray]]:
    """The model's data, and its mode."""
    problem, atlas, solution = reference.alignment.problem, reference.atlas, reference.solution
    assert problem is not None
    assert atlas is not None
    assert solution is not None
    posterior, design, principal = Posterior(problem), problem.design, reference.samples.principal
    n, n_dims = design.n_samples, atlas.centres.shape[1]
    effects = problem.whitened(solution.effects)
    fitted = _point(posterior, effects, atlas.centres)
    multiplier = np.zeros((n, n_dims * (n_dims + 1) // 2))
    members = design.anchored(design.scatter(np.eye(len(design.term))))
    data = Data(
        landmarks=np.empty((n, 0)),
        slopes=None,
        forward=None,
        noise_axes=problem.axes,
        precision=problem.precision,
        loadings=members * np.sqrt(problem.variances[:, None, design.term]),
        lefts=[part.left.astype(float) for part in problem.parts],
        rights=[part.right.astype(float) for part in problem.parts],
        centres=problem.geometry.centres,
        variance=np.array([atlas.variance, np.sqrt(2 / (atlas.counts.sum() * n_dims))]),
        principal=np.eye(n)[principal],
        axes=np.tile(np.eye(n_dims), (len(principal), 1, 1))
        if solution.axes is None
        else solution.axes[principal],
        moving=1.0 - reference.alignment.still[principal],
        origin=reference.frame.origin,
        unit=reference.frame.unit,
    )
    # The misfit was measured on aligned cells, so it is carried back through the fitted maps.
    misfit = by_cluster(by_cluster(solution.misfit, problem.axes) * solution.leverage, problem.axes.mT)
    misfit[:n] -= posterior.consensus(misfit[:, None])
    _, turn, scale, _ = _effects(np, fitted, data)
    forward = _rotation(np, turn[:n], multiplier)[0] * np.exp(-scale[:n])
    data = data._replace(forward=forward)
    landmarks, slopes = _predicted(np, fitted, multiplier, data)
    data = data._replace(
        landmarks=landmarks + misfit[:n] @ np.linalg.inv(forward), slopes=slopes + misfit[n:]
    )
    # The fit stops when the cells hardly move. One Newton step takes it the rest of the way.
    found = list(map(design.anchored, posterior.solve(misfit[:, None], effects, MOST_STEPS, _TOLERANCE)[0]))
    left = misfit[:, None] - problem.field(found) + problem.field(effects)
    mode = _point(posterior, found, atlas.centres + posterior.consensus(left)[0])
    return data, (mode, multiplier)


def sample_posterior(
    reference: Reference,
    batch_names: Any,
    *,
    n_draws: int,
    n_chains: int,
    method: str,
    seed: int,
    **options: Any,
) -> xr.DataTree:
    """Draw the batches' maps and the consensus."""
    check_sampling(n_draws, n_chains, method)
    data, start = declare(reference)
    per_draw = 4 * sum(value.size for value in (*start[0].values(), start[1])) + 8 * data.axes.size
    check_draws_fit(n_draws, n_chains, per_draw)
    return engine.sample(
        MODEL,
        data,
        start=start,
        method=method,
        sampler_options={"reference": reference} if method in ("auto", "laplace") else None,
        n_draws=n_draws,
        n_chains=n_chains,
        dims=_DIMS,
        coords={"batch": batch_names},
        random_state=seed,
        **options,
    )
