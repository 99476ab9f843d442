"""Folders as people keep them."""

import os

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gbalign.exceptions import DataWarning, FileFormatError
from gbalign.io import read_landmarks
from tests.io.landmarks.samples import POINTS, WRITERS, meshlab, pts


def table(points):
    return "".join(" ".join(map(str, point)) + "\n" for point in points)


@pytest.fixture
def folder(tmp_path):
    def fill(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path

    return fill


STRAYS = {
    "README.txt": "Digitised on 3 May, 2 times each\n",
    "empty.csv": "",
    "specimens.csv": "id,mass\na,1\nb,2\n",
    "sliders.txt": "1 2 3\n2 3 4\n3 4 1\n4 1 2\n",
    "sites.csv": "site,x,y\nnorth,1.5,2\nsouth,3,4\n",
    "session.txt": '{"zoom": 2}',
}
UNREMARKED = {"config.json": "{}", "scan.am": "# Avizo BINARY 2.1\n", "a.ply": "ply", ".git/a.pts": "x"}


@pytest.mark.parametrize("below", ["", "Pan/"])
@pytest.mark.parametrize(("name", "write"), [*WRITERS.items(), ("a.txt", table)])
def test_stray_files_are_left_out_and_named(folder, name, write, below):
    files = {f"{below}s{n}{name}": write(POINTS + n) for n in (1, 2, 10)}
    strays = {(below if stray[1] in "li" else "") + stray: text for stray, text in STRAYS.items()}
    with pytest.warns(DataWarning, match="left out") as caught:
        specimens = read_landmarks(folder(files | strays | UNREMARKED))
    assert_array_equal(specimens.coordinates, [POINTS + n for n in (1, 2, 10)])
    assert len(caught) == len(STRAYS)


@pytest.mark.parametrize("write", [table, WRITERS["a.txt"]])
def test_a_broken_file_of_the_series_is_no_stray(folder, write):
    with pytest.raises(FileFormatError, match=r"c\.txt"):
        read_landmarks(
            folder(
                {"a.txt": write(POINTS), "b.txt": write(POINTS), "c.txt": write(POINTS).replace("8.5", "8.S")}
            )
        )


def test_sub_folders_become_a_column_and_tell_equal_names_apart(folder):
    specimens = read_landmarks(folder(dict.fromkeys(["Pan/1.pts", "Homo/f/1.pts", "Pan/2.pts"], pts(POINTS))))
    assert specimens.ids == ["Homo/f/1", "Pan/1", "2"]
    assert specimens.metadata["folder"].tolist() == ["Homo/f", "Pan", "Pan"]


def test_sub_folders_beside_landmark_files_are_read_on_request(folder):
    path = folder(dict.fromkeys(["a.pts", "old/b.pts"], pts(POINTS)))
    with pytest.warns(DataWarning, match="'old'.*recursive=True"):
        assert read_landmarks(path).ids == ["a"]
    assert read_landmarks(path, recursive=False).ids == ["a"]
    assert read_landmarks(path, recursive=True).ids == ["a", "b"]


@pytest.mark.skipif(os.name != "posix", reason="needs links")
def test_a_link_to_a_folder_above_is_followed_once(folder):
    path = folder({"Pan/a.pts": pts(POINTS)})
    (path / "Pan" / "up").symlink_to(path)
    assert read_landmarks(path).ids == ["a"]


def test_a_specimen_saved_in_two_formats_is_read_once(folder):
    path = folder({"a.pts": pts(POINTS), "a.csv": table(POINTS + 1e-5), "b.pts": pts(POINTS + 1)})
    with pytest.warns(DataWarning, match=r"a\.csv.*also in .*a\.pts.*left out"):
        assert_array_equal(read_landmarks(path).coordinates, [POINTS, POINTS + 1])


@pytest.mark.parametrize(("name", "shift"), [("a.pp", 1), ("copy.pp", 0)])
def test_a_likely_copy_is_kept_and_reported(folder, name, shift):
    with pytest.warns(DataWarning, match="read twice"):
        assert len(read_landmarks(folder({"a.pts": pts(POINTS), name: meshlab(POINTS + shift)}))) == 2


def test_the_aligned_table_of_an_earlier_run_is_not_read_as_more_specimens(folder):
    rows = "".join(f"{name} {table([np.ravel(POINTS / 9)])}" for name in "ab")
    header = "id " + " ".join(f"{axis}{n}" for n in range(1, 5) for axis in "xyz")
    path = folder({"a.pts": pts(POINTS), "b.pts": pts(POINTS + 1), "out.txt": f"{header}\n{rows}"})
    with pytest.warns(DataWarning, match=r"out\.txt.*left out"):
        assert_array_equal(read_landmarks(path).coordinates, [POINTS, POINTS + 1])
