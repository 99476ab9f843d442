"""Hand the classifier's model and its data to the engine."""

from dataclasses import replace

import numpy as np
import xarray as xr

from gbalign import engine
from gbalign._checks import check_sampling
from gbalign.classifier import model
from gbalign.classifier.coordinates import prepare
from gbalign.classifier.covariance import Data
from gbalign.classifier.marginal import Ridge
from gbalign.classifier.prediction import Curves, in_blocks
from gbalign.classifier.problem import Problem
from gbalign.classifier.sampler import LEAST_STRENGTH, VARIATIONAL

_MAX_LATENT_VALUES = 500_000_000
# Rows × rank² × curves, to which the cost of one gradient is proportional.
_MAX_NUTS_WORK = 2e9
# The model's coordinates are already standardised, so warm-up has only the step size to find.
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
    latent = in_blocks(lambda block: curves.mean_latent(problem.anchors, block), problem.points).T
    data = prepare(problem, ridge, latent)
    if method == "nuts" or (method == "auto" and bridge_strength < LEAST_STRENGTH):
        _check_nuts_work(data)
    rng = np.random.default_rng(seed)
    (scatter,) = rng.spawn(1)
    return engine.sample(
        replace(model.MODEL, sampler=VARIATIONAL) if method == "variational" else model.MODEL,
        data,
        start=[
            {"kernel": scatter.uniform(-2, 2, 2), "residual": scatter.standard_normal(latent.shape)}
            for _ in range(n_chains)
        ],
        bridge_strength=bridge_strength,
        calibrate=problem.volume_power > 0,
        method=method,
        sampler_options={"problem": problem, "ridge": ridge, "latent": latent},
        n_draws=n_draws,
        n_warmup=_WARMUP,
        # With few unknowns the steps grow long enough to leap a prior's steep tail.
        target_accept=0.8 if latent.size > 100 else 0.9,
        adapt_mass_matrix=False,
        dims={"latent": ("observation", "class") if len(latent) > 1 else ("observation",)},
        coords={
            "observation": np.arange(len(problem.points)) if row_names is None else row_names,
            "class": classes,
        },
        random_state=rng,
    )


def _check_size(n_draws: int, n_chains: int, n_latent: int) -> None:
    if int(n_draws) * int(n_chains) * n_latent > _MAX_LATENT_VALUES:
        raise ValueError(
            f"Each draw has {n_latent:,} latent values, and the result may hold {_MAX_LATENT_VALUES:,}. "
            f"Lower n_draws × n_chains to {_MAX_LATENT_VALUES // n_latent:,}, or use summary()."
        )


def _check_nuts_work(data: Data) -> None:
    if data.targets.size * len(data.to_anchors) ** 2 > _MAX_NUTS_WORK:
        raise ValueError(
            f"NUTS would take hours on {data.targets.size:,} latent values and a kernel of rank "
            f"{len(data.to_anchors):,}. Use method='laplace', or fit with a lower max_rank."
        )
