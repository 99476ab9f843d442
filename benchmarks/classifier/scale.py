"""Time and memory as rows grow, and what the low-rank kernel costs in log-loss.

python -m benchmarks.classifier.scale [peer | growth | rank]
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
from sklearn.datasets import load_digits, make_classification, make_moons
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF
from sklearn.metrics import log_loss
from sklearn.preprocessing import StandardScaler
from sklearn.utils import shuffle

from benchmarks.harness import print_table
from gbalign import LatentQuadraticClassifier

TEST_ROWS = 5000


def data(name: str, n_rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Standardised rows in random order: `n_rows` to train on, and then the rest."""
    size = n_rows + TEST_ROWS
    if name == "2 columns":
        X, y = make_moons(size, noise=0.3, random_state=0)
    elif name == "20 columns":
        X, y = make_classification(size, n_informative=10, n_clusters_per_class=3, random_state=0)
    elif name == "digits":
        X, y = load_digits(return_X_y=True)
    else:
        rng = np.random.default_rng(0)
        y = rng.choice(15, size, p=np.arange(1, 16) / 120)
        X = rng.normal(0, 2.2 / np.sqrt(np.arange(1, 31)), (15, 30))[y] + rng.standard_normal((size, 30))
    return shuffle(StandardScaler().fit_transform(X), y, random_state=0)


def cpu_timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result of `call` and its processor time, which other work on the machine hardly changes."""
    start = time.process_time()
    return call(), time.process_time() - start


def _measure(model: Any, name: str, n_rows: int) -> dict[str, Any]:
    X, y = data(name, n_rows)
    _, seconds = cpu_timed(lambda: model.fit(X[:n_rows], y[:n_rows]))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return {
        "rank": getattr(model, "rank_", ""),
        "CPU seconds": seconds,
        "peak MB": round(peak / 1e6),
        "log-loss": log_loss(y[n_rows:], model.predict_proba(X[n_rows:])),
    }


def measure(label: str, model: Any, name: str, n_rows: int) -> dict[str, Any]:
    """A first fit in a new process, so that the peak memory is its own and nothing is warm."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        result = pool.submit(_measure, model, name, n_rows).result()
    return {"data": name, "rows": n_rows, "model": label, **result}


def peers(n_columns: int) -> list[tuple[str, Any]]:
    """scikit-learn's classifier with a tuned kernel, and with its default, which is fixed."""
    # From a length scale of 1, its optimiser finds no signal in 20 columns.
    tuned = GaussianProcessClassifier(1.0 * RBF(np.sqrt(n_columns)))
    return [("GPC tuned", tuned), ("GPC fixed", GaussianProcessClassifier())]


def main() -> None:
    ours, exact = (
        ("gbalign", LatentQuadraticClassifier()),
        ("exact", LatentQuadraticClassifier(max_rank=None)),
    )
    binary, many = {"2 columns": 2, "20 columns": 20}, "15 classes, 30 columns"
    parts = {
        "peer": [(*model, name, 2000) for name, width in binary.items() for model in (ours, *peers(width))],
        "growth": [(*ours, name, n_rows) for name in binary for n_rows in (12_500, 50_000)],
        "rank": [
            (*model, name, n_rows)
            for name, n_rows in [("2 columns", 2000), ("20 columns", 2000), ("digits", 800), (many, 1000)]
            for model in (ours, exact)
        ],
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(parts), help="all three by default")
    chosen = parser.parse_args().part
    for part in [chosen] if chosen else parts:
        print_table(measure(*case) for case in parts[part])


if __name__ == "__main__":
    main()
