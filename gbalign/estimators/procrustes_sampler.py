"""Choose a method for the Procrustes posterior, and run it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from gbalign.alignment.procrustes import (
    Landmarks,
    Similarity,
    generalised_procrustes,
    geometric_mean,
    rescaled,
)
from gbalign.models.procrustes_curvature import Curvature, blocks, curvature_at_mode
from gbalign.models.procrustes_design import build_problem
from gbalign.models.procrustes_laplace import Draws, Laplace, packed_size

_MOST_VARIATIONAL = 2000
_N_WARMUP = 100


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
            start = maps
        else:
            if pull.any() or (weights != 1).any() or points.shape[1] <= points.shape[2]:
                raise ValueError(
                    "calibrate=False gives the paper's model, which needs the same landmarks in every batch, "
                    "unweighted and more in number than the dimensions. Use calibrate=True."
                )
            self.pivots = -maps.scale[:, None] * (maps.rotation @ maps.shift[..., None])[..., 0]
            points, start = points - self.pivots[:, None], maps._replace(shift=np.zeros_like(maps.shift))
        # The Hessian's factors hold at an exact solution, which a fit may have stopped short of.
        options = {"scaling": scaling, "translation": calibrate}
        mode = generalised_procrustes(
            Landmarks(points, weights, pull), start, reflection=reflection, max_iter=50, tol=1e-7, **options
        )[0]
        self._mode = mode = rescaled(mode, geometric_mean(maps.scale))
        self.problem = build_problem(mode.apply(points), weights, pull, mode.rotation, mode.scale, **options)

    def run(
        self, method: str, bridge_strength: float, n_chains: int, n_draws: int, rng: np.random.Generator
    ) -> tuple[str, Any, Iterator[Draws]]:
        """The method that ran, its statistics, and its draws, chain after chain."""
        n_batches, n_rows, n_dims = self.problem.design.points.shape
        size = n_rows * n_dims + n_batches * (packed_size(n_dims) + 1)
        if size > _MOST_VARIATIONAL and (
            method == "variational" or (method == "laplace" and not self._calibrate)
        ):
            raise ValueError(
                f"method={method!r} takes at most {_MOST_VARIATIONAL:,} unknowns, and this alignment has "
                f"{size:,}. Use method='laplace'{'' if self._calibrate else ' with calibrate=True'}."
            )
        curvature = curvature_at_mode(self.problem, bridge_strength)
        laplace = Laplace(self.problem, curvature)
        if laplace.least_stretch < -0.25:
            raise ValueError(
                f"bridge_strength={bridge_strength:g} would collapse the posterior: the misfit is concentrated "
                "in a few batches or axes, and the likelihood gains more by shrinking those than the kernel "
                "loses. Use 'auto', or a larger value."
            )
        if method == "auto":
            quick = self._suits_nuts(curvature, bridge_strength, n_chains * (n_draws + _N_WARMUP))
            method = "nuts" if quick or not self._calibrate else "laplace"
        if method == "laplace" and self._calibrate:
            return method, None, laplace.sample(n_chains * n_draws, rng)

        tree = self._run_engine(
            curvature,
            bridge_strength=bridge_strength,
            method=method,
            n_chains=n_chains,
            n_draws=n_draws,
            random_state=rng,
        )
        draws = [tree["posterior"][name].to_numpy() for name in Draws._fields]
        draws = [value.reshape(-1, *value.shape[2:]) for value in draws]
        parts = (
            Draws(*(value[part] for value in draws))
            for part in blocks(n_chains * n_draws, self.problem.draw_size)
        )
        return method, tree["sample_stats"].dataset, parts

    def run_without_maps(self, n_draws: int, rng: np.random.Generator) -> Iterator[Draws]:
        """Laplace draws of the consensus and the noise, in the limit of orthogonal maps."""
        return Laplace(self.problem, curvature_at_mode(self.problem, np.inf)).sample_consensus(n_draws, rng)

    def _suits_nuts(self, curvature: Curvature, bridge_strength: float, n_transitions: int) -> bool:
        return False

    def _run_engine(self, curvature: Curvature, **options: Any) -> Any:
        from gbalign import engine
        from gbalign.models import procrustes_coordinates, procrustes_paper

        if self._calibrate:
            model, (data, start) = (
                procrustes_coordinates.MODEL,
                procrustes_coordinates.prepare(self.problem, curvature),
            )
            options |= {"inverse_mass_matrix": "diagonal", "adapt_mass_matrix": False, "target_accept": 0.8}
        else:
            model = procrustes_paper.MODEL
            data, start = procrustes_paper.prepare(self.problem, curvature, *self._mode[:2])
        # Chains are checked once they are in the frame that is reported.
        check = options["method"] != "nuts"
        return engine.sample(
            model, data, start=start, calibrate=self._calibrate, n_warmup=_N_WARMUP, check=check, **options
        )
