"""Simulation-based calibration of the engine, and its speed beside NumPyro differentiating through a solver.

    python -m benchmarks.engine.calibration [speed | ranks] [--sets 3] [--runs 100] [--models springs]

Speed needs Optimistix. Times are processor seconds for 4 chains of 500 draws, warm-up included.
"""

import argparse
import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import MCMC, NUTS
from scipy.stats import kstest

from benchmarks.engine import problems
from benchmarks.engine.operators import onto_simplex
from benchmarks.engine.problems import PROBLEMS, Problem
from benchmarks.harness import print_table
from gbalign import engine

TARGET_ACCEPTS = (0.8, 0.9, 0.95, 0.99)  # from NumPyro's default, each tried if the last run diverged


def ranks(problem: Problem, n_runs: int, **options: Any) -> np.ndarray:
    """For data from the prior, the share of draws below each true parameter and the true sum of squares.

    Each should be uniform. The last also fails for a sampler that ignores the data.
    """
    rng, rows = np.random.default_rng(0), []
    options = {"n_chains": 1, "n_draws": 200, "n_warmup": 100, "bridge_strength": "auto"} | options
    for _ in range(n_runs):
        truth = rng.normal(size=problem.start[0].size)
        y = problem.simulate(truth, rng)
        tree = engine.sample(problem.model, y, start=problem.start, check=False, random_state=rng, **options)
        parameters, latent = (np.vstack(tree["posterior"][name].values) for name in ("parameters", "latent"))
        latent = np.vstack([problem.exact(truth), latent])[:, None, problem.observed]
        squares = np.sum((y - latent) ** 2, axis=(1, 2))
        rows.append([*(parameters < truth).mean(axis=0), (squares[1:] < squares[0]).mean()])
    return np.array(rows)


def calibration(name: str, n_runs: int, **options: Any) -> dict[str, Any]:
    found = ranks(PROBLEMS[name], n_runs, **options)
    return {
        "model": name,
        "options": options or "",
        "runs": n_runs,
        "p of uniform ranks": ", ".join(f"{kstest(column, 'uniform').pvalue:.2g}" for column in found.T),
        "in 50%": float(np.mean(np.abs(found[:, :-1] - 0.5) < 0.25)),
        "in 90%": float(np.mean(np.abs(found[:, :-1] - 0.5) < 0.45)),
    }


def newton(residual: Callable[[Any, Any], Any], start: np.ndarray) -> Callable[[Any], Any]:
    """Optimistix's root, which it differentiates implicitly."""
    # Otherwise one far proposal, whose system is singular, ends the whole run.
    os.environ.setdefault("EQX_ON_ERROR", "nan")
    import optimistix

    def solve(b: Any) -> Any:
        found = optimistix.root_find(
            residual, optimistix.Newton(1e-8, 1e-8), jnp.asarray(start), b, throw=False
        )
        return jnp.where(found.result == optimistix.RESULTS.successful, found.value, jnp.nan)

    return solve


def projected_step(w: Any, b: Any) -> Any:
    return w - onto_simplex(w - jax.grad(problems.portfolio_loss, 1)(b, w))


def flux_conditions(x: Any, b: Any) -> Any:
    """The programme's optimality conditions, with Fischer and Burmeister's function for complementarity."""
    v, prices, multipliers = jnp.split(x, [6, 9])
    slack = problems.flux_limits(b) - problems.FLUX_ROWS @ v
    stationary = problems.FLUX_COST + prices @ problems.STOICHIOMETRY + multipliers @ problems.FLUX_ROWS
    complementary = slack + multipliers - jnp.sqrt(slack**2 + multipliers**2 + 1e-6)
    return jnp.concatenate([stationary, problems.STOICHIOMETRY @ v, complementary])


def peer_solver(name: str) -> Callable[[Any], Any]:
    """Every solve begins from the solution at the prior's mean."""
    if name == "flux balance":
        best = problems.best_fluxes(np.zeros(3))
        solve = newton(flux_conditions, np.r_[best.x, -best.eqlin.marginals, -best.ineqlin.marginals])
        return lambda b: solve(b)[:6]
    force = jax.grad(problems.spring_energy, 1)
    residual = projected_step if name == "portfolio" else lambda z, b: force(b, z)
    return newton(residual, PROBLEMS[name].exact(np.zeros(3)))


def peer(name: str) -> Callable[..., Any]:
    """NumPyro's NUTS with a dense mass matrix, compiled whole so that a second run compiles nothing."""
    model, solve = PROBLEMS[name].model, peer_solver(name)

    @jax.jit
    def chain(y: Any, key: Any, start: Any, target_accept: Any) -> Any:
        kernel = NUTS(
            potential_fn=lambda b: -model.log_prior(b, y) - model.log_likelihood(b, solve(b), y),
            dense_mass=True,
            target_accept_prob=target_accept,
        )
        run = MCMC(kernel, num_warmup=500, num_samples=500, progress_bar=False)
        run.run(key, init_params=start, extra_fields=("diverging",))
        return run.get_samples(), run.get_extra_fields()["diverging"]

    def sample(y: np.ndarray, target_accept: float) -> Any:
        starts = np.random.default_rng(0).normal(0, 0.5, (4, 3))
        results = [chain(y, jax.random.PRNGKey(i), start, target_accept) for i, start in enumerate(starts)]
        draws, diverging = (np.array(part) for part in zip(*results, strict=True))
        statistics = {"diverging": diverging}
        return engine.posterior_tree(
            {"parameters": draws}, method="nuts", sample_stats=statistics, check=False
        )

    return sample


def timed_run(sample: Callable[..., Any], y: np.ndarray, rates: Sequence[float]) -> tuple[Any, float, float]:
    """The first run without divergences, its seconds and its target acceptance. Failed runs cost nothing."""
    for rate in rates:
        began = time.process_time()
        tree = sample(y, target_accept=rate)
        seconds = time.process_time() - began
        if not tree.attrs["n_divergences"]:
            break
    return tree, seconds, rate


def speed(name: str, n_sets: int) -> Iterator[dict[str, Any]]:
    problem, rng = PROBLEMS[name], np.random.default_rng(1)
    data = [problem.simulate(rng.normal(size=3), rng) for _ in range(1 + n_sets)]  # the first compiles
    ours = partial(engine.sample, problem.model, start=problem.start, bridge_strength="auto", check=False)
    samplers = {"NumPyro": (peer(name), TARGET_ACCEPTS), "default": (ours, TARGET_ACCEPTS[1:])}
    for label, (sample, accepts) in samplers.items():
        first_call = timed_run(sample, data[0], accepts[:1])[1]
        trees, seconds, used = zip(*(timed_run(sample, y, accepts) for y in data[1:]), strict=True)
        table = [engine.diagnose(tree, var_names="parameters").iloc[0] for tree in trees]
        rates = np.array([min(row.ess_bulk, row.ess_tail) for row in table]) / seconds
        draws = np.array([tree["posterior"]["parameters"] for tree in trees])
        if label == "NumPyro":
            peer_rates, peer_draws = rates, draws
        gaps = np.abs((draws - peer_draws).mean(axis=(1, 2))) / peer_draws.std(axis=(1, 2))
        yield {
            "model": name,
            "sampler": f"{label} {dict(Counter(tree.attrs['method'] for tree in trees))}",
            "target_accept": used,
            "R-hat": max(row.r_hat for row in table),
            "divergences": sum(tree.attrs["n_divergences"] for tree in trees),
            "gap in means, sd": float(gaps.max()),
            "first call, s": first_call,
            "later, s": float(np.median(seconds)),
            "ESS a second": float(np.median(rates)),
            "over NumPyro's": ", ".join(f"{ratio:.2g}" for ratio in rates / peer_rates),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["speed", "ranks"])
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--sets", type=int, default=3)
    parser.add_argument("--models", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    if arguments.part != "ranks":
        for name in arguments.models:
            print_table(speed(name, arguments.sets))
    if arguments.part != "speed":
        for name in arguments.models:
            print_table([calibration(name, arguments.runs)])
            if name == "portfolio":
                # A control that should fail: this loss is far too small for the default strength.
                print_table([calibration(name, arguments.runs // 4, bridge_strength=100.0, method="slice")])


if __name__ == "__main__":
    main()
