import errno
import os
import signal
import stat
import subprocess
import sys
import textwrap
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest.mock import Mock

import pytest

from gbalign.io._atomic import atomic_path

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX links, permissions and signals")


def test_the_old_file_stands_until_the_new_one_is_whole(saved, tmp_path):
    path = saved("old", "a.csv")
    with atomic_path(path) as temporary:
        temporary.write_text("new")
        assert (temporary.suffix, path.read_text()) == (".csv", "old")
    assert path.read_text() == "new"
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("failure", [OSError, KeyboardInterrupt])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(saved, tmp_path, failure):
    path = saved("old")

    def write_half():
        with atomic_path(path) as temporary:
            temporary.write_text("ne")
            raise failure

    with pytest.raises(failure):
        write_half()
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


@posix
def test_a_link_is_followed_and_permissions_are_kept(saved, tmp_path):
    path, link = saved("old"), tmp_path / "link"
    path.chmod(0o600)
    link.symlink_to(path)
    with atomic_path(link) as temporary:
        temporary.write_text("new")
    assert link.is_symlink()
    assert (path.read_text(), stat.S_IMODE(path.stat().st_mode)) == ("new", 0o600)


@posix
def test_a_pipe_is_not_replaced_by_a_file(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="not a regular file"), atomic_path(tmp_path / "pipe"):
        pass
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.parametrize(("name", "error"), [(".", IsADirectoryError), ("absent/a.csv", FileNotFoundError)])
def test_a_path_that_cannot_be_written_says_why(tmp_path, name, error):
    with pytest.raises(error, match="Cannot write"), atomic_path(tmp_path / name):
        pass


def replace(path):
    with atomic_path(path) as temporary:
        temporary.write_text("new")
        return stat.S_IMODE(temporary.stat().st_mode)


def child(code, *arguments):
    command = [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2], timeout=200)


@pytest.fixture
def shared(saved):
    """A file that a group other than the user's own may read."""
    path = saved("old")
    groups = [2345] if os.geteuid() == 0 else sorted(set(os.getgroups()) - {path.stat().st_gid})
    if not groups:
        pytest.skip("needs a second group")
    os.chown(path, -1, groups[0])
    path.chmod(0o640)
    return path


@posix
def test_a_replaced_file_is_private_until_it_has_its_group(shared):
    before = shared.stat()
    assert replace(shared) == 0o600
    assert (shared.stat().st_gid, shared.stat().st_mode) == (before.st_gid, before.st_mode)


@posix
def test_a_group_that_cannot_be_kept_gives_no_other_group_access(shared, monkeypatch):
    monkeypatch.setattr(os, "chown", Mock(side_effect=PermissionError))
    replace(shared)
    assert stat.S_IMODE(shared.stat().st_mode) == 0o600


def test_a_new_file_has_the_usual_permissions(saved, tmp_path):
    replace(tmp_path / "new")
    assert (tmp_path / "new").stat().st_mode == saved("").stat().st_mode


def test_a_write_protected_file_is_kept(saved):
    path = saved("old")
    path.chmod(0o444)
    with pytest.raises(PermissionError, match=r"sample\.txt: it is write-protected"):
        replace(path)
    assert path.read_text() == "old"


@posix
@pytest.mark.parametrize("name", ["loop", "loop/a.csv"])
def test_a_loop_of_links_is_named(tmp_path, name):
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(OSError, match=f"{name}: its links form a loop"):
        replace(tmp_path / name)


@pytest.mark.parametrize(
    ("failure", "cause"),
    [
        (OSError(errno.ENOSPC, "No space"), "disk is full"),
        (RuntimeError(f"errno = {errno.EDQUOT},"), "quota"),
    ],
)
def test_a_full_disk_names_the_users_path(saved, failure, cause):
    with pytest.raises(OSError, match=rf"sample\.txt: .*{cause}"), atomic_path(saved("old")):
        raise failure


@posix
@pytest.mark.parametrize("name", ["SIGTERM", "SIGHUP"])
def test_a_stopped_process_leaves_the_old_file_and_nothing_else(saved, tmp_path, name):
    code = """
        import runpy, signal, sys
        stop = getattr(signal, sys.argv[2])
        signal.signal(stop, signal.SIG_DFL)
        with runpy.run_path("gbalign/io/_atomic.py")["atomic_path"](sys.argv[1]) as temporary:
            temporary.write_text("ne")
            signal.raise_signal(stop)
    """
    assert child(code, saved("old"), name).returncode == -getattr(signal, name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@posix
def test_a_stopped_command_removes_its_temporary_folders(tmp_path):
    code = """
        import runpy, signal, sys, tempfile
        cleaning_up = runpy.run_path("gbalign/io/_atomic.py")["cleaning_up_on_stop"]
        with cleaning_up(), tempfile.TemporaryDirectory(dir=sys.argv[1]):
            signal.raise_signal(signal.SIGTERM)
    """
    assert child(code, tmp_path).returncode == -signal.SIGTERM
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("handler", [signal.SIG_DFL, print])
def test_a_programs_signal_handler_is_left_as_it_was(saved, handler):
    before = signal.signal(signal.SIGTERM, handler)
    replace(saved("old"))
    assert signal.signal(signal.SIGTERM, before) is handler


def test_a_thread_can_write(saved):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(replace, path := saved("old")).result()
    assert path.read_text() == "new"
