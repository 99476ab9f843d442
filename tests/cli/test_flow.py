from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import gbalign
from gbalign.cli import main

FILES = "pipes.csv readings.csv --source well --sink town"


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pipes.csv").write_text("from,to,capacity\nwell,=pump,10\n=pump,town,6\nwell,town,2\n")
    flows = np.random.default_rng(0).normal([5.5, 2.1], 0.1, (20, 2))
    pd.DataFrame(flows, columns=["well->=pump", "well->town"]).to_csv("readings.csv", index=False)


def run(line):
    return main(["flow", *line.split()])


def test_the_command_writes_a_table_in_the_files_order_and_a_picture(capsys):
    assert run(f"{FILES} -o out.csv --design-error 10% --save-model m.gbalign") == 0
    table, model = pd.read_csv("out.csv"), gbalign.load("m.gbalign")
    assert table["source"].tolist() == ["well", "'=pump", "well"]
    np.testing.assert_allclose(table["capacity"], [10, 5.5, 2.1], atol=0.1)
    np.testing.assert_allclose(table["upper"][0], 10 + 1.645, atol=0.15)
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    said = capsys.readouterr().out
    assert "2 of 3 edges are metered" in said
    assert f"Maximum flow: {model.max_flow_:.5g}" in said


@pytest.mark.filterwarnings("always")
def test_a_dimacs_file_brings_its_terminals_and_advice_names_options(capsys):
    Path("net.max").write_text("p max 3 2\nn 1 s\nn 3 t\na 1 2 10\na 2 3 6\n")
    flows = np.random.default_rng(0).normal(np.tile([[5.5], [3.0]], (10, 2)), 0.1)
    pd.DataFrame(flows, columns=["1->2", "2->3"]).to_csv("readings.csv", index=False)
    assert run("net.max readings.csv -o out.tsv --no-plot") == 0
    assert "Pass --load=varying" in capsys.readouterr().err
    assert pd.read_csv("out.tsv", sep="\t")["capacity"][1] == pytest.approx(5.5, abs=0.1)
    assert not Path("out.png").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("pipes.csv readings.csv --sink town -o out.csv", "Give it with --source"),
        ("pipes.csv readings.csv --source lake --sink town -o out.csv", "Unknown node: source 'lake'"),
        ("pipes.csv absent.csv --source well --sink town -o out.csv", "absent.csv"),
        (f"{FILES} -o out.xlsx", "End its name in .csv"),
        (f"{FILES} -o readings.csv", "would replace the input"),
        (f"{FILES} -o out.csv --design-error much", "--design-error must be"),
        (f"{FILES} -o out.csv --level 90", "between 0 and 1"),
        (f"{FILES} -o out.csv --draws 0", "--draws must be"),
    ],
)
def test_a_mistake_gets_one_line_and_writes_nothing(line, message, capsys):
    assert run(line) == 1
    assert message in capsys.readouterr().err
    assert sorted(path.name for path in Path().iterdir()) == ["pipes.csv", "readings.csv"]
