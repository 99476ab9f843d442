"""Choose a method and a frame, and draw positions from a target."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from gbalign._checks import check_count
from gbalign._messages import warn
from gbalign.engine._coordinates import Context
from gbalign.engine._gaussian import Gaussian
from gbalign.engine._laplace import find_mode
from gbalign.engine._nuts import Tuning, run_nuts
from gbalign.engine._results import APPROXIMATIONS
from gbalign.engine._slice import MOST_THINNING, run_slice, warm_up
from gbalign.engine._target import Arrays, Target
from gbalign.engine._trees import Layout
from gbalign.engine._variational import fit_variational
from gbalign.exceptions import ConvergenceWarning

METHODS = ("auto", "nuts", "slice", *APPROXIMATIONS)
LARGEST_AUTO_HESSIAN = 500
_LARGEST_HESSIAN = 5000
# A proximal operator puts kinks in the density, which shorten NUTS's steps. One of its trajectories then
# costs about as much as this many transitions of slice sampling.
_TRANSITIONS_PER_TRAJECTORY = 10
_LEAST = {"n_draws": 1, "n_chains": 1, "n_warmup": 0, "max_tree_depth": 1}


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options that `sample` and `sample_density` share, checked."""

    method: str = "auto"
    n_draws: int = 500
    n_chains: int = 4
    n_warmup: int = 500
    target_accept: float = 0.9
    max_tree_depth: int = 10
    inverse_mass_matrix: Any = "auto"
    adapt_mass_matrix: bool = True
    check: bool = True
    random_state: Any = 0
    evidence: bool = False
    dims: Any = None
    coords: Any = None

    def __post_init__(self) -> None:
        for name, least in _LEAST.items():
            check_count(name, getattr(self, name), least=least)
        if not (isinstance(self.target_accept, Real) and 0 < self.target_accept < 1):
            raise ValueError(f"target_accept must lie between 0 and 1; got {self.target_accept!r}.")


class Run(NamedTuple):
    """Positions of shape (chain, draw, size), their statistics, and the method that drew them."""

    positions: np.ndarray
    statistics: Arrays
    method: str


def draw(target: Target, starts: np.ndarray, options: Options, rng: np.random.Generator) -> Run:
    """Draw from `target`, given one start of shape (size,) or a row for each chain."""
    if options.method in APPROXIMATIONS:
        return _approximate(target, starts, options, rng)
    frame, spread = _frame(target, starts, options.inverse_mass_matrix)
    if starts.ndim == 1:
        starts = np.array([disperse(target, frame, spread, rng) for _ in range(options.n_chains)])
    if most_thinning := _thinning_worth_slicing(target, options.method):
        chains = warm_up(target, starts, frame, _n_heavy(target, starts[0]), options.n_warmup, rng)
        if chains.thinning <= most_thinning:
            return Run(*run_slice(target, chains, options.n_draws, rng), "slice")
    dense = isinstance(options.inverse_mass_matrix, str) and options.inverse_mass_matrix == "dense"
    tuning = Tuning(int(options.n_warmup), int(options.max_tree_depth), options.adapt_mass_matrix, dense)
    positions, statistics = run_nuts(
        target, starts, frame, tuning, n_draws=options.n_draws, target_accept=options.target_accept, rng=rng
    )
    return Run(positions, statistics, "nuts")


def _thinning_worth_slicing(target: Target, method: str) -> int:
    """The most transitions a draw at which slice sampling is preferred to NUTS. At zero it is not tried."""
    if method == "slice":
        return MOST_THINNING
    if method == "nuts" or not (isinstance(target.data, Context) and target.data.scale):
        return 0
    # A linear programme's solution jumps between vertices, where NUTS diverges.
    if target.data.scale.flat:
        return MOST_THINNING - 1
    return _TRANSITIONS_PER_TRAJECTORY if target.density.model.prox else 0


def _n_heavy(target: Target, x: np.ndarray) -> int:
    """How many leading entries of a position may have heavy tails. The kernel's residual has normal ones."""
    if isinstance(target.data, Context) and target.density.kind == "residual" and not target.data.missing:
        return Layout.of(target.density.layout.unflatten(x).parameters).size
    return x.size


def _frame(target: Target, starts: np.ndarray, choice: Any) -> tuple[Gaussian, float]:
    """The frame that NUTS moves in, and how many of its units apart the chains should start."""
    start = np.atleast_2d(starts)[0]
    if not isinstance(choice, str):
        return Gaussian(start, _factor(np.asarray(choice, dtype=float), start.size)), 1.0
    if choice not in ("auto", "diagonal", "dense"):
        raise ValueError(
            "inverse_mass_matrix must be 'auto', 'diagonal', 'dense' or an array, or else 'projection' or "
            f"'projection_warmup' for a Model with straighten=False; got {choice!r}."
        )
    if choice == "auto" and starts.ndim == 1 and start.size <= LARGEST_AUTO_HESSIAN:
        mode = find_mode(target, start)
        return (mode.gaussian, 1.5) if mode.found else (Gaussian(start, np.eye(start.size)), 1.0)
    return Gaussian(start, np.ones(start.size)), 1.0


def _factor(covariance: np.ndarray, size: int) -> np.ndarray:
    if covariance.shape not in ((size,), (size, size)):
        raise ValueError(
            f"inverse_mass_matrix must have shape ({size},) or ({size}, {size}), as the position has {size} "
            f"entries; got {covariance.shape}."
        )
    try:
        with np.errstate(invalid="ignore"):
            factor = np.sqrt(covariance) if covariance.ndim == 1 else np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        factor = np.zeros(size)
    if not np.isfinite(factor).all() or (factor.ndim == 1 and not factor.all()):
        raise ValueError("inverse_mass_matrix must be finite and positive definite.")
    return factor


def disperse(target: Target, frame: Gaussian, spread: float, rng: np.random.Generator) -> np.ndarray:
    """A random start, drawn in until the density is not absurdly lower than at the centre."""
    size = frame.mean.size
    highest = target.potential(frame.mean)[0] + 10 + 2 * size
    offset = spread * rng.standard_normal(size)
    for shrinkage in 0.5 ** np.arange(40):
        start = frame.locate(shrinkage * offset)
        if target.potential(start)[0] < highest:
            return start
    return frame.mean


def _approximate(target: Target, starts: np.ndarray, options: Options, rng: np.random.Generator) -> Run:
    size = starts.shape[-1]
    if size > _LARGEST_HESSIAN:
        raise ValueError(
            f"method={options.method!r} forms a dense Hessian, and takes at most {_LARGEST_HESSIAN:,} "
            f"unknowns; this model has {size:,}. Use method='nuts'."
        )
    modes = [find_mode(target, start) for start in np.atleast_2d(starts)]
    gaussian, found = min(modes, key=lambda mode: (not mode.found, target.potential(mode.gaussian.mean)[0]))
    if options.method == "variational":
        frame = gaussian if found else Gaussian(np.atleast_2d(starts)[0], np.eye(size))
        gaussian, settled = fit_variational(target, frame, rng)
        if options.check and not settled:
            warn("The variational approximation has not settled. Use method='nuts'.", ConvergenceWarning)
    elif not found:
        raise ValueError(
            "The Laplace method found no mode with a positive definite Hessian: the posterior is flat, "
            "unbounded or not smooth there. Give every parameter a proper prior, or use method='nuts'."
        )

    n_chains = len(starts) if starts.ndim == 2 else options.n_chains
    wanted = n_chains * options.n_draws
    positions, values = np.empty((wanted, size)), np.full(wanted, np.inf)
    n_drawn = 0
    while (outside := np.isinf(values)).any():
        if n_drawn > 20 * wanted + 200:
            raise ValueError("The normal approximation lies outside the model's support. Use method='nuts'.")
        positions[outside] = gaussian.locate(rng.standard_normal((outside.sum(), size)))
        values[outside] = [target.potential(x)[0] for x in positions[outside]]
        n_drawn += outside.sum()
    if options.check and wanted < 0.9 * n_drawn:
        warn(
            f"The normal approximation is poor: {1 - wanted / n_drawn:.0%} of its draws fell outside the "
            "model's support and were drawn again. Use method='nuts'.",
            ConvergenceWarning,
        )
    statistics = {"lp": -values, "lp_approximation": gaussian.log_density(positions)}
    statistics = {name: value.reshape(n_chains, -1) for name, value in statistics.items()}
    return Run(positions.reshape(n_chains, -1, size), statistics, options.method)
