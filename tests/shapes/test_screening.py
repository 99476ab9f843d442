import numpy as np
import pytest

from benchmarks.shapes.simulation import posed, simulated
from gbalign import ShapeAligner, shapes


@pytest.mark.parametrize(
    ("array", "name", "swaps"),
    [("landmarks", "plethodon", {}), ("landmarks_swapped", "plethodon_swapped", {1: (0, 7), 25: (2, 10)})],
)
def test_flags_are_those_of_plot_outliers(geomorph, array, name, swaps):
    found = shapes.outliers(ShapeAligner().fit(geomorph("plethodon")[array]))
    expected = geomorph.expected["plotOutliers"][name]
    assert set(found.index[found["outlier"]]) == set(expected["flagged"])
    np.testing.assert_allclose(found["limit"], expected["upper_limit"], rtol=1e-3)
    assert found["swap"].dropna().to_dict() == swaps


@pytest.mark.parametrize("n_dims", [2, 3])
def test_a_swap_is_named_beside_missing_landmarks_and_a_lost_specimen(n_dims):
    specimens = simulated(12, n_dims, correlated=True).sample(np.random.default_rng(0), 30)
    specimens[4, [2, 9]], specimens[7, 3], specimens[8] = specimens[4, [9, 2]], np.nan, np.nan
    with pytest.warns(UserWarning, match="Too few"):
        found = shapes.outliers(ShapeAligner().fit(specimens))
    assert found["swap"].dropna().to_dict() == {4: (2, 9)}
    assert found["outlier"][[4, 8]].tolist() == [True, False]


def test_neighbours_on_a_curve_are_named_though_their_swap_makes_no_outlier():
    rng = np.random.default_rng(0)
    angle = np.linspace(0, 4, 80) + rng.normal(0, 0.003, (25, 80))
    curves = np.stack([np.cos(angle) * rng.uniform(1, 2, (25, 1)), np.sin(angle)], axis=-1)
    curves[3, [40, 41]] = curves[3, [41, 40]]
    found = shapes.outliers(ShapeAligner().fit(posed(curves, rng)))
    assert found["swap"].dropna().to_dict() == {3: (40, 41)}
    assert not found.loc[3, "outlier"]


def test_a_mislabelled_specimen_is_an_outlier_of_its_group_only():
    rng, species = np.random.default_rng(0), np.repeat([0, 1], 20)
    shift = species[:, None, None] * 0.15 * np.eye(8, 2)
    model = ShapeAligner().fit(simulated(8, 2, correlated=False).sample(rng, 40, shift))
    labels = np.r_[1, species[1:]]
    assert shapes.outliers(model, labels).loc[0, "outlier"]
    assert not shapes.outliers(model).loc[0, "outlier"]
    assert shapes.outliers(model)["swap"].isna().all()


@pytest.mark.parametrize("count", [1, 2, 10])
def test_copies_of_one_shape_have_no_outlier(count):
    copies = posed(np.tile([[0.0, 0], [4, 0], [1, 2], [3, 3]], (10, 1, 1)), np.random.default_rng(0))
    found = shapes.outliers(ShapeAligner().fit(copies[:count]))
    assert not found["outlier"].any()
    assert found["swap"].isna().all()
