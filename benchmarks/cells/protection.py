"""Whether populations that only one batch has stay distinct, in real data with types held out."""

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
        for method, seeds in (("gbalign", 3), ("harmonypy", 3), ("Scanorama", 1)):
            runs = [METHODS[method](points, names, seed) for seed in range(seeds)]
            share = np.mean([own_group_share(run, group) for run in runs]) / own_group_share(points, group)
            mixing = np.mean([batch_mixing(run[shared], names[shared], types[shared]) for run in runs])
            row[f"{method}: kept, mixing"] = f"{share:.1%}, {mixing:.2f}"
        rows.append(row)
    print_table(rows)


def random_gaps(n_trials: int = 10) -> None:
    """Each batch loses a random third of the cell types."""
    rows = []
    for name in ("cellbench", "ifnb_2800", "panc8_small"):
        cells, batch, types = read_cells(name)
        rng, kinds, scores = np.random.default_rng(1), np.unique(types), []
        for seed in range(n_trials):
            kept = np.ones(len(cells), bool)
            for own in np.unique(batch):
                kept &= (batch != own) | ~np.isin(types, rng.permutation(kinds)[: round(len(kinds) / 3)])
            runs = [METHODS[method](cells[kept], batch[kept], seed) for method in ("gbalign", "harmonypy")]
            scores.append(
                [
                    (batch_mixing(run, batch[kept], types[kept]), label_purity(run, types[kept]))
                    for run in runs
                ]
            )
        (ours, theirs), lead = np.mean(scores, axis=0), -np.diff(scores, axis=1)[:, 0, 1]
        rows.append(
            {
                "data": name,
                "gbalign: mixing, purity": "{:.3f}, {:.3f}".format(*ours),
                "harmonypy: mixing, purity": "{:.3f}, {:.3f}".format(*theirs),
                "gbalign's purity less harmonypy's, at worst": f"{lead.min():+.3f}",
            }
        )
    print_table(rows)


if __name__ == "__main__":
    # A batch that is left apart shows in the mixing.
    warnings.simplefilter("ignore", DataWarning)
    pairs()
    random_gaps()
