"""Three models that are not in the paper. Each has standard normal parameters and normal observations of z.

`exact` solves the sub-problem with SciPy, to simulate data that owe nothing to the engine.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog, minimize, root

from benchmarks.engine.operators import onto_simplex
from gbalign import engine


class Problem(NamedTuple):
    model: engine.Model
    start: tuple[np.ndarray, np.ndarray]
    exact: Callable[[np.ndarray], np.ndarray]
    observed: np.ndarray  # the entries of z that are measured
    noise: float

    def simulate(self, parameters: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return rng.normal(self.exact(parameters)[self.observed], self.noise, (5, len(self.observed)))


def _problem(
    n_parameters: int, latent: np.ndarray, exact: Any, observed: np.ndarray, noise: float, **pieces: Any
) -> Problem:
    model = engine.Model(
        log_prior=lambda b, y: -b @ b / 2,
        log_likelihood=lambda b, z, y: -jnp.sum((y - z[observed]) ** 2) / (2 * noise**2),
        **pieces,
    )
    return Problem(model, (np.zeros(n_parameters), latent), exact, observed, noise)


# A long-only portfolio of 10 assets. The unknowns are the risk aversion and the premiums on two factors.
_rng = np.random.default_rng(0)
_LOADINGS = _rng.normal(size=(10, 2))
_COVARIANCE = 0.005 * _LOADINGS @ _LOADINGS.T + np.diag(_rng.uniform(0.02, 0.06, 10))
_RETURNS = _rng.normal(0.05, 0.03, 10)


def portfolio_loss(b: Any, w: Any, xp: Any = jnp) -> Any:
    return 2 * xp.exp(b[0] / 2) * w @ _COVARIANCE @ w - (_RETURNS + 0.02 * _LOADINGS @ b[1:]) @ w


def _best_portfolio(b: np.ndarray) -> np.ndarray:
    options = {"bounds": [(0, 1)] * 10, "constraints": {"type": "eq", "fun": lambda w: w.sum() - 1}}
    return minimize(lambda w: portfolio_loss(b, w, np), np.full(10, 0.1), tol=1e-14, **options).x


PORTFOLIO = _problem(
    3,
    np.full(10, 0.1),
    _best_portfolio,
    np.arange(10),
    0.03,
    loss=lambda b, w, y: portfolio_loss(b, w),
    prox=lambda b, w, y, step: onto_simplex(w),
)

# Flux balance, a linear programme. The fluxes are the uptakes of sugar and oxygen, respiration, fermentation,
# growth and maintenance. The unknowns are the limits of the two uptakes, and the least maintenance.
STOICHIOMETRY = np.array([[1, 0, -1, -1, -1, 0], [0, 1, -2, 0, 0, 0], [0, 0, 10, 2, -8, -1.0]])
FLUX_COST = -np.eye(6)[4]
FLUX_ROWS = np.vstack([-np.eye(6)[:5], np.eye(6)[:2], -np.eye(6)[5]])  # FLUX_ROWS @ v <= flux_limits(b)


def flux_limits(b: Any, xp: Any = jnp) -> Any:
    return xp.concatenate([xp.zeros(5), np.array([10, 7, -3]) * xp.exp(0.25 * b)])


def best_fluxes(b: np.ndarray) -> Any:
    return linprog(FLUX_COST, FLUX_ROWS, flux_limits(b, np), STOICHIOMETRY, np.zeros(3), (None, None))


FLUX = _problem(
    3,
    np.ones(6),
    lambda b: best_fluxes(b).x,
    np.array([0, 3, 4]),
    0.3,
    loss=lambda b, v, y: FLUX_COST @ v,
    equalities=lambda b, v, y: STOICHIOMETRY @ v,
    inequalities=lambda b, v, y: flux_limits(b) - FLUX_ROWS @ v,
)


# A chain of 20 masses between two walls, at rest under a load. The unknowns are the springs' stiffness, their
# hardening, and the slope of the load. Nothing is constrained.
def _chain(b: Any, z: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
    strain = xp.diff(xp.pad(z, 1))
    return xp.exp(b[0] / 2), xp.exp(b[1] / 2), strain, 0.2 + 0.1 * b[2] * np.linspace(-1, 1, 20)


def spring_energy(b: Any, z: Any) -> Any:
    stiffness, hardening, strain, load = _chain(b, z, jnp)
    return jnp.sum(stiffness * strain**2 / 2 + hardening * strain**4 / 4) - load @ z


def _at_rest(b: np.ndarray) -> np.ndarray:
    def force(z: np.ndarray) -> np.ndarray:
        stiffness, hardening, strain, load = _chain(b, z, np)
        return np.diff(stiffness * strain + hardening * strain**3) + load

    return root(force, np.zeros(20)).x


SPRINGS = _problem(3, np.zeros(20), _at_rest, np.arange(20), 0.3, loss=lambda b, z, y: spring_energy(b, z))

PROBLEMS = {"portfolio": PORTFOLIO, "flux balance": FLUX, "springs": SPRINGS}
