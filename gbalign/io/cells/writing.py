"""Store cells and their results: as .h5ad, as a Zarr store, or as a table for R."""

import csv
import io
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import anndata
import h5py
import numpy as np
import pandas as pd
from anndata import AnnData
from anndata.io import write_elem

from gbalign._messages import warn
from gbalign.exceptions import DataWarning
from gbalign.io._atomic import atomic_path, check_writable
from gbalign.io._spreadsheet import guard
from gbalign.io.cells.reading import is_zarr

Added = Mapping[str, Sequence[str]]  # the keys that a command set, in "obs", "obsm", "layers" and "uns"

SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}
_NOT_WRITTEN = (".gz", ".loom", ".mtx", ".npy", ".npz", ".rds", ".xlsx", ".h5mu", ".parquet")
_ANY_TEXT = {"allow_write_nullable_strings": True}  # for text with gaps, which has no older form
_SLOTS = ("obsm", "varm", "obsp", "varp", "layers", "uns")


def table_separator(path: Path) -> str | None:
    """The separator of the table that `path` names, or None if it names something else."""
    return SEPARATORS.get(Path(path.name.lower().removesuffix(".gz")).suffix)


def names_zarr(path: Path) -> bool:
    """Whether `path` is to be written as a Zarr store."""
    return path.suffix.lower() == ".zarr"


def check_name(path: Path) -> None:
    """Refuse a format that is not written, and a store that would replace something else."""
    if path.suffix.lower() in _NOT_WRITTEN and not table_separator(path):
        raise ValueError(f"Cannot write {path} in that format. End its name in .h5ad, .zarr, .csv or .tsv.")
    if names_zarr(path):
        if not path.exists():
            check_writable(path)
        elif not is_zarr(path):
            raise ValueError(f"Cannot write {path}: it exists, and is not a Zarr store. Choose another name.")


def write_h5ad(path: Path, adata: AnnData, source: Path | None, added: Added) -> None:
    """Write an .h5ad file. If the cells came from the .h5ad file `source`, it is a copy with the results.

    A copy keeps what this release of AnnData would write differently, or refuse to write.
    """
    compression, extensible = _h5ad_form(source)
    options = {"compression": compression} if compression else {}
    with atomic_path(path) as temporary, anndata.settings.override(**_ANY_TEXT):
        if source is not None and extensible:
            shutil.copyfile(source, temporary)
            with _hdf5(temporary, "r+") as file:
                _add(file, adata, added, options)
        else:
            with _hdf5(temporary, "w") as file:
                file.attrs.update({"encoding-type": "anndata", "encoding-version": "0.1.0"})
                for name, element in _elements(_storable(adata)).items():
                    write_elem(file, name, element, dataset_kwargs=options)


def write_zarr(path: Path, adata: AnnData) -> None:
    """Write a Zarr store. An earlier one is replaced only once the new one is whole."""
    target = path.resolve()
    with (
        tempfile.TemporaryDirectory(prefix=".gbalign-", dir=target.parent) as folder,
        anndata.settings.override(**_ANY_TEXT),
    ):
        new, old = Path(folder, "new.zarr"), Path(folder, "old.zarr")
        _storable(adata)
        # AnnData and Zarr give notice of coming changes in their formats.
        with warnings.catch_warnings(action="ignore"):
            anndata.io.write_zarr(new, adata, convert_strings_to_categoricals=False)
        try:
            if target.exists():
                shutil.copymode(target, new)
                target.rename(old)
            new.rename(target)
        finally:
            if old.exists() and not target.exists():
                old.rename(target)


def write_cell_table(path: Path, table: pd.DataFrame) -> None:
    """Write a row for each cell, which R reads with ``read.csv(path, row.names = 1)``."""
    # R must find its cells by these names, so only what a spreadsheet would run is marked as text.
    names = [f"'{name}" if re.match(r"\s*[=+\-@＝＋－＠]", name) else name for name in table.index]
    table = table.set_axis(pd.Index(names, name="cell")).rename(columns=guard)
    text = table.select_dtypes(exclude=["number", bool]).columns
    table[text] = table[text].astype(object).map(lambda value: guard(str(value)), na_action="ignore")
    # Where Excel splits at semicolons, one without quotes would start a new and unguarded cell.
    risky = any(
        ";" in str(value) for values in (names, table.columns, *table[text].T.values) for value in values
    )
    with atomic_path(path) as temporary:
        table.to_csv(
            temporary,
            sep=table_separator(path),
            na_rep="NA",
            quoting=csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL,
            lineterminator="\n",
        )


def _h5ad_form(source: Path | None) -> tuple[str | None, bool]:
    """The file's compression, and whether it is recent enough to take elements as they are written now."""
    if source is None:
        return None, False
    with h5py.File(source, "r") as file:
        found = file.visititems(lambda _, item: getattr(item, "compression", None))
        recent = file["obs"].attrs.get("encoding-version") == "0.2.0"
    return found if found in ("gzip", "lzf") else None, recent


def _add(file: h5py.File, adata: AnnData, added: Added, options: dict[str, Any]) -> None:
    for slot, keys in added.items():
        if slot not in file:
            write_elem(file, slot, {})
        for key in keys:
            if slot == "obs":
                _add_columns(file["obs"], _plain(adata.obs[[key]]), options)
            else:
                write_elem(file[slot], key, _plain(getattr(adata, slot)[key]), dataset_kwargs=options)


def _add_columns(obs: h5py.Group, table: pd.DataFrame, options: dict[str, Any]) -> None:
    for key, column in table.items():
        if key == obs.attrs["_index"]:
            raise ValueError(f"Cannot add a column {key!r}, which is the heading of the cells' names.")
        write_elem(obs, key, column.values, dataset_kwargs=options)
        order = list(obs.attrs["column-order"])
        obs.attrs["column-order"] = order if key in order else [*order, key]


def _elements(adata: AnnData) -> dict[str, Any]:
    elements = {"X": adata.X, "raw": adata.raw, "obs": adata.obs, "var": adata.var}
    slots = {slot: {key: item for key, item in getattr(adata, slot).items() if key} for slot in _SLOTS}
    return {name: element for name, element in elements.items() if element is not None} | slots


def _storable(adata: AnnData) -> AnnData:
    adata.obs, adata.var, adata.uns = _plain(adata.obs), _plain(adata.var), _plain(dict(adata.uns))
    if adata.raw is not None:
        adata.raw = AnnData(adata.raw.X, var=_plain(adata.raw.var), varm=dict(adata.raw.varm))
    return adata


def _plain(value: Any) -> Any:
    """Tables with the names and the kind of text that every release of AnnData, and R, can read."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if not isinstance(value, pd.DataFrame):
        return value
    columns, index = {}, value.index.astype(object) if _is_text(value.index) else value.index
    for key, column in value.items():
        values = column.values
        if isinstance(values, pd.Categorical) and _is_text(values.categories):
            values = values.rename_categories(values.categories.astype(object))
        # SeuratDisk leaves a copy of the index under its reserved name.
        if key == "_index" and np.array_equal(column, index):
            continue
        name = "index" if key == "_index" else key.replace("/", "_")
        while name in columns or (name != key and name in value):
            name += "_"
        if name != key:
            warn(f"The column {key!r} cannot be stored under that name, and is now {name!r}.", DataWarning)
        columns[name] = pd.Series(values, dtype=object if _is_text(column) else values.dtype)
    return pd.DataFrame(columns, pd.RangeIndex(len(index))).set_axis(index)


def _is_text(values: pd.Index | pd.Series) -> bool:
    return isinstance(values.dtype, pd.StringDtype) and not values.isna().any()


class _FailsLate(io.FileIO):
    """A file that keeps its first error for later: HDF5 crashes at exit once one of its writes has failed."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        view = memoryview(data).cast("B")
        try:
            done = 0
            while done < len(view) and self.error is None:
                done += super().write(view[done:])
        except OSError as error:
            self.error = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


@contextmanager
def _hdf5(path: Path, mode: str) -> Iterator[h5py.File]:
    with _FailsLate(path, "r+" if mode == "r+" else "w+") as raw:
        try:
            with h5py.File(raw, mode) as file:
                yield file
        finally:
            if raw.error is not None:
                raise raw.error
