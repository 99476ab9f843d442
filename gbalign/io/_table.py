"""Split delimited text into a header and rows, whatever the separator and whatever stands above it."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gbalign.io._numbers import is_number, is_value, parse_numbers
from gbalign.io._spreadsheet import unguard
from gbalign.io._text import TextFile, shown

# A comma may be a decimal mark and a blank may be part of a name, so those two come last.
_SEPARATORS = "\t;|, "
_ROWS_SEARCHED = 100
_UNIT = re.compile(r"[(\[].*[)\]]|[cmuµ]?m|px|pixels?|units?|(?!n/a)\w+/\w+", re.IGNORECASE)
_TOTAL = re.compile(r"(grand )?(totals?|sum|average):?", re.IGNORECASE)


class Row(NamedTuple):
    """The trimmed cells of a row, and the line on which it starts."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Rows of text. `header` is None if the first row already holds data."""

    file: TextFile
    separator: str
    header: Row | None
    rows: list[Row]

    def text(self, column: int) -> list[str]:
        """A column of names. Rows that end before it give empty ones."""
        return [unguard(row.cells[column]) if column < len(row.cells) else "" for row in self.rows]

    def numbers(
        self, columns: Sequence[int], *, often_whole: bool = False, infinite: bool = False
    ) -> np.ndarray:
        """The values (rows, columns) in `columns`, with NaN for the missing."""
        needed = max(columns) + 1
        for line, cells in self.rows:
            if len(cells) < needed:
                raise self.file.error(
                    line,
                    f"The row has {len(cells)} cells where {needed} are needed. Complete it or remove it.",
                )
        tokens = [row.cells[column] for row in self.rows for column in columns]
        lines = np.repeat([row.line for row in self.rows], len(columns))
        values = parse_numbers(
            self.file, tokens, lines, separator=self.separator, often_whole=often_whole, infinite=infinite
        )
        return values.reshape(len(self.rows), len(columns))


def read_table(file: TextFile, is_header: Callable[[list[str]], bool], *, ragged: bool = False) -> Table:
    """Read the table under the first row that `is_header` accepts, or else the bulk of the file.

    Unless `ragged`, a row with more cells than the header is an error.
    """
    return _table(file, *(_find_header(file, is_header) or _find_bulk(file)), ragged=ragged)


def read_headed_table(file: TextFile) -> Table:
    """Read a table that may hold no numbers, and whose header is the first row that spans it."""
    best = (0, "", 0)
    for separator in _separators(file):
        rows = [row for row in _first_rows(file, separator) if not _is_comment(row)]
        width, count = Counter(len(row.cells) for row in rows).most_common(1)[0] if rows else (0, 0)
        # Decimal commas and blanks in names split rows evenly too, so an earlier separator has the edge.
        if width > 1 and count > 2 * best[0]:
            filled = [sum(map(bool, row.cells)) for row in rows]
            # A title is one cell, perhaps padded. R and pandas leave one heading empty.
            least = max(np.median(filled) - 1, 1 + (width > 2 or rows[0].cells[0] != ""))
            spanning = (row for row, n in zip(rows, filled, strict=True) if n >= least)
            best = (count, separator, next(spanning, rows[0]).line)
    if not best[0]:
        raise file.error(next(file.lines(), (1, ""))[0], "Expected a table with two columns or more.")
    return _table(file, best[1], best[2], True, ragged=False)


def _table(file: TextFile, separator: str, first: int, known: bool, *, ragged: bool) -> Table:
    top, *below = _rows(file, separator, start=first)
    top = _unmarked(top, separator)
    has_header = known or not _is_data(top)
    rows = [row for row in below if not _is_comment(row) and not (has_header and row.cells == top.cells)]
    if not has_header:
        rows.insert(0, top)
    elif rows and _is_units(rows[0]):
        del rows[0]
    if not rows:
        raise file.error(top.line, "The table has a header but no rows.")
    if has_header and not ragged and separator != "," and _has_row_names(top, rows):
        top = Row(top.line, ["", *top.cells])
    for line, cells in [] if ragged else rows:
        if any(cells[len(top.cells) :]):
            raise file.error(
                line,
                f"The row has {len(cells)} cells, but line {top.line} has {len(top.cells)}. "
                f"Put quotes around any name or number that holds the separator {separator!r}.",
            )
    if len(rows) > 1 and is_total(last := next(filter(None, rows[-1].cells))):
        file.doubt(
            rows[-1].line, f"The row {shown(last)} is read as data. Remove it if it sums up the others."
        )
    return Table(file, separator, top if has_header else None, rows)


def is_total(cell: str) -> bool:
    """Whether `cell` names a row that sums up the others."""
    return bool(_TOTAL.fullmatch(cell))


def column_key(name: str) -> str:
    """A column's name without its case, punctuation or bracketed unit."""
    return re.sub(r"[\W_]+", "", without_unit(name).casefold())


def without_unit(name: str) -> str:
    """A column's name without a trailing "(mm)" or "[veh/h]"."""
    return re.sub(r"(?<=.)[(\[][^()\[\]0-9]*[)\]]$", "", name).strip()


def find_column(header: Sequence[str], names: Iterable[str]) -> int | None:
    """The position in `header` of the first of `names` that it has."""
    keys = [column_key(cell) for cell in header]
    return next((keys.index(name) for name in names if name in keys), None)


def _separators(file: TextFile) -> str:
    # A sheet's cells are known, unless delimited text was pasted into one column.
    return "\t" if file.is_workbook and "\t" in file.text else _SEPARATORS


def _rows(file: TextFile, separator: str, *, start: int = 1) -> Iterator[Row]:
    lines = file.text.split("\n")[start - 1 :]
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if reader.line_num > done + 1:
                # A stray quote swallows the rows after it, which only strict parsing notices.
                spanned = lines[done : reader.line_num]
                list(csv.reader(spanned, delimiter=separator, skipinitialspace=True, strict=True))
            cells = [cell.strip() for cell in cells]
            if any(cells):
                yield Row(start + done, cells)
            done = reader.line_num
    except csv.Error as error:
        raise file.error(start + done, f"A quote is not closed, or a cell is too long ({error}).") from error


def _first_rows(file: TextFile, separator: str) -> Iterator[Row]:
    """Each of the first lines split alone, so that a quote in a title cannot hide the header."""
    for number, line in enumerate(file.text.split("\n", _ROWS_SEARCHED)[:_ROWS_SEARCHED], start=1):
        line = " ".join(line.split()) if separator == " " else line
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            continue
        if any(cells := [cell.strip() for cell in cells]):
            yield Row(number, cells)


def _find_header(file: TextFile, is_header: Callable[[list[str]], bool]) -> tuple[str, int, bool] | None:
    for separator in _separators(file):
        rows = [_unmarked(row, separator) for row in _first_rows(file, separator)]
        for position, row in enumerate(rows):
            # A sentence such as "x and y in mm" is not a header: no row under it is as wide.
            below = rows[position + 1 : position + 4]
            fits = separator != " " or any(0 <= len(other.cells) - len(row.cells) <= 1 for other in below)
            if fits and is_header(row.cells):
                return separator, row.line, True
    return None


def _find_bulk(file: TextFile) -> tuple[str, int, bool]:
    """The separator that splits most rows into numbers, and the line on which such rows start."""
    best = (0, "", 0)
    for separator in _separators(file):
        rows = [row for row in _first_rows(file, separator) if len(row.cells) > 1 and not _is_comment(row)]
        data = list(filter(_is_data, rows))
        # Splitting "1,5 2,5" at its commas leaves "5 2", which is neither a number nor a name.
        n_clean = sum(not any(re.fullmatch(r"\d+[\s;]+[-+]?\d+", cell) for cell in row.cells) for row in data)
        if n_clean > best[0]:
            width = Counter(sum(map(bool, row.cells)) for row in data).most_common(1)[0][0]
            above = [row for row in rows if row.line < data[0].line][-1:]
            header = [row for row in above if sum(map(bool, row.cells)) >= max(width - 1, 2)]
            best = (n_clean, separator, [*header, *data][0].line)
    if not best[0]:
        line = next(file.lines(), (1, ""))[0]
        raise file.error(line, "The file is in no known format: it has no table of numbers.")
    return best[1], best[2], False


def _unmarked(row: Row, separator: str) -> Row:
    """A header such as "# u v capacity", without the mark that would count as a column."""
    return Row(row.line, row.cells[1:]) if separator == " " and row.cells[0] == "#" and row.cells[1:] else row


def _is_comment(row: Row) -> bool:
    # "#12" with cells beside it is a specimen's number.
    return row.cells[0].startswith("#") and (row.cells[0][1:2] in " #" or not any(row.cells[1:]))


def _is_data(row: Row) -> bool:
    return any(map(is_number, row.cells)) or sum(map(is_value, filter(None, row.cells))) > 1


def _is_units(row: Row) -> bool:
    if len(row.cells) > 3 and set(row.cells) == {"-"}:
        return True
    units = [cell for cell in row.cells if cell not in ("", "-")]
    return all(map(_UNIT.fullmatch, units)) and (len(units) > 1 or not row.cells[0])


def _has_row_names(header: Row, rows: list[Row]) -> bool:
    """Whether R's write.table wrote this, which gives the column of row names no heading."""
    one_more = all(len(row.cells) == len(header.cells) + 1 and row.cells[-1] for row in rows)
    return one_more and len({row.cells[0] for row in rows}) == len(rows)
