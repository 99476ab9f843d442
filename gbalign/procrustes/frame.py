"""Carry draws of the Procrustes model from its design to the frame and units of the fitted maps."""

import numpy as np

from gbalign.procrustes.design import Problem
from gbalign.procrustes.laplace import Draws, exponential
from gbalign.procrustes.mode import Similarity


class Frame:
    """The fitted alignment of the batches and landmarks that have weight.

    One linear map applied to all of a group's batches leaves their alignment as it is. In each draw it is
    chosen to hold the group's anchor still, if it has one, and otherwise to keep its position and mean scale.
    With `calibrate`, it also takes out the stretch that all its batches share, which only reflects λ.
    """

    def __init__(
        self,
        problem: Problem,
        maps: Similarity,
        consensus: np.ndarray,
        centroids: np.ndarray,
        reference: int | None,
        calibrate: bool,
    ) -> None:
        self._problem, self._maps, self._consensus, self._centroids = problem, maps, consensus, centroids
        self._calibrate, self._sizes = calibrate, problem.design.sizes
        self._members = [np.flatnonzero(problem.groups == group) for group in np.unique(problem.groups)]
        self._anchors = [
            reference if reference in members else members[0] if len(members) == 1 else None
            for members in self._members
        ]

    def place(self, draws: Draws, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The variables, each with the draws along its first axis."""
        problem, fitted = self._problem, self._maps
        design = problem.design
        rotation, scale = draws.rotation.copy(), draws.scale.copy()
        mode, points = self._landmarks(design.mode), self._complete(draws, rng)
        resting, centres = design.shares @ design.mode, design.shares @ draws.consensus
        spread = np.sqrt(draws.noise_variance[:, None] / problem.totals) / scale
        errors = self._calibrate * spread[..., None] * rng.standard_normal(centres.shape)

        for group, (members, anchor) in enumerate(zip(self._members, self._anchors, strict=True)):
            if anchor is None:
                share = problem.totals[members] / problem.totals[members].sum()
                origin, home = share @ centres[:, members], share @ resting[members]
                share = self._sizes[members] / self._sizes[members].sum()
                level = np.exp(np.log(scale[:, members]) @ share)
                change = self._undo_common(rotation[:, members], share)
            else:
                origin, home = centres[:, anchor] + errors[:, anchor], resting[anchor]
                level, change = scale[:, anchor].copy(), np.linalg.inv(rotation[:, anchor])
            rotation[:, members] = rotation[:, members] @ change[:, None]
            scale[:, members] /= level[:, None]
            change = change * level[:, None, None]
            centres[:, members] = (centres[:, members] + errors[:, members] - origin[:, None]) @ change + home
            own = problem.landmark_groups == group if len(self._members) > 1 else slice(None)
            points[:, own] = (points[:, own] - origin[:, None]) @ change + home

        placed = {
            "consensus": self._consensus + problem.unit * (points - mode),
            "noise_variance": problem.unit**2 * draws.noise_variance,
            "scale": fitted.scale * scale,
            "rotation": fitted.rotation @ rotation,
        }
        centroids = self._centroids[:, None]
        turned = (centroids @ placed["rotation"])[:, :, 0] / placed["scale"][..., None]
        placed["shift"] = fitted.apply(centroids)[:, 0] + problem.unit * (centres - resting) - turned
        # Rounding error in a map that is held would look like a chain to a convergence check.
        anchors = [anchor for anchor in self._anchors if anchor is not None]
        for name, value in fitted._asdict().items():
            placed[name][:, anchors] = value[anchors]
        return placed

    def place_consensus(self, draws: Draws, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """The variables that need no maps, for draws that have no anchor and no stretch."""
        problem = self._problem
        points = self._complete(draws, rng) - self._landmarks(problem.design.mode)
        for group in range(len(self._members)):
            own = problem.landmark_groups == group
            points[:, own] -= np.average(points[:, own], 1, problem.landmark_weights[own], keepdims=True)
        return {
            "consensus": self._consensus + problem.unit * points,
            "noise_variance": problem.unit**2 * draws.noise_variance,
        }

    def _undo_common(self, rotation: np.ndarray, share: np.ndarray) -> np.ndarray:
        """The map that takes out the batches' mean stretch, and then their mean turn."""
        n_draws, _, n_dims, _ = rotation.shape
        if not self._calibrate:
            return np.tile(np.eye(n_dims), (n_draws, 1, 1))
        stacked = (np.sqrt(share)[:, None, None] * rotation).reshape(n_draws, -1, n_dims)
        values, vectors = np.linalg.eigh(stacked.mT @ stacked)
        unstretch = (vectors / np.sqrt(values)[:, None]) @ vectors.mT
        mean = np.tensordot(share, rotation, axes=(0, 1)) @ unstretch
        return unstretch @ exponential((mean.mT - mean) / 2)

    def _landmarks(self, rows: np.ndarray) -> np.ndarray:
        basis = self._problem.basis
        return rows[..., : len(self._consensus), :].copy() if basis is None else basis @ rows

    def _complete(self, draws: Draws, rng: np.random.Generator) -> np.ndarray:
        """The consensus at the landmarks, with the part that was integrated out drawn given the rest."""
        points, basis = self._landmarks(draws.consensus), self._problem.basis
        if basis is None:
            return points
        normals = rng.standard_normal(points.shape)
        normals -= basis @ (basis.T @ normals)
        if self._calibrate:
            normals -= np.full((1, len(basis)), 1 / len(basis)) @ normals
        weight = draws.scale**2 @ self._problem.design.weights[:, 0]
        normals /= np.sqrt(draws.prior_precision + weight / draws.noise_variance)[:, None, None]
        return np.add(points, normals, out=points)
