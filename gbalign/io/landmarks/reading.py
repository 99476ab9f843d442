"""Read landmark files of any format into one array."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from gbalign._checks import check_choice
from gbalign.exceptions import FileFormatError
from gbalign.io._text import StrPath, TextFile, natural_order, shown, warn_of
from gbalign.io.landmarks import nts
from gbalign.io.landmarks.curves import as_sliders, checked_counts, resample, resampled_names
from gbalign.io.landmarks.missing_codes import blank_missing
from gbalign.io.landmarks.morphologika import read_morphologika
from gbalign.io.landmarks.record import Record
from gbalign.io.landmarks.slicer import flip_axes, read_fcsv, read_markups
from gbalign.io.landmarks.specimens import Specimens
from gbalign.io.landmarks.tables import read_landmark_table
from gbalign.io.landmarks.tps import read_tps

_READERS = {
    "tps": read_tps,
    "nts": nts.read_nts,
    "morphologika": read_morphologika,
    "fcsv": read_fcsv,
    "markups": read_markups,
    "table": read_landmark_table,
}
_SIGNATURES = {
    "tps": r"^[^\S\n]*LM3?[^\S\n]*=",
    "morphologika": r"^[^\S\n]*\[(individuals|rawpoints)\]",
    "fcsv": r"^\"?#[ \t]*(markups fiducial|fiducial list|columns[ \t]*=)",
    "markups": r"\A\s*\{",
}
_OWN_SUFFIXES = {".tps": "tps", ".nts": "nts", ".dta": "nts", ".fcsv": "fcsv", ".json": "markups"}
_SHARED_SUFFIXES = (".csv", ".tsv", ".txt")


def read_landmarks(
    path: StrPath | Iterable[StrPath],
    *,
    apply_scale: bool | Literal["auto"] = "auto",
    missing: float | Sequence[float] | Literal["auto"] | None = "auto",
    curves: bool | Literal["auto"] = "auto",
    n_dims: int | None = None,
    coordinate_system: str | None = None,
    format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    curve_points: int | Sequence[int] | None = None,
) -> Specimens:
    r"""Read landmarks from TPS, NTS, Morphologika, MorphoJ, 3D Slicer or CSV files.

    Parameters
    ----------
    path : str, path or list of them
        A file, a folder, or several of either. A folder's files are read in natural order.
    apply_scale : "auto" or bool
        Whether to multiply by the ``SCALE=`` of TPS files. "auto" does if every specimen has one, and
        warns and scales none if only some do. True makes a specimen without one an error.
    missing : "auto", float, list of float or None
        The code of a missing landmark. "auto" takes ``-1 -1`` among the pixels of a TPS
        file as missing, and warns of any other likely code. None means that there are no codes.
        ``NA``, empty cells and a code in an NTS header are always missing.
    curves : "auto" or bool
        Whether the points of TPS curves follow the landmarks. "auto" reads them only where ``LM=0``.
    n_dims : {2, 3}, optional
        The number of coordinates per landmark, for files that do not say.
    coordinate_system : {"LPS", "RAS"}, optional
        The axes for 3D Slicer files. By default they keep their own, and a mix of both becomes LPS.
    format : {"tps", "nts", "morphologika", "fcsv", "markups", "table"}, optional
        By default it is found from each file's content.
    encoding : str, optional
        The encoding of files with no byte-order mark. The default is UTF-8, else Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark, for tables in which it cannot be told from a thousands separator.
    curve_points : int or list of int, optional
        Read the curves, and resample every curve, or each, to this many evenly spaced points.

    Returns
    -------
    Specimens
        With ``coordinates`` of shape (n_specimens, n_landmarks, n_dims), ``ids`` and ``metadata``.

    Raises
    ------
    gbalign.exceptions.FileFormatError
        If a file is broken or the specimens differ in their landmarks. It names the file and the line.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "wings.tps")
    ...     _ = path.write_text("LM=3\n10 20\n300 40\n-1 -1\nID=left\nSCALE=0.5\n")
    ...     specimens = read_landmarks(path)
    >>> specimens.ids, specimens.coordinates.tolist()
    (['left'], [[[5.0, 10.0], [150.0, 20.0], [nan, nan]]])
    """
    check_choice("apply_scale", apply_scale, ["auto", True, False])
    check_choice("curves", curves, ["auto", True, False])
    check_choice("n_dims", n_dims, [None, 2, 3])
    check_choice("coordinate_system", coordinate_system, [None, "LPS", "RAS"])
    check_choice("format", format, [None, *_READERS])
    codes = _codes(missing)

    per_file: list[list[Record]] = []
    doubts: list[str] = []
    for source, is_optional in _sources(path):
        file = TextFile(source, encoding=encoding, decimal=decimal)
        kind = format or _detect(file)
        try:
            found = _READERS[kind](file, n_dims)
        except FileFormatError as error:
            if not (is_optional and kind == "table"):
                raise
            doubts.append(f"A file in the folder is left out. {error}")
            continue
        _select_points(found, True if curve_points is not None and curves == "auto" else curves)
        blank_missing(found, codes, from_tps=kind == "tps")
        per_file.append(found)

    records = [record for found in per_file for record in found]
    ids = _ids(per_file)
    if curve_points is not None:
        _resample(records, curve_points)
    _check_alike(records, ids, n_dims)
    system = _unify_axes(records, coordinate_system)
    metadata = pd.DataFrame([record.metadata for record in records])
    coordinates = _scaled(records, ids, metadata, apply_scale)
    if len(per_file) > 1 and "file" not in metadata:
        metadata["file"] = [str(record.file.path) for record in records]
    specimens = Specimens(
        coordinates=coordinates,
        ids=ids,
        metadata=metadata,
        landmark_names=_shared_names(records),
        sliders=as_sliders(records[0].paths),
        surfaces=np.array(records[0].surfaces, dtype=int),
        coordinate_system=system,
    )
    doubts += [doubt for found in per_file for doubt in found[0].file.doubts]
    warn_of(doubts)
    return specimens


def landmark_files(path: StrPath | Iterable[StrPath]) -> list[Path]:
    """The files that `read_landmarks` opens for `path`."""
    return [source for source, _ in _sources(path)]


def _sources(path: StrPath | Iterable[StrPath]) -> list[tuple[Path, bool]]:
    """Each file, and whether it may be a note or a list of covariates beside the landmark files."""
    sources = []
    for each in map(Path, [path] if isinstance(path, str | os.PathLike) else path):
        if not each.is_dir():
            sources.append((each, False))
            continue
        files = [
            file
            for file in sorted(each.iterdir(), key=lambda file: (natural_order(file.name), file.name))
            if file.suffix.lower() in (*_OWN_SUFFIXES, *_SHARED_SUFFIXES)
            and not file.name.startswith((".", "~$"))
            and not file.is_dir()
        ]
        if not files:
            suffixes = ", ".join([*_OWN_SUFFIXES, *_SHARED_SUFFIXES])
            raise FileFormatError(
                f"{each} holds no landmark files ({suffixes}). Subfolders are not searched."
            )
        has_own = any(file.suffix.lower() in _OWN_SUFFIXES for file in files)
        sources += [(file, has_own and file.suffix.lower() in _SHARED_SUFFIXES) for file in files]
    if not sources:
        raise ValueError("The list of landmark files is empty.")
    return sources


def _codes(missing: Any) -> list[float] | None:
    if isinstance(missing, str) and missing == "auto":
        return None
    codes = np.ravel([] if missing is None else missing)
    if codes.dtype.kind not in "iuf":
        raise ValueError(f'missing must be "auto", None, a number or a list of numbers; got {missing!r}.')
    return codes.tolist()


def _detect(file: TextFile) -> str:
    # Below the first line of a table, anything may be a specimen's name.
    is_table = file.path.suffix.lower() in (".csv", ".tsv")
    head = file.text.lstrip().partition("\n")[0] if is_table else file.text[:20_000]
    for kind, signature in _SIGNATURES.items():
        if re.search(signature, head, flags=re.IGNORECASE | re.MULTILINE):
            return kind
    if file.path.suffix.lower() in _OWN_SUFFIXES:
        return _OWN_SUFFIXES[file.path.suffix.lower()]
    lines = list(islice((line for _, line in file.lines() if not line.startswith(nts.COMMENTS)), 2))
    header = nts.HEADER.fullmatch(lines[0]) if len(lines) == 2 else None
    # A row of a table can look like an NTS header, but then the next row is just as long.
    is_nts = header and (
        re.search("[a-z]", lines[0].lower()) or len(lines[0].split()) != len(lines[1].split())
    )
    return "nts" if is_nts else "table"


def _select_points(records: list[Record], curves: bool | str) -> None:
    if curves == "auto":
        curves = not any(len(record.points) for record in records)
    for record in records:
        for curve in record.curves if curves else []:
            start = len(record.points)
            record.paths.append(list(range(start, start + len(curve))))
            record.points = np.vstack([record.points, curve])
        record.curves = []


def _resample(records: list[Record], curve_points: int | Sequence[int]) -> None:
    usual = Counter(len(record.paths) for record in records).most_common(1)[0][0]
    if not usual:
        raise ValueError("curve_points= has nothing to resample: no curves were read.")
    counts = checked_counts("curve_points", curve_points, usual)
    for record in records:
        if len(record.paths) != usual or min(map(len, record.paths)) < 2:
            sizes = tuple(map(len, record.paths))
            message = f"The specimen has curves of {sizes} points, and needs {usual} of two or more."
            raise record.file.error(record.line, message)
        new = resample(record.points[None], record.paths, counts)
        record.points, record.paths = new.coordinates[0], new.paths
        record.names = resampled_names(record.names, new)
        record.surfaces = np.flatnonzero(np.isin(new.origins, record.surfaces)).tolist()


def _ids(per_file: list[list[Record]]) -> list[str]:
    """The files' own IDs, or else names made from the file's name and the specimen's place in it."""
    singles = [found[0].id for found in per_file if len(found) == 1]
    # tpsDig numbers each file's specimens from 0, so in one-specimen files that ID tells none apart.
    uninformative = len(singles) > 1 and len(set(singles)) == 1 and (singles[0] or "").isdigit()
    ids = []
    for found in per_file:
        stem = re.sub(r"\.mrk$", "", found[0].file.path.stem, flags=re.IGNORECASE)
        for place, record in enumerate(found, start=1):
            if len(found) == 1 and (record.id is None or uninformative):
                ids.append(stem)
            elif record.id is None:
                ids.append(f"{stem}_{place}" if len(per_file) > 1 else str(place))
            else:
                ids.append(record.id)
    return ids


def _check_alike(records: list[Record], ids: list[str], n_dims: int | None) -> None:
    layouts = [(record.points.shape, tuple(map(len, record.paths))) for record in records]
    usual = Counter(layouts).most_common(1)[0][0]
    (k, d), curve_sizes = usual
    for record, name, layout in zip(records, ids, layouts, strict=True):
        (own_k, own_d), own_sizes = layout
        if not own_k:
            problem = "has no landmarks. Digitise it or remove it; if it has only curves, pass curves=True"
        elif n_dims not in (None, own_d):
            problem = f"is in {own_d}-D, but n_dims={n_dims}"
        elif own_sizes != curve_sizes:
            problem = (
                f"has curves of {own_sizes} points, and most have {curve_sizes}. "
                f"Resample them alike, as with curve_points={max((3, *curve_sizes))}"
            )
        elif layout != usual:
            problem = (
                f"has {own_k} landmarks in {own_d}-D, and most have {k} in {d}-D. Write NA for any missing"
            )
        else:
            continue
        raise record.file.error(record.line, f"Specimen {shown(name)} {problem}.")


def _unify_axes(records: list[Record], wanted: str | None) -> str | None:
    systems = {record.system for record in records} - {None}
    if not systems:
        return None
    system = wanted or (systems.pop() if len(systems) == 1 else "LPS")
    for record in records:
        if record.system not in (None, system):
            record.points = flip_axes(record.points)
    return system


def _scaled(records: list[Record], ids: list[str], metadata: pd.DataFrame, apply: bool | str) -> np.ndarray:
    """The coordinates, scaled if asked. The scales are added to `metadata`."""
    coordinates = np.stack([record.points for record in records])
    scales = np.array([record.scale or np.nan for record in records])
    lacking = np.isnan(scales)
    if apply and not lacking.any():
        with np.errstate(over="ignore"):
            coordinates = coordinates * scales[:, None, None]
        if (overflowed := np.isinf(coordinates).any(axis=(1, 2))).any():
            record = records[overflowed.argmax()]
            raise record.file.error(record.line, "The specimen's SCALE= makes its coordinates infinite.")
        metadata["applied_scale"] = scales
        return coordinates
    first = records[lacking.argmax()]
    message = (
        f"{lacking.sum()} of {len(records)} specimens have no SCALE=, the first being "
        f"{shown(ids[lacking.argmax()])}. Add the scales, or pass apply_scale=False to keep the file's units."
    )
    if apply and apply != "auto":
        raise first.file.error(first.line, message)
    if not lacking.all():
        metadata["scale"] = scales
        if apply:
            first.file.doubt(first.line, f"No scale is applied, so sizes may not be comparable: {message}")
    return coordinates


def _shared_names(records: list[Record]) -> list[str] | None:
    names = records[0].names
    differing = [record for record in records if record.names != names]
    for record in differing:
        if names and record.names and sorted(record.names) == sorted(names):
            record.file.doubt(
                record.line,
                f"The landmarks have the names of those in {records[0].file.path} in another order. "
                "They are matched by position, so put them in one order if the names are right.",
            )
            break
    return names if names and any(names) and not differing else None
