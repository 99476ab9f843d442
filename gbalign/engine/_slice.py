"""Elliptical slice sampling about a fitted Student's t (Nishihara, Murray and Adams, 2014).

It needs no gradient, so it can cross the cliffs and steps that a sub-problem makes where its solution jumps.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from tqdm.auto import tqdm

from gbalign.engine._compiling import jit
from gbalign.engine._diagnostics import sample_size
from gbalign.engine._gaussian import Gaussian
from gbalign.engine._target import Arrays, Target
from gbalign.engine._trees import Tree

_BLOCK = 250  # transitions in each call of compiled code
_MOST_PROPOSALS = 50  # in one transition, after which it stays where it is
_WINDOWS = (0.1, 0.1, 0.2, 0.3, 0.3)  # shares of warm-up, after each of which the reference is fitted again
_SHORTEST_WINDOW = 400  # transitions of all chains together. A reference fitted to fewer collapses.
_LEAST_FREEDOM = 4
MOST_THINNING = 25


class Chains(NamedTuple):
    """Chains after warm-up, and the reference that they move about."""

    positions: np.ndarray  # (n_chains, size)
    frame: Gaussian  # with a lower triangular factor
    n_heavy: int  # the reference has heavy tails in this many leading entries, and is normal in the rest
    thinning: int  # the transitions for about half an independent draw


def warm_up(
    target: Target, starts: np.ndarray, frame: Gaussian, n_heavy: int, n_warmup: int, rng: np.random.Generator
) -> Chains:
    """Move a chain from each row of `starts`, and fit the reference to them all."""
    factor = frame.factor
    factor = np.diag(factor) if factor.ndim == 1 else np.transpose(np.linalg.qr(factor.T, mode="r"))
    chains = Chains(starts, frame._replace(factor=factor), n_heavy, 1)
    # A transition costs a few evaluations, where one of NUTS costs several times as many.
    for share in _WINDOWS if n_warmup else ():
        length = max(int(2 * share * n_warmup), -(-_SHORTEST_WINDOW // len(starts)))
        positions = run_slice(target, chains._replace(thinning=1), length, rng)[0]
        frame, efficiency = _refit(chains.frame, positions[:, length // 5 :], n_heavy)
        chains = Chains(positions[:, -1], frame, n_heavy, int(min(np.ceil(0.5 / efficiency), MOST_THINNING)))
    return chains


def run_slice(
    target: Target, chains: Chains, n_draws: int, rng: np.random.Generator
) -> tuple[np.ndarray, Arrays]:
    """Positions of shape (chain, draw, size), and their statistics."""
    (n_chains, size), frame, total = chains.positions.shape, chains.frame, n_draws * chains.thinning
    heavy, freedom = np.arange(size) < chains.n_heavy, float(_LEAST_FREEDOM + chains.n_heavy)
    context = jax.device_put((target.data, frame, heavy, freedom))
    records = np.empty((n_chains, total, size + 2))
    with tqdm(total=n_chains * total, desc="Slice", disable=None, leave=False, delay=1) as progress:
        for chain, u in enumerate(frame.standardise(chains.positions)):
            for first in range(0, total, _BLOCK):
                count = min(_BLOCK, total - first)
                noise = (
                    rng.standard_normal((_BLOCK, size)),
                    rng.chisquare(freedom + chains.n_heavy, _BLOCK),
                    rng.random((_BLOCK, _MOST_PROPOSALS + 2)),
                )
                block = np.asarray(_advance(target.density, u, count, noise, *context))[:count]
                records[chain, first : first + count], u = block, block[-1, :size]
                progress.update(count)
    records = records.reshape(n_chains, n_draws, chains.thinning, -1)
    statistics = {
        "lp": records[:, :, -1, -2],
        "n_steps": records[..., -1].sum(axis=2).astype(int),
        "diverging": np.zeros((n_chains, n_draws), bool),
    }
    return frame.locate(records[:, :, -1, :size]), statistics


def _refit(frame: Gaussian, positions: np.ndarray, n_heavy: int) -> tuple[Gaussian, float]:
    """A reference that takes on those moments of the draws that clearly differ, and their efficiency."""
    u = frame.standardise(positions.reshape(-1, positions.shape[-1]))
    mean, spread = u.mean(axis=0), u.std(axis=0)
    if not spread.all():
        return frame._replace(mean=positions[0, -1], factor=frame.factor / 100), 1 / len(u)
    scores = (u - mean) / spread
    series = np.hstack([scores, np.abs(scores)]).reshape(*positions.shape[:2], -1)
    with np.errstate(divide="ignore", invalid="ignore"):
        sizes = np.nan_to_num(sample_size(series), nan=1.0).reshape(2, -1)
    # Fitting noise would spoil a good reference. Among size² moments it reaches this many standard errors.
    significant = np.sqrt(4 * np.log(len(mean) + 2))
    limit = min(significant / np.sqrt(np.median(sizes)), 0.5)
    sample = scores.T @ scores / len(u)
    correlation = np.where(np.abs(sample) > limit, sample, 0.0)
    if np.linalg.eigvalsh(correlation)[0] < 0.01:
        correlation = 0.99 * sample + 0.01 * np.eye(len(sample))
    mean = np.where(np.abs(mean) > limit * spread, mean, 0.0)
    spread = np.where(np.abs(np.log(spread)) > limit / np.sqrt(2), spread, 1.0)
    factor = frame.factor @ (spread[:, None] * np.linalg.cholesky(correlation))
    # The least of many noisy sizes is too low, so the normal entries count only if they are clearly slower.
    sizes[:, n_heavy or len(mean) :] *= 2
    return Gaussian(frame.locate(mean), factor), float(sizes.min() / len(u))


@jit
def _advance(
    density: Any, start: Any, count: Any, noise: Any, data: Tree, frame: Gaussian, heavy: Any, freedom: Any
) -> Any:
    """`count` transitions. Each row is a standardised position, its log density and the proposals made."""

    def log_reference(u: Any) -> Any:
        return -((freedom + heavy.sum()) * jnp.log1p(heavy @ u**2 / freedom) + ~heavy @ u**2) / 2

    def transition(i: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        u, value, records = carry
        normals, chi_square, uniforms = (part[i] for part in noise)
        other = normals * jnp.where(heavy, jnp.sqrt((freedom + heavy @ u**2) / chi_square), 1.0)
        level = value - log_reference(u) + jnp.log1p(-uniforms[-1])

        def propose(search: tuple[Any, ...]) -> tuple[Any, ...]:
            _, _, angle, low, high, tries, _ = search
            moved = u * jnp.cos(angle) + other * jnp.sin(angle)
            found = density.log_density(frame.locate(moved), data)
            inside = jnp.isfinite(found) & (found - log_reference(moved) >= level)
            low, high = jnp.where(angle < 0, angle, low), jnp.where(angle < 0, high, angle)
            return moved, found, low + (high - low) * uniforms[tries + 1], low, high, tries + 1, inside

        # Transition −1 only evaluates the start, so that the density is compiled once.
        angle = jnp.where(i < 0, 0.0, 2 * jnp.pi * uniforms[0])
        moved, found, *_, tries, inside = jax.lax.while_loop(
            lambda search: ~search[-1] & (search[-2] < _MOST_PROPOSALS),
            propose,
            (u, value, angle, angle - 2 * jnp.pi, angle, 0, False),
        )
        u, value = jnp.where(inside, moved, u), jnp.where(inside, found, value)
        return u, value, records.at[i].set(jnp.append(u, jnp.array([value, tries])))

    first = (start, jnp.array(-jnp.inf, start.dtype), jnp.zeros((_BLOCK, start.size + 2)))
    return jax.lax.fori_loop(-1, count, transition, first)[2]
