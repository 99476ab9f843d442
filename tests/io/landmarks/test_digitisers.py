"""The files of Landmark Editor, StereoMorph, MeshLab, Amira and Checkpoint."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from gbalign.exceptions import DataWarning, FileFormatError
from gbalign.io import read_landmarks
from tests.io.landmarks.samples import POINTS, WRITERS, amira, checkpoint, matrix, meshlab, pts, shapes
from tests.io.landmarks.test_formats import SAVED_AS

GAP = [np.nan] * 3


@pytest.mark.parametrize("way", SAVED_AS)
@pytest.mark.parametrize("name", WRITERS)
def test_files_as_people_save_them_read_like_clean_ones(saved, name, way):
    text = WRITERS[name](POINTS)
    if way == "decimal commas":
        text = text.replace(".5", ",5").replace(".25", ",25").replace(".75", ",75")
    else:
        text = SAVED_AS[way](text)
    assert_array_equal(read_landmarks(saved(text)).coordinates, [POINTS])


@pytest.mark.parametrize("name", WRITERS)
@settings(max_examples=15)
@given(points=arrays(float, st.tuples(st.integers(1, 5), st.just(3)), elements=st.floats(-1e30, 1e30)))
def test_any_points_come_back_exactly(tmp_path_factory, name, points):
    (path := tmp_path_factory.getbasetemp() / name).write_text(WRITERS[name](points))
    assert_array_equal(read_landmarks(path, missing=None).coordinates, [points])


@pytest.mark.parametrize("name", WRITERS)
def test_a_file_cut_after_any_line_is_refused(saved, name):
    lines = WRITERS[name](POINTS).splitlines(keepends=True)
    for length in range(len(lines)):
        with pytest.raises(FileFormatError):
            read_landmarks(saved("".join(lines[:length]), name))


def test_landmark_editor_names_its_curves_and_patches_and_what_is_missing(saved):
    names = ["left eye", "C000-000", "C000-001", "C000-002", "C001-000", "C001-001", "P000-000", "P000-001"]
    points = np.arange(24.0).reshape(8, 3)
    points[0] = 9999
    specimens = read_landmarks(saved(pts(points, names), "a.pts"))
    assert (specimens.sliders.tolist(), specimens.surfaces.tolist()) == ([[1, 2, 3]], [6, 7])
    assert specimens.landmark_names == names
    assert_array_equal(specimens.coordinates[0], [GAP, *points[1:]])


@pytest.mark.parametrize("text", ["version: 1\nn_points: 2\n{\n1 2\n3 4\n}\n", "2\n1 2\n3 4\n", "1 2\n3 4\n"])
def test_other_programs_pts_files_are_read(saved, text):
    assert read_landmarks(saved(text, "a.pts")).coordinates.tolist() == [[[1, 2], [3, 4]]]


@pytest.mark.parametrize(
    "text",
    [meshlab(POINTS).replace('active="1"', 'active="0"', 1), checkpoint(POINTS).replace(" N ", " M ", 1)],
)
def test_a_point_marked_as_not_placed_is_missing(saved, text):
    assert_array_equal(read_landmarks(saved(text)).coordinates[0], [GAP, *POINTS[1:]])


def test_a_line_deleted_from_a_checkpoint_file_is_a_missing_point(saved):
    lines = [line for line in checkpoint(POINTS).splitlines(keepends=True) if not line.startswith("0:")]
    with pytest.warns(DataWarning, match="numbered 0 have no line"):
        points = read_landmarks(saved("".join(lines) + "[Curves]\n")).coordinates
    assert_array_equal(points[0], [GAP, *POINTS[1:]])


@pytest.mark.parametrize("part", ["Curves", "Patches"])
def test_checkpoints_semilandmarks_get_one_warning_for_all_files(saved, part):
    def files(count):
        section = f"[{part}]\nNumberOf{part}: {count}\n"
        return [saved(checkpoint(POINTS + shift) + section, f"{shift}.ckpt") for shift in range(3)]

    read_landmarks(files(0))
    with pytest.warns(DataWarning, match=f"0.ckpt, line 11.*{part.lower()}.*fixed.*3 files") as given:
        assert_array_equal(read_landmarks(files(10)).coordinates[0], POINTS)
    assert len(given) == 1


@pytest.mark.parametrize("name", ["a.pp", "a.ckpt", "a.txt"])
def test_named_landmarks_are_matched_across_files(saved, name):
    write = WRITERS[name]
    paths = [
        saved(write(POINTS), name),
        saved(write(POINTS[[3, 0, 1]], ["tail", "nose", "left eye"]), f"b{name}"),
    ]
    with pytest.warns(DataWarning, match=f"b{name}.*lacks 'ear'"):
        specimens = read_landmarks(paths)
    assert specimens.landmark_names == ["nose", "left eye", "ear", "tail"]
    assert_array_equal(specimens.coordinates, [POINTS, [*POINTS[:2], GAP, POINTS[3]]])


def test_meshlabs_own_numbers_are_not_names(saved):
    paths = [saved(meshlab(POINTS, "0123"), "a.pp"), saved(meshlab(POINTS, "0134"), "b.pp")]
    assert_array_equal(read_landmarks(paths).coordinates, [POINTS, POINTS])


def test_files_keep_their_unit_unless_they_differ_in_it(saved):
    small, large = (
        saved(checkpoint(POINTS).replace("mm", "um"), "a.ckpt"),
        saved(checkpoint(POINTS), "b.ckpt"),
    )
    assert_array_equal(read_landmarks(small).coordinates, [POINTS])
    both = read_landmarks([small, large])
    assert_allclose(both.coordinates, [POINTS / 1000, POINTS])
    assert both.metadata["unit"].tolist() == ["mm", "mm"]
    with pytest.warns(DataWarning, match="units 'um', 'voxel'"):
        read_landmarks([small, saved(checkpoint(POINTS).replace("mm", "voxel"), "c.ckpt")])


def test_stereomorphs_scaled_points_are_used_only_if_every_file_has_them(saved):
    pixels = matrix("landmarks.pixel", POINTS[:, :2])
    scaled = saved(shapes(pixels + matrix("landmarks.scaled", POINTS[:, :2] * [2, -2])), "a.txt")
    bare = saved(shapes(pixels + matrix("landmarks.scaled", np.full((4, 2), np.nan))), "b.txt")
    assert_array_equal(read_landmarks(scaled).coordinates[0], POINTS[:, :2] * [2, -2])
    with pytest.warns(DataWarning, match="b.txt.*No scale is applied"):
        assert_array_equal(read_landmarks([scaled, bare]).coordinates, [POINTS[:, :2]] * 2)


def test_stereomorphs_curves_are_matched_by_name_and_resampled(saved):
    def specimen(name, **curves):
        listed = "".join(matrix(key, points, None) for key, points in curves.items())
        return saved(shapes(f"{matrix('landmarks', POINTS)}<curves type=list>\n{listed}</curves>\n"), name)

    def line(end, n):
        return np.linspace([0, 0, 0], end, n)

    paths = [
        specimen("a", back=line([2, 0, 0], 9), jaw=line([0, 4, 0], 5)),
        specimen("b", jaw=line([0, 4, 0], 7), back=line([2, 0, 0], 4)),
    ]
    assert read_landmarks(paths).coordinates.shape == (2, 4, 3)
    specimens = read_landmarks(paths, curve_points=3)
    assert_allclose(specimens.coordinates, [[*POINTS, *line([2, 0, 0], 3), *line([0, 4, 0], 3)]] * 2)
    assert specimens.sliders.tolist() == [[4, 5, 6], [7, 8, 9]]
    assert len(specimens.landmark_names) == 10


@pytest.mark.parametrize(("form", "dtype"), [("BINARY", ">f4"), ("BINARY-LITTLE-ENDIAN", "<f4")])
def test_amira_has_several_sets_as_text_or_binary(saved, form, dtype):
    head = amira(POINTS).partition("# Data")[0] + "Markers { float[3] Coordinates2 } = @2\n"
    sets = [POINTS, POINTS + 1]
    text = "".join(f"\n@{n}\n" + amira(each).rpartition("@1\n")[2] for n, each in enumerate(sets, 1))
    data = b"".join(b"\n@%d\n" % n + each.astype(dtype).tobytes() for n, each in enumerate(sets, 1))
    binary = head.replace("ASCII", form).encode() + data
    for content in (head + text, binary):
        assert_array_equal(read_landmarks(saved(content)).coordinates, sets)
    with pytest.raises(FileFormatError, match="cut short"):
        read_landmarks(saved(binary[:-1]))


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        (pts(POINTS).replace(" 3.5\n", "\n"), 3, "Expected 3 coordinates"),
        (pts(POINTS) + "S004 1 2 3\n", 2, "4 points are declared, but 5"),
        (meshlab(POINTS).replace(' z="3.5"', ""), 3, "Expected 3 coordinates"),
        ('<!DOCTYPE PickedPoints [\n<!ENTITY a "aaaa">]>\n<PickedPoints/>', 2, "entities"),
        ("# Avizo 3D ASCII 2.0\ndefine Lattice 1 1 1\n", 1, "no landmark set"),
        (checkpoint(POINTS).replace(" 3.5 ", " "), 6, "position and normal"),
        (
            shapes(f"<landmarks.pixel type=list>\n{matrix('v1', POINTS[:, :2])}</landmarks.pixel>\n"),
            2,
            "cameras",
        ),
        (shapes(matrix("landmarks", POINTS)).replace("\t3.5", "\t3.5\t1"), 3, "a name and 3 coordinates"),
        (pts(POINTS).replace("\n4\n", "\n99999999999\n"), 2, "characters long"),
        (amira(POINTS).replace("Markers 4", "Markers 99999999999"), 2, "characters long"),
        (checkpoint(POINTS).replace("Points: 4", "Points: 99999999999"), 4, "characters long"),
        (WRITERS["a.txt"](POINTS).replace("nrow=4", "nrow=99999999999"), 2, "characters long"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_broken_file_gets_its_name_line_and_cause(assert_refused, text, line, cause):
    assert_refused(read_landmarks, text, line, cause)


def test_real_files_read_as_their_authors_meant(real_data):
    folder = real_data / "shapes" / "more_files"
    if not (folder / "expected.json").exists():
        pytest.skip("needs shapes/more_files/expected.json, which data_scripts/ does not build")
    expectations = json.loads((folder / "expected.json").read_text())
    assert expectations
    for name, expected in expectations.items():
        points = read_landmarks(folder / name).coordinates
        assert list(points.shape) == expected["shape"], name
        assert np.nansum(points) == pytest.approx(expected["nansum"], abs=1e-5), name
        assert np.isnan(points).any(axis=2).sum() == expected["missing_landmarks"], name
