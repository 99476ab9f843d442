"""SHA-256 of a file's bytes, or of its content where the bytes depend on the libraries that wrote it."""

import hashlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import anndata
import numpy as np
import pandas as pd
from scipy import sparse


def of_bytes(path: Path) -> str:
    """The checksum that ``sha256sum`` gives."""
    return hashlib.sha256(path.read_bytes()).hexdigest()


def of_content(path: Path) -> str:
    """A checksum of the names, labels and numbers in a file, whatever their storage."""
    digest = hashlib.sha256()
    for part in map(np.asarray, _parts(path)):
        digest.update(repr(part.shape).encode())
        if part.dtype.kind in "biuf":
            # Adding zero makes -0 into 0, and a NaN has many spellings in bits.
            digest.update(np.where(np.isnan(part), np.inf, part + 0.0).astype("<f8").tobytes())
        else:
            digest.update(json.dumps(list(map(str, part.ravel()))).encode())
    return digest.hexdigest()


def _parts(path: Path) -> Iterator[Any]:
    if path.suffix == ".h5ad":
        yield from _cell_parts(anndata.read_h5ad(path))
    elif path.suffix == ".npz":
        with np.load(path) as arrays:
            for name in sorted(arrays):
                yield from (name, arrays[name])
    elif path.suffix == ".csv":
        for name, column in pd.read_csv(path, float_precision="round_trip").items():
            yield from (name, column)
    else:
        yield path.read_text(encoding="utf-8").split()


def _cell_parts(adata: anndata.AnnData) -> Iterator[Any]:
    """Labels and measurements. A PCA that we compute is left out: its last digits vary by machine."""
    yield from (adata.obs["batch"], adata.obs["cell_type"])
    if adata.X is None:
        yield adata.obsm["X_pca"]
        return
    order = np.argsort(adata.var_names.to_numpy(dtype=str))
    values = sparse.csr_array(adata.X)[:, order]
    values.eliminate_zeros()
    values.sort_indices()
    yield from (adata.var_names[order], values.indptr, values.indices, values.data)
