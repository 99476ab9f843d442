"""
Write your own model
====================

A fund publishes its holdings. If it picks the long-only portfolio with the best trade between return and
risk, how averse to risk is it, and what premium does it expect on growth stocks? The best portfolio has no
closed form, and holds nothing of some assets. The data here are simulated.
"""

# %%
# The data
# --------
# Six assets, and twelve monthly reports of the holdings, each with an error of 0.03.
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm
from scipy.optimize import minimize

from gbalign import engine, pl

assets = ["bonds", "utilities", "banks", "retail", "software", "mining"]
volatility = np.array([0.08, 0.15, 0.22, 0.2, 0.3, 0.35])
covariance = np.outer(volatility, volatility) * (0.3 + 0.7 * np.eye(6))
returns = np.array([0.02, 0.05, 0.07, 0.03, 0.07, 0.02])
growth = np.array([0.0, 0.0, 0.2, 0.4, 1.0, 0.0])


def risk_less_return(aversion, premium, weights):
    risk = weights @ covariance @ weights
    return aversion / 2 * risk - (returns + premium * growth) @ weights


best = minimize(
    lambda weights: risk_less_return(4.0, 0.03, weights),
    np.full(6, 1 / 6),
    bounds=[(0, 1)] * 6,
    constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1},
    tol=1e-12,
).x
reports = np.random.default_rng(0).normal(best, 0.03, (12, 6))


# %%
# The model
# ---------
# A prior, a likelihood and a loss. The weights must be at least zero and sum to 1, which ``prox`` states as a
# projection. ``simulate`` is only needed for predictive checks.
def onto_simplex(z):
    excess = (jnp.cumsum(jnp.sort(z, descending=True)) - 1) / jnp.arange(1, z.size + 1)
    return jnp.maximum(z - excess.max(), 0)


model = engine.Model(
    log_prior=lambda p, y: (
        norm.logpdf(p["log_aversion"], 1, 1) + norm.logpdf(p["premium"], 0, 0.05)
    ),
    log_likelihood=lambda p, weights, y: norm.logpdf(y, weights, 0.03),
    loss=lambda p, weights, y: risk_less_return(
        jnp.exp(p["log_aversion"]), p["premium"], weights
    ),
    prox=lambda p, weights, y, step: onto_simplex(weights),
    simulate=lambda p, weights, y, key: (
        weights + 0.03 * jax.random.normal(key, y.shape)
    ),
    report=lambda p, weights, y: {
        "aversion": jnp.exp(p["log_aversion"]),
        "premium": p["premium"],
        "weights": weights,
    },
)

# %%
# Sample
# ------
# The loss is in units of yearly return, so it is small. ``"auto"`` finds a ``bridge_strength`` to suit it.
# A warning would say if the chains had not converged.
tree = engine.sample(
    model,
    reports,
    start=({"log_aversion": 1.0, "premium": 0.0}, np.full(6, 1 / 6)),
    bridge_strength="auto",
    method="slice",
    dims={"weights": ["asset"], "y": ["month", "asset"]},
    coords={"asset": assets},
)
draws = tree["posterior"]
print(engine.diagnose(tree).round(3))
for name, truth in [("aversion", 4.0), ("premium", 0.03)]:
    low, high = draws[name].quantile([0.05, 0.95]).to_numpy()
    print(f"{name}: 90% interval {low:.3f} to {high:.3f}, truth {truth}")
print("Probability that an asset is not held:")
print((draws["weights"] == 0).mean(["chain", "draw"]).to_pandas())

# %%
# Check the fit
# -------------
# The average report should lie among the averages of reports that the model simulates.
figure, (left, middle, right) = plt.subplots(
    1, 3, figsize=(13, 3.4), layout="constrained"
)
pl.trace(tree, "aversion", ax=left)
middle.plot(
    draws["aversion"].values.ravel(), draws["premium"].values.ravel(), ".", alpha=0.2
)
middle.plot(4.0, 0.03, "k+", markersize=14)
middle.set(xlabel="risk aversion", ylabel="growth premium", title="Posterior and truth")
replicates = tree["posterior_predictive"]["y"].mean("month")
right.vlines(
    assets,
    *replicates.quantile([0.025, 0.975], ["chain", "draw"]),
    linewidth=8,
    alpha=0.5,
)
right.plot(assets, reports.mean(axis=0), "k.")
right.set(ylabel="average holding", title="Reports and 95% predictive intervals")
plt.show()
