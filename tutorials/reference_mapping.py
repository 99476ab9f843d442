"""
Map and annotate a query
========================

We build a reference of blood cells, save it, and use it to name the cells of a new sample. The reference
has no B cells, so we also see what happens to a type that it has never met.

With ``GBALIGN_DATA`` set, the cells are those of Kang et al. (2018): the reference is untreated, and the
query was stimulated with interferon. Otherwise the counts are simulated.
"""

# %%
# The cells
# ---------
# Both are raw counts. We set the query's true types aside, to check against at the end.
import os
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np

import gbalign

source = Path(os.environ.get("GBALIGN_DATA", ""), "cells", "ifnb_2800.h5ad")
if source.is_file():
    real = ad.read_h5ad(source)
    cells = ad.AnnData(real.X, real.obs[["batch", "cell_type"]], real.var[[]])
else:
    rng = np.random.default_rng(0)
    types, batch = rng.integers(5, size=1200), np.arange(1200) % 2
    log_means = rng.normal(1, 0.6, 300) + rng.normal(0, 0.35, (5, 300))[types]
    log_means += rng.normal(0, 0.2, (2, 300))[batch]
    cells = ad.AnnData(rng.poisson(np.exp(log_means)).astype("float32"))
    cells.obs["batch"] = np.array(["CTRL", "STIM"])[batch]
    cells.obs["cell_type"] = np.array(["B", "CD4 T", "CD8 T", "monocyte", "NK"])[types]

is_query = cells.obs["batch"] == "STIM"
is_b = cells.obs["cell_type"].str.startswith("B")
reference, query = cells[~is_query & ~is_b].copy(), cells[is_query].copy()
truth = query.obs.pop("cell_type")

# %%
# Build the reference
# -------------------
# There is no PCA yet, so one is computed. The saved file is all that mapping needs.
atlas = gbalign.GradientBridgedProcrustes("batch", label_key="cell_type", n_pcs=20)
reference.obsm["X_gbalign"] = atlas.fit_transform(reference)
atlas.save("atlas.gbalign")

# %%
# Map the query
# -------------
# Its counts are normalised, projected and aligned. Every cell gets one of the reference's types, even the
# B cells. Rank populations by novelty to find them. A type that is rare in the reference can rank high too,
# as the plasmacytoid dendritic cells (pDC) do in the real data.
gbalign.pp.map_query(query, "atlas.gbalign")

summary = query.obs.groupby(truth, observed=True).agg(
    cells=("gbalign_label", "size"),
    usual_label=("gbalign_label", lambda labels: labels.astype(str).mode()[0]),
    probability=("gbalign_probability", "mean"),
    novelty=("gbalign_novelty", "mean"),
)
print(summary.sort_values("novelty", ascending=False).round(2))

# %%
# Look at the result
# ------------------
figure, axes = plt.subplots(1, 3, figsize=(16, 4.5), layout="constrained")
both = ad.concat([reference, query])
gbalign.pl.embedding(both, "batch", title="reference and query", ax=axes[0])
gbalign.pl.embedding(query, "gbalign_label", title="the query's labels", ax=axes[1])
summary["novelty"].sort_values().plot.barh(ax=axes[2], title="mean novelty", ylabel="")
plt.show()
