"""What the Procrustes model and its samplers read."""

from typing import Any, NamedTuple

import numpy as np

from gbalign.procrustes.curvature import Curvature, prior_weight
from gbalign.procrustes.design import Design, Problem


class Data(NamedTuple):
    """Numbers only, so that compiled code serves every problem of one shape."""

    design: Design
    n_observations: Any
    n_absorbed: Any  # of the observations, by the rotations and shifts
    degrees_of_freedom: Any
    noise_prior: tuple[Any, Any]
    prior_weight: Any
    noise_variance: Any  # at the mode, as is the misfit
    misfit: Any
    curvature: Curvature
    n_free: Any  # directions in which the consensus moves
    extra: Any = None  # whatever a variant of the model adds


def prepare(problem: Problem, curvature: Curvature) -> tuple[Data, dict[str, Any]]:
    """The data, and the Procrustes solution as a position in the model's coordinates."""
    n_batches, n_rows, n_dims = problem.design.points.shape
    start = {
        "consensus": np.zeros((n_rows, 1, n_dims)),
        "stretch": np.zeros((n_batches, packed_size(n_dims))),
        "noise": 0.0,
    }
    if problem.scaling:
        start["scale"] = np.zeros(n_batches)
    n_free = n_rows * n_dims - (problem.groups.max() + 1) * (packed_size(n_dims - 1) + problem.scaling)
    n_sampled = n_free + problem.scaling * n_batches
    data = Data(
        design=problem.design,
        n_observations=problem.n_observations,
        n_absorbed=problem.n_observations - problem.degrees_of_freedom - n_sampled,
        degrees_of_freedom=problem.degrees_of_freedom,
        noise_prior=problem.noise_prior,
        prior_weight=prior_weight(problem),
        noise_variance=problem.noise_variance,
        misfit=problem.misfit,
        curvature=curvature,
        n_free=float(n_free),
    )
    return data, start


def packed_size(n_dims: int) -> int:
    """The free entries of a symmetric matrix."""
    return n_dims * (n_dims + 1) // 2
