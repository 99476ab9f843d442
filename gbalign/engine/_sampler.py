"""The interface by which a model brings a faster way to sample."""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gbalign.engine._trees import Tree


class Request(NamedTuple):
    """What :func:`sample` asks of a model's :class:`Sampler`.

    Examples
    --------
    >>> from gbalign import engine
    >>> def draw(request):
    ...     beta = request.rng.normal(size=(request.n_chains, request.n_draws))
    ...     return engine.Draws(beta, beta)
    """

    model: Any
    """The model being sampled, whose pieces the sampler may call."""
    data: Tree
    """The data, as given."""
    start: Tree
    """The start, as given."""
    bridge_strength: float
    """The kernel's λ, from zero to infinity."""
    calibrate: bool
    """Whether the density includes the calibration."""
    method: str
    """Either "auto" or the sampler's name."""
    n_chains: int
    """The number of chains."""
    n_draws: int
    """The draws wanted from each."""
    rng: np.random.Generator
    """The source of all randomness."""


class Draws(NamedTuple):
    """What a :class:`Sampler` returns. Every array begins with the axes (n_chains, n_draws).

    Chains may be longer than was asked. They are then checked whole, and thinned evenly.

    Examples
    --------
    >>> import numpy as np
    >>> from gbalign import engine
    >>> draws = engine.Draws({"scale": np.ones((4, 500))}, np.zeros((4, 500, 3)))
    """

    parameters: Tree
    """The parameters β, as the model's ``log_prior`` takes them."""
    latent: Tree
    """The latent values z. Given ``variables`` it may be None. The result then has no groups about the
    observations, and a new likelihood falls to NUTS."""
    variables: Mapping[str, Any] | None = None
    """The posterior's variables, if the sampler has them, which spares compiling the model's ``report``."""
    sample_stats: Mapping[str, Any] | None = None
    """Statistics of each draw."""
    attrs: Mapping[str, Any] | None = None
    """Facts about the run, for the result's ``attrs``."""


@dataclass(frozen=True)
class Sampler:
    """A way to draw from one model's posterior that uses its structure, for ``Model(sampler=...)``.

    It answers for the model that it is declared with, at no cost in compiling, so test it once against
    ``method="nuts"``. The engine answers for later changes to that model. A new prior or likelihood is
    met by importance resampling, and ``attrs["importance_efficiency"]`` is the share of draws that counted.
    Where that share is under a tenth, or another piece has changed, the engine's own method runs instead.

    Parameters
    ----------
    draw : callable (request) -> Draws or None
        Any Python function of a :class:`Request`. It gets the ``sampler_options`` as keywords. None declines,
        and leaves the work to the engine.
    name : str
        The ``method`` that selects it, and the result's ``attrs["method"]``. "laplace" or "variational"
        replaces the engine's approximation of that name.
    independent : bool, default False
        Whether the draws are independent. Otherwise they are checked as Markov chains.
    reads : tuple of str, optional
        The pieces, such as "log_prior", that ``draw`` takes from ``request.model``. It follows changes to
        those by itself, so the engine does not correct for them.
    advice : str, optional
        What a warning of poor convergence tells its reader to change.
    declared_with : Model, optional
        The model whose posterior ``draw`` gives. By default, the first that is given this sampler.

    Examples
    --------
    >>> from dataclasses import replace
    >>> from gbalign import engine
    >>> def draw(request):
    ...     beta, noise = request.rng.normal(size=(2, request.n_chains, request.n_draws))
    ...     return engine.Draws(beta, beta + noise / (2 * request.bridge_strength) ** 0.5)
    >>> model = engine.Model(
    ...     log_prior=lambda beta, data: -(beta**2) / 2,
    ...     log_likelihood=lambda beta, z, data: 0.0,
    ...     loss=lambda beta, z, data: (z - beta) ** 2 / 2,
    ...     sampler=engine.Sampler(draw, name="exact", independent=True),
    ... )
    >>> moved = replace(model, log_prior=lambda beta, data: -((beta - 1) ** 2) / 2)
    >>> tree = engine.sample(moved, start=(0.0, 0.0))
    >>> tree.attrs["method"], round(float(tree["posterior"]["parameters"].mean()))
    ('exact', 1)
    """

    draw: Callable[..., Draws | None]
    _: KW_ONLY
    name: str
    independent: bool = False
    reads: tuple[str, ...] = ()
    advice: str | None = None
    declared_with: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not callable(self.draw):
            raise ValueError(f"draw must be a function of a Request; got {type(self.draw).__name__}.")
        if not isinstance(self.name, str) or self.name in ("", "auto", "nuts"):
            raise ValueError(f"A sampler needs a name other than 'auto' and 'nuts'; got {self.name!r}.")
        object.__setattr__(self, "reads", (self.reads,) if isinstance(self.reads, str) else tuple(self.reads))
