"""
A study with a condition
========================

Blood from several donors was split, and half of it was stimulated with interferon. We remove the
differences between donors, keep the response, and ask which cell types respond and through which genes.

With ``GBALIGN_DATA`` set, the cells are those of three donors of Kang et al. (2018), with 100 genes.
Otherwise they are simulated: monocytes respond strongly, T cells weakly, and the other types not at all.
"""

# %%
# The cells
# ---------
# Each donor gave a sample in each condition. Without such replicates, a condition's effect could not be told
# from a batch effect.
import os
from pathlib import Path

import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gbalign

folder = Path(os.environ.get("GBALIGN_DATA", ""))
source = folder / "cells" / "conditions" / "kang_stim_donors.h5ad"
if source.is_file():
    adata = ad.read_h5ad(source)
else:
    rng = np.random.default_rng(0)
    types, donor, stimulated = (rng.integers(count, size=2400) for count in (4, 4, 2))
    log_means = rng.normal(1.5, 0.5, (4, 100))[types]
    log_means += rng.normal(0, 0.15, (4, 100))[donor]
    log_means[:, :8] += (stimulated * np.array([1.2, 0.4, 0, 0])[types])[:, None]
    adata = ad.AnnData(rng.poisson(np.exp(log_means)).astype("float32"))
    adata.var_names = [f"gene {number}" for number in range(100)]
    adata.obs["cell_type"] = np.array(["monocyte", "T", "B", "NK"])[types]
    adata.obs["donor"] = np.array(["A", "B", "C", "D"])[donor]
    adata.obs["condition"] = np.array(["ctrl", "stim"])[stimulated]

print(pd.crosstab(adata.obs["donor"], adata.obs["condition"]))

# %%
# Remove the donors, and keep the condition
# -----------------------------------------
# The donors should mix, and the conditions should stay apart wherever cells respond.
model = gbalign.GradientBridgedProcrustes(batch_key="donor", condition_key="condition")
adata.obsm["X_gbalign"] = model.fit_transform(adata)

figure, axes = plt.subplots(1, 3, figsize=(14, 3.8), layout="constrained")
for ax, column in zip(axes, ["donor", "condition", "cell_type"], strict=True):
    gbalign.pl.embedding(adata, column, ax=ax)
plt.show()

# %%
# Which cell types respond?
# -------------------------
# ``distance`` is how far the condition moves a type, in the units of the PCA, with a 90% interval. The
# replicates are the samples, not the cells. Clusters serve as well as cell types.
effects = model.condition_effect("cell_type")
print(effects.round(2))

gbalign.pl.condition_effect(effects)
plt.show()

# %%
# Through which genes?
# --------------------
# The PCA's loadings carry each type's shift back to the genes. In the real cells the largest change is in
# *ISG15*, a gene that interferon induces.
changes = model.condition_genes("cell_type", between=("ctrl", "stim"))
largest = changes.loc[changes.abs().max(axis=1).nlargest(12).index]

figure, ax = plt.subplots(figsize=(8, 4), layout="constrained")
limit = largest.abs().max(axis=None)
image = ax.imshow(largest.T, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto")
ax.set_xticks(range(len(largest)), largest.index, rotation=90)
ax.set_yticks(range(len(largest.columns)), largest.columns)
figure.colorbar(image, label="Change of log expression")
plt.show()

# %%
# These changes describe the response, and are no test. To test genes, sum the original counts within each
# sample and cell type, and give the sums to a tool such as edgeR or DESeq2.
#
# The same from the command line
# ------------------------------
# .. code-block:: sh
#
#    gbalign integrate cells.h5ad --batch-key donor --condition-key condition \
#        --groupby cell_type --effects effects.csv -o integrated.h5ad
