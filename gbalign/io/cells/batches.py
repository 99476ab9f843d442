"""Give cells a batch from the input, or the library, that they came from."""

from collections.abc import Mapping

import pandas as pd
from anndata import AnnData

from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning

Samples = Mapping[str, AnnData]


def name_by_input(samples: Samples, keys: list[str]) -> list[str]:
    """Put each input's name in the batch columns that it lacks, and return the columns that hold names."""
    columns = [key for key in keys if not all(key in adata.obs for adata in samples.values())]
    if not _in_no_input(samples, keys):
        columns.append(_unused(samples, "input"))
    for name, adata in samples.items():
        for key in columns:
            if key not in adata.obs:
                adata.obs[key] = pd.Categorical([name] * adata.n_obs)
    return columns


def name_by_library(adata: AnnData, keys: list[str], name: str) -> list[str]:
    """Name the batches of one matrix. `cellranger aggr` ends each barcode with its library's number."""
    numbers = adata.obs_names.str.extract(r"-(\d+)$", expand=False)
    several = numbers.notna().all() and numbers.nunique() > 1
    for key in (columns := keys or ["input"]):
        adata.obs[key] = pd.Categorical(f"{name}-" + numbers if several else [name] * adata.n_obs)
    return list(columns)


def check_columns(samples: Samples, keys: list[str]) -> None:
    """Refuse two batch columns that would both be the inputs' names."""
    if len(absent := _in_no_input(samples, keys)) > 1:
        raise ValueError(
            f"No input has the columns {listing(absent)}, and only one can hold the inputs' names. Give the "
            "others in a table, with --metadata."
        )


def set_aside(samples: Samples, key: str) -> None:
    """Rename the inputs' own column `key`, to make room for their names."""
    spare = _unused(samples, f"{key}_original")
    if mixed := [
        name for name, adata in samples.items() if key in adata.obs and adata.obs[key].nunique() > 1
    ]:
        warn(
            f"Each input is taken as one batch, though the column {key!r} has several values in "
            f"{listing(mixed, 5)}. It is kept as {spare!r}. To use it, pass --batch-key {key}.",
            DataWarning,
        )
    for adata in samples.values():
        adata.obs = adata.obs.rename(columns={key: spare})


def _in_no_input(samples: Samples, keys: list[str]) -> list[str]:
    return [key for key in keys if not any(key in adata.obs for adata in samples.values())]


def _unused(samples: Samples, key: str) -> str:
    while any(key in adata.obs for adata in samples.values()):
        key += "_"
    return key
