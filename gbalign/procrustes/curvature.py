"""The Hessian of the Procrustes posterior at its mode, kept in factors.

Write a map as R = I + F + Ω and s = 1 + η, with F symmetric and Ω antisymmetric. Given the consensus, the
batches are independent, and in the eigenbasis of A = YᵀWũ each pair (F_ij, Ω_ij) stands nearly alone, so the
maps are eliminated in closed form. With the consensus moved by `root @ v`, its precision is then (I − T)/σ²,
where T, whose eigenvalues lie in [0, 1], is the share of a move that the maps absorb.

Draws lie along the last axis but one: v is (n_rows, n_draws, n_dims), and F is (n_batches, n_dims, n_draws,
n_dims). Each step is then one large matrix product. The methods of `Response` take NumPy or JAX arrays.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.sparse.linalg import LinearOperator, eigsh

from gbalign.procrustes.design import NEGLIGIBLE, Problem

# Up to this many unknowns in the consensus, its covariance is factored outright.
_LARGEST_FACTORED = 1000
_HIGHEST_DEGREE = 30
_TOLERANCE = 0.02  # on the standard deviation along any direction
_RIGID = 1e20  # a stiffness that leaves no stretch


class Response(NamedTuple):
    """How the maps follow a move v of the consensus. Matrices are in each batch's own `axes`."""

    axes: Any  # (n_batches, n_dims, n_dims)
    loadings: Any  # (n_batches * n_dims, n_rows): v to the change in A
    growth: Any  # (n_batches, n_rows * n_dims): v to the force on η
    values: Any  # (n_batches, n_dims): the eigenvalues a of A
    turn_variance: Any  # (n_batches, n_dims, 1, n_dims), as are the next two. Variances are in units of σ².
    stretch_variance: Any
    imbalance: Any  # (a_i − a_j) / (a_i + a_j)
    follow: Any  # (n_batches, n_dims): F_ii for each unit of η
    free_scale_variance: Any  # (n_batches,): of η, with F integrated out
    scale_variance: Any  # (n_batches,): of η given F

    def forces(self, v: Any) -> tuple[Any, Any]:
        """The forces on F + Ω, and on η as (n_batches, n_draws)."""
        (n_batches, n_dims), (n_rows, n_draws, _) = self.values.shape, v.shape
        cross = (self.loadings @ v.reshape(n_rows, -1)).reshape(n_batches, -1, n_dims) @ self.axes
        growth = self.growth @ v.transpose(0, 2, 1).reshape(-1, n_draws)
        return cross.reshape(n_batches, n_dims, n_draws, n_dims), growth

    def stretch(self, cross: Any, growth: Any) -> Any:
        """The mean of F."""
        half = cross * ((1 - self.imbalance) * self.stretch_variance)
        stretch = half + _transposed(half)
        scale = (growth + _weighted_trace(stretch, self.values)) * self.free_scale_variance[:, None]
        return stretch + _diagonal(self.follow, scale)

    def stretch_noise(self, normals: Any) -> Any:
        """F about its mean, in units of σ, from symmetric normals of variance 2 on the diagonal, else 1."""
        noise = normals * self.stretch_variance**0.5
        # The diagonal also moves together with η, which is a rank-one update of its factor.
        gain = self.free_scale_variance
        gain = gain / (1 + (1 + gain * (self.follow * self.values).sum(axis=1)) ** 0.5)
        return noise + _diagonal(self.follow, gain[:, None] * _weighted_trace(noise, self.values))

    def turn(self, cross: Any, stretch: Any) -> Any:
        """Ω, which the bridge ties to F and the consensus."""
        return (cross - _transposed(cross)) * self.turn_variance - self.imbalance * stretch

    def scale(self, growth: Any, stretch: Any) -> Any:
        """The mean of η given F."""
        return (growth + _weighted_trace(stretch, self.values)) * self.scale_variance[:, None]

    def absorbed(self, v: Any) -> Any:
        """T v."""
        return self.reaction(*self.forces(v))

    def reaction(self, cross: Any, growth: Any) -> Any:
        """The force on v once the maps have yielded to these forces."""
        n_batches, n_dims, n_draws, _ = cross.shape
        stretch = self.stretch(cross, growth)
        change = (stretch + self.turn(cross, stretch)).reshape(n_batches, -1, n_dims) @ self.axes.mT
        turned = (self.loadings.T @ change.reshape(n_batches * n_dims, -1)).reshape(-1, n_draws, n_dims)
        grown = (self.growth.T @ self.scale(growth, stretch)).reshape(-1, n_dims, n_draws)
        return turned + grown.transpose(0, 2, 1)

    def in_frame(self, matrices: Any) -> Any:
        """From each batch's own axes to the consensus's, as (n_draws, n_batches, n_dims, n_dims)."""
        n_batches, n_dims, _, _ = matrices.shape
        left = self.axes @ matrices.reshape(n_batches, n_dims, -1)
        both = left.reshape(n_batches, -1, n_dims) @ self.axes.mT
        return both.reshape(matrices.shape).transpose(2, 0, 1, 3)


class Curvature(NamedTuple):
    """The factors of the Hessian."""

    root: Any  # (n_rows, n_rows)
    maps: Response
    frame: Response  # its T projects on turning or scaling a whole group, which changes nothing
    directions: Any  # (size, size): eigenvectors of T, or None for a large consensus
    spreads: Any  # (size,): the standard deviation along each in units of σ, or 0 if it is held at the mode

    def fix_frame(self, v: Any) -> Any:
        """The part of v that neither turns nor scales any group."""
        return v - self.frame.absorbed(v)

    def absorbed(self, v: Any) -> Any:
        """T v in a fixed frame, for a v that is in it."""
        return self.fix_frame(self.maps.absorbed(v))


def curvature_at_mode(problem: Problem, bridge_strength: float) -> Curvature:
    """Factor the Hessian."""
    points, weights, shares, mode, floors = problem.design
    n_rows, n_dims = mode.shape
    noise = problem.noise_variance
    precision = np.diag(weights.sum(axis=0) + prior_weight(problem)) - (weights * (shares > 0)).T @ shares
    values, vectors = np.linalg.eigh(precision)
    root = (vectors / np.sqrt(values)) @ vectors.T

    weighted, targets = weights[..., None] * points, problem.design.targets(mode)
    growth = root @ (weighted - 2 * weights[..., None] * targets)
    stiffness = np.minimum(8 * noise * bridge_strength, _RIGID * problem.totals)
    maps = _response(
        weighted.mT @ targets, root @ weighted, growth, stiffness, noise, floors, problem.scaling
    )

    rows = problem.row_groups == np.arange(problem.groups.max() + 1)[:, None]
    whole = rows[..., None] * ((vectors * np.sqrt(values)) @ vectors.T @ mode)
    floors = np.bincount(problem.groups, floors)
    stiffness = _RIGID * np.bincount(problem.groups, problem.totals)
    frame = _response(whole.mT @ whole, whole, -whole, stiffness, 0.0, floors, problem.scaling)
    curvature = Curvature(root, maps, frame, None, None)
    if mode.size > _LARGEST_FACTORED:
        return curvature

    moves = curvature.fix_frame(_as_moves(np.eye(mode.size), n_dims))
    absorbed = [curvature.absorbed(moves[:, part]) for part in blocks(mode.size, maps.axes.size)]
    values, directions = np.linalg.eigh(_as_columns(moves - np.concatenate(absorbed, axis=1)))
    # A hinge between batches leaves a direction to the prior, and it is far too curved to follow.
    from_prior = prior_weight(problem) * np.sum((root @ directions.reshape(n_rows, -1)) ** 2, axis=0)
    held = values < np.clip(2 * from_prior.reshape(n_dims, -1).sum(axis=0), 100 * NEGLIGIBLE, 0.5)
    return curvature._replace(directions=directions, spreads=np.where(held, np.inf, values) ** -0.5)


def prior_weight(problem: Problem) -> float:
    """The prior on the consensus as a weight: it is three times as wide as the landmarks' spread."""
    return max(problem.noise_variance / 9, 1e-12 * problem.design.weights.sum(axis=0).max())


class Spread:
    """(I − T)^(−1/2), in a fixed frame: from standard normals to draws of v/σ.

    A large consensus takes a polynomial in T, of the least degree that is accurate along every direction.
    """

    def __init__(self, curvature: Curvature) -> None:
        self._curvature = curvature
        if curvature.directions is None:
            self._largest = _largest_share(curvature)
            grid = np.linspace(0, self._largest, 200)
            for degree in range(1, _HIGHEST_DEGREE + 1):
                fitted = Chebyshev.interpolate(lambda t: (1 - t) ** -0.5, degree, domain=[0, self._largest])
                if np.abs(fitted(grid) * np.sqrt(1 - grid) - 1).max() < _TOLERANCE:
                    break
            self._coefficients = fitted.coef

    def __call__(self, v: np.ndarray) -> np.ndarray:
        curvature = self._curvature
        if curvature.directions is not None:
            along = curvature.spreads[:, None] * (curvature.directions.T @ _as_columns(v))
            return _as_moves(curvature.directions @ along, v.shape[2])
        previous = curvature.fix_frame(v)
        current = 2 / self._largest * curvature.absorbed(previous) - previous
        total = self._coefficients[0] * previous + self._coefficients[1] * current
        for coefficient in self._coefficients[2:]:
            following = 4 / self._largest * curvature.absorbed(current) - 2 * current - previous
            previous, current = current, following
            total += coefficient * current
        return total


def blocks(n_draws: int, size: int) -> list[slice]:
    """Runs of draws, each of `size` numbers, that are small enough to work on at once."""
    step = max(2**19 // size, 4)
    return [slice(start, min(start + step, n_draws)) for start in range(0, n_draws, step)]


def _largest_share(curvature: Curvature) -> float:
    n_rows, n_dims = len(curvature.root), curvature.maps.values.shape[1]

    def absorbed(flat: np.ndarray) -> np.ndarray:
        return curvature.absorbed(curvature.fix_frame(flat.reshape(n_rows, 1, n_dims))).ravel() + flat

    # Adding the identity keeps the search's relative tolerance meaningful when T vanishes.
    operator = LinearOperator((n_rows * n_dims,) * 2, absorbed, dtype=float)
    start = np.random.default_rng(0).standard_normal(n_rows * n_dims)
    largest = eigsh(operator, k=1, which="LA", v0=start, tol=2e-3, return_eigenvectors=False)[0] - 1
    return float(np.clip(largest + 0.01, 0.01, 0.995))


def _response(
    cross: np.ndarray,
    loadings: np.ndarray,
    growth: np.ndarray,
    stiffness: np.ndarray,
    scale_weight: float,
    floors: np.ndarray,
    scaling: bool,
) -> Response:
    """`stiffness` is the kernel's curvature in F, and `scale_weight` the prior's in η, both times σ²."""
    values, axes = np.linalg.eigh((cross + cross.mT) / 2)
    # Where reflection is forbidden, the least may be negative. No pair's sum is.
    values[:, 0] = np.maximum(values[:, 0], np.maximum(-stiffness / 4, -values[:, 1:2].sum(axis=1) / 2))
    first, second = values[:, :, None, None], values[:, None, None, :]
    sums = np.abs(first + second) + floors[:, None, None, None]
    imbalance = (first - second) / sums
    resistance = np.maximum(first + second - imbalance * (first - second), -stiffness[:, None, None, None])
    follow = values / (values + stiffness[:, None])
    least = scale_weight + floors
    return Response(
        axes=axes,
        loadings=(loadings @ axes).mT.reshape(values.size, -1),
        growth=growth.reshape(len(values), -1),
        values=values,
        turn_variance=1 / sums,
        stretch_variance=1 / (resistance + 2 * stiffness[:, None, None, None]),
        imbalance=imbalance,
        follow=follow,
        free_scale_variance=scaling / (least + np.abs(stiffness * follow.sum(axis=1))),
        scale_variance=scaling / (least + np.abs(values.sum(axis=1))),
    )


def _transposed(matrices: Any) -> Any:
    return matrices.swapaxes(1, 3)


def _weighted_trace(matrices: Any, weights: Any) -> Any:
    return (matrices.diagonal(axis1=1, axis2=3) * weights[:, None]).sum(axis=2)


def _diagonal(entries: Any, amounts: Any) -> Any:
    return (entries[..., None] * np.eye(entries.shape[1]))[:, :, None] * amounts[:, None, :, None]


def _as_columns(v: np.ndarray) -> np.ndarray:
    return v.transpose(0, 2, 1).reshape(-1, v.shape[1])


def _as_moves(columns: np.ndarray, n_dims: int) -> np.ndarray:
    return columns.reshape(-1, n_dims, columns.shape[1]).transpose(0, 2, 1)
