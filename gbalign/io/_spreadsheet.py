"""Write tables whose text stays text in a spreadsheet, and read that text back."""

import math
import re
from numbers import Real
from typing import TYPE_CHECKING

from gbalign.io._atomic import atomic_path
from gbalign.io._text import StrPath

if TYPE_CHECKING:
    import pandas as pd

_MONTH = (
    r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(?:uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?"
)
# What a spreadsheet would run as a formula, or rewrite as a number, a date, a time or a truth value.
_AT_RISK = re.compile(
    rf"[=+\-@＝＋－＠'#].*|true|false|(?=.*\d)(?:[\d\s.,:/%$€£()+\-]|(?<=\d)[et](?=[\d+\-])|{_MONTH}|[ap]m$)+",
    re.IGNORECASE | re.DOTALL,
)
# A spreadsheet shows and saves a short whole number exactly as it was written.
_HARMLESS = re.compile(r"0|[1-9][0-9]{0,10}")


def guard(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run or rewrite."""
    text = text.strip()
    return f"'{text}" if _AT_RISK.fullmatch(text) and not _HARMLESS.fullmatch(text) else text


def unguard(cell: str) -> str:
    """The text that `guard`, or the common ``="007"``, protects."""
    if cell.startswith("'") and _AT_RISK.fullmatch(cell[1:]):
        return cell[1:]
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') and cell.count('"') == 2 else cell


def write_table(path: StrPath, table: "pd.DataFrame", *, separator: str = ",") -> None:
    """Write `table` without its index, atomically, with numbers at full precision and text guarded."""
    rows = [
        [str(name) for name in table.columns],
        *table.astype(object).where(table.notna(), None).to_numpy(),
    ]
    write_text(path, "".join(separator.join(map(_cell, row)) + "\n" for row in rows), for_spreadsheet=True)


def write_text(path: StrPath, text: str, *, for_spreadsheet: bool = False) -> None:
    """Write UTF-8 atomically. Excel takes it for a legacy code page unless it has a byte-order mark."""
    encoding = "utf-8-sig" if for_spreadsheet and not text.isascii() else "utf-8"
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode(encoding, "backslashreplace"))


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float | Real) and not math.isinf(value):
        return str(value)
    text = guard(str(value))
    # Where the list separator is a semicolon, an unquoted one would start a new and unguarded cell.
    return '"' + text.replace('"', '""') + '"' if re.search(r'[,;|"\t\r\n]', text) else text
