"""Replace a file all at once, or not at all."""

import errno
import os
import re
import signal
import stat
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_NO_ROOM = {
    errno.ENOSPC: "the disk is full. Free some space, or choose another folder",
    errno.EDQUOT: "your disk quota is used up. Free some space, or choose another folder",
    errno.EFBIG: "it would pass the limit on a file's size. Raise the limit, or choose another disk",
}
# What a scheduler's time limit and a closed terminal send. By default they skip every `finally`.
_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
_ACCESS_LIST = "system.posix_acl_access"
_unfinished: set[Path] = set()


def check_writable(path: str | os.PathLike[str]) -> Path:
    """Return the file that writing to `path` would replace, or say why it cannot be written."""
    target = Path(os.path.realpath(path))
    try:
        mode = target.stat().st_mode
    except (FileNotFoundError, NotADirectoryError):
        mode = None
    except OSError as error:
        cause = "its links form a loop. Remove one" if error.errno == errno.ELOOP else error.strerror
        raise _cannot_write(path, error.errno, cause) from error
    if mode is not None:
        if stat.S_ISDIR(mode):
            raise _cannot_write(path, errno.EISDIR, "it is a folder. Give a file name")
        if not stat.S_ISREG(mode):
            raise _cannot_write(path, errno.EINVAL, "it is not a regular file. Give a file name")
        # Renaming over a file needs only write access to its folder, and root always has that.
        if not mode & 0o222 or not os.access(target, os.W_OK):
            raise _cannot_write(path, errno.EACCES, "it is write-protected. Choose another name")
    if not target.parent.is_dir():
        raise _cannot_write(path, errno.ENOENT, "its folder does not exist. Create the folder first")
    if not os.access(target.parent, os.W_OK):
        raise _cannot_write(path, errno.EACCES, "its folder is read-only. Choose another folder")
    return target


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield an empty temporary file, with the same suffix, that replaces `path` if the block succeeds."""
    target = check_writable(path)
    temporary = target.with_name(f".gbalign-{uuid.uuid4().hex}{Path(path).suffix[:20]}")
    try:
        with _removed_afterwards(temporary):
            # Until it has the old file's group, only its owner may read it.
            temporary.touch(0o600 if target.exists() else 0o666, exist_ok=False)
            yield temporary
            with temporary.open("r+b") as file:
                # A network drive may report a full disk no sooner than this.
                os.fsync(file.fileno())
            if target.exists():
                _copy_access(target, temporary)
            temporary.replace(target)
    except Exception as error:
        code = _error_code(error)
        if code in _NO_ROOM:
            raise _cannot_write(path, code, _NO_ROOM[code]) from error
        if code and temporary.name in str(error):
            raise _cannot_write(path, code, os.strerror(code)) from error
        raise


def _cannot_write(path: str | os.PathLike[str], code: int | None, cause: str | None) -> OSError:
    """An error of the class that goes with `code`, which reads as a sentence."""
    error = type(OSError(code, ""))(f"Cannot write {path}: {cause}.")
    error.errno = code
    return error


def _error_code(error: BaseException | None) -> int | None:
    """The system's code for the first failure behind `error`. HDF5 may give it only in its message."""
    code = None
    while error is not None:
        if isinstance(error, OSError) and error.errno:
            code = error.errno
        elif quoted := re.search(r"\berrno = ([0-9]+)", str(error)):
            code = int(quoted[1])
        if code in _NO_ROOM:
            break
        error = error.__context__
    return code


def _copy_access(old: Path, new: Path) -> None:
    """Give `new` the owner, group and permissions of `old`, and never more readers."""
    status = old.stat()
    mode = stat.S_IMODE(status.st_mode)
    if hasattr(os, "chown"):
        for owner in (-1, status.st_uid):
            with suppress(OSError):
                os.chown(new, owner, status.st_gid)
    if hasattr(os, "getxattr"):
        with suppress(OSError):
            os.removexattr(new, _ACCESS_LIST)
    if new.stat().st_gid != status.st_gid:
        # The writer is not in the old group, and their own gets no more than anyone else had.
        mode &= ~0o070 | (mode & 0o007) << 3
    elif hasattr(os, "getxattr"):
        with suppress(OSError):
            os.setxattr(new, _ACCESS_LIST, os.getxattr(old, _ACCESS_LIST))
    # Some drives, such as FAT, have no permissions to set.
    with suppress(PermissionError):
        new.chmod(mode)


@contextmanager
def cleaning_up_on_stop() -> Iterator[None]:
    """Make a stop signal run every `finally` in the block, as Ctrl-C does, before it ends the process."""
    try:
        with _handling_stops(_unwind):
            yield
    except _Stopped as stopped:
        _remove_and_stop(stopped.args[0], None)


class _Stopped(BaseException):
    """Carries the number of a stop signal up the stack."""


@contextmanager
def _removed_afterwards(temporary: Path) -> Iterator[None]:
    # The handler raises nothing, as HDF5 does not survive an exception in the middle of a write.
    with _handling_stops(_remove_and_stop):
        _unfinished.add(temporary)
        try:
            yield
        finally:
            temporary.unlink(missing_ok=True)
            _unfinished.discard(temporary)


@contextmanager
def _handling_stops(handler: Callable[[int, object], None]) -> Iterator[None]:
    """Handle the stop signals that the user's program does not. Only the main thread can."""
    in_main = threading.current_thread() is threading.main_thread()
    taken = [stop for stop in _STOPS if in_main and signal.getsignal(stop) in (signal.SIG_DFL, _unwind)]
    before = {stop: signal.signal(stop, handler) for stop in taken}
    try:
        yield
    finally:
        for stop, earlier in before.items():
            signal.signal(stop, earlier)


def _unwind(number: int, _frame: object) -> None:
    raise _Stopped(number)


def _remove_and_stop(number: int, _frame: object) -> None:
    for temporary in list(_unfinished):
        with suppress(OSError):
            temporary.unlink()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    # The first process of a container outlives that.
    raise SystemExit(128 + number)
