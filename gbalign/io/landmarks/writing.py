"""Write landmarks as TPS or as a table with a row per specimen."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from gbalign._checks import check_choice
from gbalign.io._spreadsheet import write_table, write_text
from gbalign.io._text import StrPath
from gbalign.io.landmarks.columns import landmark_columns
from gbalign.io.landmarks.specimens import Specimens

_FORMATS = ("tps", "csv", "tsv")


def write_landmarks(
    path: StrPath,
    coordinates: ArrayLike | Specimens,
    *,
    ids: Iterable[object] | None = None,
    metadata: pd.DataFrame | Mapping[str, Any] | None = None,
    format: str | None = None,
) -> None:
    """Write landmarks, at full precision, to a file that :func:`read_landmarks` reads back.

    Parameters
    ----------
    path : str or path
        The file, ending in ``.tps``, ``.csv`` or ``.tsv``. It is replaced atomically.
    coordinates : array of shape (n_specimens, n_landmarks, 2 or 3), or Specimens
        NaN marks a missing landmark. Specimens bring their own IDs, metadata and unapplied scales.
    ids : list, optional
        A name for each specimen; by default 1, 2, and so on. In a table, an apostrophe goes before a
        name that a spreadsheet would run as a formula or turn into a date or a different number.
    metadata : DataFrame or dict of columns, optional
        More columns for a table, in the specimens' order. TPS holds only ``image`` and ``comment``.
    format : {"tps", "csv", "tsv"}, optional
        By default it follows the suffix.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "aligned.csv")
    ...     write_landmarks(path, [[[0, 0], [1, 0], [0.5, 2]]], ids=["007"])
    ...     print(path.read_text(), end="")
    id,x1,y1,x2,y2,x3,y3
    '007,0.0,0.0,1.0,0.0,0.5,2.0
    """
    check_choice("format", format, [None, *_FORMATS])
    format = format or output_format(path)
    scales = None
    if isinstance(coordinates, Specimens):
        ids = coordinates.ids if ids is None else ids
        metadata = coordinates.metadata if metadata is None else metadata
        scales = coordinates.metadata.get("scale")
        coordinates = coordinates.coordinates
    points = np.asarray(coordinates, dtype=float)
    if points.ndim != 3 or points.shape[2] not in (2, 3) or not points.size:
        raise ValueError(f"coordinates must have shape (specimens, landmarks, 2 or 3); got {points.shape}.")
    if np.isinf(points).any():
        raise ValueError("coordinates must be finite. Use NaN for a missing landmark.")
    names = [str(name) for name in (range(1, len(points) + 1) if ids is None else ids)]
    if len(names) != len(points) or isinstance(ids, str):
        raise ValueError(f"ids must be a list with a name for each of the {len(points)} specimens.")
    columns = pd.DataFrame(metadata).reset_index(drop=True)
    if len(columns.columns) and len(columns) != len(points):
        raise ValueError(f"metadata has {len(columns)} rows for {len(points)} specimens.")
    if format == "tps":
        write_text(path, _tps(points, names, columns, scales))
    else:
        write_table(path, _table(points, names, columns), separator="," if format == "csv" else "\t")


def output_format(path: StrPath) -> str:
    """The format that the suffix of `path` asks for."""
    suffix = Path(path).suffix.lower()[1:]
    if suffix not in _FORMATS:
        raise ValueError(f"Cannot tell how to write {path}. End its name in .tps, .csv or .tsv.")
    return suffix


def _tps(points: np.ndarray, ids: list[str], metadata: pd.DataFrame, scales: pd.Series | None) -> str:
    fields = {"IMAGE": metadata.get("image"), "ID": pd.Series(ids), "COMMENT": metadata.get("comment")}
    # A column of a table that happens to be called "scale" is text, and no factor to apply.
    fields["SCALE"] = scales if scales is not None and scales.dtype.kind == "f" else None
    columns = {key: column.tolist() for key, column in fields.items() if column is not None}
    lines = []
    for index, specimen in enumerate(points.tolist()):
        lines.append(f"{'LM' if points.shape[2] == 2 else 'LM3'}={len(specimen)}")
        # tpsDig's -1 would be a real coordinate among aligned shapes.
        lines += [" ".join(map(repr, point)).replace("nan", "NA") for point in specimen]
        for key, column in columns.items():
            text = "" if pd.isna(column[index]) else str(column[index]).strip()
            if len(text.splitlines()) > 1:
                raise ValueError(
                    f"{key}={text!r} has a line break, which TPS cannot hold. Write CSV instead."
                )
            if text:
                lines.append(f"{key}={text}")
    return "\n".join(lines) + "\n"


def _table(points: np.ndarray, ids: list[str], metadata: pd.DataFrame) -> pd.DataFrame:
    n, k, d = points.shape
    header = [f"{axis}{landmark}" for landmark in range(1, k + 1) for axis in "xyz"[:d]]
    extra = [str(name) for name in metadata.columns]
    found = landmark_columns([*header, *extra]).values()
    claimed = sorted(column for axes in found for claims in axes.values() for column in claims)
    if claimed != list(range(k * d)):
        raise ValueError(f"Some of the metadata columns {extra} would be read as coordinates. Rename them.")
    parts = [pd.DataFrame({"id": ids}), metadata, pd.DataFrame(points.reshape(n, -1), columns=header)]
    return pd.concat(parts, axis=1)
