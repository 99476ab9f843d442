"""Set gbalign up in the .venv folder beside this file, and run it.

  python run.py demo [OPTION ...]    run the demo, which saves a picture in the current folder
  python run.py test [OPTION ...]    run the tests; options go to pytest, with paths from this file's folder
  python run.py setup [EXTRA ...]    only install, with extras from pyproject.toml such as dev or bench

Each command installs what it needs, once: with uv if you have it, and else with pip.
Delete .venv to start afresh.
"""

# This file keeps to the syntax of Python 3.6, so that an old Python gets as far as the message about it.
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
VENV = ROOT / ".venv"
PYTHON = VENV / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
STAMP = VENV / "gbalign-installed.txt"
OLDEST = (3, 11)
MOST_WORKERS = 8  # each holds a copy of JAX
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def main(arguments: "list[str]") -> int:  # A SyntaxError here means Python 2: use python3.
    """Run a command and return its exit status."""
    command, options = (arguments[0], arguments[1:]) if arguments else (None, [])
    if command not in ("demo", "test", "setup"):
        print(__doc__)
        return 0 if command in ("-h", "--help") else 2
    if sys.version_info < OLDEST:
        sys.exit(
            f"gbalign needs Python {OLDEST[0]}.{OLDEST[1]} or newer, and {sys.executable} is "
            f"{sys.version.split()[0]}. Run this again with a newer one, from https://www.python.org/downloads/."
        )
    install({"demo": [], "test": ["test"], "setup": options}[command])
    # The install compiles nothing, so without this every run would compile every library again.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    if command == "demo":
        return subprocess.call([PYTHON, "-P", "-m", "gbalign", "demo", *options])
    return test(options) if command == "test" else 0


def install(extras: "list[str]") -> None:
    """Install the package with these extras, unless a finished install already has them."""
    # The install points at this folder, so a clone that has moved needs another.
    state = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    stamp = STAMP.read_text().split() if STAMP.is_file() and PYTHON.exists() else []
    if stamp[:1] == [state] and set(extras) <= set(stamp[1:]):
        return
    check_extras(extras)
    make_environment()
    STAMP.unlink(missing_ok=True)
    print(f"Installing gbalign in {VENV}. The first time, this can take a few minutes.", flush=True)
    target = f".[{','.join(extras)}]" if extras else "."
    if not any(
        subprocess.call([*installer, "-q", "-e", target], cwd=ROOT) == 0 for installer in installers()
    ):
        sys.exit("The install failed: pip's reason is above. Fix that, and run the same command again.")
    kept = stamp[1:] if stamp[:1] == [state] else []
    STAMP.write_text(" ".join([state, *sorted({*kept, *extras})]))


def installers() -> "list[list]":
    """The commands to try in turn. uv is far faster, but does not read pip's settings, such as a mirror."""
    # Python compiles the few modules that are imported, and pip would compile them all.
    pip = [PYTHON, "-m", "pip", "install", "--no-compile"]
    uv = shutil.which("uv")
    return [[uv, "pip", "install", "--python", PYTHON], pip] if uv else [pip]


def check_extras(extras: "list[str]") -> None:
    """Refuse an unknown extra, which pip would only warn of."""
    import tomllib

    known = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["optional-dependencies"]
    for extra in extras:
        if extra not in known:
            sys.exit(f"There is no extra {extra!r}. Choose from {', '.join(known)}.")


def make_environment() -> None:
    """Make sure that .venv has a Python that is new enough, and pip. One that works is kept."""
    if not works("-c", f"import sys; sys.exit(sys.version_info < {OLDEST})"):
        if VENV.is_dir() and any(VENV.glob("[!.]*")) and not (VENV / "pyvenv.cfg").is_file():
            sys.exit(f"{VENV} is not a virtual environment. Move it away, and run the same command again.")
        if subprocess.call([sys.executable, "-m", "venv", "--clear", "--without-pip", VENV]):
            sys.exit(f"{VENV} could not be made: the reason is above.")
    if not works("-m", "pip", "--version") and not works("-m", "ensurepip"):
        sys.exit("This Python cannot install pip. On Debian or Ubuntu, run: sudo apt install python3-venv")


def works(*arguments: str) -> bool:
    """Whether the environment's Python succeeds with these arguments."""
    try:
        return subprocess.run([PYTHON, *arguments], capture_output=True).returncode == 0
    except OSError:
        return False


def test(options: "list[str]") -> int:
    """Run pytest with a worker for each core, and one thread for each worker."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    environment = {**os.environ, **dict.fromkeys(THREAD_VARIABLES, "1")}
    if environment.get("GBALIGN_DATA"):
        environment["GBALIGN_DATA"] = str(Path(environment["GBALIGN_DATA"]).expanduser().resolve())
    # The tests of one file share fixtures and compiled models, so a file stays with one worker.
    # xdist's own order would end with the files of fewest tests, which are the slowest.
    workers = ["-n", str(min(cores, MOST_WORKERS)), "--dist", "loadfile", "--no-loadscope-reorder"]
    return subprocess.call([PYTHON, "-m", "pytest", *workers, *options], cwd=ROOT, env=environment)


if __name__ == "__main__":
    try:
        sys.exit(main(sys.argv[1:]))
    except KeyboardInterrupt:
        sys.exit(130)
