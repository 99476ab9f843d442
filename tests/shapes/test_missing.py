import numpy as np
import pytest
from scipy import stats
from scipy.linalg import null_space

from benchmarks.shapes.imputation import score
from benchmarks.shapes.simulation import (
    COMPLETE_SETS,
    posed,
    riemannian_distance,
    simulated,
    with_gaps,
)
from gbalign import ShapeAligner
from gbalign.exceptions import DataWarning
from gbalign.shapes.space import pose_directions


@pytest.fixture(params=[2, 3])
def specimens(request):
    return simulated(10, request.param, correlated=True).sample(np.random.default_rng(0), 30)


def test_real_landmarks_come_back_closer_than_by_the_usual_methods(real_data):
    rows = [score(np.load(real_data / "shapes" / f"{name}.npz")["landmarks"], 20) for name in COMPLETE_SETS]
    ratios = [row["ratio to the better"] for row in rows]
    assert np.mean(ratios) < 1
    assert max(ratios) < 1.05
    assert 0.85 < np.mean([row["90% coverage"] for row in rows]) < 0.95


@pytest.mark.parametrize(("n_specimens", "n_landmarks", "share"), [(60, 8, 0.3), (15, 40, 0.3), (30, 16, 1)])
def test_standard_deviations_cover_under_correlated_variation(n_specimens, n_landmarks, share):
    truth = simulated(n_landmarks, 2, correlated=True).sample(np.random.default_rng(0), n_specimens)
    assert 0.85 < score(truth, 8, of_specimens=share)["90% coverage"] < 0.95


def test_a_large_sample_gives_the_conditional_normal_of_the_true_covariance():
    rng, population = np.random.default_rng(0), simulated(6, 2, correlated=True)
    deviations = population.deviations(rng, 5000) / 20
    fitted = ShapeAligner().fit(posed(population.mean + deviations, rng))
    new = population.mean + population.deviations(rng, 1) / 20
    new[0, 0] = np.nan
    filled, std = fitted.impute(new, return_std=True)

    basis = null_space(pose_directions(population.mean).T)
    precision = basis @ np.linalg.inv(np.cov((deviations.reshape(5000, -1) @ basis).T)) @ basis.T
    covariance = np.linalg.inv(precision[:2, :2])
    expected = -covariance @ precision[:2, 2:] @ (new - population.mean).ravel()[2:]
    np.testing.assert_allclose(std[0, 0], np.sqrt(np.diag(covariance)), rtol=0.03)
    np.testing.assert_allclose(filled[0, 0] - population.mean[0], expected, atol=0.1 * std.max())


def test_a_fitted_specimen_does_not_vouch_for_itself():
    specimens = simulated(40, 2, correlated=True).sample(np.random.default_rng(0), 12)
    specimens[0, :3] = np.nan
    inside = ShapeAligner().fit(specimens).impute(specimens[:1], return_std=True)
    outside = ShapeAligner().fit(specimens[1:]).impute(specimens[:1], return_std=True)
    np.testing.assert_allclose(inside[1], outside[1], rtol=0.1)
    np.testing.assert_allclose(inside[0], outside[0], atol=0.1 * outside[1].max())


def test_imputation_follows_a_specimen_into_any_frame(specimens):
    gapped = with_gaps(specimens, np.random.default_rng(0))
    fitted = ShapeAligner(reflection=True).fit(gapped)
    filled, std = fitted.impute(gapped, return_std=True)
    np.testing.assert_array_equal(filled[~np.isnan(gapped)], specimens[~np.isnan(gapped)])
    np.testing.assert_array_equal(std > 0, np.isnan(gapped))
    np.testing.assert_allclose(fitted.transform(gapped), fitted.transform(), atol=1e-10)
    move = 3 * stats.ortho_group.rvs(specimens.shape[2], random_state=0)
    for matrix in (move, move[::-1]):  # One of the two reflects.
        np.testing.assert_allclose(fitted.impute(gapped @ matrix + 5), filled @ matrix + 5, atol=1e-6)


def test_identical_shapes_are_completed_exactly(specimens):
    truth = posed(np.repeat(specimens[:1], 6, axis=0), np.random.default_rng(0))
    gapped = with_gaps(truth, np.random.default_rng(0), of_specimens=0.5)
    np.testing.assert_allclose(ShapeAligner().fit(gapped).impute(), truth, atol=1e-5)


def test_fragments_that_overlap_in_a_chain_give_the_whole_shape():
    population = simulated(16, 2, correlated=False)
    fragments = population.sample(np.random.default_rng(0), 60)
    for row, fragment in enumerate(fragments):
        fragment[(np.arange(16) < 4 * (row % 3)) | (np.arange(16) >= 4 * (row % 3) + 8)] = np.nan
    assert riemannian_distance(ShapeAligner().fit(fragments).mean_shape_, population.mean) < 0.04


@pytest.mark.parametrize("n_kept", [0, 1, 2, "coincident"])
def test_a_specimen_with_too_few_landmarks_is_named_and_spoils_nothing(specimens, n_kept):
    damaged = with_gaps(specimens, np.random.default_rng(0))
    damaged[5] = (
        0.1 if n_kept == "coincident" else np.where(np.arange(10)[:, None] < n_kept, specimens[5], np.nan)
    )
    with pytest.warns(DataWarning, match=r"align specimens 5\."):
        fitted = ShapeAligner().fit(damaged)
    rest = ShapeAligner().fit_transform(np.delete(damaged, 5, axis=0))
    np.testing.assert_allclose(np.delete(fitted.transform(), 5, axis=0), rest, atol=1e-12)
    assert np.isnan(fitted.transform()[5]).all()
    assert np.isnan(fitted.centroid_size_[5])
    np.testing.assert_array_equal(fitted.impute()[5], damaged[5])
    with pytest.warns(DataWarning, match=r"align specimens 0\."):
        assert np.isnan(fitted.transform(damaged[5:6])).all()


def test_landmarks_on_a_line_cannot_place_a_solid_specimen():
    specimens = simulated(8, 3, correlated=False).sample(np.random.default_rng(0), 10)
    specimens[2] = np.outer([0, 1, 2, 3, *[np.nan] * 4], [1, 2, 3])
    with pytest.warns(DataWarning, match=r"align specimens 2\."):
        ShapeAligner().fit(specimens)


def test_a_landmark_that_nobody_has_is_named(specimens):
    specimens[:, 4] = np.nan
    with pytest.raises(ValueError, match=r"Landmarks 4 .* missing from every"):
        ShapeAligner().fit(specimens)


def test_masked_and_partly_missing_landmarks_count_as_missing(specimens):
    gapped = specimens.copy()
    gapped[3, 2] = np.nan
    expected = ShapeAligner().fit_transform(gapped)
    masked = np.ma.array(specimens, mask=np.isnan(gapped))
    np.testing.assert_array_equal(ShapeAligner().fit_transform(masked), expected)
    specimens[3, 2, 1] = np.nan
    with pytest.warns(DataWarning, match="only some of its coordinates in specimens 3"):
        np.testing.assert_array_equal(ShapeAligner().fit_transform(specimens), expected)


def test_trilobites_fit_close_to_the_mean_of_the_complete_ones(real_data):
    specimens = np.load(real_data / "shapes" / "trilobites_missing.npz")["landmarks"]
    fitted = ShapeAligner().fit(specimens)
    whole = ShapeAligner().fit(specimens[~np.isnan(specimens).any(axis=(1, 2))])
    assert np.isfinite(fitted.impute(return_std=True)).all()
    assert fitted.summary()["n_missing"].sum() == 39
    assert riemannian_distance(fitted.mean_shape_, whole.mean_shape_) < whole.rmsd_ / 4
