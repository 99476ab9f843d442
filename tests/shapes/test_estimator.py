import pickle
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import procrustes
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import gbalign
from benchmarks.shapes.simulation import posed, simulated, with_gaps
from gbalign import ShapeAligner
from gbalign.exceptions import ConvergenceWarning, DataWarning

SLIDERS = [[0, 1, 2], [1, 2, 3]]


def sample(n_dims=2, n=20, k=8, seed=0):
    return simulated(k, n_dims, correlated=True).sample(np.random.default_rng(seed), n)


# The checks pass any number of columns, which only 1-D landmarks divide, and their rows share no shape.
def table(names):
    return pd.DataFrame(columns=names.split(), data=np.random.default_rng(0).random((5, len(names.split()))))


@pytest.mark.filterwarnings("ignore::gbalign.exceptions.DataWarning")
@parametrize_with_checks([ShapeAligner(n_dims=1, reflection=True), ShapeAligner(n_dims=1, scaling=False)])
def test_common_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("name", "rmsd1"),
    [
        ("gorillas", 0.055269),
        ("macaques", 0.074158),
        ("plethodon", 0.070168),
        ("hummingbirds", 0.061549),
        ("mosquito_wings", 0.065539),
    ],
)
def test_rmsd_is_that_of_procgpa(real_data, name, rmsd1):
    specimens = np.load(real_data / "shapes" / f"{name}.npz")["landmarks"]
    assert ShapeAligner().fit(specimens).rmsd_ == pytest.approx(rmsd1, abs=1e-6)


def test_tangent_sum_of_squares_is_that_of_geomorph(real_data):
    specimens = np.load(real_data / "shapes" / "plethodon.npz")["landmarks"]
    tangent = ShapeAligner().fit(specimens).tangent_coordinates()
    assert len(tangent) * tangent.var(axis=0).sum() == pytest.approx(0.196940, abs=1e-6)


def test_planar_mean_is_the_leading_complex_eigenvector():
    specimens = sample()
    z = specimens @ [1, 1j]
    z -= z.mean(axis=1, keepdims=True)
    sizes = np.linalg.norm(z, axis=1)
    z /= sizes[:, None]
    leading = np.linalg.eigh(z.T @ z.conj())[1][:, -1]
    fitted = ShapeAligner().fit(specimens)
    mean = fitted.mean_shape_ @ [1, 1j]
    np.testing.assert_allclose(mean, leading * np.vdot(leading, mean), atol=1e-8)
    np.testing.assert_allclose(fitted.centroid_size_, sizes)


def test_new_specimens_get_scipys_distance_to_the_frozen_mean():
    fitted, new = ShapeAligner().fit(sample(3)), sample(3, n=4, seed=1)
    expected = [np.sqrt(procrustes(fitted.mean_shape_, specimen)[2]) for specimen in new]
    np.testing.assert_allclose(fitted.summary(new)["procrustes_distance"], expected)
    np.testing.assert_allclose(np.linalg.norm(fitted.tangent_coordinates(new), axis=1), expected)
    np.testing.assert_allclose(fitted.transform(new[2:3])[0], fitted.transform(new)[2], atol=1e-12)


@given(
    seed=st.integers(0, 10_000),
    n_dims=st.sampled_from([2, 3]),
    unit=st.sampled_from([1e-9, 1.0, 1e9]),
    gaps=st.booleans(),
    sliding=st.sampled_from([None, "bending_energy", "procrustes"]),
)
def test_rotation_scale_shift_and_order_change_nothing(seed, n_dims, unit, gaps, sliding):
    rng = np.random.default_rng(seed)
    specimens = simulated(9, n_dims, correlated=False, seed=seed).sample(rng, 12)
    specimens = with_gaps(specimens, rng) if gaps else specimens
    order = rng.permutation(12)
    options = {"sliders": SLIDERS, "sliding": sliding} if sliding else {}
    first = ShapeAligner(**options).fit(specimens)
    second = ShapeAligner(**options).fit(unit * posed(specimens, rng)[order])
    np.testing.assert_allclose(second.mean_shape_, first.mean_shape_, atol=1e-6)
    np.testing.assert_allclose(second.transform(), first.transform()[order], atol=1e-6)


@pytest.mark.parametrize("gaps", [0, 0.2])
def test_without_scaling_sizes_are_kept_and_the_mean_is_the_average(gaps):
    specimens = with_gaps(sample(3), np.random.default_rng(0), of_specimens=gaps)
    fitted = ShapeAligner(scaling=False).fit(specimens)
    np.testing.assert_allclose(np.linalg.norm(fitted.transform(), axis=(1, 2)), fitted.centroid_size_)
    np.testing.assert_allclose(fitted.transform().mean(axis=0), fitted.mean_shape_, atol=1e-5)
    assert fitted.centroid_size_.std() > 10


@pytest.mark.parametrize("n_dims", [2, 3])
@pytest.mark.parametrize("rows", [[0], [3, 7], list(range(1, 20, 2))])
def test_mirrored_specimens_are_named_and_flipped_only_on_request(n_dims, rows):
    specimens = sample(n_dims)
    mixed = specimens.copy()
    mixed[rows, :, 0] *= -1
    names = ", ".join(f"'s{row}'" for row in rows)
    with pytest.warns(DataWarning, match=f"not flipped: {names}\\."):
        kept = ShapeAligner().fit(mixed, ids=[f"s{row}" for row in range(20)])
    assert (np.linalg.det(mixed.mT @ kept.transform()) > 0).all()
    allowed = ShapeAligner(reflection=True).fit(mixed)
    np.testing.assert_allclose(allowed.transform(), ShapeAligner().fit_transform(specimens), atol=1e-8)
    assert np.flatnonzero(allowed.summary()["mirrored"]).tolist() == rows


def test_a_new_mirrored_specimen_is_named_even_with_gaps():
    new = sample(n=3, seed=1)
    new[1, :, 0] *= -1
    new[1, 2] = np.nan
    fitted = ShapeAligner().fit(sample())
    with pytest.warns(DataWarning, match=r"not flipped: 1\."):
        fitted.transform(new)


def test_noise_across_a_flat_shape_is_not_taken_for_mirroring():
    rng = np.random.default_rng(0)
    flat = rng.normal(size=(10, 3)) * [1, 1, 0] + rng.normal(0, 0.03, size=(50, 10, 3))
    assert not ShapeAligner().fit(posed(flat, rng)).summary()["mirrored"].any()


@pytest.mark.parametrize(("n_landmarks", "n_dims"), [(8, 2), (9, 2), (7, 3), (8, 3)])
def test_flat_rows_give_the_same_result_in_their_own_layout(n_landmarks, n_dims):
    specimens = sample(n_dims, k=n_landmarks)
    rows, expected = specimens.reshape(20, -1), ShapeAligner().fit_transform(specimens).reshape(20, -1)
    np.testing.assert_array_equal(ShapeAligner(n_dims=n_dims).fit_transform(rows), expected)
    if (n_landmarks, n_dims) == (8, 3):
        with pytest.warns(DataWarning, match="read as 3-D"):
            np.testing.assert_array_equal(ShapeAligner().fit_transform(rows), expected)
    else:
        np.testing.assert_array_equal(ShapeAligner().fit_transform(rows), expected)


def test_a_table_brings_its_dimensions_and_names():
    columns = [f"{axis}{landmark}" for landmark in range(8) for axis in "XYZ"]
    table = pd.DataFrame(sample(3).reshape(20, -1), columns=columns, index=[f"s{i}" for i in range(20)])
    fitted = ShapeAligner().set_output(transform="pandas").fit(table)
    assert fitted.mean_shape_.shape == (8, 3)
    assert fitted.summary().index.tolist() == fitted.transform(table).index.tolist() == table.index.tolist()
    assert fitted.transform().columns.tolist() == columns


def test_a_pipeline_classifies_specimens_with_gaps():
    rng, population = np.random.default_rng(0), simulated(8, 2, correlated=False)
    shift = 0.15 * np.eye(8, 2)
    specimens = with_gaps(np.concatenate([population.sample(rng, 20, s) for s in (0, shift)]), rng)
    pipeline = make_pipeline(ShapeAligner(flatten=True), PCA(3), LinearDiscriminantAnalysis())
    assert cross_val_score(pipeline, specimens, np.repeat([0, 1], 20), cv=4).mean() > 0.9


@pytest.mark.parametrize("gaps", [0, 0.3])
def test_a_saved_or_pickled_model_gives_the_same_results(tmp_path, gaps):
    rng = np.random.default_rng(0)
    specimens, new = with_gaps(sample(), rng, of_specimens=gaps), with_gaps(sample(seed=1), rng)
    specimens[4, 1:] = np.nan
    with pytest.warns(DataWarning, match="Too few"):
        fitted = ShapeAligner(sliders=pd.DataFrame(SLIDERS)).fit(
            SimpleNamespace(coordinates=specimens, ids=[f"s{i}" for i in range(20)])
        )
    fitted.save(tmp_path / "shapes.gbalign")
    for copy in (gbalign.load(tmp_path / "shapes.gbalign"), pickle.loads(pickle.dumps(fitted))):
        pd.testing.assert_frame_equal(copy.summary(), fitted.summary())
        np.testing.assert_array_equal(copy.transform(new), fitted.transform(new))
        np.testing.assert_array_equal(copy.impute(return_std=True), fitted.impute(return_std=True))


def test_the_model_shares_no_memory_with_its_input_or_results():
    specimens = sample()
    fitted = ShapeAligner().fit(specimens)
    expected = fitted.summary()
    for array in (specimens, fitted.transform(), fitted.impute()):
        array[:] = 0
    pd.testing.assert_frame_equal(fitted.summary(), expected)
    assert fitted.transform().any()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (np.ones((8, 2, 20)), {}, "transpose"),
        (np.ones((5, 25)), {}, "not whole landmarks"),
        (np.ones((8, 2)), {}, "at least 3"),
        (np.ones((5, 8, 2)), {}, "No specimen has enough"),
        (np.full((5, 8, 2), np.inf), {}, "infinity"),
        (sample() * 1e200, {}, "too large or too small"),
        ([np.ones((4, 2)), np.ones((5, 2))], {}, "Specimen 1 has shape"),
        (np.full((2, 2501, 2), np.nan), {}, "up to 5,000 coordinates"),
        ("wings.tps", {}, r"read_landmarks\('wings.tps'\)"),
        (table("x1 x2 x3 y1 y2 y3"), {}, "'x2' would be read as a landmark's y"),
        (table("LM1X LM1Y LM2X LM2Y LM3X LM3Y size age"), {}, "'size' would be read"),
        (table("a.x a.y a.z b.x b.z b.y c.x c.y c.z"), {}, "'b.z' would be read"),
        (sample(), {"n_dims": 3}, "must have shape"),
        (sample(), {"scaling": "no"}, "scaling must be"),
        (sample(), {"sliding": "tps"}, "sliding must be"),
        (sample(), {"sliders": [[6, 7, 8]]}, "Subtract 1"),
        (sample(), {"sliders": [0, 1, 2]}, "rows of three"),
        (sample(), {"sliders": [[0, 0, 1]]}, "twice"),
        (sample(), {"sliders": [[0, 1, 2], [3, 1, 2]]}, "Landmark 1 slides in several"),
    ],
)
def test_bad_input_is_refused_with_its_cause(data, options, message):
    with pytest.raises(ValueError, match=message):
        ShapeAligner(**options).fit(data)


def test_specimens_unlike_the_fitted_ones_are_refused():
    with pytest.raises(NotFittedError):
        ShapeAligner().transform()
    fitted = ShapeAligner().fit(sample(k=9))
    for other in (sample(3, k=6), sample(k=9)[0]):
        with pytest.raises(ValueError, match="9 landmarks in 2 dimensions"):
            fitted.transform(other)


def test_a_mean_that_has_not_settled_is_reported(monkeypatch):
    monkeypatch.setattr("gbalign.shapes.space._MAX_STEPS", 1)
    with pytest.warns(ConvergenceWarning, match="did not settle"):
        ShapeAligner(reflection=True).fit(np.random.default_rng(0).normal(size=(30, 8, 2)))


def test_fitting_loads_no_jax():
    code = (
        "import sys, numpy, gbalign;"
        "gbalign.ShapeAligner(reflection=True).fit([numpy.eye(3), numpy.eye(3)]);"
        "assert not {'jax', 'matplotlib'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
