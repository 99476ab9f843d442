import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.shapes.anova import FORMULA, Study, effect_coverage, rejection_rates, shape_changes
from benchmarks.shapes.simulation import simulated
from gbalign import ShapeAligner, shapes
from gbalign.exceptions import DataWarning
from gbalign.io import Specimens
from gbalign.shapes.permutation import holm

POPULATION = simulated(6, 2, correlated=True)
IDS = [f"s{number}" for number in range(30)]


@pytest.fixture(scope="module")
def study():
    rng = np.random.default_rng(0)
    design = Study.of(30, rng)
    model = design.fit(POPULATION, 0.05 * shape_changes(POPULATION, 4, rng), "none", rng)
    return ShapeAligner().fit(model.impute(), ids=IDS), design.table, design.columns


def within_monte_carlo_error(ours, theirs):
    """Both are shares of 1,000 shuffles."""
    ours, theirs = np.asarray(ours, dtype=float), np.asarray(theirs, dtype=float)
    middle = (ours + theirs) / 2
    return np.all(np.abs(ours - theirs) <= 3.5 * np.sqrt(2 * middle * (1 - middle) / 1000))


@pytest.mark.parametrize("ss_type", ["I", "II", "III"])
@pytest.mark.parametrize("name", ["plethodon", "pupfish"])
def test_the_table_is_that_of_procd_lm(geomorph, name, ss_type):
    arrays = geomorph(name)
    model = ShapeAligner().fit(arrays["landmarks"])
    columns = {key: value for key, value in arrays.items() if value.ndim == 1}
    terms, theirs = {
        "plethodon": ("species * site", "log(Csize) + species*site"),
        "pupfish": ("sex * population", "log(CS) + Sex*Pop"),
    }[name]
    table = shapes.anova(model, f"log(centroid_size) + {terms}", columns, ss_type=ss_type)
    # geomorph's other tables of pupfish are of the shapes as shipped, which are not quite aligned.
    key, tolerance = (name, 1e-4) if name == "plethodon" else ("pupfish_realigned", 1e-4)
    if name == "pupfish" and ss_type != "I":
        key, tolerance = name, 3e-3
    expected = pd.DataFrame(geomorph.expected["procD.lm"][key][f"{theirs}, type {ss_type}"]).T.astype(float)
    np.testing.assert_allclose(
        table[["df", "sum_of_squares", "r2", "f"]][:-1],
        expected[["Df", "SS", "Rsq", "F"]][:-1],
        rtol=tolerance,
    )
    assert within_monte_carlo_error(table["p"][:4], expected["Pr(>F)"][:4])
    np.testing.assert_allclose(table["z"][:4], expected["Z"][:4], rtol=0.2)


def test_pairs_are_those_of_rrpp(geomorph):
    arrays = geomorph("plethodon")
    groups = pd.DataFrame({name: arrays[name] for name in ("species", "site")})
    table = shapes.pairwise(ShapeAligner().fit(arrays["landmarks"]), groups)
    for names, expected in geomorph.expected["pairwise"]["plethodon"].items():
        row = table.loc[tuple(sorted(name.replace(".", ":") for name in names.split(":")))]
        assert row["distance"] == pytest.approx(expected["d"], rel=1e-4)
        assert within_monte_carlo_error(row["p"], expected["Pr > d"])


@pytest.mark.parametrize(
    ("ss_type", "before"),
    [
        ("I", [[], [0], [0, 1], [0, 1, 2]]),
        ("II", [[1, 2, 3], [0, 2], [0, 1], [0, 1, 2]]),
        ("III", [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]),
    ],
)
def test_sums_of_squares_are_drops_in_least_squares_error(study, ss_type, before):
    model, table, columns = study
    rows = model.tangent_coordinates()

    def error(chosen):
        return np.linalg.lstsq(np.column_stack([np.ones(30), columns[:, chosen]]), rows)[1].sum()

    found = shapes.anova(model, FORMULA, table, ss_type=ss_type, n_permutations=0)
    drops = np.array([error(others) - error([*others, term]) for term, others in enumerate(before)])
    np.testing.assert_allclose(found["sum_of_squares"], [*drops, error([0, 1, 2, 3]), error([])])
    np.testing.assert_allclose(found["f"][:4], drops / (error([0, 1, 2, 3]) / 25))


def test_with_one_direction_of_variation_tests_and_intervals_are_students():
    rng = np.random.default_rng(0)
    apex = rng.normal(0, 1e-3, 24) + np.repeat([0, 6e-4], 12)
    specimens = np.tile([[0.0, 0], [4, 0], [1, 2]], (24, 1, 1))
    specimens[:, 2, 0] += apex
    model, groups = ShapeAligner().fit(specimens), np.repeat(["a", "b"], 12)
    expected = stats.ttest_ind(apex[12:], apex[:12])
    row = shapes.anova(model, "group", {"group": groups}, n_permutations=9999).iloc[0]
    assert row["f"] == pytest.approx(expected.statistic**2, rel=1e-3)
    assert row["p"] == pytest.approx(expected.pvalue, abs=0.015)
    assert shapes.pairwise(model, groups, n_permutations=9999)["p"].iloc[0] == pytest.approx(row["p"])
    found = shapes.effects(model, "group", {"group": groups})
    low, high = np.divide(expected.confidence_interval(0.9), apex[12:].mean() - apex[:12].mean())
    ratios = np.sort([bound[0, 2, 0] / found.coefficients[0, 2, 0] for bound in (found.lower, found.upper)])
    np.testing.assert_allclose(ratios, [low, high], atol=1e-2)


def test_coefficients_predict_the_least_squares_fit(study):
    model, table, columns = study
    found, design = shapes.effects(model, FORMULA, table), np.column_stack([np.ones(30), columns])
    fitted = design @ np.linalg.lstsq(design, model.tangent_coordinates())[0]
    predicted = found.intercept + np.tensordot(columns, found.coefficients, 1) - model.mean_shape_
    np.testing.assert_allclose(predicted.reshape(30, -1), fitted, atol=1e-12)
    pair = shapes.pairwise(model, table["site"], covariates="age", data=table, n_permutations=0)
    expected = shapes.effects(model, "age + site", table).table.iloc[1]
    np.testing.assert_allclose(pair[expected.index].iloc[0], expected)


def test_absent_terms_are_rejected_at_the_stated_rate():
    assert np.mean(list(rejection_rates(POPULATION, 24, 120).values())) == pytest.approx(0.05, abs=0.035)


@pytest.mark.filterwarnings("ignore:Landmarks .* whole group")
@pytest.mark.parametrize("gaps", ["none", "one species"])
def test_intervals_cover_the_true_effects(gaps):
    covered = effect_coverage(simulated(8, 2, correlated=True), 40, 0.06, 30, gaps)
    assert list(covered.values()) == pytest.approx([0.9] * 3, abs=0.08)


def test_holms_adjustment():
    np.testing.assert_allclose(holm(np.array([0.04, 0.01, 0.03, 0.5])), [0.09, 0.04, 0.09, 0.5])


@pytest.mark.parametrize("form", ["index", "column", "specimens", "names"])
def test_rows_are_matched_by_id_in_any_order(study, form):
    model, table, _ = study
    shuffled, formula = table.assign(id=IDS).sample(frac=1, random_state=0), FORMULA
    if form == "index":
        shuffled = shuffled.set_index("id")
    elif form == "specimens":
        labels = shuffled.reset_index(drop=True)
        shuffled = Specimens(coordinates=np.zeros((30, 3, 2)), ids=list(labels["id"]), metadata=labels)
    elif form == "names":
        shuffled = shuffled.rename(columns={"age": "âge (d)", "site": "class"})
        formula = "shape ~ `âge (d)` + species * class"
    found, expected = shapes.anova(model, formula, shuffled), shapes.anova(model, FORMULA, table)
    np.testing.assert_allclose(found, expected)


def test_numbers_are_groups_only_if_the_formula_says_so(study):
    years = {"year": [2001, 2002, 2005] * 10}
    df = [shapes.anova(study[0], term, years)["df"].iloc[0] for term in ("year", "C(year)", "factor(year)")]
    assert df == [1, 2, 2]


def test_specimens_without_a_value_are_named_and_left_out(study):
    model, table, _ = study
    with pytest.warns(DataWarning, match="'s0', 's1' were left out.*'site'"):
        found = shapes.anova(model, FORMULA, table.assign(site=table["site"].mask(table.index < 2)))
    assert found.loc["Total", "df"] == 27


def test_a_term_that_repeats_another_is_not_tested(study):
    model, table, _ = study
    with pytest.warns(DataWarning, match="'copy' are constant or repeat"):
        found = shapes.anova(model, "site + copy", table.assign(copy=table["site"]))
    assert found.loc["copy", "df"] == 0
    assert np.isnan(found.loc["copy", "p"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("specie", "names 'specie', and the columns are"),
        ("log(Csize)", "log.centroid_size. for allometry"),
        ("age +* site", "Cannot read"),
        ("age ~ site", "response is always shape"),
        ("0 + site", "intercept"),
        ("1", "no term"),
        ("log(age)", "infinite or undefined for specimens"),
        ("log(site)", "Cannot compute"),
        ("name", "fits all 30 specimens exactly"),
        ("name:C(age):C(centroid_size)", "27,000 levels"),
    ],
)
def test_a_bad_formula_is_explained(study, formula, message):
    model, table, _ = study
    with pytest.raises(ValueError, match=message):
        shapes.anova(model, formula, table.assign(name=IDS))


def test_bad_tables_and_groups_are_explained(study):
    model, table, _ = study
    with pytest.raises(ValueError, match="29 rows for 30"):
        shapes.anova(model, "site", table[1:].reset_index(drop=True))
    with pytest.raises(ValueError, match="Several rows have the IDs 's0'"):
        shapes.anova(model, "site", table.set_axis(["s0", *IDS[:-1]]))
    with pytest.raises(ValueError, match="cannot be held equal"):
        shapes.pairwise(model, table["site"], covariates="site", data=table)
    with pytest.raises(ValueError, match="fitted ShapeAligner; got ndarray"):
        shapes.anova(model.transform(), "site", table)


def test_ids_that_are_numbers_are_matched_by_their_heading_or_remarked(study):
    model, table, _ = study
    numbered = ShapeAligner().fit(model.impute(), ids=map(str, range(1, 31)))
    expected = shapes.anova(model, "site", table)
    for heading in ("Specimen_ID", "fishID", "id"):
        shuffled = table.assign(**{heading: range(1, 31)})[::-1].reset_index(drop=True)
        np.testing.assert_allclose(shapes.anova(numbered, "site", shuffled), expected)
    with pytest.warns(DataWarning, match="'rank' may hold the specimens' IDs"):
        np.testing.assert_allclose(
            shapes.anova(numbered, "site", table.assign(rank=range(30, 0, -1))), expected
        )


def test_names_and_functions_of_r_are_understood(study):
    model, table, _ = study
    found = shapes.anova(model, "sqrt(body.mass)", {"body.mass": (table["age"] + 9) ** 2})
    np.testing.assert_allclose(found, shapes.anova(model, "age", table), atol=1e-9)
    by_name = shapes.pairwise(model, "site", covariates="age", data=table.assign(id=IDS)[::-1])
    np.testing.assert_allclose(by_name, shapes.pairwise(model, table["site"], covariates="age", data=table))
    with pytest.raises(ValueError, match="same shape"):
        shapes.anova(ShapeAligner().fit(model.impute()[[0] * 30]), "site", table)
