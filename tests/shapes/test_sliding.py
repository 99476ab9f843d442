import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.optimize import minimize
from scipy.spatial import procrustes
from scipy.spatial.distance import pdist
from sklearn.base import clone

from benchmarks.shapes.simulation import posed
from gbalign import ShapeAligner, load
from gbalign.shapes.sliding import CRITERIA, bending_energy_matrix, slide

SLIDERS = np.arange(8)[:, None] + [0, 1, 2]


def arcs(n_dims, n=20):
    """One curve, digitised at uneven places, and three fixed landmarks beside it."""
    rng = np.random.default_rng(0)
    t = np.linspace(0, 2, 10) + np.pad(rng.uniform(-0.06, 0.06, (n, 8)), [(0, 0), (1, 1)])
    curve = np.stack([np.cos(t), np.sin(t), t / 3], axis=-1)
    fixed = np.broadcast_to([[0, 0, 0], [-0.3, 0.2, 0.8], [0.4, -0.3, 0.5]], (n, 3, 3))
    return posed(np.concatenate([curve, fixed], axis=1)[..., :n_dims], rng)


@pytest.mark.parametrize(("n_dims", "kernel"), [(2, "thin_plate_spline"), (3, "linear")])
def test_bending_energy_is_zero_along_scipys_spline(n_dims, kernel):
    reference, target = np.random.default_rng(0).normal(size=(2, 9, n_dims))
    target[0] = RBFInterpolator(reference[1:], target[1:], kernel=kernel, degree=1)(reference[:1])
    energy = bending_energy_matrix(reference)
    np.testing.assert_allclose((energy @ target)[0], 0, atol=1e-9)
    assert np.trace(target.T @ energy @ target) > 0


@pytest.mark.parametrize("n_dims", [2, 3])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_sliding_finds_what_a_general_optimiser_finds(n_dims, criterion):
    specimens = arcs(n_dims)
    reference = ShapeAligner().fit(specimens).mean_shape_
    specimen = specimens[0] / specimens[0].std(axis=0).max()
    energy = bending_energy_matrix(reference)

    def moved(steps):
        return specimen + np.pad(steps[:, None] * (specimen[2:10] - specimen[:8]), [(1, 4), (0, 0)])

    def cost(steps):
        if criterion == "procrustes":
            return 100 * procrustes(reference, moved(steps))[2]
        return np.trace(moved(steps).T @ energy @ moved(steps))

    slid = slide(specimen[None], reference, SLIDERS, np.empty(0, int), criterion, reflection=False)[0]
    np.testing.assert_allclose(slid, moved(minimize(cost, np.zeros(8), tol=1e-9).x), atol=1e-4)


@pytest.mark.parametrize("n_dims", [2, 3])
@pytest.mark.parametrize("criterion", CRITERIA)
def test_sliding_removes_uneven_spacing_from_fitted_and_new_specimens(n_dims, criterion):
    specimens = arcs(n_dims)
    fitted = ShapeAligner(sliders=SLIDERS, sliding=criterion).fit(specimens[:15])
    unslid = ShapeAligner().fit(specimens).rmsd_
    assert fitted.rmsd_ < unslid / 10
    assert fitted.summary(specimens[15:])["procrustes_distance"].max() < unslid / 10
    np.testing.assert_array_equal(fitted.impute(), specimens[:15])


@pytest.mark.parametrize("criterion", CRITERIA)
def test_a_closed_outline_with_no_fixed_landmark_keeps_its_form(criterion):
    rng = np.random.default_rng(0)
    angle = np.linspace(0, 2 * np.pi, 30, endpoint=False) + rng.normal(0, 0.02, (10, 30))
    circles = np.stack([np.cos(angle), np.sin(angle)], axis=-1) + rng.normal(0, 0.005, (10, 30, 2))
    sliders = (np.arange(30)[:, None] + [-1, 0, 1]) % 30
    fitted = ShapeAligner(sliders=sliders, sliding=criterion).fit(circles)
    np.testing.assert_allclose(np.linalg.norm(fitted.transform(), axis=2), 30**-0.5, rtol=0.1)
    assert fitted.rmsd_ < ShapeAligner().fit(circles).rmsd_


def test_each_criterion_wins_by_its_own_measure_on_hummingbirds(real_data):
    data = np.load(real_data / "shapes" / "hummingbirds.npz")
    plain = ShapeAligner().fit(data["landmarks"])
    by_energy, by_distance = (
        ShapeAligner(sliders=data["sliders"], sliding=criterion).fit(data["landmarks"])
        for criterion in CRITERIA
    )

    def energy(fitted):
        shapes = fitted.transform()
        return np.sum(shapes * (bending_energy_matrix(fitted.mean_shape_) @ shapes))

    assert by_distance.rmsd_ < min(by_energy.rmsd_, plain.rmsd_)
    assert energy(by_energy) < min(energy(by_distance), energy(plain))


def domes(n=12):
    """One surface, with four fixed corners and a grid of points digitised at uneven places on it."""
    rng = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 6)] * 2), axis=-1).reshape(-1, 2)
    inner = np.flatnonzero(np.abs(grid).min(axis=1) < 1)
    places = np.tile(grid, (n, 1, 1))
    places[:, inner] += rng.uniform(-0.06, 0.06, (n, len(inner), 2))
    return np.dstack([places, -0.25 * np.sum(places**2, axis=2)]), inner


@pytest.mark.parametrize("criterion", CRITERIA)
def test_surface_points_lose_their_uneven_spacing_and_stay_on_the_surface(criterion):
    specimens, inner = domes()
    fitted = ShapeAligner(surfaces=inner, sliding=criterion).fit(posed(specimens, np.random.default_rng(0)))
    assert fitted.rmsd_ < ShapeAligner().fit(specimens).rmsd_ / 4
    slid = slide(specimens, fitted.mean_shape_, np.empty((0, 3), int), inner, criterion, reflection=False)
    off_surface = slid[..., 2] + 0.25 * np.sum(slid[..., :2] ** 2, axis=2)
    assert off_surface.std() < (slid - specimens).std() / 4


@pytest.mark.parametrize("criterion", CRITERIA)
def test_slid_scallops_differ_from_each_other_as_geomorphs_do(geomorph, criterion):
    arrays = geomorph("scallops")
    on_curves = ShapeAligner(sliders=arrays["sliders"], sliding=criterion).fit(arrays["landmarks"])
    fitted = clone(on_curves).set_params(surfaces=arrays["surface"]).fit(arrays["landmarks"])
    # geomorph leaves position and size in its slid shapes, so they are aligned again.
    theirs = ShapeAligner().fit(arrays[f"gpagen_{criterion}_curves_surfaces"])
    assert fitted.rmsd_ < 0.8 * on_curves.rmsd_
    assert fitted.rmsd_ == pytest.approx(theirs.rmsd_, rel=0.1)
    assert np.corrcoef([pdist(each.tangent_coordinates()) for each in (fitted, theirs)])[0, 1] > 0.9


def test_a_saved_model_slides_on_its_surface(tmp_path):
    specimens, inner = domes()
    fitted = ShapeAligner(surfaces=inner.tolist()).fit(specimens[2:])
    fitted.save(tmp_path / "model")
    np.testing.assert_allclose(load(tmp_path / "model").transform(specimens), fitted.transform(specimens))


def test_bad_semilandmarks_are_refused():
    with pytest.raises(ValueError, match="in 3-D"):
        ShapeAligner(surfaces=[1, 2]).fit(arcs(2))
    with pytest.raises(ValueError, match="on a curve and on the surface"):
        ShapeAligner(sliders=SLIDERS, surfaces=[1, 11]).fit(arcs(3))
    many = np.random.default_rng(0).normal(size=(2, 6001, 2))
    with pytest.raises(ValueError, match="limited to 6,000 landmarks"):
        ShapeAligner(sliders=SLIDERS).fit(many)
