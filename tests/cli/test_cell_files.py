"""The files that the cell commands read and write."""

import gzip
import html
import io
import subprocess
import sys
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.io import mmwrite
from sklearn.decomposition import PCA

from gbalign import GradientBridgedProcrustes
from gbalign.cli import main
from gbalign.exceptions import DataWarning
from gbalign.io.cells import writing
from gbalign.io.cells.joining import join
from gbalign.io.cells.reading import Input, find_inputs, sample_names
from gbalign.io.cells.tables import TableOptions

pytestmark = pytest.mark.filterwarnings("ignore:.*(zarr|Zarr|Consolidated)")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def samples(counts):
    """Three samples whose barcodes are the same."""
    parts = {name: counts[counts.obs["batch"] == name].copy() for name in "abc"}
    for part in parts.values():
        part.obs = pd.DataFrame(
            index=pd.Index([f"AAC{number}-1" for number in range(part.n_obs)], dtype=object)
        )
    return parts


def run(line):
    return main(line.split())


def read(path):
    (found,) = find_inputs([Path(path)])
    return found.read(TableOptions())


def kinds(adata, n_antibodies):
    return ["Gene Expression"] * (adata.n_vars - n_antibodies) + ["Antibody Capture"] * n_antibodies


def write_10x_h5(path, adata, n_antibodies=0):
    """As in 10x Genomics' description of version 3: a CSC matrix with a column for each barcode."""
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    matrix = sparse.csc_matrix(adata.X.T, dtype=np.int32)
    texts = {
        "barcodes": adata.obs_names,
        "features/name": adata.var_names,
        "features/id": [f"ENSG{number}" for number in range(adata.n_vars)],
        "features/feature_type": kinds(adata, n_antibodies),
        "features/genome": ["GRCh38"] * adata.n_vars,
    }
    with h5py.File(path, "w") as file:
        for name in ("data", "indices", "indptr", "shape"):
            file[f"matrix/{name}"] = getattr(matrix, name)
        for name, values in texts.items():
            file[f"matrix/{name}"] = np.array(list(values), dtype="S")


def write_10x_matrix(start, adata, features="features", end=".gz"):
    mmwrite(matrix := io.BytesIO(), sparse.coo_matrix(adata.X.T, dtype=int))
    kind = "\tGene Expression" * (features == "features")
    texts = {
        "matrix.mtx": matrix.getvalue().decode(),
        "barcodes.tsv": "".join(f"{name}\n" for name in adata.obs_names),
        f"{features}.tsv": "".join(f"ENSG{at}\t{name}{kind}\n" for at, name in enumerate(adata.var_names)),
    }
    for name, text in texts.items():
        (path := Path(f"{start}{name}{end}")).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(gzip.compress(text.encode()) if end else text.encode())


def test_samples_in_three_formats_give_what_one_anndata_does(samples, capsys):
    write_10x_matrix("a/outs/filtered_feature_bc_matrix/", samples["a"][:, :-2])
    write_10x_h5("b_filtered_feature_bc_matrix.h5", samples["b"], n_antibodies=1)
    samples["c"][:, ::-1].copy().write_zarr("c.zarr")
    Path("samples.csv").write_text("sample,arm\nc,drug\nb,drug\na,control\n")
    assert run("integrate a b_filtered_feature_bc_matrix.h5 c.zarr -o out.h5ad --metadata samples.csv") == 0
    expected = anndata.concat(samples, label="batch", index_unique="_")[:, :-2].copy()
    result = anndata.read_h5ad("out.h5ad")
    assert_array_equal(result.X.toarray(), expected.X.toarray())
    assert_allclose(result.obsm["X_gbalign"], GradientBridgedProcrustes().fit_transform(expected), atol=1e-4)
    assert list(result.obs_names[[0, -1]]) == ["a_AAC0-1", "c_AAC159-1"]
    assert result.obs.drop_duplicates().to_numpy().tolist() == [
        ["a", "control"],
        ["b", "drug"],
        ["c", "drug"],
    ]
    said = capsys.readouterr().err
    assert "not genes: 1 of Antibody Capture" in said
    assert "dropped 1 from 'b' ('gene 88'), 2 from 'c' ('gene 89', 'gene 88')" in said


@pytest.mark.parametrize(
    ("start", "features", "end"),
    [
        ("s1/outs/filtered_gene_bc_matrices/hg19/", "genes", ""),
        ("s1/GSM1_", "genes", ".gz"),
        ("s1/filtered/", "features", ""),
        ("s1/outs/per_sample_outs/s1/count/sample_filtered_feature_bc_matrix/", "features", ".gz"),
    ],
)
def test_each_layout_of_a_run_is_read(samples, start, features, end):
    sample = samples["a"]
    sample.var_names = ["NA", "TBCE", "TBCE", *sample.var_names[3:]]
    write_10x_matrix(start, sample, features, end)
    adata = read("s1")
    assert_array_equal(adata.X.toarray(), sample.X.toarray())
    assert list(adata.var_names[:3]) == ["NA", "TBCE", "TBCE-1"]
    assert sample_names(find_inputs([Path("s1")])) == ["GSM1" if "GSM" in start else "s1"]


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace("\t", ",").encode("utf-8-sig"),
        lambda text: (text.replace("\t", ";") + ";;\n").encode(),
        lambda text: text.replace("\t", " \t ").replace("\n", " \r\n").encode(),
        lambda text: text.replace(" ", "\xa0").encode("utf-16"),
    ],
    ids=["commas", "semicolons", "padded", "Unicode text"],
)
def test_the_names_beside_a_matrix_may_have_been_through_a_spreadsheet(samples, save):
    write_10x_matrix("s1/", sample := samples["a"], end="")
    for path in Path("s1").glob("*.tsv"):
        path.write_bytes(save(path.read_text()))
    adata = read("s1")
    assert list(adata.var_names) == list(sample.var_names)
    assert list(adata.obs_names) == list(sample.obs_names)


def test_a_damaged_matrix_is_an_error_and_does_not_abort_python(samples):
    header = b"%%MatrixMarket matrix coordinate integer general\n"
    damaged = [header + b"%\n" + b"text\n" * 3, b"text\n" * 400, header + b"90 160 999\n1 1 1\n"]
    for number, content in enumerate(damaged):
        write_10x_matrix(f"{number}/", samples["a"], end="")
        Path(f"{number}/matrix.mtx").write_bytes(content)
    script = "from gbalign.cli import main\nfor name in '012': main(['integrate', name, '-o', 'out.h5ad'])"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr.count("is not a whole 10x matrix")) == (0, 3)


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ("x/a.h5ad x/b.1.csv.gz", "a b.1"),
        ("a/outs/filtered_feature_bc_matrix.h5 b/outs/filtered_feature_bc_matrix.h5", "a b"),
        ("a/qc/cells.h5ad b/qc/cells.h5ad", "a b"),
        ("day1/a.h5 day1/b.h5 day2/a.h5", "day1_a day1_b day2_a"),
        ("a.h5 a.h5ad", "a.h5 a.h5ad"),
    ],
)
def test_a_sample_is_named_by_what_tells_it_from_the_others(paths, names):
    assert sample_names([Input(Path(path), "h5ad") for path in paths.split()]) == names.split()


def test_the_libraries_of_an_aggregated_run_are_its_batches(counts):
    counts.obs_names = [f"AAC{at}-{code + 1}" for at, code in enumerate(counts.obs["batch"].cat.codes)]
    write_10x_h5("aggr.h5", counts)
    assert run("integrate aggr.h5 -o out.zarr") == run("integrate out.zarr -o out.zarr --overwrite") == 0
    assert_array_equal(anndata.read_zarr("out.zarr").obs["batch"].cat.codes, counts.obs["batch"].cat.codes)
    assert {path.name for path in Path().iterdir()} == {"aggr.h5", "out.zarr"}
    assert run("integrate out.zarr -o out.zarr") == 1


def test_a_table_goes_in_and_comes_out_for_r(cells):
    table = pd.DataFrame(cells.obsm["X_pca"].astype(float), columns=[f"CD{n}" for n in (3, 4, 8, 14, 19, 56)])
    table.index = ["=1+1", "1-2", "a;=b", *cells.obs_names[3:]]
    table.assign(batch=cells.obs["batch"].cat.codes.to_numpy()).to_csv("in.csv")
    assert run("integrate in.csv -o out.csv") == 0
    result = pd.read_csv("out.csv", index_col=0)
    assert list(result.index) == ["'=1+1", *table.index[1:]]
    assert '"a;=b"' in Path("out.csv").read_text()
    assert list(result.columns) == list(table.columns)
    assert_allclose(result, GradientBridgedProcrustes().fit_transform(table, batch=cells.obs["batch"].array))


def test_tables_that_each_have_their_own_pca_are_noticed(cells, capsys):
    for code, (_, rows) in enumerate(cells.obs.groupby("batch", observed=True).indices.items()):
        scores = PCA().fit_transform(cells.obsm["X_pca"][rows])
        pd.DataFrame(scores).add_prefix("PC").to_csv(f"{code}.csv")
    assert run("integrate 0.csv 1.csv 2.csv -o out.csv --n-pcs 4") == 0
    assert "PCA of" in capsys.readouterr().err
    assert list(pd.read_csv("out.csv")) == ["cell", *(f"gbalign_{n}" for n in range(1, 5)), "batch"]


def test_the_report_tells_what_was_dropped(cells):
    for name, rows in cells[::3].obs.groupby("batch", observed=True).indices.items():
        table = pd.DataFrame(cells.obsm["X_pca"][::3][rows, :3], columns=["CD3", "CD4", f"<b>{name}"])
        table.to_csv(f"{name[-1]}.csv", index=False)
    assert run("integrate 0.csv 1.csv 2.csv -o out.csv --report report.html") == 0
    assert "dropped 1 from '0' ('<b>batch 0')" in html.unescape(
        page := Path("report.html").read_text("utf-8")
    )
    assert "<b>" not in page


def test_joining_drops_each_samples_own_axes_and_keeps_every_column(samples):
    for number, sample in enumerate(samples.values()):
        sample.obsm = {"X_pca": np.ones((160, 2)), "spatial": np.full((160, 2), number)}
    samples["a"].obs["kept"], samples["b"].obs["type"], samples["c"].obs["type"] = True, "T", 3
    with pytest.warns(DataWarning, match="Dropped the embeddings .*'X_pca'"):
        joined = join(samples, gene_key=None, layer=None, use_rep=None)
    writing.write_h5ad(Path("out.h5ad"), joined, None, {})
    stored = anndata.read_h5ad("out.h5ad")
    assert list(stored.obsm) == ["spatial"]
    assert stored.obs[::160].astype(object).fillna(0.5).to_dict("list") == {
        "kept": [True, 0.5, 0.5],
        "type": [0.5, "T", "3"],
    }


def test_counts_are_not_joined_to_log_values(samples):
    counts, options = samples["b"].X, {"gene_key": None, "layer": None, "use_rep": None}
    samples["b"].X = counts.log1p()
    with pytest.raises(ValueError, match="'b' holds log values and 'a' holds counts"):
        join(samples, **options)
    samples["b"].layers["counts"] = counts
    with pytest.warns(DataWarning, match="prepared differently|Dropped the layers"):
        assert (join(samples, **options).X[160:320] != counts).nnz == 0


def test_genes_that_are_named_in_two_ways_are_joined_by_a_column(samples):
    samples["c"].var["symbol"] = samples["c"].var_names
    samples["c"].var_names = [f"ENSG{number}" for number in range(90)]
    with pytest.raises(ValueError, match=r"0 genes in common.*'ENSG0'.*--gene-key: 'symbol'"):
        join(samples, gene_key=None, layer=None, use_rep=None)
    assert join(samples, gene_key="symbol", layer=None, use_rep=None).shape == (480, 90)


def test_an_inputs_own_batches_are_kept_and_used_when_asked(cells, capsys):
    cells[:200].copy().write_h5ad("x.h5ad")
    cells[200:].copy().write_h5ad("y.h5ad")
    assert run("integrate x.h5ad y.h5ad -o out.h5ad --batch-key batch") == 0
    assert anndata.read_h5ad("out.h5ad").obs["batch"].tolist() == cells.obs["batch"].tolist()
    assert run("integrate x.h5ad y.h5ad -o out.h5ad") == 0
    obs = anndata.read_h5ad("out.h5ad").obs
    assert obs["batch"].value_counts().to_dict() == {"x": 200, "y": 250}
    assert obs["batch_original"].tolist() == cells.obs["batch"].tolist()
    assert "pass --batch-key batch" in capsys.readouterr().err


@pytest.mark.parametrize("copied", [True, False])
@pytest.mark.filterwarnings("ignore:.*cannot be stored under that name")
def test_columns_that_anndata_reads_but_would_not_write_survive(counts, copied):
    counts.raw, counts.obs["ratio"] = counts, 2.0
    with anndata.settings.override(allow_write_nullable_strings=True):
        counts.write_h5ad(path := Path("in.h5ad"))
    with h5py.File(path, "r+") as file:
        file["raw/var"].attrs["column-order"] = ["_index"]
        file["obs"].move("ratio", "CD4/CD8")
        file["obs"].attrs["column-order"] = ["batch", "CD4/CD8"]
        del file["obs/_index"]
        anndata.io.write_elem(file["obs"], "_index", counts.obs_names.to_numpy(object))
    writing.write_h5ad(Path("out.h5ad"), read(path), path if copied else None, {"obs": ["batch"]})
    stored = anndata.read_h5ad("out.h5ad")
    assert list(stored.obs) == ["batch", "CD4/CD8" if copied else "CD4_CD8"]
    assert list(stored.raw.var_names) == list(counts.var_names)
    with h5py.File("out.h5ad") as file:
        assert file["obs/_index"].attrs["encoding-type"] == "string-array"


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ("raw.h5", "empty droplets"),
        ("cut.h5", "not a readable HDF5 file"),
        ("short", "name 90 features and 1 barcodes"),
        ("alone", "needs one of these beside it"),
        ("seurat.rds", "write.csv"),
        ("raw.h5 ./raw.h5", "given twice"),
        ("short -o alone.zarr", "is not a Zarr store"),
    ],
)
def test_a_wrong_input_is_named_in_one_line(samples, capsys, inputs, message):
    for folder in ("short/", "alone/"):
        write_10x_matrix(folder, samples["a"], end="")
    Path("short/barcodes.tsv").write_text("AAC-1\n")
    Path("alone/barcodes.tsv").unlink()
    samples["a"].X = sparse.eye(160, 90, format="csr")
    write_10x_h5("raw.h5", samples["a"])
    Path("cut.h5").write_bytes(Path("raw.h5").read_bytes()[:3000])
    Path("seurat.rds").touch()
    Path("alone.zarr").mkdir()
    assert run(f"integrate -o out.h5ad {inputs}") == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
