"""The formats of landmark files, and how a file shows which it has."""

import re
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from gbalign.io._text import TextFile
from gbalign.io.landmarks import nts
from gbalign.io.landmarks.amira import read_amira
from gbalign.io.landmarks.checkpoint import read_checkpoint
from gbalign.io.landmarks.meshlab import read_picked_points
from gbalign.io.landmarks.morphologika import read_morphologika
from gbalign.io.landmarks.pts import read_pts
from gbalign.io.landmarks.record import Record
from gbalign.io.landmarks.slicer import read_fcsv, read_markups
from gbalign.io.landmarks.stereomorph import read_stereomorph
from gbalign.io.landmarks.tables import read_landmark_table
from gbalign.io.landmarks.tps import read_tps


class Format(NamedTuple):
    """A reader, and what is known of its files."""

    read: Callable[[TextFile, int | None], list[Record]]
    signature: str | None = None
    suffixes: tuple[str, ...] = ()
    missing_code: float | None = None
    by_name: bool = False  # whether its program lists landmarks in any order, and omits those not placed


FORMATS = {
    "tps": Format(read_tps, r"^[^\S\n]*LM3?[^\S\n]*=", (".tps",), missing_code=-1),
    "nts": Format(nts.read_nts, None, (".nts", ".dta")),
    "morphologika": Format(read_morphologika, r"^[^\S\n]*\[(individuals|rawpoints)\]"),
    "fcsv": Format(read_fcsv, r"^\"?#[ \t]*(markups fiducial|fiducial list|columns[ \t]*=)", (".fcsv",)),
    "markups": Format(read_markups, r"\A\s*\{", (".json",)),
    "checkpoint": Format(read_checkpoint, r"^Stratovan\s+Checkpoint\s+\(", (".ckpt",), by_name=True),
    "pts": Format(read_pts, r"\A\s*version:?[ \t]*1\S*\s+(n_points:\s*)?[0-9]+[^\S\n]*$", (".pts",), 9999),
    "stereomorph": Format(read_stereomorph, r"\A\s*<shapes\b", by_name=True),
    "meshlab": Format(read_picked_points, r"<(!DOCTYPE\s)?PickedPoints\b", (".pp",), by_name=True),
    "amira": Format(
        read_amira,
        r"\A\s*#[ \t]*(AmiraMesh|HyperMesh|Avizo)[^\n]*(ASCII|BINARY)",
        (".am", ".landmarkascii", ".landmarkbin", ".landmark", ".landmarks"),
    ),
    "table": Format(read_landmark_table, None, (".csv", ".tsv", ".txt", ".xlsx")),
}
BY_SUFFIX = {suffix: name for name, each in FORMATS.items() for suffix in each.suffixes}


def detect(file: TextFile) -> str:
    """The name of the file's format."""
    suffix = file.path.suffix.lower()
    # Below the first line of a table, anything may be a specimen's name.
    head = (
        file.text.lstrip().partition("\n")[0] if suffix in (".csv", ".tsv", ".xlsx") else file.text[:20_000]
    )
    for name, each in FORMATS.items():
        if each.signature and re.search(each.signature, head, flags=re.IGNORECASE | re.MULTILINE):
            return name
    lines = list(islice((line for _, line in file.lines() if not line.startswith(nts.COMMENTS)), 2))
    named = BY_SUFFIX.get(suffix, "table")
    # Other programs give these suffixes to plain lists of points.
    is_plain = (
        suffix.startswith((".pts", ".landmark")) and len("".join(lines[:1]).replace(",", " ").split()) > 1
    )
    if named != "table" and not (is_plain and not lines[0].lower().startswith("version")):
        return named
    header = nts.HEADER.fullmatch(lines[0]) if len(lines) == 2 else None
    # A row of a table can look like an NTS header, but then the next row is just as long.
    is_nts = header and (
        re.search("[a-z]", lines[0].lower()) or len(lines[0].split()) != len(lines[1].split())
    )
    return "nts" if is_nts else "table"
