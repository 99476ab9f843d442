import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gbalign.exceptions import DataWarning, FileFormatError
from gbalign.io import Specimens, read_landmarks


@pytest.fixture
def wings():
    return Specimens(
        coordinates=np.random.default_rng(0).normal(size=(3, 7, 3)),
        ids=["007", "b", "c"],
        metadata=pd.DataFrame({"image": ["p1.jpg", "p2.jpg", "p3.jpg"]}),
        landmark_names=list("tuvwxyz"),
        sliders=np.array([[0, 1, 2], [1, 2, 3], [2, 3, 4]]),
        surfaces=np.array([6]),
    )


@pytest.mark.parametrize("choice", [["007", "c"], [0, -1], [True, False, True], slice(0, 3, 2), ["007", 2]])
def test_specimens_are_chosen_in_any_way(wings, choice):
    chosen = wings.select(specimens=choice)
    assert chosen.ids == ["007", "c"]
    assert chosen.metadata["image"].to_dict() == {0: "p1.jpg", 1: "p3.jpg"}
    assert_array_equal(chosen.coordinates, wings.coordinates[::2])
    assert wings.drop(specimens=choice).ids == ["b"]


def test_semilandmarks_follow_the_landmarks_that_are_kept(wings):
    fewer = wings.drop(landmarks="v")
    assert fewer.landmark_names == list("tuwxyz")
    assert (fewer.sliders.tolist(), fewer.surfaces.tolist()) == ([[0, 1, 2], [1, 2, 3]], [5])
    assert wings.drop(landmarks=0).sliders.tolist() == [[0, 1, 2], [1, 2, 3]]
    backwards = wings.select(landmarks=range(6, -1, -1))
    assert (backwards.sliders.tolist(), backwards.surfaces.tolist()) == (
        [[6, 5, 4], [5, 4, 3], [4, 3, 2]],
        [0],
    )


def test_a_closed_curve_stays_closed(wings):
    ring = replace(wings, sliders=(np.arange(4)[:, None] + [-1, 0, 1]) % 4)
    assert ring.drop(landmarks=0).sliders.tolist() == [[2, 0, 1], [0, 1, 2], [1, 2, 0]]
    assert_array_equal(ring.drop(specimens=0).sliders, ring.sliders)


@pytest.mark.parametrize(
    ("choice", "cause"),
    [
        ({"specimens": "07"}, "closest are '007'"),
        ({"landmarks": 7}, "run from 0 to 6"),
        ({"specimens": [True, False]}, "2 entries for 3"),
        ({"landmarks": [1.5]}, "by name, by position"),
        ({"specimens": []}, "leaves no specimens"),
    ],
)
def test_a_bad_choice_is_named(wings, choice, cause):
    with pytest.raises(ValueError, match=cause):
        wings.select(**choice)


def test_curves_are_resampled_at_equal_steps():
    corner = [[9, 9], [0, 0], [1, 0], [4, 0], [4, 4], [7, 7]]
    outlines = Specimens(
        coordinates=np.array([corner] * 2, float), ids=["a", "b"], sliders=np.array([[1, 2, 3], [4, 3, 2]])
    )
    outlines.coordinates[1, 2] = np.nan
    even = outlines.resample_curves(5)
    assert_allclose(even.coordinates[0], [[9, 9], [0, 0], [2, 0], [4, 0], [4, 2], [4, 4], [7, 7]])
    assert np.isnan(even.coordinates[1, :, 0]).tolist() == [False] * 2 + [True] * 3 + [False] * 2
    assert even.sliders.tolist() == [[1, 2, 3], [2, 3, 4], [3, 4, 5]]
    for count, cause in [(2, "at least 3"), ([4, 4], "2 numbers for 1"), (10**9, "at most")]:
        with pytest.raises(ValueError, match=cause):
            outlines.resample_curves(count)


def test_unequal_curves_are_resampled_as_they_are_read(saved):
    path = saved("LM=1\n5 5\nPOINTS=2\n0 0\n6 0\nLM=1\n5 5\nPOINTS=3\n0 0\n0 1\n0 9\n", "a.tps")
    with pytest.raises(FileFormatError, match="curve_points=3"):
        read_landmarks(path, curves=True)
    found = read_landmarks(path, curve_points=4)
    assert_allclose(found.coordinates[:, 1:].sum(axis=2), [[0, 2, 4, 6], [0, 3, 6, 9]])
    assert found.sliders.tolist() == [[1, 2, 3], [2, 3, 4]]


def test_slicer_marks_semilandmarks_and_curves(saved):
    def markup(kind, descriptions):
        points = [{"position": [n, 1, 2], "description": text} for n, text in enumerate(descriptions)]
        return {"type": kind, "controlPoints": points}

    content = {
        "markups": [markup("Fiducial", ["Fixed", "Semi", "semicircular canal"]), markup("Curve", "abc")]
    }
    with pytest.warns(DataWarning, match="joined as one"):
        found = read_landmarks(saved(json.dumps(content), "a.mrk.json"))
    assert (found.surfaces.tolist(), found.sliders.tolist()) == ([1], [[3, 4, 5]])
    rows = "".join(f"{n},{n},1,2,0,0,0,1,1,1,0,p{n},{text},\n" for n, text in enumerate(["Fixed", "Semi"]))
    header = "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID\n"
    assert read_landmarks(saved(header + rows, "a.fcsv")).surfaces.tolist() == [1]


@pytest.mark.parametrize(
    "table",
    [
        "id,site,mass\nc,far east,3.5\nb,west,NA\n007,west,1.25\nother,north,9\n",
        "Field notes;;\n\nsite;Museum no;mass\nfar east;C;3,5\nwest;B;\nwest;7;1,25\n",
        '"site" "mass"\n"c" "far east" 3.5\n"b" "west" NA\n"007" "west" 1.25\n',
        ",photo,site,mass\n0,p3,far east,3.5\n1,P2.JPG,west,\n2,p1,west,1.25\n",
        pd.DataFrame(
            {"site": ["far east", "west", "west"], "mass": [3.5, None, 1.25]}, index=["c", "b", "007"]
        ),
    ],
)
def test_a_table_is_joined_by_id(wings, saved, table):
    metadata = wings.join(saved(table) if isinstance(table, str) else table).metadata
    assert list(metadata) == ["image", "site", "mass"]
    assert metadata["site"].tolist() == ["west", "west", "far east"]
    assert_array_equal(metadata["mass"], [1.25, np.nan, 3.5])


def test_a_join_says_what_it_could_not_match(wings):
    with pytest.warns(DataWarning, match="no row for 1 of 3.*'007'"):
        assert wings.join({"id": ["b", "c"], "n": [1, 2]}).metadata["n"].isna().tolist() == [
            True,
            False,
            False,
        ]
    with pytest.warns(DataWarning, match="added as 'scale_table'"):
        assert "scale" not in wings.join({"id": wings.ids, "scale": [1.0, 2.0, 3.0]}).metadata
    for table, cause in [
        ({"id": ["x"], "n": [1]}, "No column"),
        ({"id": ["007", "b", "b", "c"], "n": [1, 2, 3, 4]}, "2 rows for specimen 'b'"),
        ({"own": wings.ids, "mate": wings.ids[::-1]}, "could both hold"),
    ]:
        with pytest.raises(ValueError, match=cause):
            wings.join(table)


def test_row_numbers_are_not_taken_for_ids_that_count_from_zero(wings, saved):
    with pytest.raises(ValueError, match="No column"):
        replace(wings, ids=["0", "1", "2"]).join(saved('"","sex"\n"1","f"\n"2","m"\n"3","f"\n'))
