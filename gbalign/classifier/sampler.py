"""The model's own samplers, which draw (τ, b) from a table of their marginal."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates

from gbalign import engine
from gbalign.classifier.marginal import Ridge, trace_ridge
from gbalign.classifier.problem import Problem
from gbalign.classifier.table import Table, draw_latent, tabulate
from gbalign.classifier.work import working_on

# Under a weaker bridge, the residual is too far from normal.
LEAST_STRENGTH = 100


def draw(
    request: engine.Request, *, problem: Problem, ridge: Ridge, latent: np.ndarray
) -> engine.Draws | None:
    """Independent draws under the model's prior. `ridge` and `latent` are where the fit found its mass."""
    if request.method == "auto" and request.bridge_strength < LEAST_STRENGTH:
        return None

    def log_prior(log_amplitude: float, log_bandwidth: float) -> float:
        parameters = {"log_amplitude": log_amplitude, "log_bandwidth": log_bandwidth}
        return float(request.model.log_prior(parameters, request.data))

    fitted, problem = problem, problem._replace(volume_power=0.5 * request.calibrate)
    same_prior = all(
        log_prior(*point) == fitted.log_prior(*point)
        for point in zip(ridge.centre, ridge.log_bandwidth, strict=True)
    )
    size = request.n_chains * request.n_draws
    with working_on(problem, "Tabulating") as advance:
        if not same_prior or problem.volume_power != fitted.volume_power:
            ridge, latent = trace_ridge(problem, log_prior, advance)
        table = tabulate(problem, log_prior, ridge, latent, advance)
    if request.method == "variational":
        positions = _normal_positions(table, size, request.rng)
    else:
        positions = table.draw_positions(size, request.rng)

    def in_chains(values: np.ndarray) -> np.ndarray:
        return values.reshape(request.n_chains, request.n_draws, *values.shape[1:])

    log_amplitude, log_bandwidth = in_chains(ridge.log_amplitude(*positions.T)), in_chains(positions[:, 0])
    curves = draw_latent(problem, table, positions, request.bridge_strength, request.rng)
    return engine.Draws(
        parameters={"log_amplitude": log_amplitude, "log_bandwidth": log_bandwidth},
        latent=None,
        variables={
            "amplitude": np.exp(log_amplitude),
            "bandwidth": np.exp(log_bandwidth),
            "latent": in_chains(curves.swapaxes(1, 2) if len(latent) > 1 else curves[:, 0]),
        },
        sample_stats={"lp": in_chains(table.log_marginal(positions))},
    )


LAPLACE = engine.Sampler(draw, name="laplace", independent=True, reads=("log_prior",))
VARIATIONAL = replace(LAPLACE, name="variational")


def _normal_positions(table: Table, size: int, rng: np.random.Generator) -> np.ndarray:
    """Draws from the engine's variational fit to the tabulated marginal."""
    rows, columns, values = table.refined()
    peak = np.array(np.unravel_index(values.argmax(), values.shape), dtype=float)
    tree = engine.sample_density(
        _tabulated, values, start=peak, method="variational", n_draws=size, n_chains=1, random_state=rng
    )
    cells = np.asarray(tree["posterior"]["position"])[0].clip(0, len(values) - 1)
    return [rows[0], columns[0]] + cells * [rows[1] - rows[0], columns[1] - columns[0]]


def _tabulated(cell: Any, values: Any) -> Any:
    inside = jnp.clip(cell, 0, len(values) - 1)
    # The second term keeps the density proper beyond the table, where there is no mass to speak of.
    return (
        map_coordinates(values, list(inside), order=1, mode="nearest") - jnp.sum((cell - inside) ** 2) / 200
    )
