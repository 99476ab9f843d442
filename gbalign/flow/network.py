"""A network's cuts and cycles, which are the modes of the maximum-flow posterior and its free directions."""

import math
from dataclasses import dataclass
from functools import cached_property
from heapq import heappop, heappush

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

SOURCE, SINK = 0, 1

# The edges that a cycle follows, the first being its own, and those that it runs against.
Cycle = tuple[list[int], list[int]]


@dataclass(frozen=True, eq=False)
class Network:
    """Directed edges between numbered nodes. Every source is node 0, and every sink node 1.

    With those two joined into one root, a flow is a circulation: a sum of cycles.
    """

    tail: np.ndarray  # (n_edges,)
    head: np.ndarray
    n_nodes: int

    @cached_property
    def joined(self) -> tuple[np.ndarray, np.ndarray]:
        """Tails and heads when the sink is renamed as the source."""
        return np.where(self.tail == SINK, SOURCE, self.tail), np.where(self.head == SINK, SOURCE, self.head)

    @cached_property
    def ends(self) -> tuple[list[int], list[int]]:
        """`joined` as lists, for searches that visit an edge at a time."""
        return self.joined[0].tolist(), self.joined[1].tolist()

    @cached_property
    def neighbours(self) -> list[list[tuple[int, int, bool]]]:
        """For each node of the `joined` network: its edges, their other ends, and whether they leave it."""
        found: list[list[tuple[int, int, bool]]] = [[] for _ in range(self.n_nodes)]
        for edge, (tail, head) in enumerate(zip(*self.ends, strict=True)):
            found[tail].append((edge, head, True))
            found[head].append((edge, tail, False))
        return found

    @cached_property
    def outflow(self) -> np.ndarray:
        """The vector whose product with a flow is the source's net outflow."""
        return (self.tail == SOURCE).astype(float) - (self.head == SOURCE)

    @cached_property
    def usable(self) -> np.ndarray:
        """The mask of edges that can carry flow."""
        return self.on_cycles(np.ones(len(self.tail), dtype=bool))

    def on_cycles(self, allowed: np.ndarray) -> np.ndarray:
        """The mask of edges that can carry flow when only the `allowed` may."""
        part = self.parts(allowed, "strong")
        return allowed & (part[self.joined[0]] == part[self.joined[1]])

    def parts(self, edges: np.ndarray, connection: str = "weak") -> np.ndarray:
        """The connected component of each node, over the masked edges, with source and sink joined."""
        tail, head = self.joined
        return csgraph.connected_components(self._matrix(tail[edges], head[edges]), connection=connection)[1]

    def roots(self, edges: np.ndarray) -> np.ndarray:
        """The mask of the first node in each part. Conservation there follows from that at the others."""
        mask = np.zeros(self.n_nodes, dtype=bool)
        mask[np.unique(self.parts(edges), return_index=True)[1]] = True
        return mask

    def conservation(self, edges: np.ndarray) -> sparse.csr_array:
        """Independent rows of inflow minus outflow, with a column for each masked edge."""
        tail, head = (ends[edges] for ends in self.joined)
        columns = np.arange(len(tail))
        entries = np.repeat([1.0, -1.0], len(tail)), (np.r_[head, tail], np.r_[columns, columns])
        return sparse.csr_array(entries, shape=(self.n_nodes, len(tail)))[~self.roots(edges)]

    def log_gram(self, edges: np.ndarray, weight: np.ndarray) -> tuple[float, int]:
        """log det(C diag(weight) Cᵀ) for a basis C of the masked edges' cycles, and the number of cycles."""
        rows = self.conservation(edges)
        # By the matrix-tree theorem, it is the weights' product times a Laplacian's determinant.
        value = np.log(weight[edges]).sum()
        if rows.shape[0]:
            value += np.log(np.abs(splu(((rows / weight[edges]) @ rows.T).tocsc()).U.diagonal())).sum()
        return float(value), rows.shape[1] - rows.shape[0]

    def reach(self, allowed: np.ndarray) -> np.ndarray:
        """The mask of nodes to which `allowed` edges lead from the source."""
        return self._reach(self._matrix(self.tail[allowed], self.head[allowed]))

    def leaving(self, side: np.ndarray) -> np.ndarray:
        """The mask of edges from the masked nodes to the others."""
        return side[self.tail] & ~side[self.head]

    def minimum_cut(self, capacity: np.ndarray) -> np.ndarray:
        """The mask of a minimum cut's edges, for positive capacities and a source that reaches the sink."""
        proper = self.tail != self.head
        while True:
            # SciPy's solver takes 32-bit integers. Clipping capacities that dwarf the cut keeps its digits.
            whole = np.ceil(capacity[proper] / capacity.sum() * 2**29).astype(np.int32)
            matrix = self._matrix(self.tail[proper], self.head[proper], whole)
            cut = self.leaving(self._reach(matrix - csgraph.maximum_flow(matrix, SOURCE, SINK).flow > 0))
            if capacity.max() <= 100 * capacity[cut].sum():
                return cut
            capacity = np.minimum(capacity, 2 * capacity[cut].sum())

    def contracted(self, edges: np.ndarray) -> "Network":
        """The network in which the ends of each masked edge are one node. All edges keep their numbers."""
        part = self.parts(edges)
        return Network(part[self.joined[0]], part[self.joined[1]], int(part.max()) + 1)

    def cycles(self, base: np.ndarray, extra: np.ndarray, cost: np.ndarray) -> list[Cycle]:
        """Cheap cycles that extend a basis for the `base` edges to a basis for `base` and `extra` together.

        Each begins with an edge that no earlier one uses, so the change to them has Jacobian 1.
        """
        tail, head = self.ends
        leader = list(range(self.n_nodes))

        def find(node: int) -> int:
            while leader[node] != node:
                leader[node] = leader[leader[node]]
                node = leader[node]
            return node

        for edge in np.flatnonzero(base).tolist():
            leader[find(tail[edge])] = find(head[edge])
        length, found = np.where(base, cost, np.inf).tolist(), []
        for edge in sorted(np.flatnonzero(extra).tolist(), key=cost.__getitem__):
            first, second = find(tail[edge]), find(head[edge])
            if first == second:
                found.append(self._shortest_cycle(edge, length))
            leader[first], length[edge] = second, float(cost[edge])
        return found

    def _shortest_cycle(self, edge: int, length: list[float]) -> Cycle:
        """Dijkstra's search from both ends of `edge`. NetworkX's would need a new graph for each cut."""
        tail, head = self.ends
        origins = head[edge], tail[edge]
        distances = [{node: 0.0} for node in origins]
        queues = [[(0.0, node)] for node in origins]
        arrivals: list[dict[int, int]] = [{}, {}]
        best, meeting = (0.0 if tail[edge] == head[edge] else math.inf), tail[edge]
        while queues[0] and queues[1] and queues[0][0][0] + queues[1][0][0] < best:
            end = len(queues[1]) < len(queues[0])
            distance, opposite = distances[end], distances[not end]
            so_far, node = heappop(queues[end])
            for step, other, _ in self.neighbours[node] if so_far == distance[node] else ():
                if (further := so_far + length[step]) < distance.get(other, math.inf):
                    distance[other], arrivals[end][other] = further, step
                    heappush(queues[end], (further, other))
                    if other in opposite and further + opposite[other] < best:
                        best, meeting = further + opposite[other], other
        cycle: Cycle = ([edge], [])
        for from_tail, (origin, arrival) in enumerate(zip(origins, arrivals, strict=True)):
            node = meeting
            while node != origin:
                step = arrival[node]
                cycle[(tail[step] == node) != from_tail].append(step)
                node = tail[step] + head[step] - node
        return cycle

    def _matrix(
        self, tail: np.ndarray, head: np.ndarray, values: np.ndarray | None = None
    ) -> sparse.csr_array:
        entries = np.ones(len(tail)) if values is None else values
        indices = tail.astype(np.int32), head.astype(np.int32)
        return sparse.csr_array((entries, indices), shape=(self.n_nodes, self.n_nodes))

    def _reach(self, matrix: sparse.csr_array) -> np.ndarray:
        mask = np.zeros(self.n_nodes, dtype=bool)
        mask[csgraph.breadth_first_order(matrix, SOURCE, return_predecessors=False)] = True
        return mask
