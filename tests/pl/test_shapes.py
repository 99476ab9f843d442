import io

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.figure import Figure
from matplotlib.path import Path
from scipy.spatial.distance import cdist

from benchmarks.shapes.simulation import simulated, turned_to, with_gaps
from gbalign import ShapeAligner, pl, shapes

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


def lines(ax):
    return [drawn.get_segments() for drawn in ax.collections if isinstance(drawn, LineCollection)]


@pytest.mark.parametrize("draw", [pl.shapes, pl.shape_difference, pl.deformation_grid])
def test_3d_shapes_get_three_linked_views_on_one_scale(draw):
    ax = draw(fit(3), groups=GROUPS, plane="xz")
    figure = ax.figure
    figure.draw_without_rendering()
    plt.close(figure)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("x", "z")
    assert [view.get_xlabel() + view.get_ylabel() for view in figure.axes] == ["xy", "xz", "yz"]
    scales = [np.diag(view.transData.get_affine().get_matrix())[:2] for view in figure.axes]
    np.testing.assert_allclose(scales, np.mean(scales), rtol=0.03)
    assert all(lines(view) for view in figure.axes)


def test_default_links_in_3d_are_the_relative_neighbourhood_graph():
    fitted = fit(3)
    apart = cdist(fitted.mean_shape_, fitted.mean_shape_)
    pairs = [
        (a, b) for a in range(7) for b in range(a + 1, 7) if np.maximum(*apart[[a, b]]).min() >= apart[a, b]
    ]
    drawn = lines(pl.shapes(fitted, names=list("abcdefg"), ax=Figure().subplots()))
    np.testing.assert_allclose(drawn[0], fitted.mean_shape_[np.array(pairs)][..., :2])
    assert lines(pl.shapes(fitted, links=[], ax=Figure().subplots())) == []


def test_a_sheared_shape_shears_the_grid():
    fitted = ShapeAligner(scaling=False).fit(
        simulated(7, 2, correlated=True).sample(np.random.default_rng(0), 5)
    )
    stretch = np.array([[1.2, 0], [0, 0.7]])
    square, bent, doubled = (
        np.array(lines(pl.deformation_grid(fitted, target, magnify=factor, ax=Figure().subplots()))[0])
        for target, factor in [(fitted.mean_shape_, 1), *((fitted.mean_shape_ @ stretch, k) for k in (1, 2))]
    )
    assert np.ptp(square[..., 0], axis=1).max() < 1e-6
    np.testing.assert_allclose(bent, square @ stretch, atol=1e-6)
    np.testing.assert_allclose(doubled - square, 2 * (bent - square), atol=1e-6)


def test_a_grid_goes_to_the_named_end_of_an_axis():
    fitted = fit(2)
    found, growth = shapes.pca(fitted), shapes.allometry(fitted)
    sizes = np.log(fitted.centroid_size_)
    for target, change in {
        "-PC2": found.scores["PC2"].min() * found.components[1],
        "size": (sizes.max() - sizes.mean()) * growth.slope,
    }.items():
        drawn = pl.deformation_grid(fitted, target, ax=Figure().subplots()).collections[-1].get_offsets()
        np.testing.assert_allclose(drawn, fitted.mean_shape_ + change)


def test_a_flat_3d_shape_with_coinciding_landmarks_has_a_grid():
    specimens = np.pad(fit(2).impute()[:, [0, 0, 1, 2, 3, 4]], [(0, 0), (0, 0), (0, 1)])
    ax = pl.deformation_grid(ShapeAligner().fit(specimens), ax=Figure().subplots())
    assert np.abs(lines(ax)[0]).max() < 2


def test_the_morphospace_shows_the_scores_and_its_ellipses_hold_true_means():
    rng, population = np.random.default_rng(0), simulated(6, 2, correlated=True)
    fitted = ShapeAligner().fit(population.sample(rng, 2000))
    ax = pl.morphospace(fitted, np.arange(2000) // 8, components=(3, 1), level=0.8, ax=Figure().subplots())
    np.testing.assert_allclose(ax.collections[0].get_offsets(), shapes.pca(fitted).scores[["PC3", "PC1"]])
    inside = [Path(line.get_xydata()).contains_point((0, 0)) for line in ax.lines]
    assert np.mean(inside) == pytest.approx(0.8, abs=0.08)


@pytest.mark.parametrize("groups", [None, [*GROUPS[3:], "alone", None, None]])
@pytest.mark.parametrize("draw", [pl.morphospace, pl.allometry, pl.outliers])
def test_scatters_render_with_small_groups_and_unlabelled_specimens(draw, groups):
    ax = draw(fit(3), groups, ax=Figure().subplots())
    ax.figure.draw_without_rendering()
    assert len(ax.collections[0].get_offsets()) == (18 if groups and draw is pl.outliers else 20)


def test_an_outlier_is_named():
    specimens = fit(2).impute()
    specimens[5, [0, 3]] = specimens[5, [3, 0]]
    fitted = ShapeAligner().fit(specimens, ids=[f"id{number}" for number in range(20)])
    assert pl.outliers(fitted, ax=Figure().subplots()).texts[0].get_text() == "id5"


@pytest.mark.parametrize("target", ["PC0", "PC11", "width", np.zeros((3, 2))])
def test_a_bad_target_is_named(target):
    with pytest.raises(ValueError, match="target"):
        pl.deformation_grid(fit(2), target)
