"""The paper's inverse mass matrix, which keeps trajectories along the implicit manifold."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.linalg import orth

from gbalign.engine._compiling import jit_for_few_calls
from gbalign.engine._inference import Options, draw
from gbalign.engine._laplace import find_mode
from gbalign.engine._target import Target
from gbalign.engine._trees import Tree

PROJECTIONS = ("projection", "projection_warmup")
_RIDGE = 1e-3  # the paper's τ


def projection_matrix(jacobian: np.ndarray) -> np.ndarray:
    """(1 + τ)I − G(GᵀG)⁻¹Gᵀ, for the Jacobian Gᵀ of the residual. Repeated residuals count once."""
    if not np.isfinite(jacobian).all() or not jacobian.any():
        raise ValueError(
            "The Hessian of the loss is singular or not finite, so it gives the projection no direction. "
            "Use inverse_mass_matrix='auto'."
        )
    normals = orth(jacobian.T)
    return (1 + _RIDGE) * np.eye(len(normals)) - normals @ normals.T


def with_projection(
    target: Target, starts: np.ndarray, options: Options, rng: np.random.Generator
) -> tuple[np.ndarray, Options]:
    """The starts and options of a run with the paper's matrix, G coming from the mode or a pilot chain."""
    first = np.atleast_2d(starts)[0]
    if options.inverse_mass_matrix == "projection":
        points = find_mode(target, first).gaussian.mean[None]
    else:
        pilot = replace(options, inverse_mass_matrix="diagonal", n_draws=max(options.n_warmup // 5, 1))
        points = draw(target, first[None], pilot, rng).positions[0]
    total = sum(np.asarray(_residual_jacobian(target.density, x, target.data)) for x in points)
    matrix = projection_matrix(np.asarray(total) / len(points))
    options = replace(options, inverse_mass_matrix=matrix, adapt_mass_matrix=False)
    return (points[-1] if starts.ndim == 1 else starts), options


@jit_for_few_calls
def _residual_jacobian(density: Any, x: Any, context: Tree) -> Any:
    return jax.jacrev(density.residual)(x, context)
