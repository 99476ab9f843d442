import subprocess
import sys
from pathlib import Path

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gbalign import GradientBridgedProcrustes
from gbalign.cli import main
from gbalign.cli._pictures import integration_figure


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def integrate(arguments=""):
    return main(["integrate", "in.h5ad", "-o", "out.h5ad", *arguments.split()])


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_the_output_is_the_input_with_the_results(counts, capsys):
    counts.obs["note"] = pd.Series("text", counts.obs_names, dtype=object)
    counts.write_h5ad("in.h5ad", convert_strings_to_categoricals=False)
    before = files()
    assert integrate("--uncertainty-added doubt --layer-added fixed --label-key cell_type --plot p.svg") == 0
    result = anndata.read_h5ad("out.h5ad")
    assert_array_equal(result.obsm["X_gbalign"], GradientBridgedProcrustes().fit_transform(counts))
    assert (result.X != counts.X).nnz == 0 < (result.layers["fixed"] != counts.X).nnz
    pd.testing.assert_frame_equal(result.obs.drop(columns="doubt"), anndata.read_h5ad("in.h5ad").obs)
    assert files().keys() == {"in.h5ad", "out.h5ad", "p.svg"}
    assert files()["in.h5ad"] == before["in.h5ad"]
    assert b"After, by uncertainty" in files()["p.svg"]
    assert "share_matched" in capsys.readouterr().out


def test_options_reach_the_estimator(cells):
    cells.obs["run"] = cells.obs["batch"].cat.codes
    cells.obs["site"] = 5 + cells.obs["run"] // 2
    cells.write_h5ad("in.h5ad")
    arguments = (
        "--batch-key run --batch-key site --reference 1 --reference 5 --use-rep X_true --label-key cell_type "
        "--matching labels --no-local-correction --point-estimate nmi --random-state 3 --key-added X_mine"
    )
    assert integrate(arguments) == 0
    model = GradientBridgedProcrustes(["run", "site"], reference=(1, 5), use_rep="X_true", random_state=3)
    model.set_params(label_key="cell_type", matching="labels", local_correction=False, point_estimate="nmi")
    assert_array_equal(anndata.read_h5ad("out.h5ad").obsm["X_mine"], model.fit_transform(cells))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--batch-key sample", "'batch', 'cell_type'"),
        ("--batch-key gaps", "batch label is missing for 1 of 450 cells"),
        ("--label-key type", "label_key='type' is not a column"),
        ("--use-rep X_nan", "NaN or infinity"),
        ("--batch-key cell_type --matching paired", "equal size"),
        ("--bridge-strength 1", "would collapse"),
        ("--random-state -1", "random_state"),
        ("--layer-added fixed", "no expression"),
        ("--use-rep X_line --plot p.png", "from 2 to"),
        ("--plot p.pgf", "End its name in .png"),
        ("-o out.loom", "End its name in .h5ad"),
        ("-o out.csv --layer-added fixed", "cannot hold the layer"),
        ("--save-model out.h5ad", "Two outputs"),
        ("--features PC*", "no input is one"),
        ("--key-added .", "key_added must be a name"),
        ("-o in.h5ad", "would replace the input"),
        ("-o link.h5ad", "would replace the input"),
        ("-o missing/out.h5ad", "folder does not exist"),
    ],
)
def test_bad_input_gets_one_line_and_changes_no_file(cells, capsys, arguments, message):
    cells.obs["gaps"] = np.r_[np.nan, np.zeros(449)]
    cells.obsm["X_nan"], cells.obsm["X_line"] = np.full((450, 2), np.nan), cells.obsm["X_true"][:, :1]
    cells.write_h5ad("in.h5ad")
    Path("out.h5ad").write_text("an earlier result")
    Path("link.h5ad").symlink_to("in.h5ad")
    before = files()
    assert integrate(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("gbalign: error: ")
    assert message in line
    assert files() == before


@pytest.mark.parametrize("error", [OSError("No space left on device"), MemoryError(), KeyboardInterrupt()])
def test_a_write_that_stops_halfway_leaves_the_old_output(cells, monkeypatch, error):
    def write_half(group, key, *_, **__):
        group[key] = "half"
        raise error

    cells.write_h5ad("in.h5ad")
    Path("out.h5ad").write_text("an earlier result")
    before = files()
    monkeypatch.setattr("gbalign.io.cells.writing.write_elem", write_half)
    assert integrate() != 0
    assert files() == before


@pytest.mark.parametrize("compression", [None, "gzip"])
def test_the_output_is_compressed_as_the_input_is(counts, compression):
    counts.write_h5ad("in.h5ad", compression=compression)
    assert integrate() == 0
    with h5py.File("out.h5ad") as file:
        assert file["X/data"].compression == file["obsm/X_gbalign"].compression == compression


def test_a_picture_has_room_for_many_long_names(cells):
    names = [f"GSM45{number}_lung_donor{number}_10x_v3_nuclei_replicate_2" for number in range(24)]
    colours = dict.fromkeys(("batch", "cell type"), np.resize(names, 450))
    figure = integration_figure(cells.obsm["X_pca"], cells.obsm["X_true"], colours, None)
    figure.draw_without_rendering()
    assert min(ax.bbox.width for ax in figure.axes) > 4 * figure.dpi
    assert figure.get_tightbbox().x1 <= figure.get_figwidth()


def test_the_input_is_replaced_when_asked(cells):
    cells.write_h5ad("in.h5ad")
    assert integrate("-o in.h5ad --overwrite") == 0
    assert "X_gbalign" in anndata.read_h5ad("in.h5ad").obsm


@pytest.mark.filterwarnings("default::gbalign.exceptions.DataWarning")
def test_a_warning_is_one_line(cells, capsys):
    cells.obs["own"] = cells.obs["batch"]
    cells.write_h5ad("in.h5ad")
    assert integrate("--matching labels --label-key own") == 0
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("gbalign: warning: No population in common")


def test_a_file_that_is_missing_or_not_an_h5ad_gets_no_traceback(capsys):
    assert integrate() == 1
    assert "There is no file in.h5ad" in capsys.readouterr().err
    assert main(["integrate", ".", "-o", "out.h5ad"]) == 1
    assert "is a folder" in capsys.readouterr().err
    Path("in.h5ad").write_text("gene,count\n")
    command = [sys.executable, "-m", "gbalign", "integrate", "in.h5ad", "-o", "out.h5ad"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 1
    assert result.stderr.startswith("gbalign: error: in.h5ad is not a readable .h5ad file")
    assert "Traceback" not in result.stderr
