import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import orthogonal_procrustes
from scipy.optimize import minimize
from scipy.spatial import procrustes
from scipy.spatial.transform import Rotation
from scipy.stats import ortho_group

from gbalign.procrustes.mode import (
    Consensus,
    Landmarks,
    Similarity,
    align_to,
    average,
    generalised_procrustes,
    nearest_orthogonal,
)


def unweighted(points):
    return Landmarks(points, np.ones(points.shape[:2]), np.zeros(len(points)))


def solve(landmarks, **options):
    n_batches, _, n_dims = landmarks.points.shape
    return generalised_procrustes(landmarks, Similarity.identity(n_batches, n_dims), max_iter=5000, **options)


def test_one_batch_agrees_with_scipy():
    target, points = np.random.default_rng(0).normal(size=(2, 20, 4))
    _, standardised, _ = procrustes(target, points)
    maps = align_to(unweighted(points[None]), Consensus(target, np.eye(4)))
    rotation, agreement = orthogonal_procrustes(points - points.mean(0), target - target.mean(0))
    aligned = maps.apply(points[None])[0] - target.mean(0)
    np.testing.assert_allclose(maps.rotation[0], rotation, atol=1e-12)
    assert maps.scale[0] == pytest.approx(agreement / np.sum((target - target.mean(0)) ** 2))
    np.testing.assert_allclose(aligned / np.linalg.norm(aligned), standardised / np.linalg.norm(standardised))


def test_without_reflection_a_mirror_image_gets_scipys_rotation():
    rng = np.random.default_rng(1)
    points = rng.normal(size=(9, 3))
    target = points * [1, 1, -1] + 0.1 * rng.normal(size=(9, 3))
    expected = Rotation.align_vectors(target, points)[0].as_matrix().T
    np.testing.assert_allclose(nearest_orthogonal(points.T @ target, reflection=False), expected, atol=1e-12)


@given(seed=st.integers(0, 999), n_dims=st.integers(2, 5), unit=st.sampled_from([1e-3, 1.0, 1e6]))
def test_known_maps_are_recovered_through_weights_and_gaps(seed, n_dims, unit):
    rng = np.random.default_rng(seed)
    rotation, scale = ortho_group.rvs(n_dims, 4, random_state=rng), rng.uniform(0.5, 2, 4)
    points = unit * (rng.normal(size=(25, n_dims)) + 5 * rng.normal(size=(4, 1, n_dims)))
    points = points @ rotation.mT * scale[:, None, None]
    weights = rng.uniform(1, 5, (4, 25)) * (np.arange(25) % 5 != np.arange(4)[:, None])
    landmarks = Landmarks(np.where(weights[..., None] > 0, points, 7.0), weights, np.zeros(4))
    rough = Consensus(points[0] + 0.3 * unit * rng.normal(size=(25, n_dims)), np.eye(n_dims))
    maps, consensus = generalised_procrustes(landmarks, align_to(landmarks, rough))
    np.testing.assert_allclose(maps.apply(points) - consensus.points, 0, atol=1e-7 * unit)
    np.testing.assert_allclose(maps.rotation @ maps.rotation[0].T, rotation @ rotation[0].T, atol=1e-7)
    np.testing.assert_allclose(maps.scale / maps.scale[0], scale / scale[0], rtol=1e-7)


def test_the_mode_with_weights_and_pull_is_the_minimum_that_scipy_finds():
    rng = np.random.default_rng(2)
    points = rng.normal(size=(6, 3)) + 0.4 * rng.normal(size=(3, 6, 3))
    landmarks = Landmarks(points, rng.integers(0, 4, (3, 6)).astype(float), np.array([0.5, 1.0, 2.0]))

    def loss(maps, consensus):
        misfit = landmarks.weights * np.sum((maps.apply(points) - consensus.points) ** 2, axis=2)
        pulled = np.sum((maps.rotation - maps.scale[:, None, None] * consensus.axes) ** 2, axis=(1, 2))
        return maps.scale**2 @ misfit.sum(axis=1) + landmarks.pull @ pulled

    def free_loss(x):
        x = x.reshape(-1, 3)
        maps = Similarity(Rotation.from_rotvec(x[:3]).as_matrix(), np.exp(x[3]), x[4:7])
        return loss(maps, Consensus(x[7:13], np.eye(3) + x[13:]))

    assert loss(*solve(landmarks)) == pytest.approx(minimize(free_loss, np.zeros(48)).fun, rel=1e-6)


@pytest.mark.parametrize("reflection", [True, False])
def test_what_the_landmarks_leave_open_is_left_alone(reflection):
    target = np.zeros((3, 5))
    target[:, :2] = [[0, 0], [1, 0], [0, 2]]
    frame = ortho_group.rvs(5, random_state=0)
    turn = np.eye(5)
    turn[:2, :2] = [[0.6, 0.8], [-0.8, 0.6]]
    points = np.tile((target @ turn.T + 0.3) @ frame, (3, 1, 1))
    weights = np.array([[1, 1, 1], [0, 0.7, 0], [0, 0, 0]])
    maps = align_to(
        Landmarks(points, weights, np.zeros(3)), Consensus(target @ frame, np.eye(5)), reflection=reflection
    )
    np.testing.assert_allclose(maps.rotation, [frame.T @ turn @ frame, np.eye(5), np.eye(5)], atol=1e-12)
    np.testing.assert_allclose(maps.scale, 1)
    np.testing.assert_allclose(maps.apply(points)[1, 1], target[1] @ frame, atol=1e-12)
    np.testing.assert_array_equal(maps.shift[2], 0)


def test_scaling_and_translation_can_be_held():
    points = np.random.default_rng(3).normal(size=(2, 12, 3)) + 1
    maps, _ = solve(unweighted(points), scaling=False, translation=False)
    expected = orthogonal_procrustes(points[0], points[1])[0]
    np.testing.assert_allclose(maps.rotation[0] @ maps.rotation[1].T, expected, atol=1e-7)
    np.testing.assert_array_equal(maps.scale, 1)
    np.testing.assert_array_equal(maps.shift, 0)


def test_the_consensus_is_a_weighted_mean():
    rng = np.random.default_rng(4)
    points, weights = rng.normal(size=(3, 5, 2)), rng.uniform(size=(3, 5))
    weights[:, 0] = 0
    found = average(Landmarks(points, weights, np.zeros(3)), Similarity.identity(3, 2)).points
    expected = [np.average(points[:, k], axis=0, weights=weights[:, k]) for k in range(1, 5)]
    np.testing.assert_allclose(found, [[0, 0], *expected])


def test_a_batch_with_no_best_scale_does_not_send_the_consensus_away():
    line = np.array([0.0, 1.0, 3.0])[:, None]
    points = np.stack([line, 1.1 * line, -0.9 * line]) + 5
    _, consensus = solve(unweighted(points), reflection=False)
    assert consensus.points.mean() == pytest.approx(points.mean(), rel=0.5)
    assert np.corrcoef(consensus.points[:, 0], line[:, 0])[0, 1] == pytest.approx(1)
