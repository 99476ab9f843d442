"""The paper's pancreas problem, and its density transcribed into plain NumPyro."""

from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import xarray as xr
from numpyro import distributions as dist
from numpyro.distributions import constraints

from gbalign.procrustes.mode import Consensus, Landmarks, Similarity, align_to, generalised_procrustes
from gbalign.procrustes.posterior import sample_procrustes

TECHNOLOGIES = ("celseq", "celseq2", "fluidigmc1", "indrop", "smartseq2")


def read_pancreas(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """The paired cells (n_batches, n_cells, n_dims), and their types, batch after batch."""
    tables = [pd.read_csv(folder / f"cells/panc8/sampled_pca_matrix_{name}.csv") for name in TECHNOLOGIES]
    points = np.array([table.drop(columns="CellType").to_numpy() for table in tables])
    return points, np.concatenate([table["CellType"].to_numpy(str) for table in tables])


def solve(points: np.ndarray, *, translation: bool = False) -> tuple[Landmarks, Similarity, Consensus]:
    """The generalised Procrustes solution. The paper's has no shifts."""
    landmarks = Landmarks(points, np.ones(points.shape[:2]), np.zeros(len(points)))
    start = align_to(landmarks, Consensus(points[0], np.eye(points.shape[2])))
    return landmarks, *generalised_procrustes(landmarks, start, translation=translation, max_iter=2000)


def sample_paper(
    points: np.ndarray, bridge_strength: float, *, n_draws: int = 500, seed: int = 0
) -> xr.DataTree:
    """Draws from the paper's density, by gbalign."""
    return sample_procrustes(
        *solve(points),
        bridge_strength=bridge_strength,
        calibrate=False,
        batch_names=np.arange(len(points)),
        n_draws=n_draws,
        n_chains=4,
        method="nuts",
        seed=seed,
    )


def printed_model(points: Any, bridge_strength: float) -> None:
    """The density as printed, in the paper's convention that a batch is d × n."""
    n_batches, n_cells, n_dims = points.shape
    x = points.mT
    u = numpyro.sample("u", dist.Normal().expand((n_dims, n_cells)))
    s = numpyro.sample("scale", dist.HalfNormal().expand((n_batches,)))[:, None, None]
    noise = numpyro.sample("noise_variance", dist.InverseGamma(2.0, 1.0))
    w = numpyro.sample("w", dist.ImproperUniform(constraints.lower_cholesky, (n_batches,), (n_dims, n_dims)))
    r = s * (u @ x.mT) @ (w @ w.mT)
    residual = numpyro.deterministic("residual", r.mT @ r - jnp.eye(n_dims))
    numpyro.deterministic("rotation", r.mT)
    numpyro.factor("kernel", -bridge_strength * jnp.sum(residual**2))
    numpyro.factor("g", -x.size / 2 * jnp.log(noise) - jnp.sum((r @ x - s * u) ** 2) / (2 * noise))


def printed_start(points: np.ndarray) -> dict[str, np.ndarray]:
    """The Procrustes solution in the printed variables, with u at the size of its prior."""
    _, maps, consensus = solve(points)
    size = np.sqrt(np.mean(consensus.points**2))
    targets = maps.scale[:, None, None] * consensus.points
    left, values, _ = np.linalg.svd(points.mT @ targets)
    return {
        "u": consensus.points.T / size,
        "scale": maps.scale * size,
        "noise_variance": np.mean((points @ maps.rotation - targets) ** 2),
        "w": np.linalg.cholesky(left / values[:, None] @ left.mT),
    }


def identified(draws: Any) -> dict[str, np.ndarray]:
    """What no choice of frame changes, from draws whose first axes are chain and draw."""
    rotation, scale = np.asarray(draws["rotation"]), np.asarray(draws["scale"])
    return {
        "relative_rotation": rotation[:, :, 1:] @ rotation[:, :, :1].mT,
        "scale_ratio": scale[..., 1:] / scale[..., :1],
        "noise_variance": np.asarray(draws["noise_variance"]),
    }
