"""Tables whose coordinates are not named, or are laid out in other ways."""

import warnings
from contextlib import suppress
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gbalign.exceptions import DataWarning, FileFormatError
from gbalign.io import read_landmarks
from gbalign.io.landmarks.sliders import read_links, read_sliders
from tests.io.landmarks.samples import POINTS


def study(k, d, seed=0):
    """Twelve specimens in pixels, each at its own place; their centroid sizes; and their centred shapes."""
    rng = np.random.default_rng(seed)
    raw = rng.uniform(200, 600, (k, d)) + rng.normal(0, 5, (12, k, d)) + rng.normal(0, 50, (12, 1, d))
    centred = raw - raw.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(centred, axis=(1, 2))
    return raw, sizes, centred / sizes[:, None, None]


def rows(*blocks):
    columns = [np.reshape(block, (len(block), -1)).astype(str) for block in blocks]
    return "".join(" ".join(row) + "\n" for row in np.hstack(columns))


@pytest.mark.parametrize(("k", "d"), [(7, 2), (8, 2), (9, 2), (5, 3), (7, 3), (8, 3)])
@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize("kind", ["aligned", "metres", "raw", "logged", "first", "numbered", "named", "nts"])
def test_a_column_of_sizes_is_no_coordinate(saved, k, d, stated, kind):
    raw, sizes, aligned = study(k, d)
    points = raw if kind in ("raw", "logged") else aligned
    sizes = {"metres": sizes / 1e5, "logged": np.log(sizes)}.get(kind, sizes)
    ids = {"numbered": [np.arange(101, 113)], "named": [list("abcdefghijkl")]}.get(kind, [])
    text = rows(sizes, points) if kind == "first" else rows(*ids, points, sizes)
    header = f"1 12 {k * d + 1} 0\n" if kind == "nts" else ""
    specimens = read_landmarks(saved(header + text), n_dims=d if stated else None)
    assert_array_equal(specimens.coordinates, points)
    assert_allclose(specimens.metadata["size"].astype(float), sizes)


@pytest.mark.parametrize("n_dims", [None, 2])
@pytest.mark.parametrize("end", ["first", "last"])
def test_another_measurement_beside_raw_coordinates_is_reported(saved, end, n_dims):
    raw, mass = study(7, 2)[0], np.random.default_rng(1).uniform(10, 20, 12)
    with pytest.warns(DataWarning, match=f"The {end} of 15 values"):
        specimens = read_landmarks(
            saved(rows(raw, mass) if end == "last" else rows(mass, raw)), n_dims=n_dims
        )
    assert_array_equal(specimens.coordinates, raw)


@pytest.mark.parametrize(("k", "d"), [(3, 3), (5, 3), (4, 3), (6, 2), (5, 2), (14, 2)])
def test_rows_of_only_coordinates_lose_none(saved, k, d):
    for seed in range(10):
        raw, _, aligned = study(k, d, seed)
        for points in (raw, aligned):
            assert_array_equal(read_landmarks(saved(rows(points))).coordinates, points)


@pytest.mark.parametrize("numbered", [False, True])
def test_a_last_column_of_counts_does_not_shift_the_coordinates(saved, numbered):
    raw, count = study(7, 2)[0], np.random.default_rng(1).integers(100, 200, 12)
    text = rows(np.arange(12), raw, count) if numbered else rows(raw := raw.astype(int), count)
    with pytest.warns(DataWarning, match="The last of 15 values"):
        assert_array_equal(read_landmarks(saved(text), n_dims=2).coordinates, raw)


@pytest.mark.parametrize("n", [1, 2, 4])
@pytest.mark.parametrize("kind", [int, float])
def test_a_spare_column_among_few_specimens_is_never_misread_silently(saved, n, kind):
    extras = [np.arange(1, 5), np.array([310, 150, 275, 420]), np.array([12.5, 14.25, 11.75, 17.5])]
    for (k, d), extra, first, stated in product([(7, 2), (8, 2), (5, 3), (6, 3)], extras, (0, 1), (0, 1)):
        raw = study(k, d)[0][:n].round(1).astype(kind)
        path = saved(rows(extra[:n], raw) if first else rows(raw, extra[:n]))
        with warnings.catch_warnings(action="error"), suppress(DataWarning, FileFormatError):
            assert_array_equal(read_landmarks(path, n_dims=d if stated else None).coordinates, raw)


def test_few_specimens_read_quietly_if_their_dimension_is_stated_or_they_are_centred(saved):
    raw, _, aligned = (values[:2] for values in study(5, 3))
    with pytest.warns(DataWarning, match="5 landmarks in 3-D, but may be 7 in 2-D"):
        assert_array_equal(read_landmarks(saved(rows(raw))).coordinates, raw)
    assert_array_equal(read_landmarks(saved(rows(raw)), n_dims=3).coordinates, raw)
    assert_array_equal(read_landmarks(saved(rows(aligned))).coordinates, aligned)
    pixels = raw.astype(int)
    assert_array_equal(read_landmarks(saved(rows([7, 8], pixels)), n_dims=3).coordinates, pixels)


def test_a_spare_column_that_could_be_either_is_refused(saved):
    with pytest.raises(FileFormatError, match="7 values per specimen"):
        read_landmarks(saved("1.5 2.5 3.5 4.5 5.5 6.5 7.5\n"))


def test_three_numbers_that_vary_under_lm_are_three_dimensions(saved):
    path = saved("LM=5\nNA NA NA\n" + "".join(f"{x} {y} {z}\n" for x, y, z in POINTS))
    assert_array_equal(read_landmarks(path).coordinates[0, 1:], POINTS)
    assert_array_equal(read_landmarks(path, n_dims=2).coordinates[0, 1:], POINTS[:, :2])


@pytest.mark.parametrize(
    "text",
    [
        "id,sex,Xnas,Ynas,Xbas,Ybas,Xlam,Ylam\na,f,1,2,3,4,5,6\nb,m,7,8,9,10,11,12\n",
        "id,year,nasx,nasy,basx,basy,lamx,lamy\na,1,1,2,3,4,5,6\nb,2,7,8,9,10,11,12\n",
        "Name,a,b\nsex,f,m\nX nas,1,7\nY nas,2,8\nX bas,3,9\nY bas,4,10\nX lam,5,11\nY lam,6,12\n",
        "Skulls\n,a,b\nnas_x,1,7\nbas_x,3,9\nlam_x,5,11\nnas_y,2,8\nbas_y,4,10\nlam_y,6,12\n",
        "landmark,a_x,a_y,b_x,b_y\nnas,1,2,7,8\nbas,3,4,9,10\nlam,5,6,11,12\n",
    ],
)
def test_other_layouts_read_alike(saved, text):
    specimens = read_landmarks(saved(text))
    assert_array_equal(specimens.coordinates, np.arange(1, 13).reshape(2, 3, 2))
    assert (specimens.ids, specimens.landmark_names) == (["a", "b"], ["nas", "bas", "lam"])


def test_a_coordinate_without_its_partner_is_reported(saved):
    with pytest.warns(DataWarning, match="line 2.*'X nsa'"), pytest.warns(DataWarning, match="'Y nas'"):
        read_landmarks(saved("id,a\nX nsa,1\nY nas,2\nX bas,3\nY bas,4\nX lam,5\nY lam,6\nX o,7\nY o,8\n"))


def test_a_minus_sign_may_take_the_blank_between_fixed_columns(saved):
    points = read_landmarks(saved("1 1 4 0 DIM=2\n 0.100-0.200-.300E-01-4.000\n")).coordinates
    assert points.tolist() == [[[0.1, -0.2], [-0.03, -4]]]


def test_sliders_may_have_quoted_row_names(saved):
    assert read_sliders(saved('"V1" "V2" "V3"\n"ridge 2" 1 2 3\n'), 3).tolist() == [[0, 1, 2]]


def test_sliders_and_links_are_read_as_numpy_saves_them(tmp_path):
    for read, table in [(read_sliders, [[1, 2, 3], [2, 3, 4]]), (read_links, [[1, 2], [4, 3]])]:
        np.savetxt(tmp_path / "table.txt", table)
        assert_array_equal(read(tmp_path / "table.txt", 4) + 1, table)
