"""What a model supplies."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from gbalign.engine._trees import Tree

Term = Callable[[Tree, Tree, Tree], Any]


class Point(NamedTuple):
    """What a model's own coordinates make of an unconstrained position."""

    parameters: Tree
    latent: Tree
    log_jacobian: Any = 0.0
    residual: Tree = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A prior, a likelihood and the sub-problem that the latent values should solve."""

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

    def __post_init__(self) -> None:
        if self.loss is not None and self.dual is not None:
            raise ValueError("Give loss or dual, not both: the dual objective stands in place of the loss.")
        if self.loss is None and self.dual is None and self.residual is None:
            raise ValueError("The model has no sub-problem: give loss, dual or residual.")
        object.__setattr__(self, "supports", dict(self.supports))

    # Compiled code is cached on the model, so two models of the same pieces must be equal.
    def _key(self) -> tuple[Any, ...]:
        pieces = (getattr(self, piece.name) for piece in fields(self) if piece.name != "supports")
        return (*pieces, *((name, id(support)) for name, support in self.supports.items()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())
