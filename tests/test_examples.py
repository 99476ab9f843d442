"""Run what the documents tell people to run. All is in one process, which imports and compiles once."""

import re
import runpy
import shlex
import textwrap
import tomllib
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import gbalign
from gbalign.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / page for page in ("README.md", "CONTRIBUTING.md", "CHANGELOG.md", "data_scripts/README.md")]
PAGES += sorted([*ROOT.glob("docs/[!_]*.md"), *ROOT.glob("docs/[!_]*/*.md")])
TUTORIALS = sorted((ROOT / "tutorials").glob("*.py"))
FENCE = re.compile(r"^( *)```(.*?)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
SHELL_WORDS = {".ci/run", "cd", "export", "git", "pre-commit", "source"}


def name(path):
    return path.relative_to(ROOT).as_posix()


def blocks(page):
    """The language, first line and code of each fenced block."""
    text = page.read_text("utf-8")
    return [
        (match[2], text.count("\n", 0, match.start(3)), textwrap.dedent(match[3]))
        for match in FENCE.finditer(text)
    ]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


@pytest.fixture
def readers_files(folder, cells, counts):
    """Small stand-ins for the files that the pages expect their reader to have."""
    counts.obs["batch"] = counts.obs["batch"].cat.rename_categories(["batch 0", "batch 1", "batch 2"])
    counts.obs["donor"] = counts.obs["batch"]
    for file in ("cells.h5ad", "in.h5ad"):
        counts.write_h5ad(file)
    with warnings.catch_warnings(action="ignore"):
        # AnnData and Zarr give notice of changes in their formats.
        cells.write_zarr("cells.zarr")

    rng = np.random.default_rng(0)
    angles = np.linspace(0, 5, 8)
    curve = np.column_stack([3 * np.cos(angles), np.sin(angles), angles]) + rng.normal(0, 0.05, (20, 8, 3))
    for file in ("wings.tps", "beaks.tps"):
        gbalign.io.write_landmarks(file, curve[..., :2])
    leaf = np.array([[0, 0], [2, 1.4], [5, 1.7], [8, 0], [5, -1.7], [2, -1.4], [4, 0]])
    leaves = (leaf + rng.normal(scale=0.1, size=(40, 7, 2))) * rng.uniform(1, 2, (40, 1, 1))
    leaves[20:, 3, 0] += 0.6
    leaves[3, 5] = np.nan
    ids = [f"leaf{number}" for number in range(40)]
    gbalign.io.write_landmarks("leaves.tps", leaves, ids=ids)
    table = {"id": ids, "species": ["alba"] * 20 + ["nigra"] * 20, "site": ["dry", "wet"] * 20}
    pd.DataFrame(table).to_csv("leaves.csv", index=False)
    Path("sliders.csv").write_text("before,slider,after\n1,2,3\n2,3,4\n")
    Path("skulls").mkdir()
    curve[0, 3] = np.nan
    for number, skull in enumerate(curve):
        gbalign.io.write_landmarks(f"skulls/{number}.tps", skull[None], ids=[f"skull{number}"])


@pytest.fixture(scope="module")
def commands_run():
    """Several pages give the same command, and the demo is slow."""
    return set()


def check_names(words):
    """What a set-up or benchmark command names is there. Running it would take a network, or minutes."""
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    match words:
        case ["python", "run.py", "setup", *wanted]:
            assert set(wanted) <= set(extras)
        case ["python", "run.py", "demo" | "test", *rest] | ["pytest", *rest]:
            assert all((ROOT / word).exists() for word in rest if word.startswith("tests"))
        case ["python", "-m", "venv", _]:
            pass
        case ["pip", "install", *_, target] | ["python", "-m", "pip", "install", *_, target]:
            assert target.startswith((".", "git+"))
            assert set(re.findall(r"\w+", target.partition("[")[2])) <= set(extras)
        case ["python", "-m", module, *_]:
            path = ROOT / module.replace(".", "/")
            assert path.with_suffix(".py").is_file() or (path / "__main__.py").is_file(), module
        case ["python", script, *_] | [script]:
            assert (ROOT / script).is_file(), script
        case _:
            assert words[0] in SHELL_WORDS, f"This test does not know the command {shlex.join(words)}"


def run_shell(code, commands_run):
    for line in re.split(r"\n|&&", code.replace("\\\n", " ")):
        words = shlex.split(line, comments=True)
        if words[:1] != ["gbalign"]:
            if words:
                check_names(words)
        elif tuple(words) not in commands_run:
            assert main(words[1:]) == 0, line
            commands_run.add(tuple(words))


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=name)
@pytest.mark.usefixtures("readers_files")
def test_a_pages_code_runs(page, commands_run):
    namespace = {"__name__": "__main__"}
    for language, line, code in blocks(page):
        if language == "python":
            # The blank lines make a traceback point into the page.
            exec(compile("\n" * line + code, page, "exec"), namespace)
        elif language == "sh":
            run_shell(code, commands_run)
        else:
            assert language == "text" or language.startswith("{"), "Mark the block python, sh or text."


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_a_pages_prose_names_things_that_exist(page):
    prose = FENCE.sub("", page.read_text("utf-8"))
    for command in re.findall(r"`((?:python|pytest|pip) [^`]+)`", prose):
        check_names(shlex.split(command))
    for path in re.findall(r"`((?:benchmarks|data_scripts|gbalign|tests|tutorials)/[\w./]*)`", prose):
        assert (ROOT / path).exists(), path
    for link in re.findall(r"\]\(([\w./-]+)[#)]", prose):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("tutorial", TUTORIALS, ids=name)
@pytest.mark.usefixtures("folder")
def test_a_tutorial_runs_and_shows_its_pictures(tutorial, monkeypatch):
    shown = []

    def show():
        shown.append(plt.get_fignums())
        plt.gcf().draw_without_rendering()
        plt.close("all")

    monkeypatch.setattr(plt, "show", show)
    runpy.run_path(str(tutorial), run_name="__main__")
    assert shown
    assert all(shown)
    assert not plt.get_fignums()


def test_the_reference_pages_quote_real_messages():
    source = "".join(path.read_text("utf-8") for path in (ROOT / "gbalign").rglob("*.py"))
    source = re.sub(r'"\n +f?"', "", source)
    pages = (page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    tables = "".join(text.partition("\n## Warnings")[2].partition("\n## ")[0] for text in pages)
    quoted = re.findall(r"^\| `(.+?)` \|", tables, re.MULTILINE)
    assert quoted
    assert [
        text for text in quoted if not re.search(".+".join(map(re.escape, text.split("..."))), source)
    ] == []
