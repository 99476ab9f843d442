import io

import numpy as np
import pytest
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from benchmarks.shapes.simulation import simulated, turned_to, with_gaps
from gbalign import ShapeAligner, pl

GROUPS = ["$a_{", "_b"] * 10


def fit(n_dims):
    rng = np.random.default_rng(0)
    return ShapeAligner().fit(with_gaps(simulated(7, n_dims, correlated=True).sample(rng, 20), rng))


def ellipses(ax):
    return next(drawn for drawn in ax.collections if isinstance(drawn, PolyCollection)).get_paths()


def test_ellipses_hold_the_true_landmarks_as_often_as_they_say():
    rng, population = np.random.default_rng(0), simulated(12, 2, correlated=True)
    inside, ax = [], Figure().subplots()
    for _ in range(80):
        fitted = ShapeAligner().fit(population.sample(rng, 10))
        paths = ellipses(pl.shapes(fitted, level=0.8, ax=ax))
        truth = turned_to(population.mean, fitted.mean_shape_)
        inside += [path.contains_point(point) for path, point in zip(paths, truth, strict=True)]
        for drawn in list(ax.collections):
            drawn.remove()
    assert np.mean(inside) == pytest.approx(0.8, abs=0.06)


def test_the_difference_is_magnified_along_with_its_ellipses():
    fitted = fit(2)
    start = fitted.compare_groups(GROUPS).means[0]
    once, thrice = (
        ellipses(pl.shape_difference(fitted, GROUPS, magnify=factor, ax=Figure().subplots()))
        for factor in (1, 3)
    )
    np.testing.assert_allclose(thrice[2].vertices - start[2], 3 * (once[2].vertices - start[2]))


@pytest.mark.parametrize(
    ("n_dims", "projection", "plane"), [(2, None, "xy"), (3, None, "xz"), (3, "3d", "xy")]
)
@pytest.mark.parametrize("draw", [pl.shapes, pl.shape_difference])
def test_pictures_render_with_names_as_typed(draw, n_dims, projection, plane):
    ax = Figure().add_subplot(projection=projection)
    assert draw(fit(n_dims), groups=GROUPS, links=[(0, 1)], plane=plane, ax=ax) is ax
    ax.figure.savefig(io.BytesIO(), format="png", dpi=30)
    assert ax.get_ylabel() == plane[1]
    assert ax.get_legend().get_texts()[1].get_text().endswith("_b")


def test_a_group_has_the_same_colour_in_both_pictures():
    fitted, groups = fit(2), ["a", "b", "c", "d"] * 5
    sample = pl.shapes(fitted, groups=groups, ax=Figure().subplots())
    difference = pl.shape_difference(fitted, groups, ("d", "a"), ax=Figure().subplots())
    first, second = (
        {key.get_label(): key.get_color() for key in ax.get_legend().legend_handles}
        for ax in (sample, difference)
    )
    assert (first["a"], first["d"]) == (second["a"], second["d"])


@pytest.mark.parametrize("options", [{"links": [(0, 7)]}, {"plane": "xz"}, {"magnify": 0}, {"level": 95}])
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        pl.shapes(fit(2), **options)


@pytest.mark.parametrize("draw", [pl.shapes, pl.shape_difference])
def test_coordinates_in_place_of_a_model_are_refused(draw):
    with pytest.raises(ValueError, match="fitted ShapeAligner; got ndarray"):
        draw(fit(2).transform(), groups=GROUPS)
