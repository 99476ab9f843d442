"""Move a conserved flow round cycles: back within its bounds by augmenting paths, or at random."""

import numpy as np

from gbalign.flow.network import Cycle, Network

_ROUNDING = 1e-12  # in typical flows


def push(flow: list[float], cycle: Cycle, amount: float) -> None:
    for edge in cycle[0]:
        flow[edge] += amount
    for edge in cycle[1]:
        flow[edge] -= amount


def stir(flow: list[float], capacity: list[float], cycles: list[Cycle], rng: np.random.Generator) -> None:
    """Draw the amount on each cycle in turn, evenly over what fits."""
    for (along, against), uniform in zip(cycles, rng.random(len(cycles)).tolist(), strict=True):
        down = min([flow[edge] for edge in along] + [capacity[edge] - flow[edge] for edge in against])
        up = min([flow[edge] for edge in against] + [capacity[edge] - flow[edge] for edge in along])
        push(flow, (along, against), uniform * (up + down) - down)


def reroute(
    network: Network, flow: list[float], capacity: list[float], free: list[bool], edges: list[int]
) -> bool:
    """Whether changes to the `free` edges alone can put each of `edges` between zero and its capacity.

    `flow` changes in place and stays conserved, and no edge moves further out of its bounds. If a search
    fails, the nodes that it reached must send out more than their edges can carry, so no routing exists.
    """
    tail, head = network.ends
    for edge in edges:
        while not -_ROUNDING <= (amount := flow[edge]) <= capacity[edge] + _ROUNDING:
            start, end = (tail[edge], head[edge]) if amount > 0 else (head[edge], tail[edge])
            path = _path(network, flow, capacity, free, start, end)
            if path is None:
                return False
            rooms = [capacity[step] - flow[step] if along else flow[step] for step, along in path]
            moved = min([amount - capacity[edge] if amount > 0 else -amount, *rooms])
            for step, along in [*path, (edge, amount < 0)]:
                flow[step] += moved if along else -moved
    return True


def _path(
    network: Network, flow: list[float], capacity: list[float], free: list[bool], start: int, end: int
) -> list[tuple[int, bool]] | None:
    """A shortest path with room to spare: its edges, and whether it follows each in its own direction."""
    neighbours, queue = network.neighbours, [start]
    arrival = {start: (-1, start, True)}
    for node in queue:
        for edge, other, along in neighbours[node]:
            if (
                free[edge]
                and other not in arrival
                and (capacity[edge] - flow[edge] if along else flow[edge]) > _ROUNDING
            ):
                arrival[other] = edge, node, along
                queue.append(other)
        if end in arrival:
            path = []
            while end != start:
                edge, end, along = arrival[end]
                path.append((edge, along))
            return path
    return None
