"""Name the specimens of several files, and find those that were saved twice."""

import re
from collections import Counter, defaultdict

import numpy as np

from gbalign.io._text import shown
from gbalign.io.landmarks.record import Record
from gbalign.io.landmarks.sources import Source

_LEFT_OUT = "is left out here. To choose the other file, pass a list of files"
_KEPT = "is read twice. Remove one of them if they are one specimen"


def name_specimens(sources: list[Source]) -> None:
    """Keep the files' own IDs, or else make one from the file's name and the specimen's place in it."""
    singles = [source.records[0].id for source in sources if len(source.records) == 1]
    # tpsDig numbers each file's specimens from 0, so in one-specimen files that ID tells none apart.
    uninformative = len(singles) > 1 and len(set(singles)) == 1 and (singles[0] or "").isdigit()
    folders = Counter(stem for stem, _ in {(_stem(source), source.folder) for source in sources})
    for source in sources:
        stem = _stem(source)
        if folders[stem] > 1 and source.folder:
            stem = f"{source.folder}/{stem}"
        for place, record in enumerate(source.records, start=1):
            if len(source.records) == 1 and (record.id is None or uninformative):
                record.id = stem
            elif record.id is None:
                record.id = f"{stem}_{place}" if len(sources) > 1 else str(place)


def without_copies(sources: list[Source], doubts: list[str]) -> list[Record]:
    """All records, but those that a folder also holds in another format. Other likely copies are reported."""
    pairs = [(source, record) for source in sources for record in source.records]
    if len(set(map(_form, sources))) == 1:
        return [record for _, record in pairs]
    seen: dict[object, tuple[Source, Record]] = {}
    found: dict[str, list[tuple[Record, Record]]] = defaultdict(list)
    # A digitiser's own file goes before a table, which may be an export or a result.
    for source, record in sorted(pairs, key=lambda pair: pair[0].kind == "table"):
        keys = [str(record.id).casefold(), _outline(record)]
        earlier = [seen.setdefault(key, (source, record)) if key else (source, record) for key in keys]
        (named_source, named), (alike_source, alike) = earlier
        if _form(named_source) != _form(source):
            is_same = _same_points(named, record)
            # Such as the aligned shapes of an earlier run.
            is_result = source.may_be_stray and named_source.kind != "table" and len(source.records) > 1
            if source.root and (is_same or is_result):
                found[_LEFT_OUT].append((record, named))
            elif is_same or not str(record.id).isdigit():
                found[_KEPT].append((record, named))
        elif source.root and _form(alike_source) != _form(source) and _same_points(alike, record):
            found[_KEPT].append((record, alike))
    for outcome, ((record, original), *more) in found.items():
        message = (
            f"Specimen {shown(str(record.id))} is also in {original.file.path}, in another format, "
            + f"and {outcome}."
            + (f" The same holds for {len(more)} more." if more else "")
        )
        doubts.append(str(record.file.error(record.line, message)))
    copies = {id(record) for record, _ in found[_LEFT_OUT]}
    return [record for _, record in pairs if id(record) not in copies]


def _stem(source: Source) -> str:
    return re.sub(r"\.mrk$", "", source.path.stem, flags=re.IGNORECASE)


def _form(source: Source) -> tuple[str, str]:
    return source.kind, source.path.suffix.lower()


def _outline(record: Record) -> tuple[str, ...]:
    """A key that a copy shares, though it has fewer digits. Two points are too few to tell by."""
    placed = record.points[np.isfinite(record.points).all(axis=1)]
    return tuple(f"{abs(value):.3g}" for value in placed[:3].ravel()) if len(placed) > 2 else ()


def _same_points(one: Record, other: Record) -> bool:
    if one.points.shape != other.points.shape:
        return False
    # Formats keep different numbers of digits.
    tolerance = 1e-4 * np.fmax.reduce(np.abs(one.points).ravel(), initial=0)
    return np.allclose(one.points, other.points, rtol=0, atol=tolerance, equal_nan=True)
