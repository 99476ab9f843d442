"""The choices that `read_landmarks` makes, and those that it leaves to the user."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gbalign.exceptions import DataWarning, FileFormatError
from gbalign.io import read_landmarks

PAIR = "LM=2\n10 20\n30 40\n"
POINTS = np.array([[10.0, 20], [30, 40]])


def n_missing(specimens):
    return np.isnan(specimens.coordinates).all(axis=2).sum()


def test_scales_are_applied_when_every_specimen_has_one(saved):
    path = saved(f"{PAIR}SCALE=0,5\n{PAIR}scale=2\n")
    scaled, unscaled = read_landmarks(path), read_landmarks(path, apply_scale=False)
    assert_array_equal(scaled.coordinates, [POINTS / 2, POINTS * 2])
    assert_array_equal(unscaled.coordinates, [POINTS, POINTS])
    assert scaled.metadata["applied_scale"].tolist() == unscaled.metadata["scale"].tolist() == [0.5, 2]


def test_a_scale_on_only_some_specimens_is_never_guessed(saved):
    path = saved(f"{PAIR}SCALE=0.5\n{PAIR}ID=bare\n")
    with pytest.warns(DataWarning, match="line 5.*1 of 2.*'bare'") as caught:
        assert_array_equal(read_landmarks(path).coordinates, [POINTS, POINTS])
    assert caught[0].filename == __file__
    with pytest.raises(FileFormatError, match=r"line 5.*'bare'"):
        read_landmarks(path, apply_scale=True)
    assert_array_equal(read_landmarks(path, apply_scale=False).metadata["scale"], [0.5, np.nan])


def test_minus_one_among_pixels_is_missing_even_when_scaled(saved):
    path = saved("LM=3\n100 200\n-1 -1\n300 50\nSCALE=0.01\n")
    assert n_missing(read_landmarks(path)) == 1
    assert n_missing(read_landmarks(path, missing=None)) == 0


@pytest.mark.parametrize(
    ("text", "code", "reading"),
    [
        ("LM=3\n-50 20\n-1 -1\n30 40\n", -1, "real"),
        ("LM=3\n0 1\n-1 -1\n1 0\n", -1, "real"),
        ("LM=3\n500 2000\n999 999\n1500 40\n", 999, "real"),
        ("LM=3\n-5 2\n9999 9999\n3 4\n", 9999, "missing"),
        ("id,x1,y1,x2,y2\na,1,2,-999,4\n", -999, "missing"),
        ("id,x1,y1,x2,y2\na,100,200,-1,-1\n", -1, "missing"),
    ],
)
def test_a_value_that_may_be_a_code_is_reported_until_the_user_decides(saved, text, code, reading):
    path = saved(text)
    with pytest.warns(DataWarning, match=f"read as {reading}.*missing={code} "):
        assert n_missing(read_landmarks(path)) == (reading == "missing")
    assert n_missing(read_landmarks(path, missing=code)) == 1
    assert n_missing(read_landmarks(path, missing=None)) == 0


def test_a_code_on_one_axis_within_the_data_is_a_coordinate(saved):
    assert n_missing(read_landmarks(saved("LM=3\n-1 5\n-3 -2\n4 0\n"), missing=[-1, 0])) == 0


def test_curves_follow_the_landmarks_and_give_sliders(saved):
    curves = "CURVES=2\nPOINTS=4\n1 1\n2 2\n3 3\n4 4\nPOINTS=3\n5 5\n6 6\n7 7\n"
    assert read_landmarks(saved(PAIR + curves)).sliders.shape == (0, 3)
    specimens = read_landmarks(saved(PAIR + curves), curves=True)
    assert specimens.coordinates[0, :, 0].tolist() == [10, 30, 1, 2, 3, 4, 5, 6, 7]
    assert specimens.sliders.tolist() == [[2, 3, 4], [3, 4, 5], [6, 7, 8]]
    assert read_landmarks(saved("LM=0\n" + curves)).coordinates.shape == (1, 7, 2)


def test_curves_of_different_lengths_matter_only_when_read(saved):
    path = saved(f"{PAIR}POINTS=1\n1 1\nPOINTS=2\n2 2\n3 3\n{PAIR}POINTS=2\n1 1\n2 2\nPOINTS=1\n3 3\n")
    assert len(read_landmarks(path)) == 2
    with pytest.raises(FileFormatError, match=r"line 9.*Resample"):
        read_landmarks(path, curves=True)


def test_a_third_number_under_lm_is_not_dropped_silently(saved):
    path = saved("LM=2\n10 20 1\n30 40 2\n")
    with pytest.warns(DataWarning, match="n_dims=3"):
        assert_array_equal(read_landmarks(path).coordinates, [POINTS])
    assert read_landmarks(path, n_dims=3).coordinates[0, :, 2].tolist() == [1, 2]


def test_a_folder_is_read_in_natural_order_and_named_by_file(saved, tmp_path):
    for name in ("w10.TPS", "w2.tps", "._w2.tps", "w2.jpg"):
        saved(PAIR + "ID=0\n", name)
    saved("Digitised in May\n", "notes.txt")
    with pytest.warns(DataWarning, match="left out.*notes.txt"):
        specimens = read_landmarks(tmp_path)
    assert specimens.ids == ["w2", "w10"]
    assert specimens.metadata["file"].tolist() == [str(tmp_path / "w2.tps"), str(tmp_path / "w10.TPS")]


def test_a_list_keeps_its_order_and_names_the_file_that_differs(saved):
    paths = [saved(PAIR, "b.tps"), saved("10 20\n30 40\n", "a.txt"), saved(PAIR * 2, "c.tps")]
    assert read_landmarks(paths).ids == ["b", "a", "c_1", "c_2"]
    with pytest.raises(FileFormatError, match=r"odd\.tps, line 1.*3-D"):
        read_landmarks([saved("LM3=2\n1 2 3\n4 5 6\n", "odd.tps"), *paths])


def test_the_same_names_in_another_order_are_reported(saved):
    paths = [saved("name,x,y\nnose,1,2\near,3,4\n", "a.csv"), saved("name,x,y\near,3,4\nnose,1,2\n", "b.csv")]
    with pytest.warns(DataWarning, match="b.csv.*another order"):
        assert read_landmarks(paths).landmark_names is None


def test_a_code_page_that_is_not_western_is_reported_or_named(saved):
    path = saved(f"{PAIR}ID=Крыло\n".encode("cp1251"))
    with pytest.warns(DataWarning, match="line 4.*encoding="):
        assert_array_equal(read_landmarks(path).coordinates, [POINTS])
    assert read_landmarks(path, encoding="cp1251").ids == ["Крыло"]
    with pytest.raises(FileFormatError, match=r"line 4.*not valid utf-8"):
        read_landmarks(path, encoding="utf-8")


def test_a_row_of_totals_is_reported(saved):
    with pytest.warns(DataWarning, match="line 4.*'Total'"):
        read_landmarks(saved("id,x1,y1\na,1,2\nb,3,4\nTotal,4,6\n"))


def test_nothing_to_read_is_an_error(tmp_path):
    with pytest.raises(FileFormatError, match="no landmark files"):
        read_landmarks(tmp_path)
    with pytest.raises(FileNotFoundError):
        read_landmarks(tmp_path / "absent.tps")
    with pytest.raises(ValueError, match="empty"):
        read_landmarks([])


@pytest.mark.parametrize(
    "option",
    ["apply_scale", "missing", "curves", "n_dims", "coordinate_system", "format", "decimal", "encoding"],
)
def test_an_unknown_option_value_is_named(saved, option):
    with pytest.raises(ValueError, match=f"^{option} must"):
        read_landmarks(saved(PAIR), **{option: "perhaps"})
