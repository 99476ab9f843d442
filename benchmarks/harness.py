"""Find the real data, time a call and print a table."""

import os
import time
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def data_folder() -> Path:
    """The folder that GBALIGN_DATA names."""
    folder = os.environ.get("GBALIGN_DATA")
    if not folder or not Path(folder).is_dir():
        raise SystemExit("Set GBALIGN_DATA to the folder of real data sets, which data_scripts/ builds.")
    return Path(folder)


def timed(call: Callable[[], T]) -> tuple[T, float]:
    """The result of `call`, and the seconds that it took."""
    start = time.perf_counter()
    return call(), time.perf_counter() - start


def print_table(rows: Iterable[Mapping[str, Any]]) -> None:
    """Print rows as a Markdown table."""
    rows = list(rows)
    columns = list(dict.fromkeys(key for row in rows for key in row))
    print("| " + " | ".join(columns) + " |")
    print("|" + "---|" * len(columns))
    for row in rows:
        print("| " + " | ".join(_cell(row.get(column, "")) for column in columns) + " |")
    print(flush=True)


def _cell(value: Any) -> str:
    if not isinstance(value, float):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}"
