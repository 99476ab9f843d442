import re
from pathlib import Path

import numpy as np
import pytest
from sklearn.decomposition import PCA

from benchmarks.shapes.simulation import simulated
from gbalign import ShapeAligner, shapes

POPULATION = simulated(7, 3, correlated=True)


def test_components_are_those_of_gm_prcomp(geomorph):
    arrays = geomorph("plethodon")
    found = shapes.pca(ShapeAligner().fit(arrays["landmarks"]))
    expected = geomorph.expected["gm.prcomp"]["plethodon"]
    np.testing.assert_allclose(found.explained_variance, expected["eigenvalues"], rtol=1e-4)
    np.testing.assert_allclose(found.explained_variance_ratio, expected["proportion"], rtol=1e-4)
    np.testing.assert_allclose(np.abs(found.scores), np.abs(arrays["pc_scores"]), atol=1e-6)


@pytest.mark.parametrize(("n_specimens", "rank"), [(6, 5), (40, 14)])
def test_components_are_scikit_learns_and_rebuild_the_specimens(n_specimens, rank):
    specimens = POPULATION.sample(np.random.default_rng(0), n_specimens + 3)
    model = ShapeAligner().fit(specimens[3:])
    found, expected = shapes.pca(model), PCA(rank).fit(model.tangent_coordinates())
    np.testing.assert_allclose(found.explained_variance, expected.explained_variance_)
    new = expected.transform(model.tangent_coordinates(specimens[:3]))
    np.testing.assert_allclose(shapes.pca(model, specimens[:3], n_components=2).scores, new[:, :2])
    rebuilt = found.mean + np.tensordot(found.scores, found.components, 1) - model.mean_shape_
    np.testing.assert_allclose(rebuilt.reshape(n_specimens, -1), model.tangent_coordinates(), atol=1e-12)


def test_regression_scores_are_geomorphs(geomorph):
    arrays = geomorph("plethodon")
    scores = shapes.allometry(ShapeAligner().fit(arrays["landmarks"])).scores
    np.testing.assert_allclose(scores["regression_score"], arrays["regression_score"], atol=1e-6)


def test_a_difference_between_groups_is_no_allometry_within_them():
    rng, groups = np.random.default_rng(0), np.repeat([0, 1], 100)
    sizes = np.exp(groups + rng.normal(0, 0.3, 200))
    model = ShapeAligner().fit(
        POPULATION.sample(rng, 200, groups[:, None, None] * rng.normal(0, 0.05, (7, 3)))
    )
    across, within = (shapes.allometry(model, by, centroid_size=sizes) for by in (None, groups))
    assert np.linalg.norm(within.slope) < np.linalg.norm(across.slope) / 3
    slopes = np.polyfit(np.log(sizes), across.adjusted.reshape(200, -1), 1)[0]
    np.testing.assert_allclose(slopes, 0, atol=1e-12)


def test_what_cannot_be_computed_is_explained():
    specimens = POPULATION.sample(np.random.default_rng(0), 5)
    with pytest.raises(ValueError, match="at least 2"):
        shapes.pca(ShapeAligner().fit(specimens[:1]))
    with pytest.raises(ValueError, match="do not differ in size"):
        shapes.allometry(ShapeAligner().fit(ShapeAligner().fit_transform(specimens)))


def test_the_manuals_recipes_give_geomorphs_disparity_and_pls(geomorph):
    guide = (Path(__file__).parents[2] / "docs/guide/shapes.md").read_text("utf-8")
    disparity, _, pls, _ = re.findall(r"```python\n(.*?)```", guide.partition("## Disparity")[2], re.DOTALL)
    arrays, food = geomorph("plethodon"), geomorph("pleth_food")
    names = {"np": np, "rng": np.random.default_rng(0), "model": ShapeAligner().fit(arrays["landmarks"])}
    exec(disparity, names := names | {"species": arrays["species"] + "." + arrays["site"]})
    expected = geomorph.expected["morphol.disparity"]["plethodon"]["about_group_means"]["variance"]
    assert names["disparity"] == pytest.approx(expected, rel=1e-4)
    rows = ShapeAligner().fit(food["landmarks"]).tangent_coordinates()
    exec(pls, names := names | {"rows": rows, "climate": food["food"]})
    assert names["r"] == pytest.approx(geomorph.expected["two.b.pls"]["pleth_food"]["r_pls"], rel=1e-4)
    assert names["p"] < 0.02
