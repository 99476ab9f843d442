"""What a model supplies."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

from numpyro.distributions.constraints import Constraint

from gbalign._checks import check_positive
from gbalign.engine._sampler import Sampler
from gbalign.engine._trees import Tree

Term = Callable[[Tree, Tree, Tree], Any]

_TERM_ARGUMENTS = ("parameters", "latent", "data")
_OTHER_ARGUMENTS = {
    "log_prior": ("parameters", "data"),
    "coordinates": ("position", "data", "bridge_strength"),
    "log_calibration": (*_TERM_ARGUMENTS, "bridge_strength"),
    "prox": (*_TERM_ARGUMENTS, "step"),
    "simulate": (*_TERM_ARGUMENTS, "key"),
}


class Point(NamedTuple):
    """What a model's own ``coordinates`` make of an unconstrained position.

    Examples
    --------
    For the loss (z − β)²/2, the second coordinate is the residual, in units of the kernel's width:

    >>> from gbalign import engine
    >>> def coordinates(position, data, bridge_strength):
    ...     width = (2 * bridge_strength) ** -0.5
    ...     return engine.Point(position[0], position[0] + width * position[1])
    >>> coordinates([1.0, 1.0], None, 2.0).latent
    1.5
    """

    parameters: Tree
    """The parameters β."""
    latent: Tree
    """The latent values z."""
    log_jacobian: Any = 0.0
    """The log determinant of the map, plus the log factor of anything integrated out."""
    residual: Tree = None
    """The gradient of the loss, if the map already knows it."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A prior, a likelihood, and the sub-problem that the latent values should solve.

    Each piece is a pure JAX function. ``parameters`` (β), ``latent`` (z) and ``data`` are arrays, or pytrees
    of them such as dictionaries. Compiled code is kept for as long as the pieces are the same objects, so
    pass whatever changes between fits in ``data``.

    Parameters
    ----------
    log_prior : callable (parameters, data) -> scalar
        The log prior density of the parameters.
    log_likelihood : callable (parameters, latent, data) -> scalar, array or dict of arrays
        The logarithm of g. Arrays hold a term for each observation. They are summed, and kept in the
        result's ``log_likelihood`` group, under their keys or as "y".
    loss : callable (parameters, latent, data) -> scalar, optional
        The loss h, which the latent values should minimise.
    dual : callable (parameters, latent, data) -> scalar, optional
        In place of ``loss``, a dual objective, which the latent multipliers should maximise.
    residual : callable (parameters, latent, data) -> pytree, optional
        What the kernel shrinks, barrier included, if it is not the automatic gradient with respect to
        ``latent``. It may stand alone. Such a model is straightened only by its own ``coordinates``.
    inequalities : callable (parameters, latent, data) -> pytree, optional
        Constraints on the sub-problem, each entry at least zero. They join the loss as a log barrier.
    equalities : callable (parameters, latent, data) -> pytree, optional
        Linear constraints ``A @ latent - b``, each entry zero. They are eliminated, and so hold in every
        draw. Rows may be redundant, and b, but not A, may depend on the parameters.
    barrier_strength : float, default 1000
        The barrier's t. With m inequalities, it leaves a convex loss at most m/t above its minimum.
        ``bridge_strength="auto"`` chooses its own.
    supports : dict of str to numpyro constraint, optional
        The support of each parameter that is not free, such as ``constraints.positive``. The name of a
        nested parameter is its dotted path, and that of a bare array is "parameters".
    coordinates : callable (position, data, bridge_strength) -> Point, optional
        An exact change of variables, from any unconstrained pytree, to sample in. It answers for the
        supports and the equalities.
    log_calibration : callable (parameters, latent, data, bridge_strength) -> scalar, optional
        What ``calibrate=True`` adds to the log density: the paper's −log m(β). The default,
        log det H + (d/2) log(λ/π) for a d × d Hessian H, makes the kernel a density of the latent values.
    report : callable (parameters, latent, data) -> dict, optional
        The posterior's variables. By default they are the leaves of ``parameters`` and ``latent``.
    sampler : Sampler, optional
        A faster way to draw from this posterior, which :func:`sample` uses under ``method="auto"``, while
        ``method="nuts"`` ignores it. It is tied to the pieces that it is first declared with. If
        ``dataclasses.replace`` later changes the prior or the likelihood, its draws are reweighted to follow.
        If that change is too large, or the sub-problem changes, NUTS runs in its place.
    prox : callable (parameters, latent, data, step) -> latent, optional
        For a sub-problem min h + r whose convex penalty r has a kink or is a constraint: the z that minimises
        r(z) + ‖z − latent‖²/(2 step). ``loss`` is then the smooth part, and may be left out. Every draw is a
        value of this function, so its zeros and bounds are exact.
    simulate : callable (parameters, latent, data, key) -> array or dict of arrays, optional
        New observations, from a JAX random key. They are the result's ``posterior_predictive`` group, and
        the ``prior_predictive`` group of :func:`sample_prior`. Entries of ``data`` with the same names become
        ``observed_data``.

    Examples
    --------
    >>> import jax.numpy as jnp
    >>> from numpyro.distributions import constraints
    >>> from gbalign import engine
    >>> ridge = engine.Model(
    ...     log_prior=lambda p, data: -p["penalty"],
    ...     log_likelihood=lambda p, z, data: -jnp.sum((data["held_out"] - z) ** 2) / 2,
    ...     loss=lambda p, z, data: jnp.sum((data["y"] - z) ** 2 + p["penalty"] * z**2),
    ...     supports={"penalty": constraints.positive},
    ... )
    """

    log_prior: Callable[[Tree, Tree], Any]
    log_likelihood: Term
    loss: Term | None = None
    dual: Term | None = None
    residual: Term | None = None
    inequalities: Term | None = None
    equalities: Term | None = None
    barrier_strength: float = 1000.0
    supports: Mapping[str, Any] = field(default_factory=dict)
    coordinates: Callable[[Tree, Tree, Any], Point] | None = None
    log_calibration: Callable[[Tree, Tree, Tree, Any], Any] | None = None
    report: Callable[[Tree, Tree, Tree], Mapping[str, Any]] | None = None
    sampler: Sampler | None = None
    prox: Callable[[Tree, Tree, Tree, Any], Tree] | None = None
    simulate: Callable[[Tree, Tree, Tree, Any], Tree] | None = None

    def __post_init__(self) -> None:
        for piece in fields(self):
            value = getattr(self, piece.name)
            left_out = value is None and piece.default is None
            if not (piece.name in ("barrier_strength", "supports", "sampler") or left_out):
                check_function(piece.name, value, _OTHER_ARGUMENTS.get(piece.name, _TERM_ARGUMENTS))
        if self.loss and self.dual:
            raise ValueError("Give loss or dual, not both: the dual objective stands in place of the loss.")
        if not (self.loss or self.dual or self.residual or self.prox):
            raise ValueError("The model has no sub-problem: give loss, dual, residual or prox.")
        for name in ("inequalities", "equalities", "residual", "coordinates", "log_calibration"):
            if self.prox and getattr(self, name):
                raise ValueError(
                    f"Give prox or {name}, not both. With prox, a constraint is a projection inside it, and "
                    "the engine supplies the residual, the coordinates and the calibration."
                )
        check_positive("barrier_strength", self.barrier_strength)
        if not isinstance(self.supports, Mapping) or not all(
            isinstance(support, Constraint) for support in self.supports.values()
        ):
            raise ValueError(
                "supports must map names to members of numpyro.distributions.constraints, as in "
                f"{{'scale': constraints.positive}}; got {self.supports!r}."
            )
        object.__setattr__(self, "supports", dict(self.supports))
        if self.sampler is not None:
            object.__setattr__(self, "sampler", self._tied(self.sampler))

    def _tied(self, sampler: Sampler) -> Sampler:
        if not isinstance(sampler, Sampler):
            raise ValueError(f"sampler must be an engine.Sampler; got {type(sampler).__name__}.")
        if unknown := set(sampler.reads) - identities(self).keys():
            raise ValueError(f"The sampler reads {min(unknown)!r}, which is not a piece of a Model.")
        return (
            sampler if sampler.declared_with else replace(sampler, declared_with=replace(self, sampler=None))
        )

    # Compiled code is cached on the model, so two models of the same pieces must be equal.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and identities(self) == identities(other)

    def __hash__(self) -> int:
        # Every call of compiled code takes the hash, so it reads few pieces.
        return hash((identity(self.log_prior), identity(self.log_likelihood)))


def identities(model: Model) -> dict[str, Any]:
    """A hashable stand-in for each piece that compiled code depends on."""
    pieces = {one.name: identity(getattr(model, one.name)) for one in fields(model) if one.name != "sampler"}
    return pieces | {"supports": tuple((name, id(support)) for name, support in model.supports.items())}


def check_function(name: str, function: Any, arguments: tuple[str, ...]) -> None:
    """Refuse a function that cannot take `arguments`. Python's own error would only say "<lambda>"."""
    expected = f"{name} must be a function of ({', '.join(arguments)})"
    if not callable(function):
        raise ValueError(f"{expected}; got {type(function).__name__}.")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except ValueError:  # compiled functions may not tell
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        raise ValueError(f"{expected}, even if it ignores some; this one takes {signature}.") from None


def identity(piece: Any) -> Any:
    """A hashable stand-in for a function, which may be a callable object that cannot be hashed."""
    try:
        hash(piece)
    except TypeError:
        return id(piece)
    return piece
