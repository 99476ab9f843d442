"""Fetching and verifying, against a server on this machine."""

import hashlib
import io
import tarfile
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest

from data_scripts.__main__ import main
from data_scripts.catalogue import CHECKSUMS, DATA_SETS
from data_scripts.download import DataError, Source, fetch
from data_scripts.fingerprints import of_content

PANCREAS = "cells/panc8/sampled_pca_matrix_celseq.csv"
ADDRESS = DATA_SETS[PANCREAS].sources[0].address
TABLE = b'"PC_1","CellType"\n1.5,"beta"\n'


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        body = self.server.files.get(self.path[1:])
        if body is None:
            self.send_error(404)
            return
        self.send_response(200)
        self.send_header("Content-Length", str(len(body) + self.server.withheld))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def mirror(monkeypatch, tmp_path):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setenv("GBALIGN_DATA", str(tmp_path))
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.files, server.requests, server.withheld = {}, [], 0
        server.url = f"http://127.0.0.1:{server.server_port}"
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        yield server
        server.shutdown()
        thread.join()


@pytest.fixture
def small_pancreas(monkeypatch, mirror):
    monkeypatch.setitem(CHECKSUMS, PANCREAS, f"bytes:{hashlib.sha256(TABLE).hexdigest()}")
    mirror.files[ADDRESS] = TABLE
    return [PANCREAS, "--mirror", mirror.url]


def test_a_file_is_fetched_at_its_commit_and_only_once(mirror, small_pancreas, tmp_path):
    assert main([*small_pancreas, "--check"]) == 1
    assert main(small_pancreas) == main(small_pancreas) == 0
    assert (tmp_path / PANCREAS).read_bytes() == TABLE
    assert len(mirror.requests) == 1
    assert "/8dbdd24fa0aa73bba7994d66f4d2e5e5795305e4/data/" in mirror.requests[0]


@pytest.mark.parametrize(
    ("body", "withheld", "cause"),
    [(TABLE + b"\n", 0, "checksum"), (None, 0, "404"), (TABLE, 9, "Cannot fetch")],
)
def test_a_bad_download_replaces_nothing(mirror, small_pancreas, tmp_path, capsys, body, withheld, cause):
    path = tmp_path / PANCREAS
    path.parent.mkdir(parents=True)
    path.write_text("old")
    mirror.files[ADDRESS], mirror.withheld = body, withheld
    assert main(small_pancreas) == 1
    assert cause in capsys.readouterr().err
    assert [(file, file.read_text()) for file in path.parent.iterdir()] == [(path, "old")]


def test_one_failure_does_not_hold_up_the_rest(mirror, small_pancreas, tmp_path):
    assert main(["cells/panc8/", "--mirror", mirror.url]) == 1
    assert list(tmp_path.rglob("*.csv")) == [tmp_path / PANCREAS]


def test_a_member_is_taken_from_a_zip_or_a_tar(mirror):
    zipped, tarred = io.BytesIO(), io.BytesIO()
    with zipfile.ZipFile(zipped, "w") as archive:
        archive.writestr("folder/a.txt", "text")
    with tarfile.open(fileobj=tarred, mode="w:gz") as tar:
        entry = tarfile.TarInfo("folder/a.txt")
        entry.size = 4
        tar.addfile(entry, io.BytesIO(b"text"))
    mirror.files.update(zip=zipped.getvalue(), tar=tarred.getvalue())
    for address in mirror.files:
        assert fetch(Source(address, "a.txt"), mirror.url) == b"text"
        with pytest.raises(DataError, match=r"holds b\.txt"):
            fetch(Source(address, "b.txt"), mirror.url)


def test_a_fingerprint_sees_values_and_not_their_storage(tmp_path):
    np.savez(tmp_path / "a.npz", x=np.array([[0, 2]]), name=["a"])
    np.savez_compressed(tmp_path / "b.npz", name=["a"], x=np.array([[-0.0, 2]]))
    np.savez(tmp_path / "c.npz", x=np.array([[0, 2 + 1e-15]]), name=["a"])
    np.savez(tmp_path / "d.npz", x=np.array([[0, 2]]), name=["b"])
    a, b, c, d = (of_content(tmp_path / f"{name}.npz") for name in "abcd")
    assert a == b
    assert len({a, c, d}) == 3


def test_every_data_set_has_one_checksum():
    assert list(CHECKSUMS) == list(DATA_SETS)


def test_the_real_files_are_rebuilt_from_a_mirror_of_them(real_data, mirror, tmp_path):
    copies = {name: each.sources[0] for name, each in DATA_SETS.items() if each.convert is None}
    copies = {name: source for name, source in copies.items() if source.member is None}
    mirror.files.update({source.address: (real_data / name).read_bytes() for name, source in copies.items()})
    assert main([*copies, "shapes/mosquito_wings.npz", "--mirror", mirror.url]) == 0
    assert len(list((tmp_path / "cells" / "panc8").iterdir())) == 10


def test_the_real_data_have_their_checksums(real_data):
    assert main(["--check"]) == 0
