"""Choose a method for the Procrustes posterior, and run it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from gbalign.procrustes.curvature import Curvature, blocks, curvature_at_mode
from gbalign.procrustes.design import build_problem
from gbalign.procrustes.laplace import Draws, Laplace, packed_size
from gbalign.procrustes.mode import (
    Landmarks,
    Similarity,
    generalised_procrustes,
    geometric_mean,
    rescaled,
)

if TYPE_CHECKING:
    import xarray as xr

_MOST_FOR_DENSE_HESSIAN = 2000
# The coordinates are already standardised, so warm-up only has to find the step size.
_N_WARMUP = 100
# There every direction also has one period. NUTS misses its U-turn when a doubling of the trajectory ends
# near a whole orbit, and at such a step size would go round dozens of times.
_MAX_TREE_DEPTH = 6


class Sampler:
    """The posterior of landmarks in which every batch and every landmark has some weight."""

    def __init__(
        self, landmarks: Landmarks, maps: Similarity, scaling: bool, reflection: bool, calibrate: bool
    ) -> None:
        points, weights, pull = landmarks
        self.maps, self._calibrate = maps, calibrate
        # Each batch turns about its centroid or, where the shifts are held, about the frame's origin.
        if calibrate:
            self.pivots = np.einsum("bk,bkd->bd", weights / weights.sum(axis=1, keepdims=True), points)
        else:
            if pull.any() or (weights != 1).any() or points.shape[1] <= points.shape[2]:
                raise ValueError(
                    "calibrate=False gives the paper's model, which needs the same landmarks in every batch, "
                    "unweighted and more in number than the dimensions. Use calibrate=True."
                )
            self.pivots = -maps.scale[:, None] * (maps.rotation @ maps.shift[..., None])[..., 0]
            landmarks = landmarks._replace(points=points - self.pivots[:, None])
            maps = maps._replace(shift=np.zeros_like(maps.shift))
        # The Hessian's factors hold at an exact solution, which a fit may have stopped short of.
        options: dict[str, Any] = {"scaling": scaling, "translation": calibrate}
        mode, _ = generalised_procrustes(
            landmarks, maps, reflection=reflection, max_iter=50, tol=1e-7, **options
        )
        self._mode = mode = rescaled(mode, geometric_mean(maps.scale))
        self.problem = build_problem(mode.apply(landmarks.points), weights, pull, *mode[:2], **options)
        n_batches, n_rows, n_dims = self.problem.design.points.shape
        self._n_unknowns = n_rows * n_dims + n_batches * (packed_size(n_dims) + 1)

    def run(
        self, method: str, bridge_strength: float, n_chains: int, n_draws: int, rng: np.random.Generator
    ) -> tuple[str, "xr.Dataset | None", Iterator[Draws]]:
        """The method that ran, its statistics, and its draws, chain after chain."""
        if method == "auto":
            method = "nuts" if not self._calibrate or self._suits_nuts(n_chains, n_draws) else "laplace"
        structured = method == "laplace" and self._calibrate
        if method != "nuts" and not structured and self._n_unknowns > _MOST_FOR_DENSE_HESSIAN:
            remedy = "method='laplace'" if self._calibrate else "method='nuts', or calibrate=True"
            raise ValueError(
                f"method={method!r} takes at most {_MOST_FOR_DENSE_HESSIAN:,} unknowns, and this alignment "
                f"has {self._n_unknowns:,}. Use {remedy}."
            )
        curvature = curvature_at_mode(self.problem, bridge_strength)
        laplace = Laplace(self.problem, curvature)
        if laplace.least_stretch < -0.25:
            raise ValueError(
                f"bridge_strength={bridge_strength:g} would collapse the posterior: the misfit lies mostly "
                "in a few batches or axes, and the likelihood gains more by shrinking those than the kernel "
                "loses. Use 'auto', or a larger value."
            )
        if structured:
            return method, None, laplace.sample(n_chains * n_draws, rng)

        options = {"bridge_strength": bridge_strength, "n_chains": n_chains, "n_draws": n_draws}
        tree = self._run_engine(curvature, method=method, random_state=rng, **options)
        draws = [tree["posterior"][name].to_numpy() for name in Draws._fields]
        draws = [value.reshape(-1, *value.shape[2:]) for value in draws]
        parts = blocks(n_chains * n_draws, self.problem.draw_size)
        return method, tree["sample_stats"].to_dataset(), (Draws(*(v[part] for v in draws)) for part in parts)

    def run_without_maps(self, n_draws: int, rng: np.random.Generator) -> Iterator[Draws]:
        """Laplace draws of the consensus and the noise, in the limit of orthogonal maps."""
        return Laplace(self.problem, curvature_at_mode(self.problem, np.inf)).sample_consensus(n_draws, rng)

    def _suits_nuts(self, n_chains: int, n_draws: int) -> bool:
        """Whether NUTS would take under about half a minute, and could be expected to pass its checks."""
        problem, mode = self.problem, self.problem.design.mode
        quick = max(self._n_unknowns, 100) * n_chains * (n_draws + _N_WARMUP) <= 900_000
        # R-hat is computed for every coordinate of the consensus, and is itself noisy in short chains.
        checkable = len(problem.landmark_weights) * mode.shape[1] <= 4000 and n_chains * n_draws >= 1500
        # With little to measure the noise by, or a consensus that is mostly noise, there are funnels.
        signal = problem.design.sizes.sum() / (mode.size * problem.noise_variance)
        return quick and checkable and n_draws >= 200 and problem.degrees_of_freedom >= 20 and signal >= 10

    def _run_engine(self, curvature: Curvature, **options: Any) -> "xr.DataTree":
        from gbalign import engine
        from gbalign.procrustes import coordinates, paper

        if self._calibrate:
            model = coordinates.MODEL
            data, start = coordinates.prepare(self.problem, curvature)
            options |= {"inverse_mass_matrix": "diagonal"}
        else:
            model = paper.MODEL
            data, start = paper.prepare(self.problem, curvature, *self._mode[:2])
        options |= {"calibrate": self._calibrate, "n_warmup": _N_WARMUP, "adapt_mass_matrix": False}
        options["max_tree_depth"] = _MAX_TREE_DEPTH
        # Chains are checked later, in the frame that is reported.
        options["check"] = options["method"] != "nuts"
        for target_accept in (0.8, 0.97):
            tree = engine.sample(model, data, start=start, target_accept=target_accept, **options)
            if not tree.attrs.get("n_divergences"):
                break
        return tree
