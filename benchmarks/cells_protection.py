"""Whether populations that only one batch has stay distinct, in ifnb_2800 with types held out."""

import numpy as np
from sklearn.neighbors import NearestNeighbors

from benchmarks.cells_peers import METHODS, read_cells
from benchmarks.harness import print_table
from gbalign.metrics import batch_mixing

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


def main() -> None:
    rows = []
    for control, stimulated in PAIRS:
        points, names, types, group = hold_out(control, stimulated)
        row: dict[str, object] = {
            "control only": ", ".join(control),
            "stimulated only": ", ".join(stimulated),
        }
        for method, seeds in (("gbalign", 3), ("harmonypy", 3), ("Scanorama", 1)):
            runs = [METHODS[method](points, names, seed) for seed in range(seeds)]
            share = np.mean([own_group_share(run, group) for run in runs]) / own_group_share(points, group)
            mixing = np.mean(
                [batch_mixing(run[group == 0], names[group == 0], types[group == 0]) for run in runs]
            )
            row[f"{method}: kept, mixing"] = f"{share:.1%}, {mixing:.2f}"
        rows.append(row)
    print_table(rows)


if __name__ == "__main__":
    main()
