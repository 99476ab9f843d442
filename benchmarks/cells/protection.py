"""Whether populations that only one batch has stay distinct, and sorted samples stay apart."""

import itertools
import warnings

import numpy as np
from sklearn.neighbors import NearestNeighbors

from benchmarks.cells.peers import METHODS, read_cells
from benchmarks.harness import print_table
from gbalign.exceptions import DataWarning
from gbalign.metrics import batch_mixing, label_purity

PAIRS = [
    (["B", "B Activated"], ["NK", "CD8 T"]),
    (["CD16 Mono"], ["DC"]),
    (["NK", "CD8 T"], ["B", "B Activated"]),
    (["DC"], ["CD16 Mono"]),
    (["B"], ["CD16 Mono"]),
    (["T activated"], ["NK"]),
    (["CD14 Mono"], ["CD4 Naive T"]),
    (["NK"], ["CD8 T"]),
    (["CD8 T"], ["NK"]),
    (["CD8 T"], ["CD4 Memory T"]),
]


def own_group_share(points: np.ndarray, group: np.ndarray) -> float:
    """The share of a held-out cell's 15 nearest neighbours that are in its group, on average."""
    neighbours = NearestNeighbors(n_neighbors=15).fit(points).kneighbors(return_distance=False)
    return float((group[neighbours] == group[:, None])[group > 0].mean())


def hold_out(control: list[str], stimulated: list[str]) -> tuple[np.ndarray, ...]:
    """Cells, batches and types with these kept in one batch only, and each cell's group: 0 if shared."""
    cells, batch, types = read_cells("ifnb_2800")
    group = np.isin(types, control) + 2 * np.isin(types, stimulated)
    kept = group != np.where(batch == "CTRL", 2, 1)
    return cells[kept], batch[kept], types[kept], group[kept]


def pairs() -> None:
    rows = []
    for control, stimulated in PAIRS:
        points, names, types, group = hold_out(control, stimulated)
        shared = group == 0
        row = {"control only": ", ".join(control), "stimulated only": ", ".join(stimulated)}
        for method, seeds in (("gbalign", 3), ("harmonypy", 3)):
            runs = [METHODS[method](points, names, seed) for seed in range(seeds)]
            share = np.mean([own_group_share(run, group) for run in runs]) / own_group_share(points, group)
            mixing = np.mean([batch_mixing(run[shared], names[shared], types[shared]) for run in runs])
            row[f"{method}: kept, mixing"] = f"{share:.1%}, {mixing:.2f}"
        rows.append(row)
    print_table(rows)


def sorted_samples(n_seeds: int = 5) -> None:
    """Each pair of types from one real batch, as two batches."""
    cells, batch, types = read_cells("ifnb_2800")
    rows = []
    for pair in itertools.combinations(("B", "CD4 Naive T", "CD8 T", "NK", "CD14 Mono", "CD16 Mono"), 2):
        own = (batch == "STIM") & np.isin(types, pair)
        row, before = {"samples": " and ".join(pair)}, label_purity(cells[own], types[own])
        for method in ("gbalign", "harmonypy"):
            runs = (METHODS[method](cells[own], types[own], seed) for seed in range(n_seeds))
            apart = sum(label_purity(run, types[own]) >= 0.95 * before for run in runs)
            row[f"{method}: seeds that keep them apart"] = f"{apart} of {n_seeds}"
        rows.append(row)
    print_table(rows)


if __name__ == "__main__":
    # A batch that is left apart shows in the mixing.
    warnings.simplefilter("ignore", DataWarning)
    pairs()
    sorted_samples()
