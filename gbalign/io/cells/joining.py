"""Make one AnnData of several samples, on the genes that all of them have."""

import re
from collections.abc import Collection, Mapping
from functools import reduce
from typing import Any

import anndata
import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning

# Embeddings whose axes belong to the sample that they were computed from.
_OWN_AXES = re.compile(r"pca|umap|tsne|diffmap|draw_graph|lsi|harmony|gbalign", re.IGNORECASE)
_LARGEST_LOG = 30  # no logarithm of a count is larger
_NAMED = 5  # samples in a message


def join(
    samples: Mapping[str, AnnData], *, gene_key: str | None, layer: str | None, use_rep: str | None
) -> AnnData:
    """The samples' cells in order, with all their ``obs`` columns. The samples may be changed."""
    if empty := [name for name, adata in samples.items() if not adata.n_obs]:
        raise ValueError(f"There are no cells in {listing(empty)}. Leave those inputs out.")
    have_genes = all(adata.X is not None and adata.n_vars for adata in samples.values())
    if have_genes and use_rep is None:
        _bring_to_counts(samples, layer)
    genes = _shared_genes(samples, gene_key) if have_genes else pd.Index([], dtype=object)
    embeddings = _shared(samples, "obsm", "embeddings", _OWN_AXES if have_genes else None, use_rep)
    layers = _shared(samples, "layers", "layers") if have_genes else []
    obs, parts, done = _joined_obs(samples), [], 0
    for adata in samples.values():
        columns = adata.var_names.get_indexer(genes) if have_genes else np.arange(0)
        part = AnnData(
            _at(adata.X, columns) if have_genes else None,
            obs=pd.DataFrame(index=obs.index[done : done + adata.n_obs]),
            var=adata.var.iloc[columns],
            obsm={key: np.asarray(adata.obsm[key]) for key in embeddings},
            layers={key: _at(adata.layers[key], columns) for key in layers},
            uns={key: value for key, value in adata.uns.items() if key == "log1p"},
        )
        parts.append(part)
        done += adata.n_obs
    joined = anndata.concat(parts, merge="same", uns_merge="same")
    joined.obs = obs
    return joined


def _at(values: Any, columns: np.ndarray) -> Any:
    return values if np.array_equal(columns, np.arange(values.shape[1])) else values[:, columns]


def _stage(values: Any) -> str:
    block = values[:: max(values.shape[0] // 500, 1)]
    numbers = block.data if sparse.issparse(block) else np.asarray(block)
    if numbers.min(initial=0) < 0:
        return "scaled values"
    return "counts" if np.all(numbers % 1 == 0) or numbers.max() > _LARGEST_LOG else "log values"


def _bring_to_counts(samples: Mapping[str, AnnData], layer: str | None) -> None:
    """Where the samples were prepared differently, go back to their counts."""
    if layer is not None and any(layer in adata.layers for adata in samples.values()):
        for adata in samples.values():
            # Cell Ranger's files have no layers.
            if layer not in adata.layers and _stage(adata.X) == "counts":
                adata.layers[layer] = adata.X
    stages = {name: _stage(adata.X) for name, adata in samples.items()}
    if len(set(stages.values())) == 1:
        return
    key = layer or "counts"
    prepared = [name for name, stage in stages.items() if stage != "counts"]
    for name in prepared:
        adata = samples[name]
        if key not in adata.layers or _stage(adata.layers[key]) != "counts":
            other = next(other for other in stages if stages[other] != stages[name])
            raise ValueError(
                f"{name!r} holds {stages[name]} and {other!r} holds {stages[other]}, which cannot be "
                f"compared. Prepare all inputs alike, or keep the counts in layers[{key!r}]."
            )
        adata.X = adata.layers[key]
        adata.uns.pop("log1p", None)
    warn(
        f"The inputs were prepared differently, so X holds layers[{key!r}] for {listing(prepared, _NAMED)}.",
        DataWarning,
    )


def _shared_genes(samples: Mapping[str, AnnData], gene_key: str | None) -> pd.Index:
    for adata in samples.values():
        names = adata.var[gene_key] if gene_key in adata.var.columns else adata.var_names
        adata.var_names = anndata.utils.make_index_unique(pd.Index(np.asarray(names, str), dtype=object))
    lists = {name: adata.var_names for name, adata in samples.items()}
    shared = reduce(lambda kept, genes: kept[kept.isin(genes)], lists.values())
    if gene_key is not None and any(gene_key in adata.var.columns for adata in samples.values()):
        for adata in samples.values():
            adata.var[gene_key] = adata.var_names
    if len(shared) < min(map(len, lists.values())) / 10:
        first, *_ = lists
        odd = min(lists, key=lambda name: lists[name].isin(lists[first]).mean())
        columns = {
            key for adata in samples.values() for key in adata.var.select_dtypes(exclude=["number", bool])
        }
        remedy = f", or choose a column of var with --gene-key: {listing(sorted(columns))}" if columns else ""
        raise ValueError(
            f"The inputs have {len(shared):,} genes in common: those of {first!r} begin "
            f"{listing(lists[first][:3])}, and those of {odd!r} begin {listing(lists[odd][:3])}. Name them "
            f"alike{remedy}."
        )
    losses = [
        f"{len(lost):,} from {name!r} ({listing(lost, 3)})"
        for name, genes in lists.items()
        if len(lost := genes[~genes.isin(shared)])
    ]
    if losses:
        more = f", and some from {len(losses) - _NAMED} more inputs" if len(losses) > _NAMED else ""
        warn(
            f"Kept the {len(shared):,} genes or markers that all inputs have, and dropped "
            f"{', '.join(losses[:_NAMED])}{more}.",
            DataWarning,
        )
    return shared


def _shared(
    samples: Mapping[str, AnnData],
    slot: str,
    noun: str,
    unfit: re.Pattern[str] | None = None,
    wanted: str | None = None,
) -> list[str]:
    """The keys of ``obsm`` or ``layers`` that can be joined. The loss of the others is told."""
    slots = [getattr(adata, slot) for adata in samples.values()]
    keys = list(dict.fromkeys(key for each in slots for key in each if key is not None))

    def can_join(key: str) -> bool:
        if not all(key in each for each in slots) or (unfit and unfit.search(key) and key != wanted):
            return False
        return slot == "layers" or (
            len({each[key].shape[1:] for each in slots}) == 1
            and not any(sparse.issparse(each[key]) for each in slots)
        )

    kept: Collection[str] = list(filter(can_join, keys))
    if dropped := [key for key in keys if key not in kept]:
        warn(f"Dropped the {noun} that are not common to all inputs: {listing(dropped)}.", DataWarning)
    return list(kept)


def _joined_obs(samples: Mapping[str, AnnData]) -> pd.DataFrame:
    tables = [adata.obs for adata in samples.values()]
    names = pd.Index(np.concatenate([table.index.to_numpy(object) for table in tables]), dtype=object)
    if not names.is_unique:
        origins = np.repeat(np.array(list(samples), object), list(map(len, tables)))
        names = anndata.utils.make_index_unique(pd.Index(origins + "_" + names.to_numpy(), dtype=object))
    columns = {}
    for key in dict.fromkeys(key for table in tables for key in table):
        present = [table[key] for table in tables if key in table]
        values = np.concatenate(
            [table[key].to_numpy(object) if key in table else [None] * len(table) for table in tables]
        )
        column = pd.Series(values, names, dtype=object)
        if all(map(pd.api.types.is_bool_dtype, present)):
            columns[key] = column.astype("boolean" if column.isna().any() else bool)
        elif all(map(pd.api.types.is_numeric_dtype, present)):
            columns[key] = pd.to_numeric(column)
        else:
            columns[key] = column.map(str, na_action="ignore").astype("category")
    return pd.DataFrame(columns, names)
