"""Convert the single-cell studies with many batches, or with a design, to AnnData.

Their PCA is the source's own, or else is of standardised log values, with genes chosen without the batch.
"""

import gzip
import io
from collections.abc import Sequence
from typing import Any

import anndata
import numpy as np
import pandas as pd
import scanpy as sc
from scipy import sparse
from sklearn.decomposition import PCA
from sklearn.preprocessing import scale

from data_scripts.download import DataError
from data_scripts.r_data import RObject

# The GEO accession of each sample's counts, and that of its annotations.
AML_SAMPLES = {
    name: (f"GSM35879{number}", f"GSM35879{number + (name not in ('BM1', 'BM2'))}")
    for name, number in {
        "AML1012-D0": 23,
        "AML210A-D0": 25,
        "AML314-D0": 27,
        "AML328-D0": 31,
        "AML329-D0": 40,
        "AML371-D0": 46,
        "AML419A-D0": 50,
        "AML420B-D0": 53,
        "AML475-D0": 59,
        "AML556-D0": 63,
        "AML707B-D0": 69,
        "AML722B-D0": 80,
        "AML870-D0": 84,
        "AML916-D0": 88,
        "AML997-D0": 92,
        "BM1": 96,
        "BM2": 97,
        "BM3": 98,
    }.items()
}
# The source only numbers its runs. Their assay and condition are model-labelled from that order.
ASAP_RUNS = {1: ("CITE", "ctrl"), 2: ("CITE", "stim"), 3: ("ASAP", "ctrl"), 4: ("ASAP", "stim")}
CORTEX_TECHNOLOGIES = ("10x_cells_v2", "smarter_cells", "smarter_nuclei")
_ADT_MARKERS = ("CD3", "CD4", "CD8", "CD14", "CD19", "CD25", "CD45RA", "CD56", "CD127")
_CELL_TABLE = ("colData", "listData")
_ASSAYS = ("assays", "data", "listData")


def aml_marrow(sources: Sequence[bytes]) -> anndata.AnnData:
    """The 2,000 most variable of the genes in 100 cells or more, from counts and annotations per sample."""
    counts, tables, gene_lists = [], [], set()
    for sample, matrix, annotations in zip(AML_SAMPLES, sources[::2], sources[1::2], strict=True):
        header, *lines = gzip.decompress(matrix).decode().splitlines()
        genes, rows = zip(*(line.split("\t", 1) for line in lines), strict=True)
        gene_lists.add(genes)
        counts.append(sparse.csr_matrix(np.loadtxt(rows, dtype=np.int32, delimiter="\t").T))
        table = pd.read_csv(io.BytesIO(annotations), sep="\t", index_col=0, compression="gzip")
        tables.append(table.loc[header.split("\t")[1:]].assign(batch=sample))
    if len(gene_lists) > 1:
        raise DataError("The samples list different genes.")
    values, cells = sparse.vstack(counts, format="csr"), pd.concat(tables, ignore_index=True)
    expressed = np.flatnonzero(values.getnnz(axis=0) >= 100)
    variable, logged = _variable_genes(values[:, expressed])
    obs = pd.DataFrame(
        {
            "batch": cells["batch"],
            "cell_type": cells["CellType"].str.removesuffix("-like"),
            "n_counts": cells["TranscriptomeUMIs"],
            "cell_type_fine": cells["CellType"],
            "malignant": cells["PredictionRefined"],
            "condition": np.where(cells["batch"].str.startswith("BM"), "healthy", "AML"),
        }
    )
    kept = expressed[variable]
    return _assembled(obs, _pca(logged), values[:, kept], np.take(genes, kept))


def covid_pbmc(sources: Sequence[bytes]) -> anndata.AnnData:
    """The source's principal components. A cell's name starts with its pool."""
    study = RObject.parse(sources[0])
    obs = study[_CELL_TABLE].frame(
        batch="sample_id", cell_type="cluster_id", donor="sample_id", condition="phenotype"
    )
    obs["pool"] = [name.split("_")[0] for name in study["colData", "rownames"].array()]
    return _assembled(obs, study["int_colData", "listData", "reducedDims", "listData", "PCA"].array())


def onek1k_40_donors(sources: Sequence[bytes]) -> anndata.AnnData:
    """Counts in a SingleCellExperiment."""
    study = RObject.parse(sources[0])
    obs = study[_CELL_TABLE].frame(batch="indiv", cell_type="cell_type", sex="sex", age="age")
    return _from_counts(obs, study[_ASSAYS]["counts"])


def worm_embryo(sources: Sequence[bytes]) -> anndata.AnnData:
    """A matrix of counts, and a table of cells."""
    counts, cells = map(RObject.parse, sources)
    obs = cells["listData"].frame(batch="batch", cell_type="cell.type", time="embryo.time")
    return _from_counts(obs.assign(study=obs["batch"].str.split("_").str[0]), counts)


def primate_neural(sources: Sequence[bytes]) -> anndata.AnnData:
    """Counts, with a PCA of the source's log values."""
    study = RObject.parse(sources[0])
    obs = study[_CELL_TABLE].frame(
        batch="replicate", cell_type="cell_type", species="species", day="day", pseudotime="pseudotime"
    )
    counts, logged = study[_ASSAYS]["counts"], study[_ASSAYS]["logcounts"]
    return _assembled(obs, _pca(logged.array().T, 20), counts.array().T, counts["dimnames", 0].array())


def asap_cite_stim(sources: Sequence[bytes]) -> anndata.AnnData:
    """Protein counts, with a PCA of their centred logs, from the names and then two files per run."""
    proteins, *runs = sources
    values = sparse.vstack([sparse.load_npz(io.BytesIO(data)).T for data in runs[::2]], format="csr")
    tables = []
    for (run, (assay, condition)), data in zip(ASAP_RUNS.items(), runs[1::2], strict=True):
        cells = pd.read_csv(io.BytesIO(data))
        labels = {
            "batch": f"c{run}",
            "cell_type": cells["coarse_cluster"],
            "cluster": cells["cluster"].map(str),
        }
        tables.append(pd.DataFrame(labels).assign(assay=assay, condition=condition))
    logged = np.log1p(values.toarray())
    embedding = _pca(logged - logged.mean(axis=1, keepdims=True))
    return _assembled(pd.concat(tables), embedding, values, proteins.decode().splitlines())


def cortex_cells_nuclei(sources: Sequence[bytes]) -> anndata.AnnData:
    """The genes that three technologies share, in the source's log values."""
    parts = [anndata.read_h5ad(io.BytesIO(data)) for data in sources]
    cells = anndata.concat(parts, label="batch", keys=CORTEX_TECHNOLOGIES, index_unique="-")
    names = {"batch": "batch", "subclass_label": "cell_type", "cluster_label": "cell_type_fine"}
    return _assembled(
        cells.obs[list(names)].rename(columns=names), _pca(cells.X, 20), cells.X, cells.var_names
    )


def adt_13_studies(sources: Sequence[bytes]) -> anndata.AnnData:
    """The cells in which nine common proteins were all measured, with a PCA of arcsinh(count / 5)."""
    proteins, cells = map(RObject.parse, sources)
    values = np.column_stack([proteins[marker].array() for marker in _ADT_MARKERS]).astype(float)
    obs = cells.frame(
        batch="study_name",
        cell_type="cell_type_l1",
        study="study_name",
        run="batch",
        sample="sample",
        status="sample_status",
        cell_type_fine="cell_type_l2",
    )
    complete = np.isfinite(values).all(axis=1)
    return _assembled(obs[complete], _pca(np.arcsinh(values[complete] / 5)), values[complete], _ADT_MARKERS)


def kang_stim_donors(sources: Sequence[bytes]) -> anndata.AnnData:
    """The source's log values. A sample's name ends in its donor."""
    study = RObject.parse(sources[0])
    obs = study[_CELL_TABLE].frame(batch="sample_id", cell_type="cell", condition="stim")
    obs["donor"] = obs["batch"].str.split("_").str[1]
    logged = study[_ASSAYS]["logcounts"]
    return _assembled(obs, _pca(logged.array().T, 20), logged.array().T, logged["Dimnames", 0].array())


def glioblastoma_drug(sources: Sequence[bytes]) -> anndata.AnnData:
    """Counts, with a PCA of the source's log values. The cells have no types."""
    study = RObject.parse(sources[0])
    obs = study[_CELL_TABLE].frame(batch="sample_id", donor="patient_id", condition="condition")
    obs.insert(1, "cell_type", "unlabelled")
    counts, logged = study[_ASSAYS]["counts"], study[_ASSAYS]["logcounts"]
    return _assembled(obs, _pca(logged.array().T), counts.array().T, counts["Dimnames", 0].array())


def _from_counts(obs: pd.DataFrame, counts: RObject) -> anndata.AnnData:
    values = counts.array().T
    return _assembled(obs, _pca(_variable_genes(values)[1]), values, counts["Dimnames", 0].array())


def _variable_genes(counts: Any) -> tuple[np.ndarray, Any]:
    """The columns of up to 2,000 variable genes, and their log counts per median depth."""
    adata = anndata.AnnData(sparse.csr_matrix(counts, dtype=np.float32, copy=True))
    sc.pp.filter_genes(adata, min_cells=3)
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    if adata.n_vars > 2000:
        sc.pp.highly_variable_genes(adata, n_top_genes=2000, subset=True)
    return adata.var_names.to_numpy(dtype=int), adata.X


def _pca(values: Any, n_components: int = 30) -> np.ndarray:
    dense = np.asarray(values.toarray() if sparse.issparse(values) else values, dtype=float)
    pca = PCA(min(n_components, *dense.shape), svd_solver="randomized", iterated_power=7, random_state=0)
    return pca.fit_transform(scale(dense).clip(-10, 10))


def _assembled(obs: pd.DataFrame, embedding: Any, values: Any = None, genes: Any = ()) -> anndata.AnnData:
    """Cells that are named by their row, with their labels as categories."""
    columns = {}
    for name, column in obs.items():
        is_label = name in ("batch", "cell_type") or column.dtype.kind not in "fiub"
        labels = np.array(list(map(str, column)), dtype=object)
        columns[name] = pd.Categorical(labels, _names(np.unique(labels))) if is_label else column.to_numpy()
    return anndata.AnnData(
        None if values is None else sparse.csr_matrix(values, dtype=np.float32),
        obs=pd.DataFrame(columns, index=_names(range(len(obs)))),
        var=pd.DataFrame(index=_names(genes)),
        obsm={"X_pca": np.asarray(embedding, dtype=np.float32)},
    )


def _names(values: Any) -> pd.Index:
    # As objects, since older releases of AnnData cannot read pandas 3's own type for text.
    return pd.Index(list(map(str, values)), dtype=object)
