"""The saved-model format: a zip of one JSON manifest and NumPy arrays, with no pickle."""

import io
import json
import math
import os
import zipfile
from typing import Any

import numpy as np

from gbalign._version import __version__
from gbalign.exceptions import FileFormatError
from gbalign.io._atomic import atomic_path

FORMAT_VERSION = 2
_MANIFEST = "manifest.json"


def write_archive(path: str | os.PathLike[str], content: dict[str, Any]) -> None:
    """Write nested dicts, lists, tuples, arrays, text and numbers to `path`, atomically."""
    arrays: list[np.ndarray] = []
    manifest = {
        "format": "gbalign",
        "format_version": FORMAT_VERSION,
        "written_by": __version__,
        "content": _encode(content, arrays),
    }
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        archive.writestr(_MANIFEST, json.dumps(manifest))
        for index, array in enumerate(arrays):
            with archive.open(f"{index}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, version=(2, 0), allow_pickle=False)


def read_archive(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return what `write_archive` stored. Content of an earlier format also has its "format_version"."""
    with open(path, "rb") as file:  # noqa: PTH123 (a missing file keeps its own error)
        try:
            with zipfile.ZipFile(file) as archive:
                manifest = json.loads(_read_member(archive, _MANIFEST))
                if manifest["format"] != "gbalign":
                    raise ValueError("another program wrote it")
                version = manifest["format_version"]
                if type(version) is not int or version < 1:
                    raise ValueError("it has no format version")
                if version <= FORMAT_VERSION:
                    content = dict(_decode(manifest["content"], archive))
                    return content if version == FORMAT_VERSION else content | {"format_version": version}
        except MemoryError:
            raise
        except Exception as error:  # Zip, JSON and NumPy each have many errors of their own for bad bytes.
            raise damaged(path, error) from error
    raise too_new(path, version, f" ({manifest.get('written_by')})")


def too_new(what: object, version: int, release: str = "") -> FileFormatError:
    """The error for a model from a later release."""
    return FileFormatError(
        f"{what} has format version {version}, from a newer gbalign{release}; gbalign {__version__} reads "
        f"up to version {FORMAT_VERSION}. Upgrade gbalign to open it."
    )


def damaged(path: str | os.PathLike[str], cause: Exception) -> FileFormatError:
    """The error for a file that does not hold a whole model."""
    return FileFormatError(
        f"{path} is not a saved gbalign model, or is truncated or damaged ({cause}). Copy or save it again."
    )


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "OT":
            return {"objects": _encode(value.ravel().tolist(), arrays), "shape": value.shape}
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, list):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, tuple):
        return {"tuple": _encode(list(value), arrays)}
    if isinstance(value, dict):
        return {"dict": [_encode(list(pair), arrays) for pair in value.items()]}
    raise TypeError(
        f"Cannot save {value!r}: a model file holds no {type(value).__name__}. "
        "Use text, numbers or tuples of them as names and options."
    )


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    match value:
        case list():
            return [_decode(item, archive) for item in value]
        case {"tuple": items}:
            return tuple(_decode(items, archive))
        case {"dict": pairs}:
            return dict(_decode(pairs, archive))
        case {"objects": items, "shape": shape}:
            return np.fromiter(_decode(items, archive), dtype=object).reshape(shape)
        case {"array": index}:
            return _read_array(_read_member(archive, f"{index}.npy"))
        case dict():
            raise ValueError("unknown entry in the manifest")
    return value


def _read_member(archive: zipfile.ZipFile, name: str) -> bytes:
    # Members are stored as they are, so none can expand past the size of the file.
    if archive.getinfo(name).compress_type != zipfile.ZIP_STORED:
        raise ValueError(f"{name} is compressed")
    return archive.read(name)


def _read_array(data: bytes) -> np.ndarray:
    stream = io.BytesIO(data)
    np.lib.format.read_magic(stream)
    shape, _, dtype = np.lib.format.read_array_header_2_0(stream)
    if math.prod(shape) * max(dtype.itemsize, 1) > len(data):
        raise ValueError("an array is shorter than its header says")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
