"""The optimisation problem inside a model: its barrier, its derivatives and its solution."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp

from gbalign.engine._model import Model
from gbalign.engine._newton import Guess, minimise
from gbalign.engine._proximal import solve_proximal
from gbalign.engine._trees import Layout, Tree, flatten

_SEGMENT_POINTS = 8


@dataclass(frozen=True)
class SubProblem:
    """A loss and its inequalities at fixed parameters, as functions of the latent's free coordinates.

    The flat latent is `origin + basis @ free`, and the columns of `basis` span the directions that the
    equalities leave open. They are orthonormal, or else `basis` is the projection on those directions, which
    serves for everything but `solve`. Without equalities both are None. A penalty that is given by its `prox`
    enters `solve` alone.
    """

    loss: Callable[[Tree], Any]
    inequalities: Callable[[Tree], Tree] | None
    barrier_strength: Any
    layout: Layout
    basis: Any = None
    origin: Any = None
    prox: Callable[[Any, Any], Any] | None = None
    guess: Guess | None = None
    least_curvature: Any = None  # for `solve_proximal`

    @classmethod
    def of(cls, model: Model, parameters: Tree, latent: Tree, data: Tree, basis: Any = None) -> Self:
        """The model's sub-problem. `latent` is any value that meets the equalities."""
        layout, flat = Layout.of(latent), flatten(latent)
        equalities, inequalities = model.equalities, model.inequalities
        if equalities and basis is None:
            matrix = jax.jacfwd(
                lambda z: constraint_values("equalities", equalities(parameters, layout.unflatten(z), data))
            )(flat)
            basis = jnp.eye(flat.size) - jnp.linalg.pinv(matrix) @ matrix

        def loss(latent: Tree) -> Any:
            if model.dual:
                return -scalar("dual", model.dual(parameters, latent, data))
            if model.loss:
                return scalar("loss", model.loss(parameters, latent, data))
            if model.prox:
                return jnp.zeros(())
            raise ValueError(
                "A model with only a residual has no loss to differentiate or to minimise. Give loss or dual "
                "as well, or keep to the gradient kernel with log_calibration or calibrate=False."
            )

        def prox(free: Any, step: Any) -> Any:
            assert model.prox is not None
            result = model.prox(parameters, layout.unflatten(free), data, step)
            if Layout.of(result) != layout:
                raise ValueError(
                    f"prox must return values like the latent's, {jax.tree.map(jnp.shape, latent)}; "
                    f"got {jax.tree.map(jnp.shape, result)}."
                )
            return flatten(result)

        return cls(
            loss,
            (lambda latent: inequalities(parameters, latent, data)) if inequalities else None,
            model.barrier_strength,
            layout,
            basis,
            None if basis is None else flat - basis @ (flat @ basis),
            prox if model.prox else None,
        )

    def latent(self, free: Any) -> Tree:
        return self.layout.unflatten(free if self.basis is None else self.origin + self.basis @ free)

    def free(self, latent: Tree) -> Any:
        return flatten(latent) if self.basis is None else flatten(latent) @ self.basis

    def slack(self, free: Any) -> Any:
        if self.inequalities is None:
            return jnp.zeros(0)
        return constraint_values("inequalities", self.inequalities(self.latent(free)))

    def feasible(self, free: Any) -> Any:
        return jnp.all(self.slack(free) > 0) & jnp.isfinite(free).all()

    def objective(self, free: Any) -> Any:
        """The paper's h: the loss with its log barrier."""
        return self.loss(self.latent(free)) - jnp.log(self.slack(free)).sum() / self.barrier_strength

    def gradient(self, free: Any) -> Any:
        return jax.grad(self.objective)(free)

    def hessian(self, free: Any) -> Any:
        hessian = jax.hessian(self.objective)(free)
        # A projection leaves zero eigenvalues in the eliminated directions. Ones change no determinant.
        return hessian if self.basis is None else hessian + (jnp.eye(free.size) - self.basis.T @ self.basis)

    def log_determinant(self, free: Any) -> Any:
        return jnp.linalg.slogdet(self.hessian(free))[1]

    def log_normaliser(self, free: Any, bridge_strength: Any) -> Any:
        """What makes the kernel a density: with it, the residual is normal with variance 1/(2λ)."""
        size = free.size if self.basis is None else jnp.sum(self.basis**2)
        return self.log_determinant(free) + size / 2 * jnp.log(bridge_strength / jnp.pi)

    def solve(self, residual: Any, start: Any) -> Any:
        """The point whose gradient is `residual`, or NaN. It is differentiated implicitly."""
        if self.prox:
            if self.guess is not None:
                start = jnp.where(jnp.isfinite(self.guess.point), self.guess.point, start)
            return solve_proximal(
                lambda z: self.gradient(z) - residual, self.prox, self.least_curvature, start
            )

        def tilted(free: Any) -> Any:
            return self.loss(self.latent(free)) - residual @ free

        return jax.lax.custom_root(
            lambda free: self.gradient(free) - residual,
            start,
            lambda _, first: minimise(tilted, self.slack, self.barrier_strength, first, self.guess),
            lambda linear, vector: jnp.linalg.solve(jax.jacfwd(linear)(jnp.zeros_like(vector)), vector),
        )

    def interior(self) -> Self:
        """The same constraints under the loss ‖z‖²/2, whose gradient maps their interior onto all space."""
        return replace(
            self, loss=lambda latent: jnp.sum(flatten(latent) ** 2) / 2, barrier_strength=1.0, guess=None
        )

    def distance_and_bound(self, free: Any) -> tuple[Any, Any]:
        """The distance to the exact solution, and Theorem 1's bound on it: infinite if k is not below 1."""
        exact = self.solve(jnp.zeros_like(free), free)
        shares = jnp.linspace(0, 1, _SEGMENT_POINTS + 1)
        hessians = jax.lax.map(lambda share: self.hessian(exact + share * (free - exact)), shares)
        # The proof integrates the Hessian along the segment, so k must hold there and not only at its end.
        changes = jnp.eye(free.size) - jnp.linalg.solve(hessians[0], hessians[1:])
        k = jnp.linalg.matrix_norm(changes, ord=2).max()
        bound = jnp.linalg.norm(self.gradient(free)) / ((1 - k) * jnp.linalg.eigvalsh(hessians[0])[0])
        return jnp.linalg.norm(free - exact), jnp.where(k < 1, bound, jnp.inf)


def scalar(name: str, value: Any) -> Any:
    """`value`, which the model's piece `name` returned, unless it is not a single number."""
    if value is None or isinstance(value, tuple | list | dict):
        raise ValueError(f"{name} must return a scalar, but returned a {type(value).__name__}.")
    if jnp.shape(value):
        raise ValueError(
            f"{name} must return a scalar, not an array of shape {jnp.shape(value)}. Sum its entries."
        )
    return jnp.asarray(value, dtype=float)


def constraint_values(name: str, value: Tree) -> Any:
    """What the piece `name` returned, end to end. A comparison has no gradient, and would bind nothing."""
    if value is None or any(jnp.result_type(leaf) == jnp.bool_ for leaf in jax.tree.leaves(value)):
        relation = "==" if name == "equalities" else ">="
        raise ValueError(
            f"{name} must return numbers, not {'None' if value is None else 'truth values'}. "
            f"Write a {relation} b as a - b."
        )
    return flatten(value)
