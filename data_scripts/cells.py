"""Convert the single-cell sources to AnnData with a batch, a cell type and an uncorrected joint PCA."""

import io
from collections.abc import Sequence
from typing import Any

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse

from data_scripts.preprocess import log_normalised, scaled_pca
from data_scripts.r_data import read_rda

CELLBENCH_BATCHES = ("celseq2", "dropseq", "celseq2_5cl_p1", "celseq2_5cl_p2", "celseq2_5cl_p3")
HIPC_CENTRES = {"W2": "Stanford", "D54": "NHLBI", "FTV": "Yale", "IU": "UCLA", "pM": "Miami"}
# The source numbers its gates from 1, in this order.
_HIPC_GATES = [
    f"{lineage} {state}"
    for lineage in ("CD8", "CD4")
    for state in ("Effector", "Naive", "Central Memory", "Effector Memory", "Activated")
]


def panc8_small(sources: Sequence[bytes]) -> anndata.AnnData:
    """The counts in a Seurat object."""
    return from_seurat(read_rda(sources[0]))


def from_seurat(seurat: Any) -> anndata.AnnData:
    """The pancreas cells in a Seurat object, whose assay has the layout of Seurat 3 or of Seurat 5."""
    assay, meta = seurat.assays["RNA"], getattr(seurat, "meta.data")
    if hasattr(assay, "layers"):
        counts, genes = assay.layers["counts"], _row_names(assay.features)
    else:
        counts, genes = assay.counts, assay.counts.Dimnames[0]
    # R stores genes by cells in compressed columns, which is cells by genes in compressed rows.
    values = sparse.csr_matrix((counts.x, counts.i, counts.p), shape=tuple(counts.Dim[::-1]))
    obs = _obs(meta, meta.index, batch="tech", dataset="dataset", cell_type="celltype")
    return with_joint_pca(_annotated(values, obs, genes), n_components=30)


def cellbench(sources: Sequence[bytes]) -> anndata.AnnData:
    """The singlets of five plates, from a table of counts and a table of cells for each."""
    tables = [pd.read_csv(io.BytesIO(data), compression="gzip", index_col=0) for data in sources]
    parts = []
    for batch, counts, meta in zip(CELLBENCH_BATCHES, tables[::2], tables[1::2], strict=True):
        # The two tables list the cells in one order, but some plates spell their names differently.
        obs = _obs(meta, counts.columns + f"-{batch}", cell_type="cell_line_demuxlet")
        obs = obs.assign(protocol="Drop-seq" if batch == "dropseq" else "CEL-seq2", batch=batch)
        part = _annotated(sparse.csr_matrix(counts.to_numpy().T), obs, counts.index)
        parts.append(part[(meta["demuxlet_cls"] == "SNG").to_numpy()])
    return with_joint_pca(anndata.concat(parts, join="inner"), n_components=50)


def ifnb(sources: Sequence[bytes]) -> anndata.AnnData:
    """Control and stimulated blood cells, without the genes that fewer than three of them express."""
    content = read_rda(sources[0])
    counts, meta = content["expr"], content["meta"]
    obs = _obs(meta, meta.index, batch="sample", cell_type="cell_type")
    adata = _annotated(sparse.csr_matrix(counts.to_numpy().T), obs, _row_names(counts))
    return with_joint_pca(adata[:, adata.X.getnnz(axis=0) >= 3].copy(), n_components=50)


def cell_lines(sources: Sequence[bytes]) -> anndata.AnnData:
    """The scaled principal components that Harmony's tutorial starts from."""
    content = read_rda(sources[0])
    meta = content["meta_data"]
    obs = _obs(meta, meta["cell_id"], batch="dataset", cell_type="cell_type")
    obs = obs.assign(**{name: meta[name].to_numpy(dtype=float) for name in ("nGene", "percent_mito")})
    return anndata.AnnData(obs=obs, obsm={"X_pca": np.asarray(content["scaled_pcs"], dtype=np.float32)})


def hipc(sources: Sequence[bytes]) -> anndata.AnnData:
    """One sample as five centres measured it, from a table of markers and a table of gates for each."""
    tables = [pd.read_csv(io.BytesIO(data), index_col=0) for data in sources]
    parts = []
    for centre, values, gates in zip(HIPC_CENTRES.values(), tables[::2], tables[1::2], strict=True):
        names = [f"{row}-{centre}" for row in values.index]
        obs = pd.DataFrame({"cell_type": np.take(_HIPC_GATES, gates["x"] - 1), "batch": centre}, index=names)
        parts.append(_annotated(values.to_numpy(), obs, values.columns))
    adata = anndata.concat(parts)
    adata.obsm["X_pca"] = scaled_pca(adata.X, adata.n_vars, clip=None)
    return adata


def with_joint_pca(adata: anndata.AnnData, *, n_components: int) -> anndata.AnnData:
    """Add a PCA of 2,000 genes that vary within batches, leaving the counts as they are."""
    logged = log_normalised(adata)
    logged.obs["batch"] = logged.obs["batch"].astype("category")
    sc.pp.highly_variable_genes(logged, n_top_genes=min(2000, adata.n_vars), batch_key="batch")
    variable = logged.var["highly_variable"].to_numpy() & (adata.X.getnnz(axis=0) > 0)
    adata.var["highly_variable"] = variable
    adata.obsm["X_pca"] = scaled_pca(logged.X[:, variable], n_components)
    return adata


def _row_names(matrix: Any) -> np.ndarray:
    return matrix[matrix.dims[0]].to_numpy()


def _obs(meta: pd.DataFrame, names: Any, **columns: str) -> pd.DataFrame:
    labels = {new: list(map(str, meta[old])) for new, old in columns.items()}
    return pd.DataFrame(labels, index=list(map(str, names)))


def _annotated(values: Any, obs: pd.DataFrame, genes: Any) -> anndata.AnnData:
    return anndata.AnnData(values.astype(np.float32), obs=obs, var=pd.DataFrame(index=list(map(str, genes))))
