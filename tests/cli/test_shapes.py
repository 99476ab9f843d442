import numpy as np
import pandas as pd
import pytest

from benchmarks.shapes.simulation import simulated
from gbalign import ShapeAligner
from gbalign.cli import main
from gbalign.io import read_landmarks, write_landmarks


@pytest.fixture
def specimens(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    specimens = simulated(8, 2, correlated=True).sample(np.random.default_rng(0), 12)
    specimens[3, 4] = np.nan
    write_landmarks("in.tps", specimens, ids=[f"{number:03}" for number in range(12)])
    return specimens


def run(line):
    return main(["shapes", *line.split()])


def test_the_command_writes_what_the_estimator_gives(specimens, tmp_path, capsys):
    assert run("in.tps -o out.csv --imputed filled.tps --plot out.png") == 0
    fitted, written = ShapeAligner().fit(specimens), read_landmarks("out.csv")
    np.testing.assert_allclose(written.coordinates, fitted.transform())
    assert written.ids[7] == "007"
    np.testing.assert_allclose(pd.read_csv("out.csv")["centroid_size"], fitted.centroid_size_)
    np.testing.assert_allclose(read_landmarks("filled.tps").coordinates, fitted.impute())
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert "Aligned 12 of 12" in capsys.readouterr().out


@pytest.mark.parametrize(
    "table",
    [
        "1,2,3\n2,3,4\n",
        '"","before","slide","after"\n"1",1,2,3\n"2",2,3,4\n',
        '"sliders\n1 2 3 0\n1 2 3\n2 3 4',
    ],
)
def test_sliders_count_from_one(specimens, tmp_path, table):
    (tmp_path / "sliders.csv").write_text(table)
    assert run("in.tps -o out.tps --sliders sliders.csv --sliding procrustes --no-scaling") == 0
    expected = ShapeAligner(scaling=False, sliders=[[0, 1, 2], [1, 2, 3]], sliding="procrustes")
    np.testing.assert_allclose(read_landmarks("out.tps").coordinates, expected.fit_transform(specimens))


def test_curves_of_a_real_file_slide(real_data, tmp_path):
    source, output = real_data / "shapes" / "files" / "rhinella_curves.TPS", tmp_path / "out.tps"
    assert main(["shapes", str(source), "-o", str(output), "--sliding", "procrustes"]) == 0
    read = read_landmarks(source, curves=True)
    expected = ShapeAligner(sliders=read.sliders, sliding="procrustes").fit_transform(read)
    np.testing.assert_allclose(read_landmarks(output).coordinates, expected)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("in.tps -o in.tps", "--overwrite"),
        (". -o in.tps", "--overwrite"),
        ("in.tps -o out.xlsx", ".tps, .csv"),
        ("in.tps -o out.csv --plot out.doc", ".png"),
        ("in.tps -o nowhere/out.csv", "folder does not exist"),
        ("absent.tps -o out.csv", "absent.tps"),
        ("in.tps -o out.csv --sliding procrustes", "nothing to slide"),
        ("in.tps -o out.csv --sliders in.tps", "in.tps, line"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(specimens, tmp_path, capsys, line, message):
    before = (tmp_path / "in.tps").read_bytes()
    assert run(line) == 1
    assert message in capsys.readouterr().err
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]


def test_overwrite_replaces_the_input(specimens):
    assert run("in.tps -o in.tps --overwrite") == 0
    np.testing.assert_allclose(read_landmarks("in.tps").coordinates, ShapeAligner().fit_transform(specimens))


@pytest.mark.filterwarnings("default::gbalign.exceptions.DataWarning")
def test_a_specimen_that_cannot_be_aligned_keeps_its_row(specimens, capsys):
    specimens[5, 1:] = np.nan
    write_landmarks("in.tps", specimens, ids=list("abcdefghijkl"))
    assert run("in.tps -o out.csv --plot out.svg") == 0
    assert "align specimens 'f'" in capsys.readouterr().err
    assert pd.read_csv("out.csv")["x1"].isna().tolist() == [row == 5 for row in range(12)]


@pytest.mark.filterwarnings("default::gbalign.exceptions.DataWarning")
def test_advice_names_the_commands_options_and_they_work(specimens, tmp_path, capsys):
    specimens[2, :, 0] *= -1
    write_landmarks("in.tps", specimens)
    source = tmp_path / "in.tps"
    source.write_text(source.read_text() + "SCALE=0.5\n")
    assert run("in.tps -o out.csv") == 0
    advice = capsys.readouterr().err
    assert "pass --no-apply-scale" in advice
    assert "set --reflection" in advice
    assert run("in.tps -o out.csv --no-apply-scale --reflection") == 0
    assert not capsys.readouterr().err
