"""Run chains across minimum cuts: find the cuts in warm-up, then sample until the chains agree."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from tqdm.auto import tqdm

from gbalign import engine
from gbalign.flow.chain import Chain
from gbalign.flow.data import Noise, design_error
from gbalign.flow.limit import Belief, Cut, Limit

_SCOUTING_SWEEPS = 60
_WARMUP_ROUNDS, _ROUND_SWEEPS = 3, 60
_LEAST_KEPT = 500
_LEAST_ESS = 110  # just above where the engine warns
_MOST_WORK = 8_000  # thinning times edges


class Draws(NamedTuple):
    """Arrays of shape (n_chains, n_draws, n_edges), or (n_chains, n_draws)."""

    capacity: np.ndarray
    flow: np.ndarray
    on_cut: np.ndarray
    variance: np.ndarray
    log_multiple: np.ndarray
    blend: np.ndarray
    error: np.ndarray


class _Jumps:
    """Fixed proposals for the next cut: any that is known, or the present one with a known local change."""

    def __init__(self, limit: Limit, found: Counter[bytes], visits: Counter[bytes]) -> None:
        self.limit = limit
        self.cuts = [cut for key in found | visits if (cut := limit.cut(key))]
        shares = np.array([[found[cut.key], visits[cut.key]] for cut in self.cuts], dtype=float) ** 0.7
        chance = (shares / np.maximum(shares.sum(axis=0), 1)) @ [1, 3]
        self.log_chance = {cut.key: value for cut, value in zip(self.cuts, np.log(chance), strict=True)}
        # Rival bottlenecks in separate places combine into more cuts than can be listed.
        changes: dict[bytes, float] = {}
        for cut, weight in zip(self.cuts, chance, strict=True):
            for change in self._local_changes(self.cuts[chance.argmax()], cut):
                changes[change.tobytes()] = changes.get(change.tobytes(), 0) + weight
        self.changes = [np.frombuffer(key, dtype=bool) for key in changes]
        self.ladders = [
            np.cumsum(weights / weights.sum()) for weights in (chance, np.sqrt([*changes.values()]))
        ]
        self.n_local = min(len(changes), 2 + int(self.cuts[chance.argmax()].edges.sum()) // 2)

    def attempt(self, chain: Chain) -> None:
        density = chain.log_density()
        for choice in self.ladders[0][:-1].searchsorted(chain.rng.random(2)):
            if chain.cut.key in self.log_chance:
                cut = self.cuts[choice]
                density = chain.jump(cut, density, self.log_chance[chain.cut.key] - self.log_chance[cut.key])
        for choice in self.ladders[1][:-1].searchsorted(chain.rng.random(self.n_local)):
            # A change undoes itself, so the proposal is symmetric.
            if changed := self.limit.cut((chain.cut.edges ^ self.changes[choice]).tobytes()):
                density = chain.jump(changed, density)

    def _local_changes(self, first: Cut, second: Cut) -> Iterable[np.ndarray]:
        """The edges on which two cuts differ, grouped by the connected set of nodes that changes side."""
        network = self.limit.network
        moved, differing = first.side ^ second.side, first.edges ^ second.edges
        inside = moved[network.tail] & moved[network.head]
        links = np.ones(inside.sum()), (network.tail[inside], network.head[inside])
        graph = sparse.csr_matrix(links, (network.n_nodes,) * 2)
        part = csgraph.connected_components(graph, directed=False)[1]
        owner = part[np.where(moved[network.tail], network.tail, network.head)]
        return [differing & (owner == label) for label in np.unique(owner[differing])]


def sample_cuts(
    limit: Limit,
    n_draws: int,
    n_chains: int,
    rng: np.random.Generator,
    starts: Sequence[Cut] = (),
    *,
    most_thinning: int = 32,
) -> tuple[Draws, int]:
    """At least `n_draws` from the limit in each chain, and the sweeps that each made after warm-up.

    The chains start in different cuts: `starts`, or else the likeliest rivals.
    """
    n_kept = max(n_draws, _LEAST_KEPT)
    most_thinning = min(most_thinning, _MOST_WORK // len(limit.data.design))
    n_sweeps = _WARMUP_ROUNDS * _ROUND_SWEEPS + n_kept
    with tqdm(total=n_chains * n_sweeps, desc="Sampling cuts", disable=None, delay=1, leave=False) as bar:
        chains, jumps = _warm_up(limit, n_chains, rng, starts, bar)
        thinning = 1
        draws = _record(chains, jumps, n_kept, thinning, bar)
        while 2 * thinning <= most_thinning and not _settled(draws):
            bar.total += n_chains * n_kept * thinning
            more = _record(chains, jumps, n_kept, thinning, bar)
            draws = Draws(*(np.concatenate(pair, axis=1)[:, 1::2] for pair in zip(draws, more, strict=True)))
            thinning *= 2
    return draws, thinning * n_kept


def _warm_up(
    limit: Limit, n_chains: int, rng: np.random.Generator, starts: Sequence[Cut], bar: tqdm
) -> tuple[list[Chain], _Jumps]:
    found = Counter([limit.network.minimum_cut(limit.data.design).tobytes(), *(cut.key for cut in starts)])
    scout = Chain(limit, limit.no_cut(), rng)
    for _ in range(_SCOUTING_SWEEPS):
        scout.move_flow()
        scout.move_hidden()
        scout.move_noise()
        found[_rival(scout)] += 1
    starts = starts or [cut for key, _ in found.most_common(n_chains) if (cut := limit.cut(key))]
    chains = [Chain(limit, starts[index % len(starts)], own) for index, own in enumerate(rng.spawn(n_chains))]
    jumps = _Jumps(limit, found, Counter())
    for _ in range(_WARMUP_ROUNDS):
        visits: Counter[bytes] = Counter()
        for chain in chains:
            for sweep in range(_ROUND_SWEEPS):
                _sweep(chain, jumps)
                visits[chain.cut.key] += 1
                if sweep % 3 == 0:
                    found[_rival(chain)] += 1
            bar.update(_ROUND_SWEEPS)
        jumps = _Jumps(limit, found, visits)
    return chains, jumps


def _rival(chain: Chain) -> bytes:
    """The minimum cut of capacities that could carry the chain's flow, with their slack shaken widely."""
    limit, rng, flow, error = chain.limit, chain.rng, chain.flow, chain.belief.spread
    slack = limit.draw_capacity(flow, limit.no_cut().edges, chain.belief, rng) - flow + 1e-2 * error
    shaken = flow + slack * rng.lognormal(0, 3 * rng.random(), len(flow))
    # The flow on hidden edges says nothing, so they vary as their design values do, and at times more.
    designed = limit.data.design + error * (1 + rng.random()) * rng.standard_normal(len(flow))
    return limit.network.minimum_cut(np.where(limit.hidden, np.abs(designed), shaken)).tobytes()


def _sweep(chain: Chain, jumps: _Jumps) -> None:
    jumps.attempt(chain)
    chain.move_flow()
    chain.move_hidden()
    chain.move_noise()


def _record(chains: list[Chain], jumps: _Jumps, n_kept: int, thinning: int, bar: tqdm) -> Draws:
    states = []
    for chain in chains:
        for _ in range(n_kept):
            for _ in range(thinning):
                _sweep(chain, jumps)
            states.append((chain.flow, chain.capacity, chain.cut.edges, chain.noise))
            bar.update(thinning)
    flow, hidden, on_cut, noises = (
        np.reshape(values, (len(chains), n_kept, -1)) for values in zip(*states, strict=True)
    )
    noise = Noise(*np.split(noises, 3, axis=-1))
    limit, error = jumps.limit, design_error(noise, jumps.limit.data)
    capacity = limit.draw_capacity(flow, on_cut, Belief.of(error, limit.data), chains[0].rng)
    capacity = np.where(limit.hidden & ~on_cut, np.maximum(hidden, flow), capacity)
    return Draws._make((capacity, flow, on_cut, *np.moveaxis(noises, -1, 0), error))


def _settled(draws: Draws) -> bool:
    """Whether the chains agree closely on the capacities, and well enough on the rest."""
    scale = len(draws.flow) / 4
    others = {"flow": draws.flow, "variance": draws.variance, "error": draws.error}
    for variables, r_hat, ess in (({"capacity": draws.capacity}, 1.015, 500), (others, 1.035, 150)):
        attrs = engine.posterior_tree(variables, method="cuts", check=False).attrs
        if not (attrs["max_r_hat"] <= r_hat and attrs["min_ess"] >= max(scale * ess, _LEAST_ESS)):
            return False
    return True
