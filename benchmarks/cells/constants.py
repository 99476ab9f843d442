"""What halving and doubling each constant of the fit does, on average over the sets that it was tuned on."""

import warnings

import pandas as pd

from benchmarks.cells import scores
from benchmarks.cells.peers import gbalign, read_cells, subsample
from benchmarks.cells.uncertainty import simulated
from benchmarks.harness import print_table
from gbalign.cells import constants
from gbalign.exceptions import DataWarning

DATA_SETS = ("adt_13_studies", "cell_lines", "ifnb_2800", "panc8_small", "primate_neural")


def main() -> None:
    data = [read_cells(name) for name in DATA_SETS]
    data = [[values[subsample(len(values), 3000)] for values in one] for one in data]

    def measured() -> pd.Series:
        found = pd.DataFrame(scores.all_scores(gbalign, *one) for one in data).mean()
        found["coverage"] = sum(simulated(900, 0.3, seed)[0] for seed in range(3)) / 3
        return found

    usual = measured()
    rows = [{"constant": "as shipped", "value": "", **usual.round(3)}]
    for name, value in [(name, value) for name, value in vars(constants).items() if name.isupper()]:
        found = []
        for changed in (type(value)(value / 2 + isinstance(value, int) / 2), 2 * value):
            setattr(constants, name, changed)
            found.append(measured() - usual)
        setattr(constants, name, value)
        changes = {score: "{:+.3f}, {:+.3f}".format(*(one[score] for one in found)) for score in usual.index}
        rows.append({"constant": name, "value": value, **changes})
    print_table(rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    main()
