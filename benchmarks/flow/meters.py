"""Coverage and error from one meter to all: ``python -m benchmarks.flow.meters [SCENARIO] [DATA SETS]``."""

import sys
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.flow.simulation import (
    capacities,
    grid_network,
    random_network,
    road_network,
    simulate,
    standardised,
)
from benchmarks.harness import print_table
from gbalign.flow.graph import read_edges
from gbalign.flow.load import find_peak
from gbalign.flow.sampler import sample_cuts

NETWORKS = {
    "Sioux Falls": lambda _: road_network("Sioux Falls"),
    "grid": grid_network,
    "random": random_network,
}
METERS = {"one": 0.0, "a third": 1 / 3, "two thirds": 2 / 3, "all": 1.0}
SCENARIOS = ("plain", "spread", "known-error", "any-error", "varying-load")
N_ROWS = 30


def measure(network: str, share: float, seed: int, scenario: str) -> dict[str, Any]:
    """Fit one data set, in which the true capacities are log-normal about the design."""
    graph, rng = NETWORKS[network](seed), np.random.default_rng([seed, 3])
    design, roads = capacities(graph), read_edges(graph, None, None).network()
    vary = np.exp(rng.uniform(np.log(0.03), np.log(0.25))) if scenario == "any-error" else 0.1
    truth = simulate(graph, seed, vary=vary, n_observations=1, spread=scenario == "spread")
    load = np.minimum(rng.uniform(0.6, 1.1, N_ROWS), 1) if scenario == "varying-load" else np.ones(N_ROWS)
    flows = rng.normal(np.outer(load, truth.flow), 0.05 * np.median(design))
    metered = rng.choice(
        np.flatnonzero(roads.usable), max(1, round(share * roads.usable.sum())), replace=False
    )
    flows[:, np.setdiff1d(np.arange(len(design)), metered)] = np.nan
    if peak := find_peak(flows):
        flows = peak.flows
    # One unthinned chain gives each quantile well enough, and takes a tenth of the time of a fit.
    limit, unit, *_ = standardised(
        graph, flows, **({"design_error": vary * design} if scenario == "known-error" else {})
    )
    draws = sample_cuts(limit, 500, 1, rng, most_thinning=1)[0]
    capacity, totals = unit * draws.capacity[0], unit * draws.flow[0] @ roads.outflow
    total, (lower, upper) = truth.capacity[truth.on_cut].sum(), np.quantile(capacity, [0.05, 0.95], axis=0)
    covered = (lower <= truth.capacity) & (truth.capacity <= upper)
    return {
        "total": 0.05 <= np.mean(totals < total) <= 0.95,
        "capacities": covered.mean(),
        "on the cut": covered[truth.on_cut].mean(),
        "bias of total, %": 100 * (totals.mean() / total - 1),
        "our total": (totals.mean() / total - 1) ** 2,
        "design's total": (design[roads.minimum_cut(design)].sum() / total - 1) ** 2,
        "our capacities": np.mean((capacity.mean(axis=0) / truth.capacity - 1) ** 2),
        "design's capacities": np.mean((design / truth.capacity - 1) ** 2),
    }


def summarise(results: pd.DataFrame, by: list[str]) -> None:
    """Print the coverage of 90% intervals, and root mean square relative errors over the design's."""
    groups = results.groupby(by, sort=False)
    table = groups.mean(numeric_only=True)
    for name in ("total", "capacities"):
        table[f"error of {name}"] = (table.pop(f"our {name}") / table.pop(f"design's {name}")) ** 0.5
    print_table(table.round(3).assign(sets=groups.size()).reset_index().to_dict("records"))


def main() -> None:
    scenario = sys.argv[1] if len(sys.argv) > 1 else "plain"
    if scenario not in SCENARIOS:
        sys.exit(f"The scenarios are {', '.join(SCENARIOS)}.")
    cases = product(range(int(sys.argv[2]) if len(sys.argv) > 2 else 30), NETWORKS, METERS)
    results = pd.DataFrame(
        {"scenario": scenario, "network": network, "meters": meters}
        | measure(network, METERS[meters], seed, scenario)
        for seed, (_, network, meters) in enumerate(cases, start=1000)
    )
    for by in (["network", "meters"], ["meters"], ["network"], ["scenario"]):
        summarise(results, by)


if __name__ == "__main__":
    main()
