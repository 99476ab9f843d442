"""Every format, however it is saved, gives the same two triangles."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gbalign.exceptions import DataWarning
from gbalign.io import read_landmarks

POINTS = np.array([[[1.5, -2.25], [30.0, 4.5], [5.75, 60.5]], [[7.5, 8.5], [-9.25, 10.5], [11.5, 120.5]]])
IDS = ["Müller", "b2"]
ROWS = ["1.5 -2.25 30.0 4.5 5.75 60.5", "7.5 8.5 -9.25 10.5 11.5 120.5"]
A, B = ("".join(f"{x} {y}\n" for x, y in specimen) for specimen in POINTS)
FLAT = f"Müller {ROWS[0]}\nb2 {ROWS[1]}\n"
LONG = "".join(f"{IDS[i]} {j + 1} {x} {y}\n" for i in (0, 1) for j, (x, y) in enumerate(POINTS[i]))


def tabs(text):
    return text.replace(" ", "\t")


def commas(text):
    return text.replace(" ", ",")


CLEAN = {
    "tps": f"LM=3\n{A}ID=Müller\nLM=3\n{B}ID=b2\n",
    "nts": f'" wings\n1 2L 6 0 DIM=2\nMüller b2\n{ROWS[0]}\n{ROWS[1]}\n',
    "nts, labels first": f"1 2B 6 0\nMüller\n{A}b2\n{B}",
    "nts, labels last": f"1 2E 6L 0 DIM=2\nx1 y1 x2 y2 x3 y3\n{ROWS[0]} Müller\n{ROWS[1]} b2\n",
    "morphologika": "[Individuals]\n2\n[landmarks]\n3\n[dimensions]\n2\n[names]\nMüller\nb2\n"
    f"[rawpoints]\n'#1\n{A}'#2\n{B}[wireframe]\n1 2\n",
    "morphoj": tabs("Id " + " ".join(f"RawCoord{i}" for i in range(1, 7)) + "\n" + FLAT),
    "morphoj, no header": tabs(FLAT),
    "wide": tabs("id x1 y1 x2 y2 x3 y3\n" + FLAT),
    "long": tabs("specimen landmark x y\n" + LONG),
}
SAVED_AS = {
    "clean": lambda text: text,
    "windows": lambda text: text.replace("\n", "\r\n"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without mark": lambda text: text.encode("utf-16-be"),
    "code page": lambda text: text.encode("cp1252"),
    "decomposed accents": lambda text: text.replace("ü", "u\u0308"),
    "other case": lambda text: text.swapcase().replace("mÜLLER", "Müller").replace("B2", "b2"),
    "tabs": tabs,
    "blanks": lambda text: text.replace("\t", "  "),
    "decimal commas": lambda text: text.replace(".", ","),
    "exponents": lambda text: re.sub(r"\d+\.\d+", lambda number: f"{float(number[0]):.5E}", text),
    "typeset minus": lambda text: text.replace("-", "−"),
    "blank lines": lambda text: "\n" + text.replace("\n", " \n\n"),
    "dos ending": lambda text: text.rstrip() + "\x1a",
}


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("kind", CLEAN)
def test_files_as_people_save_them_read_like_clean_ones(saved, kind, way):
    n_dims = 2 if kind.startswith("morphoj") else None
    specimens = read_landmarks(saved(SAVED_AS[way](CLEAN[kind])), n_dims=n_dims)
    assert_array_equal(specimens.coordinates, POINTS)
    assert specimens.ids == IDS


@pytest.mark.parametrize(
    "text",
    [
        f"LM=3 Müller\n{A}lm = 3 ID=b2\n{B}",
        f"Wings, 21\nLM=3\n{A}IMAGE=C:\\photos\\Müller.jpg\nLM=3\n{B}IMAGE=b2.tif\nCOMMENT=a\ntear\n",
        f"LM=3,\n{commas(A)}ID=Müller,\nLM=3,\n{commas(B)}ID=b2,\n",
        f"LM=3\n{ROWS[0]}\nID=Müller\nLM=3\n{B.replace(chr(10), ' tip' + chr(10))}ID=b2\n",
        f"LM=3\n{A}OUTLINES=1\nCHAIN=2\n5 5\n0 7\nID=Müller\nVARIABLES=a=1\nLM=3\n{B}ID=b2\n",
        "Wings; measured in mm\n\nid;x1;y1;x2;y2;x3;y3;;\n"
        + FLAT.replace(" ", ";").replace(".", ",")
        + ";;;\n",
        "sep=|\n" + ("ID X_1 Y_1 X_2 Y_2 X_3 Y_3\n" + FLAT).replace(" ", "|"),
        commas("name X1.X X1.Y X2.X X2.Y X3.X X3.Y\n" + FLAT),
        commas("id noseX noseY eyeX eyeY earX earY\n (mm) (mm) (mm) (mm) (mm) (mm)\n" + FLAT),
        '"x1" "y1" "x2" "y2" "x3" "y3"\n' + FLAT,
        "id,x3,x1,x2,y3,y1,y2\nMüller,5.75,1.5,30,60.5,-2.25,4.5\n# 2\nb2,11.5,7.5,-9.25,120.5,8.5,10.5\n",
        commas("X id lm x y\n" + "".join(f"{row} {line}\n" for row, line in enumerate(LONG.splitlines()))),
        commas("animal point x y\n" + "".join(LONG.splitlines(True)[row] for row in (2, 4, 0, 5, 1, 3))),
        "id,x (mm),y (mm)\n" + commas(re.sub(r"(?m)^(\S+) \d", r"\1", LONG)),
    ],
)
def test_dialects_read_alike(saved, text):
    specimens = read_landmarks(saved(text))
    assert_array_equal(specimens.coordinates, POINTS)
    assert specimens.ids == IDS


def test_numbers_that_pandas_puts_on_rows_and_columns_are_not_coordinates(saved):
    text = commas(f" 0 1 2 3 4 5\n0 {ROWS[0]}\n1 {ROWS[1]}\n")
    assert_array_equal(read_landmarks(saved(text), n_dims=2).coordinates, POINTS)


def test_leading_missing_points_are_not_taken_for_a_header(saved):
    points = read_landmarks(saved("NA NA\nNA NA\n" + A)).coordinates
    assert_array_equal(points[0], [[np.nan] * 2, [np.nan] * 2, *POINTS[0]])


def test_other_columns_become_metadata_and_stay_text(saved):
    specimens = read_landmarks(saved("sex,id,x1,y1,x2,y2,year\nf,007,1,2,3,4,01\nm,1e5,5,6,NA,,02\n"))
    assert specimens.ids == ["007", "1e5"]
    assert specimens.metadata.to_dict("list") == {"sex": ["f", "m"], "year": ["01", "02"]}
    assert np.isnan(specimens.coordinates[1, 1]).all()


def test_a_long_table_matches_landmarks_by_name_and_reports_absent_rows(saved):
    text = "id,sex,landmark,x,y\na,f,nose,1,2\na,f,eye,3,4\na,f,ear,5,6\nb,m,ear,7,8\nb,m,nose,9,10\n"
    with pytest.warns(DataWarning, match="line 5.*'b'"):
        specimens = read_landmarks(saved(text))
    assert specimens.landmark_names == ["nose", "eye", "ear"]
    assert_array_equal(specimens.coordinates[1], [[9, 10], [np.nan, np.nan], [7, 8]])
    assert specimens.metadata["sex"].tolist() == ["f", "m"]


def test_morphologika_labels_and_groups(saved):
    text = CLEAN["morphologika"] + "[labels]\nSex Age\n[labelvalues]\nf 3\nm 4\n[groups]\nPan 1 Homo 1\n"
    expected = {"Sex": ["f", "m"], "Age": ["3", "4"], "group": ["Pan", "Homo"]}
    assert read_landmarks(saved(text)).metadata.to_dict("list") == expected


def test_nts_declares_its_missing_code_and_may_hold_one_specimen(saved):
    specimens = read_landmarks(saved("1 3 3 1 9999 Dim=3\n1 2 3\n9999 9999 9999\n4 5 6\n", "skull.nts"))
    assert_array_equal(specimens.coordinates, [[[1, 2, 3], [np.nan] * 3, [4, 5, 6]]])
    assert specimens.ids == ["skull"]


def test_centred_rows_give_their_dimension_away(saved):
    shapes = np.random.default_rng(0).normal(size=(3, 4, 3))
    shapes -= shapes.mean(axis=1, keepdims=True)
    text = "".join("s " + " ".join(map(str, shape.ravel())) + "\n" for shape in shapes)
    assert_array_equal(read_landmarks(saved(text)).coordinates, shapes)


def fcsv(system, rows):
    columns = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
    return (
        f"# Markups fiducial file version = 5.2\n# CoordinateSystem = {system}\n# columns = {columns}\n{rows}"
    )


def markups(points, **fields):
    return json.dumps({"markups": [{"controlPoints": points, **fields}]}, indent=1)


def test_mixed_slicer_files_come_out_in_lps_millimetres_with_unplaced_points_missing(saved, tmp_path):
    saved(fcsv(0, '1,1,2,3,0,0,0,1,1,1,0,"a, left",,node\r,2,0\n2,0,0,0,0,0,0,1,1,1,0,b,,,3,0\n'), "s1.fcsv")
    points = [{"position": [-1000, -2000, 3000]}, {"position": "", "positionStatus": "missing"}]
    saved(markups(points, coordinateSystem="LPS", coordinateUnits="um"), "s2.mrk.json")
    saved("label,r,a,s,defined\na,1,2,3,1\nb,0,0,0,0\n", "s10.csv")
    specimens = read_landmarks(tmp_path)
    assert (specimens.ids, specimens.coordinate_system) == (["s1", "s2", "s10"], "LPS")
    assert_allclose(specimens.coordinates, [[[-1, -2, 3], [np.nan] * 3]] * 3)
    assert_allclose(read_landmarks(tmp_path, coordinate_system="RAS").coordinates[:, 0], [[1, 2, 3]] * 3)
    alone = read_landmarks(tmp_path / "s1.fcsv")
    assert (alone.coordinate_system, alone.landmark_names) == ("RAS", ["a, left", "b"])


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("", 1, "empty"),
        (b"PK\x03\x04\0\0", 1, "workbook"),
        (b"LM=1\n1 \0 2\n", 2, "binary"),
        ("Dear colleague\n", 1, "no known format"),
        ("LM=3\n1 2\n3 4\nID=a\n", 1, "2 lines, not 3"),
        ("LM=1\n1 2\n3 4\n", 3, "2 lines, not 1"),
        ("LM=2\n1 2\n3\n", 3, "Expected 2 coordinates"),
        ("LM=2\n1,5 2,5\n3,5\n", 3, "Expected 2 coordinates"),
        ("LM=2\n1 2\n3 4 5\n", 3, "Expected 2 coordinates"),
        ("LM=2\n1 2\n3 4O\n", 3, "'4O' is not a number"),
        ("LM=2\n1 2\n3 1_0\n", 3, "'1_0' is not a number"),
        ("LM=2\n1 2\n3 1e999\n", 3, "not finite"),
        ("LM=-2\n", 1, "number of points"),
        ("LM=1\n1 2\nID=a\n3 4\n", 4, "LM= or POINTS= line lost"),
        ("LM=1\n1 2\nCOMMENT=a\n3 4\n", 4, "LM= or POINTS= line lost"),
        ("LM=1\n1 2\nSCALE=-1\n", 3, "positive"),
        ("LM=1\n1 2\nCURVES=2\nPOINTS=1\n1 2\n", 1, "2 curves but has 1"),
        ("LM=1\n1 2\nID=odd\nLM=2\n1 2\n3 4\nLM=2\n1 2\n3 4\n", 1, "'odd' has 1 landmarks"),
        ("LM=0\nIMAGE=a.jpg\n", 1, "no landmarks"),
        ("1 2 4 0 DIM=2\n1 2 3 4\n5 6 7\n", 3, "which is 8, but the file has 7"),
        (f"1 2 6 0\n{ROWS[0]}\n{ROWS[1]}\n", 1, "Pass n_dims"),
        (CLEAN["morphologika"].replace("30.0 4.5\n", ""), 12, "2 landmarks, not 3"),
        (CLEAN["morphologika"].replace("b2\n", ""), 8, "1 lines for 2"),
        ("id,x1,y1,x2,y2\na,1,2,3,4\nb,1,2,3\n", 3, "4 cells where 5"),
        ("id,x1,y1,x2,y2\na,1,5,2,5,3,4\n", 2, "Put quotes"),
        ("id,x1,y1,x2,y2,x3\na,1,2,3,4,5\n", 1, "'3' has 0 columns for y"),
        ('id,x1,y1,note\na,1,2,"torn\nb,3,4,fine\n', 2, "quote is not closed"),
        ('id,x1,y1\na,"1,234",56\n', 2, "may be 1234 or 1.234"),
        ("id,lm,x,y\na,1,1,2\na,2,1,2\na,1,3,4\n", 4, "already has landmark '1'"),
        ("animal,x,y\na,1,2\na,3,4\nb,5,6\nb,7,8\n", 1, "may tell specimens apart"),
        ("id,mass,length\na,1,2\n", 1, "No coordinates"),
        (fcsv("LPS", "1,1,5,2,5,3,0,0,0,1,1,1,0,a,,\n"), 4, "decimal points"),
        (fcsv("LPS", "1,1,5,2,5,3,5,0,0,0,1,1,1,0,a,,,2,0\n"), 4, "decimal points"),
        (fcsv("IJK", "1,1,2,3\n"), 2, "LPS or RAS"),
        (fcsv("LPS", "1,1,2,3\n2,1,2\n"), 5, "3 cells where 4"),
        ('{"markups": [\n{"controlPoints": [', 2, "cut short"),
        ('{"a":' * 100_000, 1, "nested too deeply"),
        (markups([{"position": [1, 2, 3]}, {"position": [1, 2]}]), 13, "Control point 2"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_a_broken_file_gets_its_name_line_and_cause(assert_refused, text, line, cause):
    assert_refused(read_landmarks, text, line, cause)


@pytest.mark.parametrize("count", ["99999999999", "9" * 5000], ids=["billions", "past int's limit"])
@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("LM={}\n1 2\n", 1),
        ("LM=0\nCURVES=1\nPOINTS={}\n1 2\n", 3),
        ("1 {}L 4 0 DIM=2\n1 2 3 4\n", 1),
        ("[individuals]\n1\n[landmarks]\n{}\n[dimensions]\n2\n[rawpoints]\n1 2\n", 4),
    ],
)
def test_a_count_beyond_the_file_is_refused_where_it_is_declared(assert_refused, text, line, count):
    assert_refused(read_landmarks, text.format(count), line, "characters long")


def test_real_files_read_as_their_authors_meant(real_data):
    folder = real_data / "shapes" / "files"
    if not (folder / "expected.json").exists():
        pytest.skip("needs shapes/files/expected.json, which data_scripts/ does not build")
    expectations = json.loads((folder / "expected.json").read_text())
    assert expectations
    for name, expected in expectations.items():
        specimens = read_landmarks(folder / name, apply_scale=False)
        points = specimens.coordinates
        assert list(points.shape) == expected["shape"], name
        assert points[0, 0].tolist() == expected["first_point"], name
        assert points[-1, -1].tolist() == expected["last_point"], name
        assert np.nansum(points) == pytest.approx(expected["nansum"], abs=1e-3), name
        assert np.isnan(points).any(axis=2).sum() == expected["missing_landmarks"], name
        assert np.isfinite(specimens.metadata.get("scale", [])).sum() == expected.get("n_scale", 0), name


def test_one_real_skull_in_ras_and_lps_reads_the_same(real_data):
    folder = real_data / "shapes" / "files"
    both = read_landmarks([folder / "gorilla_template_ras.fcsv", folder / "gorilla_template_lps.json"])
    assert_allclose(*both.coordinates)
