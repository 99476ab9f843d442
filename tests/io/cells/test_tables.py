import gzip
import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gbalign.exceptions import DataWarning, FileFormatError
from gbalign.io.cells import tables
from gbalign.io.cells.metadata import Metadata
from gbalign.io.cells.tables import TableOptions, read_cell_table

OPTIONS = TableOptions(text_columns=["batch"])


def embedding(n_cells):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(n_cells, 3)), columns=["PC_1", "PC_2", "PC_3"])
    table.insert(0, "batch", np.resize(["01", "1", "Zürich, 2"], n_cells))
    table["n_genes"] = rng.integers(200, 900, n_cells)
    return table.set_axis([f"cell {number}" for number in range(n_cells)])


def read(tmp_path, content, options=OPTIONS):
    (path := tmp_path / "cells.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return read_cell_table(path, options)


SAVED = {
    "pandas": lambda table: table.to_csv(),
    "R's write.csv": lambda table: table.to_csv(quoting=2),
    "R's write.table": lambda table: table.to_csv(sep=" ", quoting=2, index_label=False),
    "write.table with commas": lambda table: table.to_csv(quoting=2, index_label=False),
    "German Excel": lambda table: table.to_csv(sep=";", decimal=",", lineterminator="\r\n").encode("cp1252"),
    "Unicode text": lambda table: table.to_csv(sep="\t", index_label="Barcode").encode("utf-16"),
    "gzip": lambda table: gzip.compress(table.to_csv().encode()),
    "a title, and empty columns": lambda table: (
        "PCA,,\n\n" + table.to_csv(lineterminator="\n").replace("\n", ",,\n")
    ),
    "capitals": lambda table: table.rename(columns={"batch": "Batch"}).to_csv(),
    "two files joined": lambda table: table[:-5].to_csv() + table[-5:].to_csv(),
}


@pytest.mark.parametrize("n_cells", [9, 1100])
@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, save, n_cells):
    table = embedding(n_cells)
    adata = read(tmp_path, save(table))
    assert list(adata.var_names) == ["PC_1", "PC_2", "PC_3"]
    assert_array_equal(adata.X, table[adata.var_names])
    assert list(adata.obs_names) == list(table.index)
    assert adata.obs.to_dict("list") == table[["batch", "n_genes"]].to_dict("list")


def test_a_long_table_is_left_to_pandas(tmp_path, monkeypatch):
    monkeypatch.delattr(tables, "_read_carefully")
    assert read(tmp_path, SAVED["German Excel"](embedding(1100))).n_obs == 1100


@pytest.mark.parametrize("index", [True, False])
def test_columns_may_be_numbered_or_have_no_heading(tmp_path, index):
    values = np.random.default_rng(0).normal(size=(6, 3))
    np.savetxt(bare := io.StringIO(), values)
    for text in (pd.DataFrame(values).to_csv(index=index), bare.getvalue()):
        assert_array_equal(read(tmp_path, text).X, values)


def test_a_cytometers_bookkeeping_is_no_marker(tmp_path):
    headings = ["Event #", "Time", "FSC-A", "CD3", "CD4", "PC5", "PC7", "CD4 [PE]", "cluster"]
    text = pd.DataFrame(np.random.default_rng(0).normal(size=(6, 9)), columns=headings).to_csv(index=False)
    assert list(read(tmp_path, text).var_names) == headings[2:-1]
    chosen = read(tmp_path, text, TableOptions(features=["CD?", "CD4 [PE]"]))
    assert list(chosen.var_names) == ["CD3", "CD4", "CD4 [PE]"]
    with pytest.raises(ValueError, match="no column like 'CD8'"):
        read(tmp_path, text, TableOptions(features=["CD8"]))


def test_a_batch_that_is_spelled_in_two_ways_is_noticed(tmp_path):
    with pytest.warns(DataWarning, match="'run' and 'Run' are taken as different"):
        read(tmp_path, "batch,CD3,CD4\nrun,0.1,0.2\nRun,0.3,0.4\n")


def test_raw_intensities_are_noticed(tmp_path):
    logs = pd.DataFrame(np.random.default_rng(0).normal(5, 2, (900, 3)), columns=["CD3", "CD4", "CD8"])
    read(tmp_path, (logs * 400).to_csv())
    with pytest.warns(DataWarning, match="raw intensities"):
        read(tmp_path, np.exp(logs).to_csv())


def test_counts_with_a_column_for_each_barcode_are_turned(tmp_path):
    adata = read(tmp_path, "gene,AAACCTGAGAAG-1,AAACCTGAGCCC-1\nCD3E,0,4\nLYZ,7,0\nMS4A1,1,0\n")
    assert adata.to_df().to_dict("index")["AAACCTGAGAAG-1"] == {"CD3E": 0, "LYZ": 7, "MS4A1": 1}


@pytest.mark.parametrize("row", [4, 1050])
@pytest.mark.parametrize(
    ("value", "message"),
    [
        ("0.1x", "is not a number"),
        ("NA", "'PC_2' has no value"),
        ("inf", "not finite"),
        ("0,5", "The row has"),
    ],
)
def test_a_slip_is_reported_with_its_line(tmp_path, row, value, message):
    table = embedding(1100).astype({"PC_2": object})
    table.iloc[row, 2] = "here"
    with pytest.raises(FileFormatError, match=f"line {row + 2}: .*{message}"):
        read(tmp_path, table.to_csv().replace("here", value))


def test_metadata_joins_by_sample_or_by_cell(tmp_path):
    obs, path = pd.DataFrame({"batch": ["s2", "s1", "s2"]}, index=["a", "b", "c"]), tmp_path / "table.csv"
    path.write_text("sample;arm;age\ns1;drug;61,5\ns2;control;40\ns3;drug;1\n")
    assert Metadata.read(path, OPTIONS).add_to(obs) == ["arm", "age"]
    path.write_text('"type","cell"\n"B","c"\nNA,"b"\n"T","a"\n')
    Metadata.read(path, OPTIONS).add_to(obs)
    assert obs["arm"].tolist() == ["control", "drug", "control"]
    assert obs["age"].tolist() == [40, 61.5, 40]
    assert obs["type"].tolist() == ["T", np.nan, "B"]
    for text, message in [
        ("sample,site\ns1,x\n", "no row for 's2'"),
        ("sample,site\ns1,x\ns2,x\ns1,y\n", "line 4: 's1' has a row already"),
        ("about,about\nsample,site\ns1,x\ns2,x\n", "line 1: Two columns"),
        ("sample,arm\ns1,x\ns2,y\n", "column 'arm' with other values"),
    ]:
        path.write_text(text)
        with pytest.raises(ValueError, match=message):
            Metadata.read(path, OPTIONS).add_to(obs)


def joined(tmp_path, text):
    obs = pd.DataFrame({"batch": ["s1", "s2", "s3"]})
    (path := tmp_path / "table.csv").write_text(text)
    Metadata.read(path, OPTIONS).add_to(obs)
    return obs


@pytest.mark.parametrize(
    ("headings", "third"),
    [
        ("Details,Design,Donor\nrun,arm,age", "40"),
        ("Details,,Donor\nrun,arm,age", "40"),
        ("Details,Design,Donor\nSample ID,arm,site", "Oslo"),
        ("Details,Design,Donor\nbatch,arm,site", "Oslo"),
        ("run,arm,age\nName of the run,Drug or placebo,Age in years", "40"),
        ("run,arm,age\n,as randomised,years at entry", "40"),
    ],
)
def test_metadata_with_two_rows_of_headings_is_refused(tmp_path, headings, third):
    with pytest.raises(FileFormatError, match="line 2: This is a second row of headings"):
        joined(tmp_path, f"{headings}\ns1,drug,{third}\ns2,placebo,{third}\ns3,drug,{third}\n")


def test_a_first_row_that_may_be_headings_or_another_sample_is_pointed_out(tmp_path):
    rows = "s1,drug\ns2,placebo\ns3,drug\n"
    with pytest.warns(DataWarning, match="line 2: 'run' names no cell or sample"):
        joined(tmp_path, f"Details,Design\nrun,arm\n{rows}")
    assert joined(tmp_path, f"run,arm\ns0,drug\n{rows}")["arm"].tolist() == ["drug", "placebo", "drug"]


@pytest.mark.parametrize(("above", "below"), [("TYPE,group,numeric\n", ""), ("", "s4,withdrawn,unknown\n")])
def test_rows_about_no_cell_leave_no_trace_in_the_metadata(tmp_path, above, below):
    obs = joined(tmp_path, f"NAME,arm,age\n{above}s1,drug,40\ns2,placebo,51\ns3,drug,62\n{below}")
    assert obs["age"].tolist() == [40, 51, 62]
    assert obs["arm"].cat.categories.tolist() == ["drug", "placebo"]


def test_a_column_of_metadata_without_a_heading_is_pointed_out(tmp_path):
    with pytest.warns(DataWarning, match="Column 3 has no heading"):
        joined(tmp_path, "run,arm,\ns1,drug,40\ns2,placebo,51\ns3,drug,62\n")


@pytest.mark.parametrize(
    "headings", ["cell,batch,PC,,\n,,1,2,3", ",run,FL1,FL2,FL3\n,name,CD3,CD4,CD8\ncell,,,,"]
)
def test_cells_under_two_rows_of_headings_are_refused(tmp_path, headings):
    with pytest.raises(FileFormatError, match="line 2: This is a second row of headings"):
        read(tmp_path, f"{headings}\nc1,a,0.1,0.2,0.3\nc2,b,0.3,0.5,0.6\n")


@pytest.mark.parametrize("n_cells", [9, 1100])
def test_a_row_of_totals_is_pointed_out(tmp_path, n_cells):
    with pytest.warns(DataWarning, match=f"line {n_cells + 2}: The row 'Total' is read as data"):
        read(tmp_path, embedding(n_cells).to_csv() + "Total,,1.5,2.5,3.5,9000\n")


@pytest.mark.parametrize("n_cells", [9, 1100])
@pytest.mark.parametrize("reverse", [False, True])
def test_components_are_put_in_the_order_of_their_numbers(tmp_path, reverse, n_cells):
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(n_cells, 12))).add_prefix("PC_")
    adata = read(tmp_path, table[sorted(table, reverse=reverse)].to_csv())
    assert list(adata.var_names) == list(table)
    assert_array_equal(adata.X, table)


def test_a_numbered_batch_with_and_without_a_point_is_noticed(tmp_path):
    with pytest.warns(DataWarning, match=r"'1\.0' and '1' are taken as different"):
        read(tmp_path, "batch,CD3,CD4\n1,0.1,0.2\n1.0,0.3,0.4\n10,0.5,0.6\n")


@pytest.mark.parametrize("order", [["sample", "barcode", "type"], ["barcode", "type", "sample"]])
@pytest.mark.parametrize("names", [["s2_AAC-1", "s1_AAC-1", "s1_GGT-1"], ["AAC-1", "AAC-1", "GGT-1"]])
def test_metadata_may_name_a_cell_by_its_sample_and_its_barcode(tmp_path, names, order):
    obs, path = pd.DataFrame({"batch": pd.Categorical(["s2", "s1", "s1"])}, names), tmp_path / "table.csv"
    rows = [("s1", "AAC-1", "T"), ("s1", "GGT-1", "NK"), ("s2", "GGT-1", "T"), ("s2", "AAC-1", "B")]
    table = pd.DataFrame(rows, columns=["sample", "barcode", "type"])[order]
    for faulty, message in [
        (table.iloc[:3], "no row for 's2_AAC-1'"),
        (table.iloc[[0, 1, 2, 3, 1]], "line 6: 's1_GGT-1' has a row already"),
    ]:
        faulty.to_csv(path, index=False)
        with pytest.raises(ValueError, match=message):
            Metadata.read(path, OPTIONS).add_to(obs)
    table.to_csv(path, index=False)
    Metadata.read(path, OPTIONS).add_to(obs)
    assert obs["type"].tolist() == ["B", "T", "NK"]
