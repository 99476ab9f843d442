"""Choose a sampler for the classifier's posterior, and label its draws."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.scipy.ndimage import map_coordinates

from gbalign import engine
from gbalign._checks import check_sampling
from gbalign.classifier.coordinates import STRAIGHTENED, prepare
from gbalign.classifier.marginal import Ridge
from gbalign.classifier.model import Data
from gbalign.classifier.prediction import Curves, in_blocks
from gbalign.classifier.problem import Problem
from gbalign.classifier.table import Table, complete_draws, tabulate
from gbalign.classifier.work import working_on

_MAX_LATENT_VALUES = 500_000_000
# Rows × rank² × curves, to which the cost of one gradient is proportional.
_MAX_NUTS_WORK = 2e9
_LEAST_LAPLACE_STRENGTH = 100
_WARMUP = 75


def sample_posterior(
    problem: Problem,
    ridge: Ridge,
    curves: Curves,
    *,
    row_names: np.ndarray | None,
    classes: np.ndarray,
    bridge_strength: float,
    n_draws: int,
    n_chains: int,
    method: str,
    seed: int,
) -> xr.DataTree:
    """The posterior of the amplitude, the bandwidth and the latent values at the training rows."""
    check_sampling(n_draws, n_chains, method)
    _check_size(n_draws, n_chains, problem.targets.size)
    if method == "auto":
        method = "laplace" if bridge_strength >= _LEAST_LAPLACE_STRENGTH else "nuts"
    latent = in_blocks(lambda block: curves.mean_latent(problem.anchors, block), problem.points).T
    rng = np.random.default_rng(seed)
    shape = (n_chains, n_draws)
    if method == "nuts":
        data = prepare(problem, ridge, latent)
        draws, statistics = _nuts(data, problem.volume_power > 0, bridge_strength, shape, rng)
    else:
        draws, statistics = _approximate(problem, ridge, latent, bridge_strength, shape, method, rng)

    dims = {"latent": ("observation", "class") if len(latent) > 1 else ("observation",)}
    if len(latent) == 1:
        draws["latent"] = draws["latent"][..., 0]
    rows = np.arange(len(problem.points)) if row_names is None else row_names
    return engine.posterior_tree(
        draws,
        method=method,
        sample_stats=statistics,
        dims=dims,
        coords={"observation": rows, "class": classes},
        advice="Raise n_draws, or raise bridge_strength and use method='laplace'.",
    )


def _check_size(n_draws: int, n_chains: int, n_latent: int) -> None:
    if int(n_draws) * int(n_chains) * n_latent > _MAX_LATENT_VALUES:
        raise ValueError(
            f"Each draw has {n_latent:,} latent values, and the result may hold {_MAX_LATENT_VALUES:,}. "
            f"Lower n_draws × n_chains to {_MAX_LATENT_VALUES // n_latent:,}, or use summary()."
        )


def _nuts(
    data: Data, calibrate: bool, bridge_strength: float, shape: tuple[int, int], rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], Any]:
    if data.targets.size * len(data.to_anchors) ** 2 > _MAX_NUTS_WORK:
        raise ValueError(
            f"NUTS would take hours on {data.targets.size:,} latent values and a kernel of rank "
            f"{len(data.to_anchors):,}. Use method='laplace', or fit with a lower max_rank."
        )
    starts = [
        {"kernel": rng.uniform(-2, 2, 2), "residual": rng.standard_normal(data.targets.shape)}
        for _ in range(shape[0])
    ]
    # These coordinates are already standardised, so warm-up has only the step size to find.
    tree = engine.sample(
        STRAIGHTENED,
        data,
        start=starts,
        bridge_strength=bridge_strength,
        calibrate=calibrate,
        n_draws=shape[1],
        n_warmup=_WARMUP,
        # With few unknowns the steps grow long enough to leap a prior's steep tail.
        target_accept=0.8 if data.targets.size > 100 else 0.9,
        adapt_mass_matrix=False,
        check=False,
        random_state=rng,
    )
    draws = {name: np.asarray(values) for name, values in tree["posterior"].items()}
    return draws, tree["sample_stats"].dataset


def _approximate(
    problem: Problem,
    ridge: Ridge,
    latent: np.ndarray,
    bridge_strength: float,
    shape: tuple[int, int],
    method: str,
    rng: np.random.Generator,
) -> tuple[dict[str, np.ndarray], Any]:
    with working_on(problem, "Tabulating") as advance:
        table = tabulate(problem, ridge, latent, advance)
    size = shape[0] * shape[1]
    positions = (
        table.draw_positions(size, rng) if method == "laplace" else _normal_positions(table, size, rng)
    )
    draws = complete_draws(problem, table, positions, bridge_strength, rng)
    draws = {name: values.reshape(*shape, *values.shape[1:]) for name, values in draws.items()}
    return draws, {"lp": table.log_marginal(positions).reshape(shape)}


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
