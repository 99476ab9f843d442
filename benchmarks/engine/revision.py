"""Time each estimator's default `sample_posterior` beside that of another commit.

    python -m benchmarks.engine.revision COMMIT [--cases gorillas ionosphere]

Each version fits and samples each case in a new process, so a first call pays for its imports and compiling.
Times are processor seconds. The versions make each call together, so that on one core (`taskset -c 0`) any
drift in the machine's speed affects both alike.
"""

import argparse
import multiprocessing
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.harness import data_folder, print_table

ROOT = Path(__file__).parents[2]
# For the calls after the first, each with its own seed.
FEWEST_CALLS, MOST_CALLS, ENOUGH_SECONDS = 4, 10, 20.0

_fitted: Any = None  # in each version's process


class Case(NamedTuple):
    estimator: str
    options: dict[str, Any]
    data: dict[str, Any]  # the arguments of `fit`
    variable: str  # whose worst entry gives the effective sample size


def shapes(name: str, **options: Any) -> Case:
    landmarks = np.load(data_folder() / "shapes" / f"{name}.npz")["landmarks"]
    return Case("ShapeAligner", options, {"X": landmarks}, "mean_shape")


def paired(n_rows: int, n_dims: int) -> Case:
    rng = np.random.default_rng(0)
    turns = np.linalg.qr(rng.normal(size=(3, n_dims, n_dims))).Q
    rows = rng.normal(size=(n_rows, n_dims)) @ turns + rng.normal(0, 0.3, (3, n_rows, n_dims))
    data = {"X": np.vstack(rows), "batch": np.repeat(np.arange(3), n_rows)}
    return Case("GradientBridgedProcrustes", {"matching": "paired"}, data, "rotation")


def cells(name: str) -> Case:
    from benchmarks.cells.peers import read_cells

    X, batch, _ = read_cells(name)
    return Case("GradientBridgedProcrustes", {}, {"X": X, "batch": batch}, "scale")


def flow(road: str | None = None, metered: float = 1.0) -> Case:
    from benchmarks.flow import simulation

    graph = simulation.road_network(road) if road else simulation.paper_network()
    typical = np.median(simulation.capacities(graph))
    made = simulation.simulate(graph, 0, design_error=0.1 * typical, flow_error=0.5 * typical)
    made.flows[:, np.random.default_rng(0).random(len(made.flow)) >= metered] = np.nan
    return Case("MaxFlowCapacityEstimator", {"graph": made.graph}, {"X": made.flows}, "capacity")


def classifier(name: str) -> Case:
    from sklearn.datasets import load_wine

    if name == "wine":
        X, y = load_wine(return_X_y=True)
    else:
        table = np.loadtxt(data_folder() / "classification" / f"{name}.csv", str, delimiter=",", skiprows=1)
        X, y = table[:, :-1].astype(float), table[:, -1]
    return Case("LatentQuadraticClassifier", {}, {"X": X, "y": y}, "bandwidth")


CASES: dict[str, Callable[[], Case]] = {
    "gorillas": lambda: shapes("gorillas"),
    "trilobites": lambda: shapes("trilobites_missing"),
    "paired-small": lambda: paired(20, 3),
    "paired-large": lambda: paired(200, 10),
    "ifnb": lambda: cells("ifnb_2800"),
    "paper-network": flow,
    "sioux-falls": lambda: flow("Sioux Falls"),
    "paper-network-half-metered": lambda: flow(metered=0.5),
    "ionosphere": lambda: classifier("ionosphere"),
    "wine": lambda: classifier("wine"),
}


def fit(folder: str, case: Case) -> None:
    """Fit the case with the gbalign in `folder`."""
    global _fitted
    sys.path.insert(0, folder)
    import gbalign

    assert Path(gbalign.__file__).is_relative_to(folder)
    _fitted = getattr(gbalign, case.estimator)(**case.options).fit(**case.data)


def sample(variable: str, seed: int) -> tuple[float, float]:
    """The seconds of one call, and its effective sample size."""
    began = time.process_time()
    tree = _fitted.sample_posterior(random_state=seed)
    seconds = time.process_time() - began
    from gbalign import engine

    return seconds, engine.diagnose(tree, var_names=variable)["ess_bulk"].item()


def compare(name: str, old_folder: str) -> dict[str, Any]:
    case, context = CASES[name](), multiprocessing.get_context("spawn")
    with (
        ProcessPoolExecutor(1, context, fit, (str(ROOT), case)) as ours,
        ProcessPoolExecutor(1, context, fit, (old_folder, case)) as theirs,
    ):
        calls = np.empty((0, 2, 2))  # (seed, version, seconds and size)
        while len(calls) <= FEWEST_CALLS or (
            len(calls) <= MOST_CALLS and calls[1:, :, 0].sum() < ENOUGH_SECONDS
        ):
            running = [pool.submit(sample, case.variable, len(calls)) for pool in (ours, theirs)]
            calls = np.append(calls, [[call.result() for call in running]], axis=0)
    first, later, size = calls[0, :, 0], calls[1:, :, 0].mean(axis=0), calls[..., 1].mean(axis=0)
    return {
        "case": name,
        "first call, s": "{:.2f} ({:.2f})".format(*first),
        "later, s": "{:.3f} ({:.3f})".format(*later),
        "later, over the other's": f"{later[0] / later[1]:.2f}",
        "ESS": "{:,.0f} ({:,.0f})".format(*size),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", arguments.commit, "gbalign"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        subprocess.run([sys.executable, "-m", "compileall", "-q", folder, ROOT / "gbalign"], check=True)
        print(f"The figures of {arguments.commit} are in brackets.\n")
        for name in arguments.cases:
            print_table([compare(name, folder)])


if __name__ == "__main__":
    main()
