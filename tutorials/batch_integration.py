"""
Integrate batches
=================

We remove a batch effect in a scanpy workflow, check the result, and ask how sure it is.

With ``GBALIGN_DATA`` set, the cells are five lung cancer lines in five batches, from Tian et al. (2019). Two
of the batches have only three of the lines. Otherwise they are blood cells with a simulated batch effect.
"""

# %%
# The cells
# ---------
# They have one PCA. With your own data, run scanpy as far as ``sc.pp.pca``, or pass raw counts.
import os
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc

import gbalign

source = Path(os.environ.get("GBALIGN_DATA", ""), "cells", "cellbench.h5ad")
if source.is_file():
    adata = ad.read_h5ad(source)
else:
    adata = gbalign.datasets.pbmc_with_batch_effect()

# %%
# Integrate
# ---------
# This reads the batches and the PCA, and no cell types. Look at the summary first: a low ``share_matched``,
# or a ``group`` of its own, marks a batch that has little in common with the rest.
gbalign.pp.integrate(adata, "batch", uncertainty_added="uncertainty")
print(adata.uns["gbalign"]["summary"].round(2))

# %%
# Go on in scanpy from the integrated embedding. In a new environment, umap-learn first compiles for a minute
# or two. scanpy 1.13 prefers ``use="obsm.X_gbalign"`` to ``use_rep``.
figure, axes = plt.subplots(2, 2, figsize=(12, 8), layout="constrained")
stages = {"before": "X_pca", "after": "X_gbalign"}
for row, (stage, key) in zip(axes, stages.items(), strict=True):
    sc.pp.neighbors(adata, use_rep=key)
    sc.tl.umap(adata)
    for ax, column in zip(row, ["batch", "cell_type"], strict=True):
        title = f"{column}, {stage}"
        gbalign.pl.embedding(adata, column, basis="umap", title=title, ax=ax)
plt.show()

# %%
# Check the result
# ----------------
# Cells of one type should mix across batches, and types should stay apart. For both scores, 1 is best.
batch, types = adata.obs["batch"], adata.obs["cell_type"]
for stage, key in stages.items():
    mixing = gbalign.metrics.batch_mixing(adata.obsm[key], batch, types)
    purity = gbalign.metrics.label_purity(adata.obsm[key], types)
    print(f"{stage}: batch mixing {mixing:.2f}, cell-type purity {purity:.2f}")

# %%
# How sure is it?
# ---------------
# A cell's uncertainty is how far it may lie from where it was placed, in the units of the PCA.
gbalign.pl.embedding(adata, "uncertainty", basis="umap")
plt.show()

# %%
# To learn whether a result depends on the alignment, repeat the analysis on draws of the embedding. The
# estimator gives those. Each draw moves the batches by a plausible error, so draws tend to mix less than the
# estimate above.
model = gbalign.GradientBridgedProcrustes(batch_key="batch").fit(adata)
draws = model.sample_aligned(n_draws=20)
mixings = [gbalign.metrics.batch_mixing(draw, batch, types) for draw in draws]
print("Batch mixing in 90% of draws:", np.quantile(mixings, [0.05, 0.95]).round(2))

# %%
# Write a report of the integration, which opens in any browser.
model.report("report.html")
