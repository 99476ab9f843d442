"""Time, convergence and coverage on road networks: ``python -m benchmarks.flow.roads [ROW ...]``."""

import sys
import warnings
from functools import partial
from typing import Any

import numpy as np

from benchmarks.flow.coverage import assess, bridged
from benchmarks.flow.simulation import capacities, road_network, simulate
from benchmarks.harness import print_table, timed

# The network, the number of data sets, whether the design's error is relative, and the share unmeasured.
ROWS = {
    "sioux": ("Sioux Falls", 24, False, 0.0),
    "sioux-relative-gaps": ("Sioux Falls", 8, True, 0.25),
    "massachusetts": ("Eastern Massachusetts", 16, False, 0.0),
    "anaheim": ("Anaheim", 4, False, 0.0),
}


def measure(name: str, n_sets: int, relative: bool, unmeasured: float) -> dict[str, Any]:
    graph = road_network(name)
    typical = np.median(capacities(graph))
    design_error = 0.1 * (capacities(graph) if relative else typical)
    cases, times = [], []
    for seed in range(1000, 1000 + n_sets):
        data = simulate(graph, seed, vary=0.1, design_error=design_error, flow_error=0.5 * typical)
        data.flows[:, np.random.default_rng(seed).random(len(data.flow)) < unmeasured] = np.nan
        draws, seconds = timed(partial(bridged, data, n_chains=4))
        cases.append((data, draws))
        times.append(seconds)
    return {
        "edges": graph.number_of_edges(),
        "median s": float(np.median(times)),
        "longest s": max(times),
        "worst R-hat": max(draws.attrs["max_r_hat"] for _, draws in cases),
        **assess(cases),
    }


def main() -> None:
    for name in sys.argv[1:] or ROWS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            row = measure(*ROWS[name])
        print_table([{"row": name, **row, "warnings": len(caught)}])


if __name__ == "__main__":
    main()
