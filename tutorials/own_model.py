"""Write your own model: unmixing a spectrum by non-negative least squares.

A spectrum is a sum of six peaks at known places. Their common width and the noise are unknown. Given the
width, the amounts are what an analyst would compute: the non-negative least-squares fit. That fit has no
closed form, and a compound that is absent often puts it on a constraint.
"""

# %% Simulate a spectrum in which four of the six compounds are absent. Too much background has been
# subtracted, so ordinary least squares would give those compounds negative amounts.
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm
from numpyro.distributions import constraints
from scipy.optimize import nnls

from gbalign import engine, pl

compounds = ["A", "B", "C", "D", "E", "F"]
wavelength = np.linspace(0, 10, 40)
centres = np.linspace(2, 8, 6)


def peaks(width):
    return jnp.exp(-(((wavelength[:, None] - centres) / width) ** 2) / 2)


true_amounts = np.array([0.0, 2.0, 0.0, 0.0, 3.0, 0.0])
spectrum = np.random.default_rng(0).normal(np.asarray(peaks(0.6)) @ true_amounts - 0.1, 0.1)

# %% The model is a prior, a likelihood, a loss and its constraints.
model = engine.Model(
    log_prior=lambda p, y: -p["width"] - p["noise"],
    log_likelihood=lambda p, z, y: norm.logpdf(y, peaks(p["width"]) @ z["amount"], p["noise"]).sum(),
    loss=lambda p, z, y: jnp.sum((y - peaks(p["width"]) @ z["amount"]) ** 2) / 2,
    inequalities=lambda p, z, y: z["amount"],
    supports={"width": constraints.positive, "noise": constraints.positive},
)
posterior = engine.sample(
    model,
    spectrum,
    start=({"width": 1.0, "noise": 1.0}, {"amount": np.zeros(6)}),
    dims={"amount": ["compound"]},
    coords={"compound": compounds},
)

# %% A warning would have said if the chains had not converged. These are the figures behind it.
print(engine.diagnose(posterior).round(3))
draws = posterior["posterior"]
for name in ["width", "noise"]:
    low, high = draws[name].quantile([0.05, 0.95]).to_numpy()
    print(f"{name}: 90% interval {low:.3f} to {high:.3f}")

# %% The amounts stay near the exact fit. Their spread comes from the width and from `bridge_strength`,
# so it says how tightly they are tied to that fit, and is not the fit's sampling error.
amounts = draws["amount"].mean(["chain", "draw"]).to_pandas().to_frame("posterior mean")
amounts["exact fit"] = nnls(np.asarray(peaks(float(draws["width"].mean()))), spectrum)[0]
amounts["truth"] = true_amounts
print(amounts.round(3))
print(
    f"typical norm of the loss's gradient: {float(posterior['sample_stats']['residual_norm'].median()):.3f}"
)

# %% Look at the chains.
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.2), layout="constrained")
pl.trace(posterior, "width", ax=left)
pl.autocorrelation(posterior, "amount", ax=right)
figure.savefig("own_model.png", dpi=120)
