"""Small data sets that need no network."""

import warnings
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.linalg import expm

from gbalign._checks import check_count

if TYPE_CHECKING:
    from anndata import AnnData

__all__ = ["pbmc_with_batch_effect", "simulated_cells"]


def simulated_cells(
    n_cells: int = 1500,
    *,
    n_batches: int = 3,
    n_types: int = 8,
    n_dims: int = 10,
    noise: float = 1.0,
    angle: float = 15.0,
    local_effect: float = 0.0,
    random_state: int = 0,
) -> "AnnData":
    """Gaussian cell types, seen through a known rotation, scale and shift for each batch.

    Parameters
    ----------
    n_cells, n_batches, n_types, n_dims : int
        The sizes. Cells fall in batches at random, and each batch has its own mixture of types.
    noise : float
        The standard deviation within a type. That of the types' centres is 4.
    angle : float
        Each batch's largest angle of rotation, in degrees.
    local_effect : float
        The standard deviation of a further shift for each type in each batch.
    random_state : int
        The seed.

    Returns
    -------
    AnnData
        With ``obs["batch"]``, ``obs["cell_type"]``, the embedding with the batch effects in
        ``obsm["X_pca"]``, and without them in ``obsm["X_true"]``. The first batch, ``"batch 0"``, has none.

    Examples
    --------
    >>> simulated_cells(300, n_dims=5).obsm["X_pca"].shape
    (300, 5)
    """
    from anndata import AnnData

    sizes = {"n_cells": n_cells, "n_batches": n_batches, "n_types": n_types, "n_dims": n_dims}
    for name, size in sizes.items():
        check_count(name, size)
    rng = np.random.default_rng(random_state)
    centres = rng.normal(scale=4, size=(n_types, n_dims))
    batch, types = rng.permutation(n_cells) % n_batches, np.empty(n_cells, int)
    true, seen = np.empty((2, n_cells, n_dims))
    for b in range(n_batches):
        rows = np.flatnonzero(batch == b)
        types[rows] = rng.choice(n_types, len(rows), p=rng.dirichlet(np.full(n_types, 10.0)))
        true[rows] = seen[rows] = centres[types[rows]] + rng.normal(scale=noise, size=(len(rows), n_dims))
        if b:
            seen[rows] = _distort(true[rows], types[rows], angle, 1.0, local_effect, rng)
    obs = {"batch": _named("batch", batch, n_batches), "cell_type": _named("type", types, n_types)}
    return AnnData(
        obs=pd.DataFrame(obs, index=np.arange(n_cells).astype(str)), obsm={"X_pca": seen, "X_true": true}
    )


def pbmc_with_batch_effect(*, random_state: int = 0) -> "AnnData":
    """The 700 real blood cells that scanpy ships, split into three batches with a simulated batch effect.

    The cells and their labels are from Zheng et al. 2017. The effect is added to their first 20 principal
    components: a rotation, a scale and a shift for each batch, and a smaller shift for each type in it.

    Returns
    -------
    AnnData
        With ``obs["batch"]``, ``obs["cell_type"]``, ``obsm["X_pca"]``, and the components without the
        effect in ``obsm["X_true"]``.
    """
    import scanpy as sc
    from anndata import AnnData

    with warnings.catch_warnings():
        # scanpy's copy is in an old layout, which is no concern of the caller's.
        warnings.simplefilter("ignore")
        source = sc.datasets.pbmc68k_reduced()
    rng = np.random.default_rng(random_state)
    true = np.array(source.obsm["X_pca" if "X_pca" in source.obsm else "pca"][:, :20], dtype=np.float64)
    types, batch = source.obs["bulk_labels"], rng.choice(3, len(true), p=[0.45, 0.35, 0.2])
    seen = true.copy()
    for b in (1, 2):
        seen[batch == b] = _distort(
            true[batch == b], types.cat.codes.to_numpy()[batch == b], 15.0, 1.5, 0.3, rng
        )
    obs = pd.DataFrame({"batch": _named("batch", batch, 3), "cell_type": types})
    return AnnData(obs=obs, obsm={"X_pca": seen, "X_true": true})


def _distort(
    cells: np.ndarray, types: np.ndarray, angle: float, shift: float, local: float, rng: np.random.Generator
) -> np.ndarray:
    n_dims = cells.shape[1]
    plane = rng.normal(size=(n_dims, n_dims))
    plane -= plane.T
    rotation = expm(plane * np.radians(angle) / (np.linalg.norm(plane, 2) or 1))
    offsets = rng.normal(scale=local, size=(types.max(initial=0) + 1, n_dims))
    return (cells + offsets[types]) @ rotation * np.exp(rng.normal(scale=0.1)) + rng.normal(
        scale=shift, size=n_dims
    )


def _named(prefix: str, codes: np.ndarray, count: int) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, [f"{prefix} {code}" for code in range(count)])
