"""Fetch, convert and verify one data set, and only then put it in its place."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from data_scripts import fingerprints
from data_scripts.download import DataError, Source, fetch
from gbalign.io._atomic import atomic_path


@dataclass(frozen=True)
class DataSet:
    """The sources of a file, and how they become it. Without `convert`, it is a copy of its one source."""

    sources: Sequence[Source]
    convert: Callable[[Sequence[bytes]], Any] | None = None


def matches(path: Path, checksum: str) -> bool:
    """Whether `path` has `checksum`, which is "bytes:" or "content:" and then a SHA-256."""
    kind, _, digest = checksum.partition(":")
    fingerprint = {"bytes": fingerprints.of_bytes, "content": fingerprints.of_content}[kind]
    try:
        return fingerprint(path) == digest
    except Exception:  # Each library has errors of its own for a file that is absent or damaged.
        return False


def build(data_set: DataSet, path: Path, checksum: str, mirror: str | None = None) -> None:
    """Write `data_set` to `path`. If anything fails, whatever is at `path` stays."""
    sources = [fetch(source, mirror) for source in data_set.sources]
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as temporary:
        if data_set.convert is None:
            temporary.write_bytes(sources[0])
        else:
            _write(data_set.convert(sources), temporary)
        if not matches(temporary, checksum):
            raise DataError(
                f"What {data_set.sources[0].address} gives does not have the checksum {checksum}. "
                "The download is damaged, or the source is not the one behind the published figures."
            )


def _write(content: Any, path: Path) -> None:
    if path.suffix == ".h5ad":
        content.write_h5ad(path, compression="gzip")
    elif path.suffix == ".npz":
        np.savez_compressed(path, **content)
    else:
        content.to_csv(path, index=False)
