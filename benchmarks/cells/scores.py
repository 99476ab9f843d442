"""Quick scores of an integration method on one labelled data set, all from nearest neighbours."""

import numpy as np

from benchmarks.cells.peers import Method, subsample
from gbalign._distances import squared_distances
from gbalign.metrics import batch_mixing

MOST_CELLS = 6000
_QUERIES = 2000  # cells whose neighbours are looked at


def neighbours(cells: np.ndarray, count: int, allowed: np.ndarray | None = None) -> np.ndarray:
    """The nearest other cells of each query cell, among those `allowed` for it."""
    rows, cells = subsample(len(cells), _QUERIES, 1), (cells - cells.mean(axis=0)).astype(np.float32)
    distances = squared_distances(cells[rows], cells)
    distances[np.arange(len(rows)), rows] = np.inf
    if allowed is not None:
        distances[~allowed] = np.inf
    return np.argpartition(distances, count - 1, axis=1)[:, :count]


def neighbours_kept(first: np.ndarray, second: np.ndarray) -> float:
    """The share of each cell's 15 nearest neighbours that two embeddings have in common."""
    one, other = neighbours(first, 15), neighbours(second, 15)
    return float((one[:, :, None] == other[:, None]).any(axis=2).mean())


def transfer(aligned: np.ndarray, batch: np.ndarray, types: np.ndarray) -> float:
    """The accuracy of a vote by the 10 nearest cells of other batches, where those have 10 of the type."""
    batch, types = (np.unique(values, return_inverse=True)[1] for values in (batch, types))
    rows = subsample(len(aligned), _QUERIES, 1)
    votes = types[neighbours(aligned, 10, batch[rows, None] != batch)]
    winner = (votes[:, :, None] == np.arange(types.max() + 1)).sum(axis=1).argmax(axis=1)
    table = np.zeros((batch.max() + 1, types.max() + 1))
    np.add.at(table, (batch, types), 1)
    known = (table.sum(axis=0) - table)[batch[rows], types[rows]] >= 10
    return float(np.mean((winner == types[rows])[known]))


def stability(method: Method, cells: np.ndarray, batch: np.ndarray, aligned: np.ndarray) -> float:
    """Neighbours in common with a fit on a random 90% of the cells, with another seed."""
    rows = subsample(len(cells), int(0.9 * len(cells)), 2)
    return neighbours_kept(aligned[rows], method(cells[rows], batch[rows], 1))


def deal(types: np.ndarray, n_batches: int, *, even: bool, seed: int = 0) -> np.ndarray:
    """Made-up batches. Unless `even`, each type's shares are drawn from a Dirichlet(0.3)."""
    rng, batch = np.random.default_rng(seed), np.empty(len(types), int)
    if even:
        return rng.permutation(len(types)) % n_batches
    for name in np.unique(types):
        rows = np.flatnonzero(types == name)
        batch[rows] = rng.choice(n_batches, len(rows), p=rng.dirichlet(np.full(n_batches, 0.3)))
    return batch


def largest_batch(batch: np.ndarray) -> np.ndarray:
    """Rows of the batch with the most cells."""
    names, sizes = np.unique(batch, return_counts=True)
    rows = np.flatnonzero(batch == names[sizes.argmax()])
    return rows[subsample(len(rows), MOST_CELLS)]


def no_harm(method: Method, cells: np.ndarray, types: np.ndarray, *, even: bool) -> float:
    """Neighbours that survive when the cells of one real batch are dealt into 10."""
    return neighbours_kept(cells, method(cells, deal(types, 10, even=even), 0))


def all_scores(method: Method, cells: np.ndarray, batch: np.ndarray, types: np.ndarray) -> dict[str, float]:
    one, rows = largest_batch(batch), subsample(len(cells), MOST_CELLS)
    harm = [no_harm(method, cells[one], types[one], even=even) for even in (True, False)]
    cells, batch, types = cells[rows], batch[rows], types[rows]
    aligned = method(cells, batch, 0)
    return {
        "mixing": batch_mixing(aligned, batch, types),
        "transfer": transfer(aligned, batch, types),
        "stability": stability(method, cells, batch, aligned),
        "no harm, even": harm[0],
        "no harm, unequal": harm[1],
    }
