import io
import json
import zipfile

import numpy as np
import pytest

import gbalign
from gbalign.exceptions import FileFormatError
from gbalign.io._archive import FORMAT_VERSION, read_archive, write_archive

SMALL = {"mean": np.arange(3.0), "name": "a"}


def npy(array, **options):
    stream = io.BytesIO()
    np.lib.format.write_array(stream, array, version=(2, 0), **options)
    return stream.getvalue()


def forged(path, member=b"", compression=zipfile.ZIP_STORED, **fields):
    manifest = {
        "format": "gbalign",
        "format_version": 1,
        "content": {"dict": [["a", {"array": 0}]]},
        **fields,
    }
    with zipfile.ZipFile(path, "w", compression) as archive:
        archive.writestr("manifest.json", json.dumps(manifest))
        archive.writestr("0.npy", member)
    return path


def test_content_comes_back_with_its_types(tmp_path):
    plain = {"options": {(1, "a/b"): None, 2: [True, 1.5, float("inf"), "é"]}, "pair": (1, (2, 3))}
    arrays = {
        "single": np.arange(6, dtype=np.float32).reshape(2, 3).T,
        "empty": np.empty((0, 2)),
        "text": np.array(["a", "bc"]),
        "objects": np.fromiter([("a", 1), ("b", 2)], dtype=object),
    }
    write_archive(tmp_path / "model", {**plain, **arrays, "scalar": np.int64(3)})
    back = read_archive(tmp_path / "model")
    for name, array in arrays.items():
        np.testing.assert_array_equal(back.pop(name), array, strict=True)
    assert back == {**plain, "scalar": 3}


def test_what_cannot_be_saved_leaves_the_old_file(saved):
    path = saved("old")
    with pytest.raises(TypeError, match="holds no set"):
        write_archive(path, {"names": {"a"}})
    assert path.read_text() == "old"


def test_a_file_cut_anywhere_is_refused(saved, tmp_path):
    write_archive(tmp_path / "model", SMALL)
    data = (tmp_path / "model").read_bytes()
    for length in range(len(data)):
        with pytest.raises(FileFormatError, match=r"cut\.gbalign.*truncated"):
            read_archive(saved(data[:length], "cut.gbalign"))


def test_a_changed_byte_is_refused_or_changes_nothing(saved, tmp_path):
    write_archive(tmp_path / "model", SMALL)
    data = (tmp_path / "model").read_bytes()
    for position in range(len(data)):
        damaged = bytearray(data)
        damaged[position] ^= 0xFF
        try:
            back = read_archive(saved(damaged))
        except FileFormatError:
            continue
        np.testing.assert_equal(back, SMALL)


def test_a_newer_file_asks_for_an_upgrade(tmp_path):
    with pytest.raises(FileFormatError, match=r"newer gbalign \(9\.0\).*Upgrade"):
        read_archive(forged(tmp_path / "model", format_version=FORMAT_VERSION + 1, written_by="9.0"))


@pytest.mark.parametrize(
    "changes",
    [
        {"format": "other"},
        {"format_version": "one"},
        {"content": {"surprise": 1}},
        {"content": {"dict": [["a", {"array": 7}]]}},
        {"member": npy(np.array([{}], dtype=object), allow_pickle=True)},
        {"member": npy(np.zeros(3)).replace(b"(3,), }" + b" " * 12, b"(3000000000000,), }")},
        {"member": npy(np.zeros(3)).replace(b"(3,)", b"((3,")},
        {"compression": zipfile.ZIP_DEFLATED},
        {"member": npy(np.zeros(3)).replace(b"(3,), }" + b" " * 31, b"(" + b"9" * 30 + b",0), }")},
        {"format_version": 0.5},
        {"content": {"dict": [["a", {"objects": [], "shape": [10**30, 0]}]]}},
    ],
    ids=[
        *("foreign", "version", "entry", "absent array", "pickle", "huge shape", "header", "compressed"),
        *("vast and empty", "fractional version", "vast names"),
    ],
)
def test_a_file_that_save_did_not_write_is_refused(tmp_path, changes):
    sound = {"member": npy(np.zeros(3))}
    assert read_archive(forged(tmp_path / "sound", **sound))["a"].tolist() == [0, 0, 0]
    with pytest.raises(FileFormatError, match="not a saved gbalign model"):
        read_archive(forged(tmp_path / "model", **{**sound, **changes}))


def test_an_absent_file_keeps_its_own_error(tmp_path):
    with pytest.raises(FileNotFoundError):
        read_archive(tmp_path / "absent")


@pytest.mark.parametrize("junk", [None, "text", [], 10**400], ids=["none", "text", "list", "vast"])
def test_a_state_with_a_wrong_entry_gives_no_other_exception(tmp_path, junk):
    path = tmp_path / "model"
    gbalign.ShapeAligner().fit(np.eye(4, 2) + np.random.default_rng(0).normal(0, 0.01, (5, 4, 2))).save(path)
    content, refused = read_archive(path), 0
    for key in content["state"]:
        write_archive(path, content | {"state": content["state"] | {key: junk}})
        try:
            gbalign.load(path)
        except FileFormatError:
            refused += 1
    assert refused
