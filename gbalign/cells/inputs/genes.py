"""The names of an AnnData's genes, and the genes that were filled with zeros in place of being measured."""

from typing import Any

import numpy as np
import pandas as pd

from gbalign._messages import listing
from gbalign.cells.inputs.checks import rows_by_code

# A gene that should have been seen in this many cells is not silent by chance: certainly, and probably.
_CERTAIN, _PROBABLE = 20, 3
# A sorted cell type silences some of the certain genes, but it leaves as many more at a trace of their level.
_BIOLOGY, _FEW = 0.1, 5  # the share, and the number, that may be silent in any case
_TRACE, _SILENT_PER_TRACE = 0.25, 1.5


def gene_names(adata: Any, gene_key: str | None = None) -> pd.Index:
    """The names in ``var[gene_key]``, as text. Where there are none, those in ``var_names``."""
    # A lazily read AnnData may have row numbers in place of its index.
    names = np.asarray(getattr(adata.var, "true_index", adata.var_names), dtype=object)
    if gene_key is not None and gene_key in adata.var.columns:
        column = np.asarray(adata.var[gene_key], dtype=object)
        names = np.where(pd.isna(column), names, column)
    return pd.Index(names.astype(str))


def check_gene_key(adata: Any, gene_key: Any) -> None:
    """Refuse a `gene_key` that is not a column."""
    if gene_key is not None and (not isinstance(gene_key, str) or gene_key not in adata.var.columns):
        raise ValueError(
            f"gene_key={gene_key!r} is not a column of adata.var. Use one of those there are: "
            f"{listing(adata.var.columns)}."
        )


def names_most_like(wanted: np.ndarray, adata: Any, gene_key: str | None) -> pd.Index:
    """A query's names for its genes: the usual ones, unless a column of ``var`` has far more of `wanted`."""
    usual = gene_names(adata, gene_key)
    if (n_found := pd.Index(wanted).isin(usual).sum()) > len(wanted) / 2:
        return usual
    text = [key for key in adata.var.columns if adata.var[key].dtype.kind in "OUT"]
    others = [gene_names(adata, key) for key in (None, *text)]
    counts = [pd.Index(wanted).isin(names).sum() for names in others]
    return others[np.argmax(counts)] if max(counts) > 2 * n_found else usual


def find_genes(wanted: Any, genes: pd.Index) -> np.ndarray:
    """The position of each wanted name in `genes`, or -1. Repeated names match in their order."""
    among, names = (
        pd.MultiIndex.from_arrays([index, index.to_series().groupby(level=0).cumcount()])
        for index in (genes, pd.Index(wanted))
    )
    return among.get_indexer(names)


def padded_genes(counts: Any, codes: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Which columns of `counts` were filled with zeros in some batch, as an outer join fills absent genes.

    `shares` are the genes' shares of a cell's counts, where they are measured. Padding shows as many
    genes without a single count, among those so abundant that they could not have been missed.
    """
    padded = np.zeros(len(shares), dtype=bool)
    for rows in rows_by_code(codes):
        detected = np.asarray((counts[rows] > 0).sum(axis=0))
        # A cell has at least as many counts as detected genes, so this errs low.
        expected = -len(rows) * np.expm1(-shares * detected.sum() / len(rows))
        certain = expected > _CERTAIN
        silent = np.sum(certain & (detected == 0))
        traces = np.sum(certain & (detected > 0) & (detected < _TRACE * expected))
        if silent > max(_BIOLOGY * certain.sum(), _FEW, _SILENT_PER_TRACE * traces):
            padded |= (detected == 0) & (expected > _PROBABLE)
    return padded
