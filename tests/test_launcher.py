"""run.py, with pip and the other programs that it starts replaced by a record of the calls."""

import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


@pytest.fixture
def launcher(tmp_path, monkeypatch):
    """A copy of run.py in a fresh clone. It makes a real environment, and installs nothing."""
    clone = tmp_path / "a clone"
    clone.mkdir()
    for name in ("run.py", "pyproject.toml"):
        shutil.copy(ROOT / name, clone)
    spec = importlib.util.spec_from_file_location("launcher", clone / "run.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.calls, module.failing = [], None
    real_call, real_works = subprocess.call, module.works

    def call(command, **options):
        program = command[command.index("-m") + 1] if "-m" in command else command[0]
        module.calls.append((program, command, options))
        return real_call(command) if program == "venv" else int(program == module.failing)

    monkeypatch.setattr(subprocess, "call", call)
    monkeypatch.setattr(shutil, "which", lambda _: None)
    monkeypatch.setattr(os, "environ", dict(os.environ))
    module.works = lambda *arguments: "pip" in arguments or real_works(*arguments)
    return module


def programs(launcher, *arguments):
    launcher.calls.clear()
    assert launcher.main(list(arguments)) == 0
    return [program for program, _, _ in launcher.calls]


def test_each_extra_is_installed_once(launcher):
    assert programs(launcher, "demo") == ["venv", "pip", "gbalign"]
    assert programs(launcher, "demo") == ["gbalign"]
    assert programs(launcher, "test") == ["pip", "pytest"]
    assert programs(launcher, "setup", "docs") == ["pip"]
    assert programs(launcher, "test") == ["pytest"]


def test_uv_installs_if_it_is_there_and_pip_if_uv_fails(launcher, monkeypatch):
    monkeypatch.setattr(shutil, "which", lambda name: name)
    assert programs(launcher, "demo") == ["venv", "uv", "gbalign"]
    command = launcher.calls[1][1]
    assert command[command.index("--python") + 1] == launcher.PYTHON
    launcher.failing = "uv"
    assert programs(launcher, "test") == ["uv", "pip", "pytest"]
    assert programs(launcher, "test") == ["pytest"]


def test_a_changed_project_is_installed_again(launcher):
    programs(launcher, "test")
    with (launcher.ROOT / "pyproject.toml").open("a") as file:
        file.write("# changed\n")
    assert programs(launcher, "demo") == ["pip", "gbalign"]
    assert programs(launcher, "test") == ["pip", "pytest"]


def test_an_install_that_broke_off_is_redone(launcher):
    programs(launcher, "demo")
    launcher.failing = "pip"
    with pytest.raises(SystemExit, match="install failed"):
        launcher.main(["test"])
    launcher.failing = None
    assert programs(launcher, "demo") == ["pip", "gbalign"]


def test_an_environment_that_lost_its_python_is_made_again(launcher):
    programs(launcher, "demo")
    launcher.PYTHON.unlink()
    assert programs(launcher, "demo") == ["venv", "pip", "gbalign"]


def test_a_folder_that_is_no_environment_is_not_cleared(launcher):
    launcher.VENV.mkdir()
    (launcher.VENV / "notes.txt").write_text("mine")
    with pytest.raises(SystemExit, match="not a virtual environment"):
        launcher.main(["demo"])
    assert (launcher.VENV / "notes.txt").read_text() == "mine"


def test_pytest_gets_the_options_and_gives_the_status(launcher, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("GBALIGN_DATA", "data")
    launcher.failing = "pytest"
    assert launcher.main(["test", "-k", "two words"]) == 1
    _, command, options = launcher.calls[-1]
    assert command[-2:] == ["-k", "two words"]
    assert options["cwd"] == launcher.ROOT
    assert Path(options["env"]["GBALIGN_DATA"]) == (tmp_path / "data").resolve()


def test_an_old_python_or_unknown_extra_is_refused_before_any_work(launcher):
    with pytest.raises(SystemExit, match="no extra 'tests'"):
        launcher.main(["setup", "tests"])
    launcher.OLDEST = (3, sys.version_info.minor + 1)
    with pytest.raises(SystemExit, match=r"needs Python 3\.\d+ or newer"):
        launcher.main(["demo"])
    assert not launcher.VENV.exists()
