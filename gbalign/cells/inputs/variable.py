"""Choose the genes that a PCA is computed from.

They are those of scanpy's ``highly_variable_genes``, which takes seconds to import and compile. See
docs/benchmarks/annotation.md.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from gbalign.cells.inputs.checks import rows_by_code
from gbalign.cells.inputs.depth import USUAL_TOTALS
from gbalign.cells.inputs.expression import size_factors

_N_GENES = 2000


def variable_genes(block: Any, codes: np.ndarray, stage: str) -> np.ndarray:
    """The columns of the genes that vary most within batches."""
    if block.shape[1] <= _N_GENES:
        return np.arange(block.shape[1])
    if stage == "scaled":
        variances = (block * block).mean(axis=0) - block.mean(axis=0) ** 2
        # After scaling all genes vary alike, and none can be preferred.
        return np.sort(
            np.argsort(-variances)[: _N_GENES if variances.std() > 0.5 * variances.mean() else None]
        )
    # Batches too small to rank genes are pooled.
    codes = np.where(np.bincount(codes)[codes] < 30, np.bincount(codes).argmax(), codes)
    dispersions = pd.DataFrame([_dispersions(block[rows], stage) for rows in rows_by_code(codes)])
    votes = (dispersions.rank(axis=1, ascending=False) <= _N_GENES).sum()
    return np.sort(np.lexsort([-dispersions.fillna(0).mean(), -votes])[:_N_GENES])


def _dispersions(block: Any, stage: str) -> np.ndarray:
    """Log dispersions, standardised among genes of like mean (Satija et al. 2015). NaN if silent."""
    block = sparse.csr_array(block, dtype=np.float64)
    if stage == "log":
        block = block.expm1()
    else:
        block = sparse.diags_array(1 / size_factors(block, USUAL_TOTALS[0]).ravel()) @ block
    mean = block.mean(axis=0)
    variance = (block * block).mean(axis=0) - mean**2
    varies, result = variance > 1e-12 * mean**2, np.full(len(mean), np.nan)
    if varies.any():
        values = pd.Series(np.log(variance[varies] / mean[varies]))
        alike = values.groupby(pd.cut(np.log1p(mean[varies]), 20, labels=False))
        result[varies] = ((values - alike.transform("mean")) / alike.transform("std")).fillna(1)
    return result
