"""R objects that rdata writes, read part by part."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from data_scripts import studies
from data_scripts.r_data import RObject, read_rda

rdata = pytest.importorskip("rdata", reason="needs the data extra")


def as_rda(path, content):
    rdata.write_rda(path / "a.rda", {"content": content})
    return (path / "a.rda").read_bytes()


def test_parts_are_found_by_name_and_by_position(tmp_path):
    matrix = np.arange(6.0).reshape(2, 3)
    content = {"cells": pd.DataFrame({"kind": pd.Categorical(["b", None, "a"])}), "more": {"m": matrix}}
    found = RObject.parse(as_rda(tmp_path, content))
    assert found["cells"].frame(label="kind")["label"].tolist() == ["b", "NA", "a"]
    assert_array_equal(found["more", "m"].array(), matrix)
    assert_array_equal(found[1, 0].array(), matrix)


def test_a_function_beside_the_data_is_passed_over():
    # As R writes save(x, ascii = TRUE, version = 2), with x <- list(n = 2, f = function() NULL)
    words = "RDA2 A 2 263681 131840 1026 1 262153 1 x 531 2 14 1 2 1027 253 254 254 1026 1 262153 5 names"
    words += " 16 2 262153 1 n 262153 1 f 254 254"
    assert read_rda("\n".join([*words.split(), ""]).encode()) == {"n": 2, "f": None}


def test_cells_that_lack_a_protein_are_dropped(tmp_path):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(30, (20, 9)), columns=studies._ADT_MARKERS) * 1.0
    counts.iloc[0, 3] = np.nan
    names = ["study_name", "cell_type_l1", "batch", "sample", "sample_status", "cell_type_l2"]
    cells = pd.DataFrame({name: pd.Categorical([f"{name}{n % 2}" for n in range(20)]) for name in names})
    adata = studies.adt_13_studies([as_rda(tmp_path, counts), as_rda(tmp_path, cells)])
    assert_array_equal(adata.X.toarray(), counts[1:])
    assert adata.obs.iloc[0][["batch", "run"]].tolist() == ["study_name1", "batch1"]
    # All nine components keep the variance of nine standardised columns.
    assert_allclose(adata.obsm["X_pca"].var(axis=0).sum(), 9, rtol=1e-5)
