"""NumPyro's No-U-Turn sampler, compiled once for each density and shape."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import hmc
from numpyro.infer.util import ParamInfo
from tqdm.auto import tqdm

from gbalign.engine._compiling import jit, jit_for_few_calls
from gbalign.engine._gaussian import Gaussian
from gbalign.engine._target import BLOCK, Arrays, Target, potential_and_gradient
from gbalign.engine._trees import Tree

_STATISTICS = ("lp", "energy", "acceptance_rate", "step_size", "n_steps", "diverging")


@dataclass(frozen=True)
class Tuning:
    """The settings that are compiled into the sampler."""

    n_warmup: int
    max_tree_depth: int
    adapt_mass_matrix: bool
    dense_mass: bool


def run_nuts(
    target: Target,
    starts: np.ndarray,
    frame: Gaussian,
    tuning: Tuning,
    *,
    n_draws: int,
    target_accept: float,
    rng: np.random.Generator,
) -> tuple[np.ndarray, Arrays]:
    """Positions of shape (chain, draw, size) and their statistics, from a chain for each row of `starts`.

    The chains move in the standardised coordinates of `frame`. That is the same as using its covariance as
    the inverse mass matrix, except that NumPyro's adaptation refines it instead of discarding it.
    """
    n_chains, size = starts.shape
    n_steps = tuning.n_warmup + n_draws
    records = np.empty((n_chains, n_draws, size + len(_STATISTICS)))
    context = jax.device_put((target.data, frame, np.float64(target_accept)))
    with tqdm(total=n_chains * n_steps, desc="NUTS", disable=None, leave=False, delay=1) as progress:
        for chain, start in enumerate(starts):
            value, gradient = target.potential(start)
            first = ParamInfo(frame.standardise(start), np.float64(value), frame.pull_back(gradient))
            state = _initial_state(tuning, first, rng.integers(2**32, size=2, dtype=np.uint32))
            # Counting from the end of warm-up, negative steps are those not kept.
            for step in [*range(-tuning.n_warmup, 0, BLOCK), *range(0, n_draws, BLOCK)]:
                count = min(BLOCK, (0 if step < 0 else n_draws) - step)
                state, block = _advance(target.density, tuning, state, count, *context)
                block = np.asarray(block)
                if step >= 0:
                    records[chain, step : step + count] = block[:count]
                progress.update(count)
    statistics = {name: records[..., size + i] for i, name in enumerate(_STATISTICS)}
    statistics["n_steps"] = statistics["n_steps"].astype(int)
    statistics["diverging"] = statistics["diverging"].astype(bool)
    statistics["reached_max_treedepth"] = statistics["n_steps"] >= 2**tuning.max_tree_depth - 1
    return records[..., :size], statistics


def _kernel(potential: Any, tuning: Tuning, first: Any, key: Any, target_accept: Any) -> tuple[Any, Any]:
    initialise, transition = hmc(potential, algo="NUTS")
    state = initialise(
        first,
        tuning.n_warmup,
        adapt_mass_matrix=tuning.adapt_mass_matrix,
        dense_mass=tuning.dense_mass,
        target_accept_prob=target_accept,
        max_tree_depth=tuning.max_tree_depth,
        trajectory_length=None,
        rng_key=key,
    )
    return state, transition


def _strongly_typed(state: Any) -> Any:
    # A weak type that turns strong after one transition would compile the sampler twice.
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=jnp.asarray(leaf).dtype), state)


@jit_for_few_calls
def _initial_state(tuning: Tuning, first: Any, key: Any) -> Any:
    # Given the first value and gradient, NumPyro never calls the potential, nor reads the acceptance rate.
    return _strongly_typed(_kernel(jnp.sum, tuning, first, key, 0.8)[0])


@partial(jit, static_argnums=(0, 1))
def _advance(
    density: Any, tuning: Tuning, state: Any, count: Any, data: Tree, frame: Gaussian, target_accept: Any
) -> tuple[Any, Any]:
    # Going through the function that is already traced saves differentiating the density again.
    @jax.custom_jvp
    def potential(u: Any) -> Any:
        return potential_and_gradient(density, frame.locate(u), data)[0]

    @potential.defjvp
    def _(primals: Any, tangents: Any) -> tuple[Any, Any]:
        value, gradient = potential_and_gradient(density, frame.locate(primals[0]), data)
        return value, frame.pull_back(gradient) @ tangents[0]

    current = ParamInfo(state.z, state.potential_energy, state.z_grad)
    transition = _kernel(potential, tuning, current, state.rng_key, target_accept)[1]

    def step(i: Any, carry: tuple[Any, Any]) -> tuple[Any, Any]:
        state = _strongly_typed(transition(carry[0]))
        statistics = [
            -state.potential_energy,
            state.energy,
            state.accept_prob,
            state.adapt_state.step_size,
            state.num_steps,
            state.diverging,
        ]
        return state, carry[1].at[i].set(jnp.append(frame.locate(state.z), jnp.array(statistics, float)))

    return jax.lax.fori_loop(0, count, step, (state, jnp.zeros((BLOCK, state.z.size + len(_STATISTICS)))))
