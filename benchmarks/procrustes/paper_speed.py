"""Effective samples per second on the paper's pancreas posterior at λ = 10n, beside plain NumPyro.

Times are processor time over all threads, with compilation. Every sampler starts at the Procrustes solution.
The baselines run one chain: an effective sample size cannot be estimated much below 1, so if theirs is near
that, their true rate is lower than the one printed. The two means show whether they reached the posterior.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree
from numpyro.infer import MCMC, NUTS, init_to_value
from numpyro.infer.util import initialize_model
from scipy.linalg import orth

from benchmarks.harness import data_folder, print_table
from benchmarks.procrustes.paper_problem import (
    identified,
    printed_model,
    printed_start,
    read_pancreas,
    sample_paper,
)
from gbalign import engine

# Draws with axes chain and draw, and the leapfrog steps and divergence of each.
Run = tuple[Any, Any, Any]
RIDGE = 1e-3  # the paper's τ


def straightened(points: np.ndarray, strength: float, seed: int) -> Run:
    tree = sample_paper(points, strength, seed=seed)
    return tree["posterior"], tree["sample_stats"]["n_steps"], tree["sample_stats"]["diverging"]


def plain(points: np.ndarray, strength: float, n_draws: int) -> Run:
    kernel = NUTS(printed_model, init_strategy=init_to_value(values=printed_start(points)))
    chain = MCMC(kernel, num_warmup=n_draws, num_samples=n_draws, progress_bar=False)
    chain.run(jax.random.key(0), points, strength, extra_fields=("num_steps",))
    return jax.device_get(chain.get_samples(group_by_chain=True)), *statistics(chain)


def projected(points: np.ndarray, strength: float, n_draws: int) -> Run:
    """The paper's inverse mass matrix, as a low-rank factor. Dense, it costs far more than a gradient."""
    strategy = init_to_value(values=printed_start(points))
    model = initialize_model(
        jax.random.key(0), printed_model, init_strategy=strategy, model_args=(points, strength)
    )
    start, unravel = ravel_pytree(model.param_info.z)
    jacobian = jax.jit(jax.jacrev(lambda x: model.postprocess_fn(unravel(x))["residual"].ravel()))(start)
    normals = orth(np.asarray(jacobian).T, rcond=1e-10)

    def locate(z: Any) -> Any:
        narrowing = np.sqrt(1 + RIDGE) - np.sqrt(RIDGE)
        return unravel(start + np.sqrt(1 + RIDGE) * z - narrowing * normals @ (z @ normals))

    kernel = NUTS(potential_fn=lambda z: model.potential_fn(locate(z)), adapt_mass_matrix=False)
    chain = MCMC(kernel, num_warmup=n_draws, num_samples=n_draws, progress_bar=False)
    chain.run(jax.random.key(0), init_params=np.zeros(start.size), extra_fields=("num_steps",))
    report = jax.jit(jax.vmap(jax.vmap(lambda z: model.postprocess_fn(locate(z)))))
    return jax.device_get(report(chain.get_samples(group_by_chain=True))), *statistics(chain)


def statistics(chain: MCMC) -> tuple[Any, Any]:
    fields = chain.get_extra_fields()
    return fields["num_steps"], fields["diverging"]


def measure(name: str, run: Callable[[], Run]) -> dict[str, Any]:
    compiling: list[tuple[str, float]] = []

    def listen(event: str, duration: float, **_: Any) -> None:
        compiling.append((event.rsplit("/", 1)[-1], duration))

    jax.monitoring.register_event_duration_secs_listener(listen)
    wall, processor = time.perf_counter(), time.process_time()
    draws, steps, diverging = run()
    wall, seconds = time.perf_counter() - wall, time.process_time() - processor
    jax.monitoring.unregister_event_duration_listener(listen)
    table = engine.diagnose(engine.posterior_tree(identified(draws), method="nuts", check=False))
    stages = ("jaxpr_to_mlir_module_duration", "backend_compile_duration")
    share = sum(duration for event, duration in compiling if event in stages) / wall
    stretch = np.linalg.svd(np.asarray(draws["rotation"]), compute_uv=False)
    return {
        "sampler": name,
        "draws": np.size(steps),
        "steps a draw": float(np.mean(np.asarray(steps))),
        "divergences": int(np.sum(np.asarray(diverging))),
        "R-hat": float(table["r_hat"].max()),
        "least ESS": float(table["ess_bulk"].min()),
        "processor seconds": seconds,
        "of which compiling": share * seconds,
        "compilations": sum(event == stages[1] for event, _ in compiling),
        "ESS/s": float(table["ess_bulk"].min()) / seconds,
        "mean σ²": float(np.mean(np.asarray(draws["noise_variance"]))),
        "mean least singular value": float(stretch.min(axis=(2, 3)).mean()),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--baseline-draws",
        type=int,
        default=500,
        help="after as many of warm-up; a fifth for the paper's matrix",
    )
    n_draws = parser.parse_args().baseline_draws
    points, _ = read_pancreas(data_folder())
    strength = 10.0 * points.shape[1]
    rows = [
        measure("gbalign", lambda: straightened(points, strength, 0)),
        measure("gbalign, second fit", lambda: straightened(points, strength, 1)),
    ]
    with jax.enable_x64(True):
        rows.append(measure("the paper's mass matrix", lambda: projected(points, strength, n_draws // 5)))
        rows.append(measure("plain NumPyro", lambda: plain(points, strength, n_draws)))
    print_table({**row, "over plain": row["ESS/s"] / rows[-1]["ESS/s"]} for row in rows)


if __name__ == "__main__":
    main()
