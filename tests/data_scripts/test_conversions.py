"""Each conversion, on a small made-up source with the layout of the real one."""

import gzip
from types import SimpleNamespace

import anndata
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from data_scripts import cells, classification, shapes
from data_scripts.build import _write
from data_scripts.fingerprints import of_content

GENES = [f"g{gene}" for gene in range(70)]
CELLS = [f"c{cell}" for cell in range(60)]
COUNTS = np.random.default_rng(0).poisson(np.linspace(1, 9, 70)[:, None], size=(70, 60)).astype(float)
PAIRS = ["a", "b"] * 30
# R keeps landmarks as (landmarks, dims, specimens).
LAND = np.arange(24.0).reshape(4, 2, 3)


@pytest.fixture
def rda(tmp_path):
    rdata = pytest.importorskip("rdata", reason="needs the data extra")
    from rdata.conversion import to_r
    from rdata.parser import RObjectType

    def named_matrix(matrix, converter):
        attributes = {"dim": np.array(matrix.shape), "dimnames": [matrix[dim].values for dim in matrix.dims]}
        attributes = converter.convert_to_r_attributes(attributes)
        return to_r.build_r_object(RObjectType.REAL, value=matrix.values.ravel("F"), attributes=attributes)

    def save(content):
        constructors = {**to_r.DEFAULT_CLASS_MAP, xr.DataArray: named_matrix}
        rdata.write_rda(tmp_path / "a.rda", {"content": content}, constructor_dict=constructors)
        return (tmp_path / "a.rda").read_bytes()

    return save


def frame(index=None, **columns):
    return pd.DataFrame(columns, index=None if index is None else pd.Index(index, dtype=object)).astype(
        {name: "category" for name, values in columns.items() if isinstance(values[0], str)}
    )


@pytest.mark.parametrize("version", [3, 5])
def test_seurat_counts_become_cells_by_genes(version, tmp_path):
    csc = sparse.csc_matrix(COUNTS)
    counts = SimpleNamespace(x=csc.data, i=csc.indices, p=csc.indptr, Dim=csc.shape, Dimnames=[GENES, CELLS])
    features = xr.DataArray(np.ones((70, 1)), {"dim_0": GENES, "dim_1": ["counts"]})
    assay = {"counts": counts} if version == 3 else {"layers": {"counts": counts}, "features": features}
    meta = frame(CELLS, tech=PAIRS, dataset=PAIRS, celltype=["beta"] * 60)
    adata = cells.from_seurat(
        SimpleNamespace(assays={"RNA": SimpleNamespace(**assay)}, **{"meta.data": meta})
    )
    assert_array_equal(adata.X.toarray(), COUNTS.T)
    assert (list(adata.var_names), list(adata.obs["batch"])) == (GENES, PAIRS)
    _write(adata, tmp_path / "a.h5ad")
    _write(adata[:, ::-1].copy(), tmp_path / "b.h5ad")
    adata.X.data[0] += 1
    _write(adata, tmp_path / "c.h5ad")
    assert (
        of_content(tmp_path / "a.h5ad") == of_content(tmp_path / "b.h5ad") != of_content(tmp_path / "c.h5ad")
    )


def test_cellbench_drops_doublets_and_keeps_the_shared_genes():
    meta = frame(CELLS, cell_line_demuxlet=PAIRS, demuxlet_cls=["DBL"] + ["SNG"] * 59)
    counts = pd.DataFrame(COUNTS, GENES, CELLS)
    tables = [table for plate in range(5) for table in (counts[plate:], meta)]
    adata = cells.cellbench([gzip.compress(table.to_csv(index_label=False).encode()) for table in tables])
    assert_array_equal(adata[adata.obs["batch"] == "dropseq", GENES[4:]].X.toarray(), COUNTS[4:, 1:].T)
    assert list(adata.obs["cell_type"]) == PAIRS[1:] * 5


def test_ifnb_drops_genes_that_few_cells_express(rda):
    counts = COUNTS.copy()
    counts[0, 2:] = 0
    expr = xr.DataArray(counts, {"gene": GENES, "cell": CELLS})
    adata = cells.ifnb([rda({"expr": expr, "meta": frame(CELLS, sample=PAIRS, cell_type=PAIRS[::-1])})])
    assert_array_equal(adata.X.toarray(), COUNTS[1:].T)
    assert (list(adata.var_names), list(adata.obs["batch"])) == (GENES[1:], PAIRS)


def test_cell_lines_keep_the_given_components(rda):
    meta = frame(
        cell_id=["p", "q"], dataset=["a", "b"], nGene=[5, 6], percent_mito=[0.1, 0.2], cell_type=["t", "t"]
    )
    adata = cells.cell_lines([rda({"meta_data": meta, "scaled_pcs": frame(X1=[1.0, 2], X2=[3.0, 4])})])
    assert_array_equal(adata.obsm["X_pca"], [[1, 3], [2, 4]])
    assert adata.obs["batch"].to_dict() == {"p": "a", "q": "b"}


def test_hipc_names_its_gates_and_centres():
    adata = cells.hipc([b'"","CD4","CD8"\n"1",1,5\n"2",2,3\n', b'"","x"\n"1",1\n"2",10\n'] * 5)
    assert adata.obs.loc["2-NHLBI"].tolist() == ["CD4 Activated", "NHLBI"]
    assert adata.obs.loc["1-Miami"].tolist() == ["CD8 Effector", "Miami"]
    assert_array_equal(adata.X[-2:], [[1, 5], [2, 3]])


@pytest.mark.parametrize(("convert", "groups"), [(shapes.gorillas, "fffm"), (shapes.macaques, "mmmf")])
def test_two_sexes_are_stacked(rda, convert, groups):
    arrays = convert([rda(LAND), rda(LAND[..., :1])])
    assert_array_equal(arrays["landmarks"][2:], [LAND[..., 2], LAND[..., 0]])
    assert "".join(arrays["groups"]) == groups


def test_geomorph_lists_give_groups_and_indices_from_zero(rda):
    species, site = pd.Categorical(["J", "J", "T"]), pd.Categorical(["S", "A", "S"])
    arrays = shapes.plethodon(
        [rda({"land": LAND, "species": species, "site": site, "links": np.array([[1, 4]])})]
    )
    assert (arrays["groups"].tolist(), arrays["links"].tolist()) == (["J_S", "J_A", "T_S"], [[0, 3]])
    arrays = shapes.hummingbirds([rda({"land": LAND, "curvepts": np.array([[1.0, 2, 3]])})])
    assert arrays["sliders"].tolist() == [[0, 1, 2]]


def test_trilobites_keep_pixels_and_mark_what_is_missing():
    arrays = shapes.trilobites([b"LM=2\n1 2\n-1 -1\nSCALE=0.5\n", *[b"LM=2\n1 2\n3 4\n"] * 73])
    assert_array_equal(arrays["landmarks"][0], [[1, 2], [np.nan, np.nan]])
    assert_array_equal(arrays["scale"][:2], [0.5, np.nan])


def test_an_r_table_is_written_with_its_labels(rda, tmp_path):
    _write(
        classification.r_table([rda(frame(n=[1, 2], x=[0.1, 2.5], type=["No", "Yes"]))]), tmp_path / "a.csv"
    )
    assert (tmp_path / "a.csv").read_text() == "n,x,type\n1,0.1,No\n2,2.5,Yes\n"


def test_the_header_of_a_keel_file_is_skipped():
    table = classification.banana([b"@relation banana\n@data\n1.14, -0.114, -1.0\n"])
    assert table.to_dict("list") == {"x1": [1.14], "x2": [-0.114], "y": [-1]}


def test_the_joint_pca_reproduces_the_real_one(real_data):
    real = anndata.read_h5ad(real_data / "cells" / "panc8_small.h5ad")
    rebuilt = cells.with_joint_pca(real.copy(), n_components=30)
    assert_array_equal(rebuilt.var["highly_variable"], real.var["highly_variable"])
    assert_allclose(rebuilt.obsm["X_pca"], real.obsm["X_pca"], atol=1e-2)
