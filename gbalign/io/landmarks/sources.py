"""Find the landmark files among the paths that a user gives, and read each."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from gbalign._messages import listing
from gbalign.exceptions import FileFormatError
from gbalign.io._text import StrPath, TextFile, natural_order, open_sheets
from gbalign.io.landmarks.amira import binary_as_text
from gbalign.io.landmarks.formats import BY_SUFFIX, FORMATS, detect
from gbalign.io.landmarks.record import Record

# Files with these suffixes often hold something else, unless their start says otherwise.
_PROOFS = {
    ".json": rb"(?i)markups",
    ".am": rb"Markers",
    ".ckpt": rb"(?i)checkpoint \(|\[landmarks\]",
    ".dta": rb"\A(?!<stata_dta>|[\x66-\x73][\x01\x02]\x01)",
}


@dataclass
class Source:
    """A file or a sheet, and the specimens in it."""

    path: Path
    root: Path | None = None  # the folder that the user gave, if the file was found in one
    kind: str = "table"
    records: list[Record] = field(default_factory=list)
    opening: str = ""  # its first line with all digits alike, which the files of one series share

    @property
    def folder(self) -> str:
        """The sub-folder that holds the file, or "" if there is none."""
        return "/".join(self.path.relative_to(self.root).parts[:-1]) if self.root else ""

    @property
    def may_be_stray(self) -> bool:
        """Whether it may be a note, a list of covariates or the like."""
        is_other_json = self.kind == "markups" and not self.records and self.path.suffix.lower() != ".json"
        return self.root is not None and (self.kind == "table" or is_other_json)


def find_sources(path: StrPath | Iterable[StrPath], recursive: bool | str, doubts: list[str]) -> list[Source]:
    """Each file that is given, and those of each folder in natural order."""
    sources = []
    for each in map(Path, [path] if isinstance(path, str | os.PathLike) else path):
        if each.is_dir():
            sources += [Source(file, each) for file in _in_folder(each, recursive, doubts)]
        else:
            sources.append(Source(each))
    if not sources:
        raise ValueError("The list of landmark files is empty.")
    return sources


def read_sources(
    path: StrPath | Iterable[StrPath], recursive: bool | str, doubts: list[str], **options: Any
) -> list[Source]:
    """The files and sheets that hold landmarks. Each other file of a folder adds to `doubts`."""
    sources = []
    for each in [path] if isinstance(path, str | os.PathLike) else path:
        notes: list[str] = []
        read, failed = _read_all(find_sources(each, recursive, notes), options)
        if not read and recursive == "auto" and failed[0][0].root:
            # The folder's own files were only notes.
            notes.clear()
            read, failed = _read_all(find_sources(each, True, notes), options)
        series = {_series(source) for source in read}
        for source, error in failed:
            if not read or not source.may_be_stray or _series(source) in series:
                raise error
            notes.append(f"A file in the folder is left out. {error}")
        sources += _without_strays(read, notes)
        doubts += notes
    if not sources:
        raise ValueError("The list of landmark files is empty.")
    return sources


def _in_folder(folder: Path, recursive: bool | str, doubts: list[str]) -> list[Path]:
    own, subfolders = _entries(folder)
    if recursive is False or (recursive == "auto" and own):
        wanted = {file.suffix.lower() for file in own} | (set(BY_SUFFIX) - set(FORMATS["table"].suffixes))
        left = [
            each.name
            for each in (subfolders if recursive else [])
            if any(file.suffix.lower() in wanted for file in _below(each, {folder.resolve()}))
        ]
        if left:
            doubts.append(
                f"{folder} has landmark files of its own, so those in its sub-folders are not read: "
                f"{listing(left, limit=5)}. Pass recursive=True to read them too, or name the sub-folders."
            )
    else:
        own = list(_below(folder, set()))
    if not own:
        raise FileFormatError(f"{folder} holds no landmark files ({', '.join(BY_SUFFIX)}).")
    return own


def _below(folder: Path, seen: set[Path]) -> Iterator[Path]:
    # A link may lead back to a folder above it.
    if (real := folder.resolve()) not in seen:
        seen.add(real)
        files, subfolders = _entries(folder)
        yield from files
        for each in subfolders:
            yield from _below(each, seen)


def _entries(folder: Path) -> tuple[list[Path], list[Path]]:
    """The files that may hold landmarks, and the sub-folders that can be opened."""
    entries = sorted(folder.iterdir(), key=lambda entry: (natural_order(entry.name), entry.name))
    entries = [entry for entry in entries if not entry.name.startswith((".", "~$", "__MACOSX"))]
    files = [entry for entry in entries if entry.suffix.lower() in BY_SUFFIX and not entry.is_dir()]
    subfolders = [entry for entry in entries if entry.is_dir() and os.access(entry, os.R_OK | os.X_OK)]
    return list(filter(_may_hold_landmarks, files)), subfolders


def _may_hold_landmarks(path: Path) -> bool:
    if not (proof := _PROOFS.get(path.suffix.lower())):
        return True
    with path.open("rb") as file:
        # Without its zeros, UTF-16 is searched like ASCII. An empty file may be a specimen that was lost.
        head = file.read(20_000).replace(b"\0", b"")
    return not head.strip() or bool(re.search(proof, head))


def _read_all(
    sources: list[Source], options: dict[str, Any]
) -> tuple[list[Source], list[tuple[Source, FileFormatError]]]:
    read, failed = [], []
    for source in sources:
        try:
            read += _read(source, **options)
        except FileFormatError as error:
            if source.root is None:
                raise
            failed.append((source, error))
    return read, failed


def _read(source: Source, *, format: str | None, n_dims: int | None, **opening: Any) -> list[Source]:
    source.kind = BY_SUFFIX.get(source.path.suffix.lower(), "table")
    binary = binary_as_text(source.path) if source.path.is_file() else None
    files = [TextFile(source.path, text=binary)] if binary else open_sheets(source.path, **opening)
    sheets, errors = [], []
    for file in files:
        source.kind = format or detect(file)
        source.opening = re.sub(r"-?[0-9]+", "0", " ".join(next(file.lines(), (1, ""))[1].split()))
        try:
            records = FORMATS[source.kind].read(file, n_dims)
            sheets.append(Source(source.path, source.root, source.kind, records, source.opening))
        except FileFormatError as error:
            errors.append((source.opening, error))
    for opening_line, fault in errors:
        if not sheets or opening_line == sheets[0].opening:
            raise fault
    first, *others = sheets
    if others and any(len(sheet.records) > 1 for sheet in sheets):
        first = next(sheet for sheet in sheets if len(sheet.records) > 1)
        names = [sheet.records[0].file.sheet for sheet in sheets if sheet is not first]
        first.records[0].file.doubt(
            1, f"Only this sheet is read, though {listing(names)} may hold landmarks too. Choose with sheet=."
        )
        return [first]
    for sheet in sheets if others else []:
        sheet.records[0].id = sheet.records[0].id or sheet.records[0].file.sheet
    for _, fault in errors if others else []:
        first.records[0].file.doubts.append(f"A sheet is left out. {fault}")
    return sheets


def _series(source: Source) -> tuple[str, str]:
    return source.path.suffix.lower(), source.opening


def _without_strays(sources: list[Source], doubts: list[str]) -> list[Source]:
    """Leave out tables of numbers, such as links or sliders, that are unlike the folder's landmark files."""
    certain = [source for source in sources if not source.may_be_stray]
    if not certain:
        weights: Counter[tuple[str, str]] = Counter()
        for source in sources:
            weights[_series(source)] += len(source.records)
        (usual, most), *others = weights.most_common()
        certain = [source for source in sources if _series(source) == usual]
        if others and others[0][1] == most:
            return sources
    shapes = {record.points.shape for source in certain for record in source.records}
    series = set(map(_series, certain))
    kept = []
    for source in sources:
        record = source.records[0]
        k, d = record.points.shape
        if not source.may_be_stray or _series(source) in series:
            problem = None
        elif (k, d) not in shapes:
            problem = f"It would be {k} landmarks in {d}-D, unlike {certain[0].path.name}."
        else:
            is_links = k > 3 and np.isin(record.points, range(k + 1)).all()
            problem = "It seems to list the numbers of landmarks." if is_links else None
        if problem:
            doubts.append(f"A file in the folder is left out. {record.file.error(record.line, problem)}")
        else:
            kept.append(source)
    return kept
