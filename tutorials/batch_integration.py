"""Integrate batches in a scanpy workflow. The blood cells are real, and their batch effect is simulated."""

# %% Three batches with one PCA. With your own data, read the file and run scanpy as far as sc.pp.pca.
import matplotlib.pyplot as plt
import numpy as np
import scanpy as sc

import gbalign

adata = gbalign.datasets.pbmc_with_batch_effect()
print(adata.obs["batch"].value_counts())

# %% Integrate. This reads the batches and the PCA, and no cell types.
gbalign.pp.integrate(adata, "batch", uncertainty_added="uncertainty")

# %% Look at the summary first: a low share_matched, or a group of its own, marks a batch that fits poorly.
print(adata.uns["gbalign"]["summary"].round(2))

# %% Cells of one type should now mix across batches, and types should stay apart.
batch, types = adata.obs["batch"], adata.obs["cell_type"]
for name, key in (("Before", "X_pca"), ("After", "X_gbalign")):
    mixing = gbalign.metrics.batch_mixing(adata.obsm[key], batch, types)
    purity = gbalign.metrics.label_purity(adata.obsm[key], types)
    print(f"{name}: batch mixing {mixing:.2f}, cell-type purity {purity:.2f}")

# %% Go on in scanpy from the integrated embedding. The first run takes a minute, as UMAP compiles.
sc.pp.neighbors(adata, use_rep="X_gbalign")
sc.tl.umap(adata)

figure, axes = plt.subplots(2, 2, figsize=(12, 8), layout="constrained")
gbalign.pl.embedding(adata, "batch", basis="X_pca", title="batch, before", ax=axes[0, 0])
gbalign.pl.embedding(adata, "batch", title="batch, after", ax=axes[0, 1])
gbalign.pl.embedding(adata, "cell_type", basis="X_umap", ax=axes[1, 0])
gbalign.pl.embedding(adata, "uncertainty", basis="X_umap", ax=axes[1, 1])
figure.savefig("batch_integration.png", dpi=120)

# %% Which types are placed least surely? Uncertainty is a distance, in the units of the PCA.
print(adata.obs.groupby("cell_type", observed=True)["uncertainty"].mean().sort_values().round(2))

# %% Does a result depend on the alignment? Repeat the analysis on plausible embeddings.
model = gbalign.GradientBridgedProcrustes(batch_key="batch").fit(adata)
purities = [gbalign.metrics.label_purity(draw, types) for draw in model.sample_aligned(n_draws=20)]
print("Cell-type purity, 90% interval:", np.quantile(purities, [0.05, 0.95]).round(2))

# %% The posterior of the maps: by how much is each batch scaled?
scale = model.sample_posterior(method="laplace")["posterior"]["scale"]
print(scale.quantile([0.05, 0.95], dim=["chain", "draw"]).to_pandas().round(3))

# %% Save the cells with their results.
adata.write_h5ad("integrated.h5ad")
