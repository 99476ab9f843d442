"""Time each estimator's default `sample_posterior` beside that of another commit.

    python -m benchmarks.engine.revision COMMIT [--cases gorillas ionosphere]

Each version fits and samples each case in a new process, so a first call pays for its imports and compiling.
Times are processor seconds.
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
MOST_CALLS, ENOUGH_SECONDS = 10, 5.0  # for the calls after the first, each with its own seed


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
    "paper-network": flow,
    "sioux-falls": lambda: flow("Sioux Falls"),
    "paper-network-half-metered": lambda: flow(metered=0.5),
    "ionosphere": lambda: classifier("ionosphere"),
    "wine": lambda: classifier("wine"),
}


def measure(folder: str, case: Case) -> tuple[float, float, float]:
    """With the gbalign in `folder`: the seconds of a first and a later call, and the mean sample size."""
    sys.path.insert(0, folder)
    import gbalign

    assert Path(gbalign.__file__).is_relative_to(folder)
    fitted = getattr(gbalign, case.estimator)(**case.options).fit(**case.data)
    seconds: list[float] = []
    sizes = []
    while len(seconds) <= MOST_CALLS and sum(seconds[1:]) < ENOUGH_SECONDS:
        began = time.process_time()
        tree = fitted.sample_posterior(random_state=len(seconds))
        seconds.append(time.process_time() - began)
        sizes.append(gbalign.engine.diagnose(tree, var_names=case.variable)["ess_bulk"].item())
    return seconds[0], float(np.mean(seconds[1:])), float(np.mean(sizes))


def compare(name: str, old_folder: str) -> dict[str, Any]:
    case = CASES[name]()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        old, new = pool.map(measure, [old_folder, str(ROOT)], [case, case])
    return {
        "case": name,
        "first call, s": f"{new[0]:.2f} ({old[0]:.2f})",
        "later, s": f"{new[1]:.3f} ({old[1]:.3f})",
        "ESS": f"{new[2]:,.0f} ({old[2]:,.0f})",
        "ESS a second, over the other's": f"{new[2] / new[1] / (old[2] / old[1]):.2f}",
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
