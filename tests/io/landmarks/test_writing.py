import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from gbalign.io import read_landmarks, write_landmarks

TRIANGLE = [[0.0, 0.0], [1.0, 0.0], [0.5, 2.0]]
FORMULAS = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "\t=1", '=HYPERLINK("x","y")']
REWRITTEN = [
    "007",
    "1E5",
    "1-2",
    "3/4",
    "1.10",
    "12:30",
    "MARCH1",
    "2-Sep",
    "TRUE",
    "50%",
    "1234567890123456",
]
NAMES = st.one_of(
    st.sampled_from(
        [*REWRITTEN, "=1", "'=1", "''", "NA", "# 1", "LM=3", "[individuals]", "x1", "id", "{", '"']
    ),
    st.text("ab1 ,;\t|\"'#=-.é翼", min_size=1, max_size=8).map(str.strip).filter(bool),
)


@st.composite
def specimens(draw):
    n, k, d = draw(st.tuples(st.integers(1, 4), st.integers(1, 6), st.integers(2, 3)))
    points = draw(arrays(float, (n, k, d), elements=st.floats(allow_nan=False, allow_infinity=False)))
    points[draw(arrays(bool, (n, k)))] = np.nan
    return points, draw(st.lists(NAMES, min_size=n, max_size=n))


@pytest.mark.parametrize("suffix", ["tps", "csv", "tsv"])
@given(specimens())
def test_what_is_written_reads_back_exactly(tmp_path_factory, suffix, sample):
    points, ids = sample
    path = tmp_path_factory.getbasetemp() / f"round_trip.{suffix}"
    write_landmarks(path, points, ids=ids)
    back = read_landmarks(path, missing=None)
    assert_array_equal(back.coordinates, points)
    assert back.ids == ids


def test_a_spreadsheet_can_neither_run_nor_rewrite_any_text(tmp_path):
    risky = [*FORMULAS, *REWRITTEN]
    ids = [*risky, "wing 1", "12", "a;=1"]
    write_landmarks(tmp_path / "a.csv", [TRIANGLE] * len(ids), ids=ids, metadata={"=note": ids})
    text = (tmp_path / "a.csv").read_text()
    header, *rows = csv.reader(text.splitlines())
    assert header[:2] == ["id", "'=note"]
    expected = [f"'{name.strip()}" for name in risky] + ids[len(risky) :]
    assert [row[0] for row in rows] == [row[1] for row in rows] == expected
    assert '"a;=1"' in text
    assert read_landmarks(tmp_path / "a.csv").metadata["=note"].tolist() == [name.strip() for name in ids]


def test_pandas_reads_the_table_with_numbers_as_numbers(tmp_path):
    metadata = pd.DataFrame({"size": [-1.5, np.nan], "n": [1, 2]}, index=["x", "y"])
    write_landmarks(tmp_path / "a.csv", -np.array([TRIANGLE] * 2), ids=["é", "b"], metadata=metadata)
    assert (tmp_path / "a.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    table = pd.read_csv(tmp_path / "a.csv", index_col="id")
    assert_array_equal(table.loc["é"], [-1.5, 1, *-np.ravel(TRIANGLE)])
    assert np.isnan(table.loc["b", "size"])


@pytest.mark.parametrize("apply_scale", [True, False])
def test_a_scale_is_applied_exactly_once_through_a_round_trip(saved, tmp_path, apply_scale):
    source = saved("LM=2\n10 20\n30 40\nIMAGE=a.jpg\nID=a\nSCALE=0.5\n")
    write_landmarks(tmp_path / "b.tps", read_landmarks(source, apply_scale=apply_scale))
    back = read_landmarks(tmp_path / "b.tps")
    assert_array_equal(back.coordinates, [[[5, 10], [15, 20]]])
    assert (back.ids, back.metadata["image"][0]) == (["a"], "a.jpg")


@pytest.mark.parametrize(
    ("name", "points", "options", "cause"),
    [
        ("a.xlsx", [TRIANGLE], {}, "End its name"),
        ("a.tps", TRIANGLE, {}, "must have shape"),
        ("a.tps", [[[np.inf, 0]]], {}, "finite"),
        ("a.tps", [TRIANGLE], {"ids": ["a", "b"]}, "each of the 1"),
        ("a.tps", [TRIANGLE], {"ids": ["a\nSCALE=9"]}, "line break"),
        ("a.csv", [TRIANGLE], {"metadata": {"sex": ["f", "m"]}}, "2 rows for 1"),
        ("a.csv", [TRIANGLE], {"metadata": {"z1": [0]}}, "read as coordinates"),
    ],
)
def test_bad_input_leaves_the_old_file(saved, name, points, options, cause):
    path = saved("old", name)
    with pytest.raises(ValueError, match=cause):
        write_landmarks(path, points, **options)
    assert path.read_text() == "old"
