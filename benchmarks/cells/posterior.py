"""The default posterior of each real data set: its method, its time, and whether it converges."""

import numpy as np

from benchmarks.cells.peers import data_sets
from benchmarks.harness import print_table, timed
from gbalign import GradientBridgedProcrustes, engine


def main() -> None:
    rows = []
    for name, cells, batch, _ in data_sets():
        tree, seconds = timed(GradientBridgedProcrustes().fit(cells, batch=batch).sample_posterior)
        report = engine.diagnose(tree)
        rows.append(
            {
                "data": name,
                "method": tree.attrs["method"],
                "seconds": round(seconds, 1),
                "largest R-hat": round(report["r_hat"].max(), 3),
                "smallest ESS": round(report["ess_bulk"].min()),
                "divergences": int(tree["sample_stats"].get("diverging", np.zeros(1)).sum()),
            }
        )
    print_table(rows)


if __name__ == "__main__":
    main()
