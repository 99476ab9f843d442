"""The paper's latent quadratic experiment: 1,000 points on a spline, three posteriors, and their samplers.

python -m benchmarks.classifier.paper [--plot FILE]
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpyro.infer import MCMC, NUTS
from scipy.linalg import solve_triangular
from scipy.special import logit, logsumexp

from benchmarks.classifier.coverage import simulate, spline
from benchmarks.classifier.scale import cpu_timed
from benchmarks.harness import print_table
from gbalign import LatentQuadraticClassifier, engine
from gbalign.classifier.coordinates import coordinates, prepare
from gbalign.classifier.marginal import trace_ridge
from gbalign.classifier.mode import Solver
from gbalign.classifier.model import MODEL
from gbalign.classifier.problem import Problem
from gbalign.classifier.table import SCORES, tabulate

# The least that "auto" treats as large. A larger one would slow the plain sampler only.
BRIDGE_STRENGTH = 100.0
NUTS_DRAWS = 200
PLAIN_DRAWS = 6
NAMES = ("amplitude", "bandwidth")
Draws = dict[str, np.ndarray]


def marginal_draws(problem: Problem, correction: Callable[[Solver], float] | None = None) -> Draws:
    """Independent draws of (τ, b) from their tabulated marginal, plus any correction at each entry."""
    ridge, latent = trace_ridge(problem, problem.log_prior)
    table = tabulate(problem, problem.log_prior, ridge, latent)
    if correction:
        for row, log_bandwidth in enumerate(table.log_bandwidths):
            solver = Solver(problem, log_bandwidth, latent)
            for column, log_amplitude in enumerate(ridge.log_amplitude(log_bandwidth, SCORES)):
                solver.log_marginal(log_amplitude)
                table.log_density[row, column] += correction(solver)
    log_bandwidth, score = table.draw_positions(20_000, np.random.default_rng(0)).T
    return {
        "amplitude": np.exp(ridge.log_amplitude(log_bandwidth, score)),
        "bandwidth": np.exp(log_bandwidth),
    }


def gibbs_correction(solver: Solver) -> float:
    """The logarithm of the integral of exp(−h) over its Laplace approximation, by importance sampling."""
    noise = np.random.default_rng(0).standard_normal((solver.coefficients.size, 1000))
    weights = (
        solver.coefficients
        + solve_triangular(solver.factors[0], np.hstack([noise, -noise]), lower=True, trans="T").T
    )
    latent = weights @ solver.features.T
    loss = (weights**2 / solver.variances).sum(axis=1) / 2
    loss += (np.logaddexp(0, latent) - solver.problem.targets * latent).sum(axis=1)
    return float(
        logsumexp(solver.losses.sum() - loss + np.tile((noise**2).sum(axis=0) / 2, 2), b=1 / len(loss))
    )


def plain_nuts(
    classifier: LatentQuadraticClassifier, x: np.ndarray, reference: xr.DataTree
) -> dict[str, Any]:
    """NumPyro's NUTS on the printed variables, which is too slow to run until it converges.

    So it gets the best start: a point in the posterior's bulk, and the true variances as its mass matrix.
    A reversible chain's effective sample size is at most (1 − ρ)/(1 + ρ) a draw, with ρ its autocorrelation
    at lag one, and the mean squared jump gives ρ.
    """
    posterior = reference["posterior"]
    variances = {f"log_{name}": float(np.log(posterior[name]).var()) for name in NAMES}
    # The logit w is the latent value plus the residual.
    logit_variance = np.asarray(posterior["latent"]).var(axis=(0, 1)) + 1 / (2 * BRIDGE_STRENGTH)
    data = prepare(classifier._problem, classifier._ridge, classifier.transform(x).T)
    position = {"kernel": np.zeros(2), "residual": np.random.default_rng(0).standard_normal((1, len(x)))}

    def potential(point: Any) -> Any:
        # The paper samples w = logit(α + y), which is unconstrained.
        parameters, w = point
        alpha = jax.nn.sigmoid(w) - data.targets
        jacobian = jnp.sum(jax.nn.log_sigmoid(w) + jax.nn.log_sigmoid(-w))
        return -engine.log_density(MODEL, parameters, alpha, data, bridge_strength=BRIDGE_STRENGTH) - jacobian

    options = {
        "potential_fn": potential,
        "inverse_mass_matrix": np.concatenate([list(variances.values()), logit_variance]),
        "adapt_mass_matrix": False,
    }
    with jax.enable_x64(True):
        # Short trajectories find the step size. Neither they nor compilation are timed.
        warmup = MCMC(NUTS(max_tree_depth=3, **options), num_warmup=100, num_samples=1, progress_bar=False)
        start = jax.jit(coordinates)(position, data, BRIDGE_STRENGTH)
        warmup.run(
            jax.random.key(0), init_params=(start.parameters, logit(np.asarray(start.latent) + data.targets))
        )
        kernel = NUTS(
            step_size=float(warmup.last_state.adapt_state.step_size), adapt_step_size=False, **options
        )
        transition = jax.jit(lambda state: kernel.sample(state, (), {}))
        states, times = [kernel.init(jax.random.key(1), 0, warmup.last_state.z, (), {})], []
        for _ in range(PLAIN_DRAWS):
            state, elapsed = cpu_timed(lambda: jax.block_until_ready(transition(states[-1])))
            states.append(state)
            times.append(elapsed)
    # The first two transitions compile, so every one is charged the time of the quickest.
    seconds = PLAIN_DRAWS * min(times)
    parameters = {name: [float(state.z[0][name]) for state in states] for name in variances}
    gap = min(np.mean(np.diff(parameters[name]) ** 2) / (2 * variances[name]) for name in variances)
    ess = float(PLAIN_DRAWS * gap / (2 - gap))
    return {
        "sampler": "plain NumPyro NUTS",
        "draws": PLAIN_DRAWS,
        "steps a draw": float(np.mean([int(state.num_steps) for state in states[1:]])),
        "CPU seconds": seconds,
        "least ESS": ess,
    }


def plot(posteriors: dict[str, Draws], path: str) -> None:
    """A panel of draws of (τ, b) for each posterior."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(3.2 * len(posteriors), 3.2), layout="constrained")
    for ax, (name, draws) in zip(figure.subplots(1, len(posteriors)), posteriors.items(), strict=True):
        ax.scatter(draws["bandwidth"][:1200], draws["amplitude"][:1200], s=4, alpha=0.4)
        ax.set(title=name, xlabel="bandwidth b", ylabel="amplitude τ")
        ax.locator_params(nbins=4)
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", metavar="FILE", help="draw the three posteriors of (τ, b)")
    arguments = parser.parse_args()
    rng = np.random.default_rng(0)
    x = rng.uniform(-6, 6, (1000, 1))
    _, y = simulate([spline(rng)], x, rng)
    classifier = LatentQuadraticClassifier(
        prior="paper", fit_intercept=False, bridge_strength=BRIDGE_STRENGTH
    )

    def fit_and_sample(n_draws: int, method: str) -> xr.DataTree:
        return classifier.fit(x, y).sample_posterior(n_draws, method=method)

    samplers, posteriors, trees = [], {}, {}
    for method, n_draws in [("laplace", 500), ("nuts", NUTS_DRAWS)]:
        tree, seconds = cpu_timed(partial(fit_and_sample, n_draws, method))
        table, trees[method] = engine.diagnose(tree), tree
        posteriors[f"gradient-bridged, {method}"] = {
            name: np.ravel(tree["posterior"][name]) for name in NAMES
        }
        samplers.append(
            {
                "sampler": f"gbalign, {method}",
                "draws": 4 * n_draws,
                "steps a draw": float(tree["sample_stats"]["n_steps"].mean()) if method == "nuts" else "",
                "CPU seconds": seconds,
                "least ESS": float(table["ess_bulk"].min()),
                "largest R-hat": float(table["r_hat"].max()),
                "divergences": tree.attrs.get("n_divergences", ""),
            }
        )
    problem = classifier._problem
    posteriors["Gibbs"] = marginal_draws(problem, gibbs_correction)
    # With no determinant to penalise a flexible curve, its mass lies past the largest τ that is searched.
    posteriors["bridged, cut off in τ"] = marginal_draws(problem._replace(volume_power=1.0))
    if arguments.plot:
        plot(
            {name: posteriors[name] for name in ("gradient-bridged, nuts", "bridged, cut off in τ", "Gibbs")},
            arguments.plot,
        )
    problem = problem._replace(volume_power=0.0)
    posteriors["gradient-bridged, uncalibrated"] = marginal_draws(problem)
    posteriors["gradient-bridged, uncalibrated and flat in α"] = marginal_draws(
        problem._replace(flat_in_dual=True)
    )
    print_table(
        {"posterior": label}
        | {
            name: "{:.3g} ({:.3g} to {:.3g})".format(*np.quantile(draws[name], [0.5, 0.05, 0.95]))
            for name in NAMES
        }
        for label, draws in posteriors.items()
    )

    samplers.append(plain_nuts(classifier, x, trees["laplace"]))
    rates = [row["least ESS"] / row["CPU seconds"] for row in samplers]
    print_table(
        row | {"ESS a second": rate, "ratio": rate / rates[-1]}
        for row, rate in zip(samplers, rates, strict=True)
    )


if __name__ == "__main__":
    main()
