"""Straightened coordinates beside NUTS on the printed variables, for non-negative least squares.

    python -m benchmarks.engine.straightening

Every row samples the same calibrated density, with two chains of 250 draws after 250 of
warm-up. Times are processor seconds. Each sampler compiles in its first row, and not in its second.
"""

import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from numpyro.distributions import constraints

from benchmarks.harness import print_table
from gbalign import engine

SAMPLERS: dict[str, dict[str, Any]] = {
    "straightened (default)": {},
    "printed, NumPyro's adaptation": {"straighten": False, "inverse_mass_matrix": "diagonal"},
    "printed, paper's matrix at the mode": {"straighten": False, "inverse_mass_matrix": "projection"},
    "printed, paper's matrix from warm-up": {"straighten": False, "inverse_mass_matrix": "projection_warmup"},
}


def predict(width: Any, amounts: Any) -> Any:
    offsets = np.linspace(0, 10, 40)[:, None] - np.linspace(2, 8, 6)
    return jnp.exp(-((offsets / width) ** 2) / 2) @ amounts


def main() -> None:
    jax.config.update("jax_enable_compilation_cache", False)
    spectrum = np.random.default_rng(0).normal(predict(0.6, np.array([0, 2.0, 0, 0, 3, 0])) - 0.1, 0.1)
    model = engine.Model(
        log_prior=lambda p, y: -p["width"] - p["noise"],
        log_likelihood=lambda p, z, y: norm.logpdf(y, predict(p["width"], z), p["noise"]).sum(),
        loss=lambda p, z, y: jnp.sum((y - predict(p["width"], z)) ** 2) / 2,
        inequalities=lambda p, z, y: z,
        supports={"width": constraints.positive, "noise": constraints.positive},
    )
    start = ({"width": 1.0, "noise": 1.0}, np.ones(6))
    rows = []
    for name, options in SAMPLERS.items():
        jax.clear_caches()
        run = partial(engine.sample, model, spectrum, start=start, check=False, **options)
        for strength in (1e2, 1e6):
            began = time.process_time()
            tree = run(bridge_strength=strength, n_chains=2, n_draws=250, n_warmup=250)
            seconds = time.process_time() - began
            rows.append(
                {
                    "sampler": name,
                    "λ": strength,
                    "steps a draw": float(tree["sample_stats"]["n_steps"].mean()),
                    "R-hat": tree.attrs["max_r_hat"],
                    "divergences": tree.attrs["n_divergences"],
                    "least ESS": tree.attrs["min_ess"],
                    "seconds": seconds,
                    "ESS a second": tree.attrs["min_ess"] / seconds,
                }
            )
    print_table(rows)


if __name__ == "__main__":
    main()
