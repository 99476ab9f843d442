"""Read landmark files of any format into one array."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import repeat
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from gbalign._checks import check_choice
from gbalign.io._text import StrPath, TextFile, shown, warn_of
from gbalign.io.landmarks import agreement
from gbalign.io.landmarks.curves import as_sliders, checked_counts, resample, resampled_names
from gbalign.io.landmarks.formats import FORMATS
from gbalign.io.landmarks.identity import name_specimens, without_copies
from gbalign.io.landmarks.missing_codes import blank_missing
from gbalign.io.landmarks.record import Record
from gbalign.io.landmarks.sources import Source, find_sources, read_sources
from gbalign.io.landmarks.specimens import Specimens

_PLACE = re.compile(r"^.*?, line [0-9]+: ")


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
    recursive: bool | Literal["auto"] = "auto",
    sheet: str | None = None,
) -> Specimens:
    r"""Read landmarks from a digitiser's files, or from tables.

    The formats are TPS, NTS, Morphologika, MorphoJ, 3D Slicer, Landmark Editor, StereoMorph, MeshLab,
    Amira, Checkpoint, CSV and ``.xlsx``.

    Parameters
    ----------
    path : str, path or list of them
        A file, a folder, or several of either. A folder's files are read in natural order.
    apply_scale : "auto" or bool
        Whether to multiply by the ``SCALE=`` of TPS files. "auto" does if every specimen has one, and
        warns and scales none if only some do. True makes a specimen without one an error.
    missing : "auto", float, list of float or None
        The code of a missing landmark. "auto" takes ``-1 -1`` among the pixels of a TPS
        file, and 9999 in a ``.pts`` file, as missing, and warns of any other likely code. None means that
        there are no codes. ``NA``, empty cells and a code in an NTS header are always missing.
    curves : "auto" or bool
        Whether the curves of TPS and StereoMorph files follow the landmarks. "auto" reads them only where
        there are no landmarks.
    n_dims : {2, 3}, optional
        The number of coordinates per landmark, for files that do not say.
    coordinate_system : {"LPS", "RAS"}, optional
        The axes for 3D Slicer files. By default they keep their own, and a mix of both becomes LPS.
    format : str, optional
        "tps", "nts", "morphologika", "fcsv", "markups", "checkpoint", "pts", "stereomorph", "meshlab",
        "amira" or "table". By default it is found from each file's content.
    encoding : str, optional
        The encoding of files with no byte-order mark. The default is UTF-8, else Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark, for tables in which it cannot be told from a thousands separator.
    curve_points : int or list of int, optional
        Read the curves, and resample every curve, or each, to this many evenly spaced points.
    recursive : "auto" or bool
        Whether to read sub-folders. "auto" does if the folder has no landmark files of its own.
    sheet : str, optional
        The sheet of a workbook. By default it is the first with landmarks, or all if each is one specimen.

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
    check_choice("format", format, [None, *FORMATS])
    check_choice("recursive", recursive, ["auto", True, False])
    codes = _codes(missing)

    doubts: list[str] = []
    reading = {"format": format, "n_dims": n_dims, "encoding": encoding, "decimal": decimal, "sheet": sheet}
    sources = read_sources(path, recursive, doubts, **reading)
    agreement.to_pixels_unless_all_scaled(sources)
    name_specimens(sources)
    _select_points(sources, True if curve_points is not None and curves == "auto" else curves, codes)
    records = [record for source in sources for record in source.records]
    if curve_points is not None:
        _resample(records, curve_points)
    agreement.unify_units(records)
    system = agreement.unify_axes(records, coordinate_system)
    records = without_copies(sources, doubts)
    agreement.check_alike(records, n_dims)

    ids = [str(record.id) for record in records]
    metadata = pd.DataFrame([record.metadata for record in records])
    coordinates = _scaled(records, ids, metadata, apply_scale)
    _add_origins(metadata, records, sources)
    specimens = Specimens(
        coordinates=coordinates,
        ids=ids,
        metadata=metadata,
        landmark_names=agreement.shared_names(records),
        sliders=as_sliders(records[0].paths),
        # SlicerMorph may describe the points of only the template.
        surfaces=np.array(next((record.surfaces for record in records if record.surfaces), []), dtype=int),
        coordinate_system=system,
    )
    warn_of([*doubts, *_file_doubts(sources)])
    return specimens


def landmark_files(path: StrPath | Iterable[StrPath]) -> list[Path]:
    """The files that `read_landmarks` may open for `path`."""
    return [source.path for source in find_sources(path, True, [])]


def _file_doubts(sources: list[Source]) -> list[str]:
    """The files' warnings. One that several files share is given once, with their number."""
    alike: dict[str, dict[TextFile, list[str]]] = {}
    for file in (source.records[0].file for source in sources):
        for doubt in file.doubts:
            alike.setdefault(_PLACE.sub("", doubt, count=1), {}).setdefault(file, []).append(doubt)
    doubts = []
    for first, *others in (by_file.values() for by_file in alike.values()):
        suffix = f" This holds for {len(others) + 1} files." if others else ""
        doubts += [doubt + suffix for doubt in first]
    return doubts


def _codes(missing: Any) -> list[float] | None:
    if isinstance(missing, str) and missing == "auto":
        return None
    codes = np.ravel([] if missing is None else missing)
    if codes.dtype.kind not in "iuf":
        raise ValueError(f'missing must be "auto", None, a number or a list of numbers; got {missing!r}.')
    return codes.tolist()


def _select_points(sources: list[Source], curves: bool | str, codes: list[float] | None) -> None:
    """Put the landmarks in one order, add the curves that are wanted, and blank what is missing."""
    named = [source.records[0] for source in sources if FORMATS[source.kind].by_name]
    if named:
        agreement.match_by_name(named)
        if curves is True or (curves and not any(len(record.points) for record in named)):
            agreement.match_curves_by_name(named)
    for source in sources:
        wanted = not any(len(record.points) for record in source.records) if curves == "auto" else curves
        for record in source.records:
            _append_curves(record, record.curves if wanted else [])
        blank_missing(source.records, codes, FORMATS[source.kind].missing_code)


def _append_curves(record: Record, curves: list[np.ndarray]) -> None:
    start = len(record.points)
    for curve, name in zip(curves, record.curve_names or repeat(""), strict=False):
        record.paths.append(list(range(start, start := start + len(curve))))
        if record.names:
            steps = ["start", *range(2, len(curve)), "end"][: len(curve)]
            record.names = [*record.names, *(f"{name}_{step}" for step in steps)]
    record.points, record.curves = np.vstack([record.points, *curves]), []


def _add_origins(metadata: pd.DataFrame, records: list[Record], sources: list[Source]) -> None:
    folders = {source.path: source.folder for source in sources}
    columns: dict[str, list[Any]] = {
        "unit": [record.unit for record in records],
        "folder": [folders[record.file.path] for record in records],
        "file": [str(record.file.path) for record in records] if len(folders) > 1 else [],
    }
    for name, column in columns.items():
        if any(column) and name not in metadata:
            metadata[name] = column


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
