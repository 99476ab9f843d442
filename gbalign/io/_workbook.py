"""Read the sheets of an Excel workbook as tab-separated text, a row to a line."""

import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from gbalign.exceptions import FileFormatError

MAX_UNPACKED_BYTES = 250_000_000
MAX_CELLS = 20_000_000
# A program other than a spreadsheet stores a formula without its value.
_NOT_COMPUTED = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f[^<>]*>[^<]*</f>(<v ?/>|<v></v>)?</c>')


def is_workbook(data: bytes) -> bool:
    """Whether `data` is an .xlsx file. A zip archive names its members in plain text."""
    return data.startswith(b"PK\x03\x04") and b"xl/workbook.xml" in data


def sheet_texts(path: Path, data: bytes, decimal: str | None) -> dict[str, str]:
    """The text of each sheet that is neither hidden nor empty, by its name."""
    try:
        import openpyxl
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"{path} is a workbook, which needs openpyxl. Install 'gbalign[excel]', or save the sheet as CSV."
        ) from error
    try:
        _check_archive(path, data)
        # It warns of styles and extensions that it would drop on saving.
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = _values(path, [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"])
    except (FileFormatError, MemoryError):
        raise
    except Exception as error:  # Zip, XML and openpyxl each have many errors of their own for bad bytes.
        raise _refused(path, f"is damaged ({error}). Copy or save it again") from error
    texts = {name: _as_text(rows, decimal) for name, rows in sheets.items()}
    if not any(text.strip() for text in texts.values()):
        raise _refused(path, "is empty")
    return {name: text for name, text in texts.items() if text.strip()}


def _refused(path: Path, problem: str) -> FileFormatError:
    return FileFormatError(f"{path}, line 1: The workbook {problem}.")


def _check_archive(path: Path, data: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        parts = [part for part in archive.infolist() if not part.filename.startswith("xl/media/")]
        if sum(part.file_size for part in parts) > MAX_UNPACKED_BYTES:
            raise _refused(path, f"unpacks to over {MAX_UNPACKED_BYTES:,} bytes. Save the sheet as CSV")
        for part in parts:
            if part.filename.startswith("xl/worksheets/") and _NOT_COMPUTED.search(archive.read(part)):
                raise _refused(path, "has formulas with no values. Open it in a spreadsheet and save it")


def _values(path: Path, sheets: list[Any]) -> dict[str, list[list[Any]]]:
    values: dict[str, list[list[Any]]] = {}
    n_cells = 0
    for sheet in sheets:
        # The stated extent may be wrong, or take in a million cells that only have a colour.
        sheet.reset_dimensions()
        rows = values[sheet.title] = []
        width = n_filled = 0
        for row in sheet.iter_rows():
            width, n_filled = max(width, len(row)), n_filled + bool(row)
            if n_cells + width * n_filled > MAX_CELLS or len(rows) > 2**20:
                raise _refused(path, f"spans over {MAX_CELLS:,} cells. Save the sheet as CSV")
            rows.append([_value(cell) for cell in row])
            while rows[-1] and rows[-1][-1] is None:
                rows[-1].pop()
        n_cells += width * n_filled
    return values


def _value(cell: Any) -> Any:
    value = cell.value
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        # An ID such as 007 is often the number 7, shown with zeros.
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date()
    return value


def _as_text(rows: list[list[Any]], decimal: str | None) -> str:
    # Beside numbers that were typed as text with a comma, 1.234 would be taken for 1234.
    commas = any(isinstance(value, str) and re.search(r"\d,\d", value) for row in rows for value in row)

    def text(value: Any) -> str:
        if isinstance(value, float):
            digits = re.sub(r"(?<=\.\d{3})$", "0", repr(value)) if commas or decimal else repr(value)
            return digits.replace(".", decimal or ".")
        cell = "" if value is None else " ".join(str(value).split())
        return '"' + cell.replace('"', '""') + '"' if cell.startswith('"') else cell

    width = max(map(len, rows), default=0)
    margin = min(
        (next(at for at, cell in enumerate(row) if cell is not None) for row in rows if row), default=0
    )
    padded = (row and [*row[margin:], *[None] * (width - len(row))] for row in rows)
    return "".join("\t".join(map(text, row)) + "\n" for row in padded)
