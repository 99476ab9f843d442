"""Coverage and error on small networks: ``python -m benchmarks.flow.coverage [ROW ...]``."""

import sys
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from benchmarks.flow.simulation import Simulation, paper_network, random_network, simulate, standardised
from benchmarks.harness import print_table
from gbalign import engine
from gbalign.exceptions import ConvergenceWarning
from gbalign.flow.chain import Chain
from gbalign.flow.data import Noise
from gbalign.flow.graph import read_edges
from gbalign.flow.model import Problem, model
from gbalign.flow.posterior import sample_flows
from gbalign.flow.routing import route

FIRST_SEED = 1000


def bridged(data: Simulation, n_chains: int = 1, **options: Any) -> xr.Dataset:
    """The draws that an estimator's fit would summarise."""
    edges, problem = read_edges(data.graph, None, None), standardised(data.graph, data.flows, **options)
    tree = sample_flows(edges, problem, finite=False, n_draws=500, n_chains=n_chains, method="auto", seed=0)
    return tree["posterior"].to_dataset().assign_attrs(tree.attrs)


def gibbs_no_kernel(data: Simulation) -> xr.Dataset:
    """The Gibbs posterior with λ = 0, in which a flow need only fit within the capacities."""
    limit, unit, *_ = standardised(data.graph, data.flows, routing="uniform")
    chain, capacity = Chain(limit, limit.no_cut(), np.random.default_rng(0)), []
    for _ in range(2200):
        chain.move_flow()
        chain.move_noise()
        capacity.append(limit.draw_capacity(chain.flow, chain.cut.edges, chain.belief, chain.rng))
    return checked(unit * np.array(capacity)[None, 200:])


def gibbs_loss(data: Simulation) -> xr.Dataset:
    """The Gibbs posterior with the kernel exp(−λh). It has one mode, so NUTS will do."""
    standard = standardised(data.graph, data.flows, routing="uniform")
    limit, problem = standard.limit, Problem.of(standard)
    flow = limit.central_flow(limit.network.usable)
    start = route(flow, Noise(limit.variance, -1.5, 0.5), problem.routes)
    start["log_slack"] = np.log(np.maximum(limit.data.design - flow, 0.2))
    size = {"n_chains": 1, "n_warmup": 300, "n_draws": 700, "target_accept": 0.8, "max_tree_depth": 7}
    options = {"bridge_strength": 200.0, "kernel": "loss", "inverse_mass_matrix": "diagonal", "check": False}
    tree = engine.sample(model(1000.0), problem, start=start, **size, **options)
    return checked(tree["posterior"]["capacity"].to_numpy())


def checked(capacity: np.ndarray) -> xr.Dataset:
    """A baseline's draws, with a warning if they have not converged."""
    return engine.posterior_tree({"capacity": capacity}, method="baseline")["posterior"].to_dataset()


def assess(cases: Iterable[tuple[Simulation, xr.Dataset]]) -> dict[str, Any]:
    """Coverage of 90% intervals, error against the design's, and how well the cut is found."""
    covered, on_cut, errors, found, totals, cuts = [], [], [], [], [], set()
    for data, draws in cases:
        capacity = np.vstack(draws["capacity"].to_numpy())
        lower, upper = np.quantile(capacity, [0.05, 0.95], axis=0)
        covered.append((lower <= data.capacity) & (data.capacity <= upper))
        on_cut.append(data.on_cut)
        errors.append([capacity.mean(axis=0) - data.capacity, data.design - data.capacity])
        cuts.add(data.on_cut.tobytes())
        if "bottleneck" in draws:
            found.append((draws["bottleneck"].to_numpy() == data.on_cut).all(axis=-1).mean())
            lower, upper = np.quantile(draws["max_flow"], [0.05, 0.95])
            totals.append(lower <= data.capacity[data.on_cut].sum() <= upper)
    ours, design = np.sqrt(np.square(np.hstack(errors)).mean(axis=1))
    shares = [np.mean(one) for one in covered]
    return {
        "data sets": len(covered),
        "true cuts": len(cuts),
        "coverage": f"{np.mean(shares):.3f} ± {np.std(shares) / len(shares) ** 0.5:.3f}",
        "on the cut": f"{np.hstack(covered)[np.hstack(on_cut)].mean():.2f}",
        "of the total": f"{np.mean(totals):.2f}" if totals else "",
        "RMSE / design's": f"{ours / design:.3f}",
        "P(true cut)": f"{np.mean(found):.2f}" if found else "",
    }


def paper_case(seed: int, **options: Any) -> Simulation:
    return simulate(paper_network(), seed, vary=0.25, **options)


def random_case(seed: int) -> Simulation:
    return simulate(random_network(seed), seed, flow_error=0.5, n_observations=50)


def unequal_case(seed: int) -> Simulation:
    return paper_case(seed, flow_error=np.random.default_rng([seed, 1]).lognormal(0, 1, 10))


# The method, the data and the number of data sets.
ROWS: dict[str, tuple[Callable[[Simulation], xr.Dataset], Callable[[int], Simulation], int]] = {
    "default": (bridged, paper_case, 100),
    "uncalibrated": (partial(bridged, calibrate=False), paper_case, 100),
    "gibbs-no-kernel": (gibbs_no_kernel, paper_case, 100),
    "gibbs-loss": (gibbs_loss, paper_case, 100),
    "uniform": (partial(bridged, routing="uniform"), paper_case, 40),
    "spread-flows": (bridged, partial(paper_case, spread=True), 40),
    "unequal-meters": (bridged, unequal_case, 40),
    "random-networks": (bridged, random_case, 40),
}


def main() -> None:
    for name in sys.argv[1:] or ROWS:
        method, case, n_sets = ROWS[name]
        cases = map(case, range(FIRST_SEED, FIRST_SEED + n_sets))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ConvergenceWarning)
            row = assess((data, method(data)) for data in cases)
        print_table([{"row": name, **row, "warnings": len(caught)}])


if __name__ == "__main__":
    main()
