import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator
from scipy.optimize import minimize
from scipy.spatial import procrustes

from benchmarks.shapes.simulation import posed
from gbalign import ShapeAligner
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

    slid = slide(specimen[None], reference, SLIDERS, criterion, reflection=False)[0]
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
