import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import pdist

from benchmarks.shapes.anova import symmetry_rejection_rates
from benchmarks.shapes.simulation import posed, preshape, riemannian_distance, simulated
from gbalign import ShapeAligner, shapes
from gbalign.exceptions import DataWarning

HALF = np.array([[1, 0, 0.2], [2, 1, 1], [1.5, 3, -1]])
FACE = preshape(np.concatenate([HALF, HALF * [-1, 1, 1], [[0, 4, 0], [0, -1, 2]]]))
PAIRS = [(0, 3), (1, 4), (2, 5)]


@pytest.mark.parametrize("name", ["mosquito", "lizards"])
def test_the_anova_and_the_parts_are_those_of_bilat_symmetry(geomorph, name):
    arrays, expected = geomorph(name), geomorph.expected["bilat.symmetry"][name]
    model = ShapeAligner().fit(arrays["landmarks"])
    found = shapes.symmetry(model, arrays["individual"], sides=arrays.get("side"), pairs=arrays.get("pairs"))
    table = pd.DataFrame(expected["shape"]).T.astype(float)
    np.testing.assert_allclose(
        found.anova[["df", "sum_of_squares", "r2", "f"]][:-1], table[["Df", "SS", "Rsq", "F"]][:-1], rtol=1e-4
    )
    np.testing.assert_allclose(found.anova["p"][1:3], table["Pr(>F)"][1:3], atol=0.07)
    if "size" in expected:
        sums = [row["SS"] for row in expected["size"].values()]
        np.testing.assert_allclose(found.size_anova["sum_of_squares"], sums, rtol=1e-4)
    order = found.individuals.get_indexer(arrays["component_individuals"])
    for part in ("symmetric", "asymmetric"):
        ours, theirs = (pdist(each.reshape(len(order), -1)) for each in (found[part][order], arrays[part]))
        np.testing.assert_allclose(ours, theirs, rtol=1e-4)


def test_the_symmetric_part_of_an_object_is_its_own_mirror_image():
    rng = np.random.default_rng(0)
    specimens = FACE + rng.normal(0, 0.005, (20, 8, 3))
    specimens[:, 1, 1] += 0.03
    found = shapes.symmetry(ShapeAligner().fit(posed(specimens, rng)), pairs=PAIRS, n_permutations=99)
    for shape in found.symmetric:
        assert riemannian_distance(shape, shape[[3, 4, 5, 0, 1, 2, 6, 7]] * [-1, 1, 1]) < 1e-6
    assert set(np.argsort(np.linalg.norm(found.directional, axis=1))[-2:]) == {1, 4}
    assert found.anova.loc["side", "p"] == 0.01


def test_unequal_replicates_give_the_sums_of_squares_of_a_linear_model():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"who": np.repeat(list("abcde"), 6), "side": ["l", "r"] * 15}).drop([0, 7, 9, 28])
    model = ShapeAligner().fit(simulated(6, 2, correlated=True).sample(rng, len(table)))
    found = shapes.symmetry(model, table["who"], sides=table["side"], n_permutations=0).anova
    expected = shapes.anova(model, "who * side", table, n_permutations=0)
    np.testing.assert_allclose(found[["df", "sum_of_squares"]], expected[["df", "sum_of_squares"]])


@pytest.mark.parametrize("matching", [True, False])
def test_absent_terms_are_rejected_at_the_stated_rate(matching):
    assert np.mean(list(symmetry_rejection_rates(25, matching=matching).values())) < 0.14


def test_faults_of_the_design_are_named():
    specimens = FACE + np.random.default_rng(0).normal(0, 0.005, (9, 8, 3))
    model, owners, sides = ShapeAligner().fit(specimens), list("aabbccdde"), list("lrlrlrlrl")
    with pytest.warns(DataWarning, match="'e' have only one side"):
        shapes.symmetry(model, owners, sides=sides, n_permutations=0)
    with pytest.warns(DataWarning, match="Check that pairs is complete"):
        shapes.symmetry(model, pairs=np.add(PAIRS, 1), n_permutations=0)
    with pytest.raises(ValueError, match="two labels"):
        shapes.symmetry(model, owners, sides=list("lrlrlrlrL"))
    with pytest.raises(ValueError, match="or pairs for object symmetry"):
        shapes.symmetry(model, owners)
    specimens[1::2, :, 0] *= -1
    with pytest.warns(DataWarning, match="mirrored"), pytest.raises(ValueError, match="reflection=True"):
        shapes.symmetry(ShapeAligner().fit(specimens), owners, sides=sides)
