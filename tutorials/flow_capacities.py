"""
Capacities and bottlenecks of a network
=======================================

Estimate what a water network can really carry, from a few meters and a load that varies. The readings are
simulated, so that the answer can be checked.
"""

# %%
# The network
# -----------
# Each pipe's "capacity" is its design value, in litres a second.
import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd

import gbalign

# sphinx_gallery_thumbnail_number = 2
pipes = pd.DataFrame(
    [
        ("lake", "north", 60, 58),
        ("well", "south", 45, 47),
        ("north", "south", 20, 21),
        ("north", "tower", 35, 28),
        ("south", "tower", 25, 26),
        ("south", "town", 30, 27),
        ("tower", "town", 57, 60),
    ],
    columns=["source", "target", "capacity", "truth"],
)

# %%
# Simulate ten days of hourly readings. Demand saturates the network around noon. Four pipes have a meter.
real = nx.from_pandas_edgelist(pipes, edge_attr="truth", create_using=nx.DiGraph)
real.add_edges_from([("supply", "lake"), ("supply", "well")])
total, best = nx.maximum_flow(real, "supply", "town", capacity="truth")
load = np.minimum(0.85 - 0.3 * np.cos(2 * np.pi * np.arange(240) / 24), 1)
rng = np.random.default_rng(0)
metered = [("lake", "north"), ("north", "tower"), ("south", "town"), ("tower", "town")]
readings = pd.DataFrame(
    {f"{u}->{v}": rng.normal(load * best[u][v], 1) for u, v in metered}
)

# %%
# Estimate the capacities
# -----------------------
# A pipe that is surely a bottleneck gets a narrow interval: its flow measures its capacity.
# The pipes into the tower carry the same water as the one out of it, so flows cannot tell which are full.
# The design values point to the one out, here wrongly, and the probabilities keep both possibilities open.
model = gbalign.MaxFlowCapacityEstimator(
    pipes, source=["lake", "well"], sink="town", load="varying"
)
model.fit(readings)
table = model.summary()[["design", "lower", "upper", "bottleneck_probability"]]
print(table.assign(truth=pipes["truth"].values).round(2))
low, high = model.max_flow_interval()
print(f"Maximum flow: {low:.1f} to {high:.1f}; true value {total}")

# %%
# The fit estimates each hour's load, and reads the capacities from the hours at the peak.
figure, ax = plt.subplots(figsize=(8, 2.5), layout="constrained")
ax.plot(model.load_, ".", label="estimated")
ax.plot(load, label="true")
ax.set(xlabel="hour", ylabel="load")
ax.legend(loc="center left", bbox_to_anchor=(1, 0.5))
plt.show()

# %%
# Draw the network and the intervals.
figure, (left, right) = plt.subplots(1, 2, figsize=(13, 4.5), layout="constrained")
gbalign.pl.network(model, ax=left)
gbalign.pl.network(model, kind="intervals", ax=right)
plt.show()

# %%
# Use the model
# -------------
# Clean the first three hours' readings: each now obeys conservation, and the unmetered pipes are filled in.
clean = model.transform(readings.head(3))
print(pd.DataFrame(clean, columns=model.get_feature_names_out()).T.round(1))

# %%
# Ask the posterior a planning question: what would 10 more litres a second on one pipe deliver?
posterior = model.sample_posterior(n_draws=25)["posterior"]
draws = posterior["capacity"].values.reshape(-1, len(pipes))


def delivery(capacities):
    drawn = dict(zip(model.edges_, capacities, strict=True))
    nx.set_edge_attributes(real, drawn, "drawn")
    return nx.maximum_flow_value(real, "supply", "town", capacity="drawn")


upgrades = 10 * np.eye(len(pipes))
for label, upgrade in zip(posterior["edge"].values, upgrades, strict=True):
    gain = [delivery(draw + upgrade) - delivery(draw) for draw in draws]
    print(f"{label:14} gains {np.mean(gain):4.1f} ± {np.std(gain):.1f}")

# %%
# Keep the model.
model.save("pipes.gbalign")
print(f"Maximum flow: {gbalign.load('pipes.gbalign').max_flow_:.1f}")
