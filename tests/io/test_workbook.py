"""Excel workbooks read as their sheets would as text."""

import datetime
import sys
import warnings
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from gbalign.exceptions import DataWarning, FileFormatError
from gbalign.io import _workbook, read_landmarks

openpyxl = pytest.importorskip("openpyxl", reason="needs the excel extra")

WIDE = [["id", "x1", "y1", "x2", "y2"], ["a", 1.234, 2, 3, 4], ['"b', 5, 6, None, None]]
POINTS = [[[1.234, 2], [3, 4]], [[5, 6], [np.nan, np.nan]]]


def workbook(folder, edit=None, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if edit:
        edit(book.worksheets[0])
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


@pytest.mark.parametrize("decimal", [None, ","])
def test_a_table_is_found_below_a_title_and_beside_notes(tmp_path, decimal):
    rows = [["Wings, 2020"], [], *([None, *row] for row in WIDE)]
    specimens = read_landmarks(workbook(tmp_path, notes=[["By", "Ann"]], data=rows), decimal=decimal)
    assert_array_equal(specimens.coordinates, POINTS)
    assert specimens.ids == ["a", '"b']


def test_cells_keep_their_meaning(tmp_path):
    rows = [["id", "day", "x1", "y1"], [7, datetime.date(2020, 5, 3), 1.234, "2,5"]]
    path = workbook(tmp_path, lambda sheet: setattr(sheet["A2"], "number_format", "000"), data=rows)
    specimens = read_landmarks(path)
    assert (specimens.ids, specimens.metadata["day"][0]) == (["007"], "2020-05-03")
    assert specimens.coordinates.tolist() == [[[1.234, 2.5]]]


def test_a_second_table_is_reported_and_can_be_chosen(tmp_path):
    path = workbook(tmp_path, raw=WIDE, aligned=WIDE[:2])
    with pytest.warns(DataWarning, match="'aligned' may hold landmarks too"):
        assert len(read_landmarks(path)) == 2
    assert len(read_landmarks(path, sheet="aligned")) == 1
    with pytest.raises(ValueError, match="sheets are 'raw', 'aligned'"):
        read_landmarks(path, sheet="other")


def test_each_sheet_may_be_a_specimen(tmp_path):
    specimens = read_landmarks(workbook(tmp_path, a=[["x", "y"], [1, 2]], b=[["x", "y"], [3, 4]]))
    assert (specimens.ids, specimens.coordinates.tolist()) == (["a", "b"], [[[1, 2]], [[3, 4]]])


def test_the_sheet_of_specimens_is_joined(tmp_path):
    path = workbook(tmp_path, data=WIDE, notes=[["Hello"]], animals=[["id", "mass"], ['"b', 2.5], ["a", 1]])
    assert read_landmarks(path).join(path).metadata.to_dict("list") == {"mass": [1, 2.5]}


@pytest.mark.parametrize(
    ("cell", "cause"), [("oops", "sheet 'data', line 4: 'oops' is not"), ("=1+1", "formulas with no values")]
)
def test_a_bad_cell_is_named(tmp_path, cell, cause):
    with pytest.raises(FileFormatError, match=cause):
        read_landmarks(workbook(tmp_path, data=[*WIDE, ["c", 1, 2, 3, cell]]))


@pytest.mark.parametrize("limit", ["MAX_UNPACKED_BYTES", "MAX_CELLS"])
def test_a_workbook_past_a_limit_is_refused(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(_workbook, limit, 14)
    with pytest.raises(FileFormatError, match="over 14"):
        read_landmarks(workbook(tmp_path, data=WIDE))


def test_the_extra_is_named(tmp_path, monkeypatch):
    path = workbook(tmp_path, data=WIDE)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(ImportError, match=r"gbalign\[excel\]"):
        read_landmarks(path)


@settings(max_examples=60)
@given(part=st.integers(0, 20), at=st.integers(0, 2000), junk=st.sampled_from([b"", b"9", b"<", b"Z", b"."]))
def test_damage_gives_no_other_exception(tmp_path_factory, part, at, junk):
    folder = tmp_path_factory.getbasetemp()
    with (
        zipfile.ZipFile(workbook(folder, data=WIDE)) as good,
        zipfile.ZipFile(folder / "bad.xlsx", "w") as bad,
    ):
        for index, name in enumerate(names := good.namelist()):
            data = good.read(name)
            cut = at % len(data)
            bad.writestr(name, data[:cut] + junk + data[cut + 1 :] if index == part % len(names) else data)
    with warnings.catch_warnings(action="ignore", category=DataWarning):
        try:
            assert read_landmarks(folder / "bad.xlsx").coordinates.ndim == 3
        except FileFormatError as error:
            assert "bad.xlsx" in str(error)  # noqa: PT017 (either outcome is sound)
