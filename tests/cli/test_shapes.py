import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.shapes.simulation import simulated
from gbalign import ShapeAligner, shapes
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
        ("in.tps -o out.csv --links in.tps", "in.tps, line"),
        ("in.tps --results in.tps", "needs a folder"),
        ("in.tps --results out -o out/anova.csv", "same name"),
        ("in.tps --results out --formula sex", "names 'sex'"),
        ("in.tps --results out --groups sex", "--groups names 'sex'"),
        ("in.tps --results out --drop-landmarks 0", "numbered from 1 to 8"),
        ("in.tps --results out --drop-specimens 03", "No specimen is named '03'"),
        ("in.tps --results out --surfaces 2-4", "in 3-D"),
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


@pytest.fixture
def table(specimens):
    table = pd.DataFrame({"sex": ["f", "m", "=m"] * 4, "year": [1, 2] * 6})
    table.assign(tag=[f"{number:03}" for number in range(12)])[::-1].to_csv("table.csv", index=False)
    return table


def test_one_command_goes_from_the_files_to_the_results(specimens, table, capsys):
    Path("links.csv").write_text('"","a","b"\n"1",1,2\n"2",2.0,8e+00\n')
    assert (
        run("in.tps --table table.csv --formula log(centroid_size)+sex --links links.csv --results out") == 0
    )
    fitted = ShapeAligner().fit(specimens)
    for name, expected in {
        "anova": shapes.anova(fitted, "log(centroid_size) + sex", table),
        "pairwise": shapes.pairwise(fitted, table["sex"]),
        "pca_scores": shapes.pca(fitted).scores,
        "outliers": shapes.outliers(fitted)[["distance", "limit"]],
    }.items():
        np.testing.assert_allclose(pd.read_csv(f"out/{name}.csv")[expected.columns], expected, atol=1e-12)
    assert pd.read_csv("out/pca_scores.csv").loc[2, ["id", "sex"]].tolist() == ["'002", "'=m"]
    assert read_landmarks("out/aligned.csv").metadata["sex"].tolist() == table["sex"].tolist()
    assert len(list(Path("out").glob("*.png"))) == 6
    assert "Residuals" in capsys.readouterr().out


@pytest.fixture
def unsaved(monkeypatch):
    """The figures by name. Rendering is most of the command's time."""
    figures = {}
    monkeypatch.setattr(
        "gbalign.cli._shapes.save_figure", lambda figure, path: figures.update({path.stem: figure})
    )
    return figures


def test_groups_alone_are_tested_after_size_and_leftovers_are_named(table, unsaved, capsys):
    assert run("in.tps --table table.csv --groups year --results out --permutations 9") == 0
    assert pd.read_csv("out/anova.csv")["term"][:2].tolist() == ["log(centroid_size)", "C(year)"]
    assert run("in.tps --results out --permutations 9") == 0
    assert "earlier run: pairwise.csv" in capsys.readouterr().out


def test_one_specimen_in_3d_gets_what_can_be_done(specimens, unsaved, capsys):
    write_landmarks("in.tps", simulated(8, 3, correlated=True).sample(np.random.default_rng(0), 1))
    assert run("in.tps --results out") == 0
    said = capsys.readouterr().out
    assert "PCA could not be completed" in said
    assert "Farthest" not in said
    assert len(unsaved["shapes"].axes) == 3


def test_numbers_stay_those_of_the_file_when_landmarks_are_dropped(specimens, capsys):
    specimens[6, [5, 7]] = specimens[6, [7, 5]]
    write_landmarks("in.tps", specimens, ids=list("abcdefghijkl"))
    Path("sliders.csv").write_text("3,4,5\n")
    line = "in.tps -o out.csv --keep-landmarks 1,3-8 --drop-landmarks 1 --drop-specimens a,c"
    assert run(f"{line} --sliders sliders.csv") == 0
    expected = ShapeAligner(sliders=[[0, 1, 2]]).fit_transform(np.delete(specimens, [0, 2], axis=0)[:, 2:])
    np.testing.assert_allclose(read_landmarks("out.csv").coordinates, expected)
    said = capsys.readouterr().out
    assert "In 'g', landmarks 6 and 8 look swapped" in said
    assert "Outliers" in said
    specimens[:, 3] = np.nan
    write_landmarks("in.tps", specimens, ids=list("abcdefghijkl"))
    assert run(line) == 1
    assert re.search("Landmarks 4 are missing.*--drop-landmarks", capsys.readouterr().err)
    assert run(f"{line} --drop-landmarks 4") == 0


def test_repeated_ids_are_told_apart_and_written_as_they_were(specimens, capsys):
    images = {"image": [f"photo{number}.jpg" for number in range(12)]}
    write_landmarks("in.tps", specimens, ids=["a", "b"] * 6, metadata=images)
    assert main(["shapes", "in.tps", "-o", "out.csv", "--drop-specimens", "a (photo0.jpg)"]) == 0
    assert "(photo" in capsys.readouterr().out
    assert read_landmarks("out.csv").ids == (["a", "b"] * 6)[1:]


@pytest.mark.parametrize("lengths", [(5, 5, 5), (5, 5, 6)])
def test_curves_are_mentioned_and_can_be_resampled(specimens, capsys, lengths):
    text = ""
    for bulge, length in enumerate(lengths, 1):
        points = "".join(f"{10 + x:g} {30 + bulge * np.sin(x):g}\n" for x in np.linspace(0, 3, length))
        text += f"LM=3\n1 1\n20 {bulge}\n8 15\nCURVES=1\nPOINTS={length}\n{points}ID=s{bulge}\n"
    Path("in.tps").write_text(text)
    assert run("in.tps -o out.csv") == 0
    assert "curves, which were not read" in capsys.readouterr().out
    if len(set(lengths)) > 1:
        assert run("in.tps -o out.csv --curves") == 1
        assert "--curve-points=" in capsys.readouterr().err
    assert run("in.tps -o out.csv --curve-points 7 --sliding procrustes") == 0
    assert read_landmarks("out.csv").coordinates.shape == (3, 10, 2)


def test_slicers_semilandmarks_slide_as_a_list_of_them_does(specimens):
    Path("skulls").mkdir()
    skulls = simulated(10, 3, correlated=True).sample(np.random.default_rng(0), 4)
    for number, skull in enumerate(skulls.tolist()):
        points = [{"position": point, "description": "Semi" * (at > 3)} for at, point in enumerate(skull)]
        markup = {"type": "Fiducial", "coordinateSystem": "LPS", "controlPoints": points}
        Path(f"skulls/{number}.mrk.json").write_text(json.dumps({"markups": [markup]}))
    expected = ShapeAligner(surfaces=range(4, 10)).fit_transform(skulls)
    for option in ("--sliding bending_energy", "--surfaces 5-10"):
        assert run(f"skulls -o out.csv {option}") == 0
        np.testing.assert_allclose(read_landmarks("out.csv").coordinates, expected)
