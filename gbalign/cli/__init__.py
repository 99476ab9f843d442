"""The ``gbalign`` command."""

import argparse
import io
import pkgutil
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from gbalign._legacy.flags import spelled_out
from gbalign._version import __version__
from gbalign.io._atomic import cleaning_up_on_stop

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="gbalign",
        description="Integrate single cells, align shapes, and estimate flow capacities.",
    )
    parser.add_argument("--version", action="version", version=f"gbalign {__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    modules = [import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)]
    for command in (module for module in modules if hasattr(module, "COMMAND")):
        subparser = commands.add_parser(command.COMMAND, help=command.__doc__, description=command.__doc__)
        command.add_arguments(subparser)
        subparser.set_defaults(run=command.run)
    with _any_text_printable():
        return _run(parser.parse_args(spelled_out(sys.argv[1:] if argv is None else argv)))


def _run(arguments: argparse.Namespace) -> int:
    try:
        with cleaning_up_on_stop(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            arguments.run(arguments)
    except (ValueError, OSError, ModuleNotFoundError) as error:
        message = (
            f"{error.filename}: {error.strerror}." if isinstance(error, OSError) and error.filename else error
        )
        print(f"gbalign: error: {message}", file=sys.stderr)
        return 1
    except MemoryError as error:
        print(
            f"gbalign: error: Out of memory. Use a smaller input, or a larger machine. {error}",
            file=sys.stderr,
        )
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


@contextmanager
def _any_text_printable() -> Iterator[None]:
    """Escape what a stream cannot encode. Windows gives redirected output a code page with no "β"."""
    streams = [stream for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)]
    before = {stream: stream.errors for stream in streams}
    for stream in streams:
        stream.reconfigure(errors="backslashreplace")
    try:
        yield
    finally:
        for stream, errors in before.items():
            # This flushes, and a reader such as `head` may have left.
            with suppress(OSError):
                stream.reconfigure(errors=errors)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"gbalign: warning: {message}", file=sys.stderr)
