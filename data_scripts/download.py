"""Fetch a file from a pinned public source."""

import http.client
import io
import tarfile
import urllib.error
import urllib.request
import zipfile
from dataclasses import dataclass
from urllib.parse import quote

_TIMEOUT_SECONDS = 60


class DataError(Exception):
    """A data set cannot be fetched, or is not what it should be."""


@dataclass(frozen=True)
class Source:
    """A file at an address without its scheme, or the `member` with that base name in an archive there."""

    address: str
    member: str | None = None


def github(repository: str, revision: str, path: str, member: str | None = None) -> Source:
    """A file in a GitHub repository, at a commit or a release's tag."""
    return Source(f"raw.githubusercontent.com/{repository}/{revision}/{quote(path)}", member)


def fetch(source: Source, mirror: str | None = None) -> bytes:
    """The bytes of `source`. A `mirror` serves each file at its own URL followed by the address."""
    url = f"{mirror.rstrip('/')}/{source.address}" if mirror else f"https://{source.address}"
    try:
        with urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
            data = response.read()
    except (OSError, http.client.HTTPException) as error:
        if isinstance(error, urllib.error.HTTPError):
            error.close()
        raise DataError(f"Cannot fetch {url}: {error}. Check the connection, or pass --mirror.") from error
    if source.member is None:
        return data
    try:
        return _member(data, source.member)
    except (KeyError, EOFError, tarfile.TarError, zipfile.BadZipFile) as error:
        raise DataError(f"{url} is not an archive that holds {source.member}.") from error


def _member(data: bytes, name: str) -> bytes:
    if data.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            return archive.read({path.rpartition("/")[2]: path for path in archive.namelist()}[name])
    with tarfile.open(fileobj=io.BytesIO(data)) as tar:
        for entry in tar:
            if entry.name.rpartition("/")[2] == name and (file := tar.extractfile(entry)):
                return file.read()
    raise KeyError(name)
