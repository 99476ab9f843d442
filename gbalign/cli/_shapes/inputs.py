"""Read, narrow and label the specimens that ``gbalign shapes`` is asked for."""

import argparse
import re
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gbalign._messages import listing
from gbalign.exceptions import FileFormatError
from gbalign.io import Specimens, read_landmarks
from gbalign.io.landmarks.choosing import positions
from gbalign.io.landmarks.reading import landmark_files
from gbalign.io.landmarks.sliders import read_links, read_sliders

_READING = "apply_scale missing n_dims format encoding decimal curve_points recursive sheet"


class Study(NamedTuple):
    """The chosen specimens, whose `sliders` and `surfaces` are the points that are to slide."""

    specimens: Specimens
    labels: list[str]  # their IDs, told apart where they repeat
    numbers: list[int]  # of the landmarks as they were read, from 1
    links: np.ndarray | None
    notes: list[str]


def read_study(arguments: argparse.Namespace) -> Study:
    """Apply the command's options. Every landmark's number refers to the specimens as they were read."""
    own_curves = arguments.sliding is not None and arguments.sliders is None
    options = {name: getattr(arguments, name) for name in _READING.split()}
    read = read_landmarks(
        arguments.input[0] if len(arguments.input) == 1 else arguments.input,
        curves=True if own_curves and arguments.curves == "auto" else arguments.curves,
        **options,
    )
    notes, labels, n_landmarks = [], _labels(read), read.coordinates.shape[1]
    if labels != read.ids:
        repeated = [name for name, count in Counter(read.ids).items() if count > 1]
        notes.append(f"The IDs {listing(repeated, limit=5)} repeat. Messages and pictures tell them apart.")
    if not (own_curves or arguments.sliders or arguments.surfaces):
        if count := len(read.sliders) + len(read.surfaces):
            notes.append(f"{count} semilandmarks were treated as fixed. Pass --sliding to slide them.")
        elif arguments.curves == "auto" and _has_more_points(read, arguments.input, options):
            notes.append("The input has curves, which were not read. Pass --curves, or --sliding.")

    rows = _kept(len(read), arguments.keep_specimens, arguments.drop_specimens, _specimens, read, labels)
    columns = _kept(n_landmarks, arguments.keep_landmarks, arguments.drop_landmarks, _landmarks, read)
    specimens = _with_semilandmarks(read, arguments, own_curves).select(specimens=rows, landmarks=columns)
    if arguments.table is not None:
        specimens = specimens.join(arguments.table, on=arguments.id_column, encoding=arguments.encoding)
    elif arguments.id_column is not None:
        raise ValueError("--id-column names a column of --table. Give that table too.")
    links = None
    if arguments.links is not None:
        links = read_links(arguments.links, n_landmarks)
        links = np.searchsorted(columns, links[np.isin(links, columns).all(axis=1)])
    return Study(specimens, [labels[row] for row in rows], [column + 1 for column in columns], links, notes)


def _labels(specimens: Specimens) -> list[str]:
    """Each ID and, if it repeats, the specimen's image or file, or else its place."""
    ids, counts, metadata = specimens.ids, Counter(specimens.ids), specimens.metadata
    sources = [metadata[name] for name in ("image", "file") if name in metadata]
    places = [f"specimen {place}" for place in range(1, len(ids) + 1)]
    for details in [*(source for source in sources if source.notna().all()), places]:
        labels = [
            name if counts[name] == 1 else f"{name} ({detail})"
            for name, detail in zip(ids, details, strict=True)
        ]
        if len(set(labels)) == len(labels):
            break
    return labels


def _has_more_points(read: Specimens, paths: list[Path], options: dict[str, Any]) -> bool:
    """Whether the first file that was read gives more points with its curves."""
    files, used = landmark_files(paths), set(read.metadata.get("file", ()))
    first = next((file for file in files if len(files) == 1 or str(file) in used), None)
    if first is None or first.suffix.lower() in (".csv", ".tsv", ".xlsx"):
        return False
    with warnings.catch_warnings(action="ignore"):
        try:
            return len(read_landmarks(first, curves=True, **options).sliders) > 0
        except FileFormatError:  # It was read without its curves, so those differ between specimens.
            return True


def _with_semilandmarks(read: Specimens, arguments: argparse.Namespace, own: bool) -> Specimens:
    sliders, surfaces = (read.sliders, read.surfaces) if own else (read.sliders[:0], read.surfaces[:0])
    if arguments.sliders is not None:
        sliders = read_sliders(arguments.sliders, read.coordinates.shape[1])
    if arguments.surfaces:
        surfaces = np.array(_landmarks(arguments.surfaces, read), dtype=int)
        if len(both := np.intersect1d(surfaces, sliders[:, 1])):
            raise ValueError(f"Landmarks {listing(both + 1)} slide on a curve. Leave them out of --surfaces.")
    if own and not len(sliders) + len(surfaces):
        raise ValueError(
            "--sliding has nothing to slide: no curves or semilandmarks were read. Give a table with "
            "--sliders, or a list with --surfaces."
        )
    return replace(read, sliders=sliders, surfaces=np.setdiff1d(surfaces, sliders[:, 1]))


def _kept(count: int, keep: list[str] | None, drop: list[str] | None, find: Any, *among: Any) -> list[int]:
    return sorted(set(find(keep, *among) if keep else range(count)) - set(find(drop or [], *among)))


def items(lists: list[str], names: Any) -> list[str]:
    """The items of some LIST options. A whole option that is one of `names` may hold commas."""
    parts = (part for text in lists for part in ([text] if text in names else text.split(",")))
    return [part if part in names else part.strip() for part in parts if part.strip()]


def _specimens(lists: list[str], read: Specimens, labels: list[str]) -> list[int]:
    own = {label: row for row, label in enumerate(labels) if label != read.ids[row]}
    chosen = [own.get(item, item) for item in items(lists, {*read.ids, *own})]
    return positions(chosen, read.ids, len(read), "specimen")


def _landmarks(lists: list[str], read: Specimens) -> list[int]:
    count, chosen = read.coordinates.shape[1], list[Any]()
    for item in items(lists, read.landmark_names or ()):
        if not (span := re.fullmatch(r"([0-9]{1,9})(?:\s*[-:–]\s*([0-9]{1,9}))?", item)):
            chosen.append(item)
        elif 1 <= (first := int(span[1])) <= (last := int(span[2] or span[1])) <= count:
            chosen += range(first - 1, last)
        else:
            raise ValueError(f"There are no landmarks {item}: they are numbered from 1 to {count}.")
    return positions(chosen, read.landmark_names, count, "landmark")
