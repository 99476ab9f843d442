"""
Classify, with intervals
========================

We predict classes with a probability, and put an interval on that probability. The first data are simulated,
so that the answer can be checked. The second are the real wines that scikit-learn ships.
"""

# %%
# A dose and a response
# ---------------------
# The probability rises and falls with the dose, and we see only yes-or-no outcomes.
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.datasets import load_wine
from sklearn.model_selection import cross_val_score, train_test_split

import gbalign
from gbalign import LatentQuadraticClassifier


def truth(dose):
    return expit(2.5 * np.sin(dose) - 0.2 * dose + 0.5)


rng = np.random.default_rng(0)
trial = pd.DataFrame({"dose": rng.uniform(0, 10, 400)})
outcome = np.where(rng.random(400) < truth(trial["dose"]), "response", "none")

# %%
# There is nothing to tune: the fit averages over the kernel's amplitude and bandwidth.
classifier = LatentQuadraticClassifier().fit(trial, outcome)
print(classifier.summary().round(2))

# %%
# Each probability has an interval. A dose of 14 is beyond the data, and its interval shows that.
new = pd.DataFrame({"dose": [1.5, 4.5, 14.0]})
lower, upper = classifier.predict_interval(new, level=0.9)
response = classifier.predict_proba(new)[:, 1]
print(new.assign(probability=response, lower=lower[:, 1], upper=upper[:, 1]).round(2))

# %%
# The curve with its band, and the truth.
ax = gbalign.pl.probability_curve(classifier, trial, outcome)
doses = np.linspace(0, 10, 200)
ax.plot(doses, truth(doses), "k--", linewidth=1, label="truth")
ax.legend(loc="lower left", bbox_to_anchor=(0, 0.08), frameon=False)
plt.show()

# %%
# The posterior also says over what range of doses the probability changes.
posterior = classifier.sample_posterior()["posterior"]
length_scale = np.sqrt(posterior["bandwidth"])
print(
    "Length scale, 90% interval:", length_scale.quantile([0.05, 0.95]).values.round(2)
)

# %%
# Three kinds of wine
# -------------------
# The thirteen columns are in different units, which the fit standardises by itself.
wine = load_wine(as_frame=True)
cultivar = "cultivar " + (wine.target + 1).astype(str)
taster = LatentQuadraticClassifier()
scores = cross_val_score(taster, wine.data, cultivar, scoring="neg_log_loss")
print(f"Log-loss: {-scores.mean():.2f}")

train, test, train_cultivar, test_cultivar = train_test_split(
    wine.data, cultivar, random_state=0
)
taster.fit(train, train_cultivar)
gbalign.pl.probability_curve(taster, train, train_cultivar, feature="proline")
plt.show()

# %%
# Set aside the predictions that the data do not settle.
lower, upper = taster.predict_interval(test)
settled = lower.max(axis=1) > 0.5
correct = taster.predict(test) == test_cultivar
print(f"{settled.sum()} of {len(test)} are settled.")
print(f"{correct[settled].sum()} of those are right.")

# %%
# Save the classifier, and open it again.
classifier.save("dose.gbalign")
print(gbalign.load("dose.gbalign").predict(new))
