"""Decode a text file, however it was saved, and say where in it something is wrong."""

import codecs
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path

from gbalign._checks import check_choice
from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning, FileFormatError
from gbalign.io._workbook import is_workbook, sheet_texts

StrPath = str | os.PathLike[str]

# The mark of little-endian UTF-32 starts with that of UTF-16, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTAINERS = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "is an archive, or a workbook but no whole .xlsx. Save it as CSV",
    (b"\x1f\x8b", b"\xfd7zXZ"): "is compressed. Unpack it first",
    (b"version https://git-lfs",): "is a Git LFS pointer. Fetch the file with `git lfs pull`",
}
# Other code pages, read as Windows-1252, show runs of accents or symbols that Western names lack.
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{3}|[^\x00-\x7fÀ-ÏÑ-ÖØ-Üß-ïñ-öø-ü\xa0°µ±²–—‘’“”€£]|[a-z][À-Ü]")
_LOOKALIKES = {
    **dict.fromkeys("\ufeff\u200b\u200e\u200f", ""),
    **dict.fromkeys("\xa0\u2009\u202f", " "),
    **dict(zip("０１２３４５６７８９．", "0123456789.", strict=True)),
}
_LOOKALIKE = re.compile(f"[{''.join(_LOOKALIKES)}]")
_NAME_ENCODING = 'Pass the encoding, such as encoding="cp1250", or save the file as UTF-8.'


class TextFile:
    """The text of a file, with the user's decimal mark and `doubts`, the warnings not yet given.

    A workbook gives its first sheet. `text` stands in for the file's content, or for that of its `sheet`.
    """

    def __init__(
        self,
        path: StrPath,
        *,
        encoding: str | None = None,
        decimal: str | None = None,
        text: str | None = None,
        sheet: str | None = None,
    ) -> None:
        check_choice("decimal", decimal, [None, ".", ","])
        try:
            codecs.lookup(encoding or "utf-8")
        except LookupError:
            raise ValueError(f'encoding must be a name such as "cp1250"; got {encoding!r}.') from None
        self.path = Path(path)
        self.decimal = decimal
        self.sheet = sheet
        self.is_workbook = sheet is not None
        self.doubts: list[str] = []
        if text is None:
            text = self._decode(self.path.read_bytes(), encoding)
        # DOS ends a file with Ctrl-Z.
        text = text.rstrip("\x1a\0")
        if not text.isascii():
            text = same_looking(text)
        if "\n" in text:
            # 3D Slicer keeps the carriage return of a file that it read, in the middle of a row.
            text = text.replace("\r,", ",")
        self.text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        if "\0" in self.text:
            raise self.error(self.line_at(self.text.index("\0")), "This is binary data, not text.")
        if not self.text.strip():
            raise self.error(1, "The file is empty.")

    def lines(self) -> Iterator[tuple[int, str]]:
        """The number and the trimmed text of each line that holds more than separators."""
        for number, line in enumerate(self.text.split("\n"), start=1):
            line = line.strip()
            if line.strip(",;\t "):
                yield number, line

    def line_at(self, offset: int) -> int:
        """The number of the line that holds the character at `offset`."""
        return self.text.count("\n", 0, offset) + 1

    @property
    def last_line(self) -> int:
        """The number of the last line that is not blank."""
        return self.line_at(len(self.text.rstrip()))

    def error(self, line: int, message: str) -> FileFormatError:
        """The error to raise for a fault on `line`."""
        return FileFormatError(f"{self._place(line)}: {message}")

    def doubt(self, line: int, message: str) -> None:
        """Keep a warning about `line`, for the reader to give once the whole file is read."""
        self.doubts.append(f"{self._place(line)}: {message}")

    def _place(self, line: int) -> str:
        return f"{self.path}, {'' if self.sheet is None else f'sheet {self.sheet!r}, '}line {line}"

    def _decode(self, data: bytes, encoding: str | None) -> str:
        if is_workbook(data):
            self.is_workbook = True
            (name, text), *others = sheet_texts(self.path, data, self.decimal).items()
            if others:
                self.doubt(
                    1, f"Only the first sheet, {name!r}, is read. Move another to the front to read it."
                )
            return text
        for signatures, what in _CONTAINERS.items():
            if data.startswith(signatures):
                raise self.error(1, f"The file {what}.")
        marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
        known = marked or encoding or _unmarked_utf16(data)
        try:
            return data.decode(known or "utf-8")
        except UnicodeDecodeError as error:
            if known:
                line = data[: error.start].decode(known, "replace").count("\n") + 1
                raise self.error(line, f"The text is not valid {known}. {_NAME_ENCODING}") from error
        text = data.decode("cp1252", "replace")
        if odd := _NOT_WESTERN.search(text):
            line = text.count("\n", 0, odd.start()) + 1
            self.doubt(line, f"The text is not UTF-8, and names look wrong as Windows-1252. {_NAME_ENCODING}")
        return text


def open_sheets(
    path: StrPath, sheet: str | None, *, encoding: str | None, decimal: str | None
) -> list[TextFile]:
    """A text file, or the sheets of a workbook: all, or the one named `sheet`."""
    check_choice("decimal", decimal, [None, ".", ","])
    # A pipe can be read only once.
    data = Path(path).read_bytes() if Path(path).is_file() else b""
    if not is_workbook(data):
        return [TextFile(path, encoding=encoding, decimal=decimal)]
    texts = sheet_texts(Path(path), data, decimal)
    if sheet is not None and sheet not in texts:
        raise ValueError(
            f"{path} has no sheet {sheet!r} that holds anything. Its sheets are {listing(texts)}."
        )
    return [
        TextFile(path, decimal=decimal, text=text, sheet=name)
        for name, text in texts.items()
        if sheet in (None, name)
    ]


def same_looking(text: str) -> str:
    """One spelling for text that looks alike: accents composed, plain blanks and digits, nothing unseen."""
    return unicodedata.normalize("NFC", _LOOKALIKE.sub(lambda match: _LOOKALIKES[match[0]], text))


def warn_of(doubts: Iterable[str]) -> None:
    """Give each doubt as a warning."""
    for doubt in dict.fromkeys(doubts):
        warn(doubt, DataWarning)


def shown(text: str) -> str:
    """A piece of a file, quoted and cut to fit in a message."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def natural_order(text: str) -> list[str | tuple[int, str]]:
    """A sort key that puts "wing2" before "wing10"."""
    parts = re.split(r"0*([0-9]+)", text.casefold())
    return [(len(part), part) if position % 2 else part for position, part in enumerate(parts)]


def _unmarked_utf16(data: bytes) -> str | None:
    head = data[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None
