"""Read columns and embeddings from an AnnData, without importing anndata for those who pass arrays."""

import sys
from typing import Any

import pandas as pd

from gbalign._messages import listing


def is_anndata(data: Any) -> bool:
    """Whether `data` is an AnnData. A MuData is refused, since NumPy never finishes converting one."""
    if (mudata := sys.modules.get("mudata")) is not None and isinstance(data, mudata.MuData):
        raise TypeError(
            f"A MuData is not accepted: pass an AnnData. For one modality ({listing(data.mod)}), pass "
            "mdata[name]. For a joint embedding, pass anndata.AnnData(obs=mdata.obs, "
            "obsm={key: mdata.obsm[key]}) with use_rep=key."
        )
    module = sys.modules.get("anndata")
    return module is not None and isinstance(data, module.AnnData)


def obs_column(adata: Any, key: str, option: str) -> pd.Series:
    """``adata.obs[key]``, in memory. `option` is the argument that named it, for the error."""
    if not isinstance(key, str) or key not in adata.obs.columns:
        raise ValueError(
            f"{option}={key!r} is not a column of adata.obs. Use one of those there are: "
            f"{listing(adata.obs.columns)}."
        )
    column = adata.obs[key]
    # A lazily read AnnData holds its columns as xarray objects.
    return column if isinstance(column, pd.Series) else pd.Series(column.compute().data, name=key)


def representation(adata: Any, key: str, option: str = "use_rep") -> Any:
    """``adata.obsm[key]``, or ``adata.X`` for "X", as it is stored."""
    if key == "X":
        if adata.X is None:
            raise ValueError(f"adata.X is empty. Set {option} to a key of adata.obsm: {listing(adata.obsm)}.")
        return adata.X
    if key not in adata.obsm:
        raise ValueError(
            f"{option}={key!r} is not in adata.obsm. Use 'X' or one of those there are: "
            f"{listing(adata.obsm)}."
        )
    stored = adata.obsm[key]
    # A DataFrame that was read lazily is a set of columns, which cannot be read by rows.
    return stored.to_memory() if hasattr(stored, "columns") and hasattr(stored, "to_memory") else stored
