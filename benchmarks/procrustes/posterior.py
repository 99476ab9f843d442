"""The Procrustes posterior: Laplace against NUTS, the coverage of its intervals, and its cost at size."""

import time
from typing import Any

import numpy as np
import xarray as xr

from benchmarks.harness import print_table
from benchmarks.procrustes.simulation import Fit, cell_weights, coverage, simulate

CONSENSUS_ONLY = {"consensus": "consensus", "noise_variance": "noise_variance"}


def sample(fit: Fit, method: str, **options: Any) -> tuple[xr.DataTree, float]:
    """The draws, and the processor seconds that they took."""
    start = time.process_time()
    return fit.sample(method, **options), time.process_time() - start


def against_nuts(name: str, fit: Fit) -> dict[str, Any]:
    nuts, nuts_seconds = sample(fit, "nuts")
    laplace, laplace_seconds = sample(fit, "laplace")
    ratios, gaps = [], []
    for variable, exact in nuts["posterior"].data_vars.items():
        approximate, draws = laplace["posterior"][variable].to_numpy(), exact.to_numpy()
        spread = np.ravel(draws.std(axis=(0, 1)))
        moving = spread > 1e-10
        ratios.append(np.ravel(approximate.std(axis=(0, 1)))[moving] / spread[moving])
        gaps.append(np.abs(np.ravel((approximate - draws).mean(axis=(0, 1))))[moving] / spread[moving])
    return {
        "problem": name,
        "R-hat": nuts.attrs["max_r_hat"],
        "divergences": nuts.attrs["n_divergences"],
        "NUTS, s": nuts_seconds,
        "Laplace, s": laplace_seconds,
        "ratio of sd, 5% to 95%": "{:.2f} to {:.2f}".format(
            *np.quantile(np.concatenate(ratios), [0.05, 0.95])
        ),
        "largest gap in means, sd": float(np.concatenate(gaps).max()),
    }


def calibration(name: str, weights: np.ndarray, n_dims: int, noise: float) -> dict[str, Any]:
    covered, variance = [], []
    for seed in range(100):
        fit = simulate(weights, n_dims, noise, seed=seed)
        tree = fit.sample(n_draws=100, seed=seed)
        covered.append(coverage(fit, tree))
        variance.append(float(tree["posterior"]["noise_variance"].mean()) / noise**2)
    return {"problem": name, "coverage": float(np.mean(covered)), "σ² over truth": float(np.mean(variance))}


def cost(name: str, fit: Fit, n_draws: int = 500, **options: Any) -> dict[str, Any]:
    tree, seconds = sample(fit, "auto", n_draws=n_draws, **options)
    row = {"problem": name, "draws": 4 * n_draws, "method": tree.attrs["method"]}
    return {**row, "seconds": seconds, "result, GB": tree.nbytes / 1e9}


def main() -> None:
    small = {
        "shapes, 18 × 7 × 3": simulate(np.ones((18, 7)), 3, 0.05),
        "clusters, 3 × 60 × 20": simulate(cell_weights(3, 60), 20, 0.7, pull=0.1),
    }
    print_table(against_nuts(name, fit) for name, fit in small.items())
    print_table(
        [
            calibration("shapes, 18 × 7 × 3, noise 0.1", np.ones((18, 7)), 3, 0.1),
            calibration("shapes, 18 × 7 × 3, noise 0.0001", np.ones((18, 7)), 3, 1e-4),
            calibration("shapes with gaps, 40 × 12 × 2", np.sign(cell_weights(40, 12)), 2, 0.05),
            calibration("cell types, 5 × 13 × 5", cell_weights(5, 13), 5, 0.3),
        ]
    )
    print_table(
        [
            cost("clusters, 5 × 100 × 50", simulate(cell_weights(5, 100), 50, 0.7, pull=0.1)),
            cost("clusters, 200 × 100 × 50", simulate(cell_weights(200, 100), 50, 0.7, pull=0.1), 25),
            cost("paired, 5 × 10,000 × 5", simulate(np.ones((5, 10_000)), 5, 0.5)),
            cost(
                "mean shape, 10,000 × 100 × 3",
                simulate(np.ones((10_000, 100)), 3, 0.05),
                variables=CONSENSUS_ONLY,
            ),
        ]
    )


if __name__ == "__main__":
    main()
