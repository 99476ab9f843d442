"""Map a query onto a saved reference, and transfer its cell types. The counts are simulated."""

# %% Simulate counts of 300 genes. Each batch has its own bias, and only the query has platelets.
import anndata as ad
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scanpy as sc

import gbalign

rng = np.random.default_rng(0)
genes = [f"gene{number}" for number in range(300)]
names = ["B", "CD4 T", "CD8 T", "monocyte", "NK", "platelet"]
profiles = pd.DataFrame(rng.normal(1, 0.6, 300) + rng.normal(0, 0.35, (6, 300)), index=names, columns=genes)


def sequence(batch, types):
    log_means = profiles.loc[types].to_numpy() + rng.normal(0, 0.3, 300)
    obs = pd.DataFrame({"batch": batch, "cell_type": types}, [f"{batch}-{i}" for i in range(len(types))])
    return ad.AnnData(rng.poisson(np.exp(log_means)).astype(np.float32), obs, pd.DataFrame(index=genes))


reference = ad.concat([sequence(batch, rng.choice(names[:5], 250)) for batch in ("lab A", "lab B")])
query = sequence("clinic", rng.choice(names, 300))
truth = query.obs.pop("cell_type")

# %% Build the reference: a PCA, the integration, and a classifier on the integrated cells.
sc.pp.normalize_total(reference, target_sum=1e4)
sc.pp.log1p(reference)
sc.pp.pca(reference, n_comps=15)

atlas = gbalign.GradientBridgedProcrustes(batch_key="batch").fit(reference)
reference.obsm["X_gbalign"] = atlas.transform()
classifier = gbalign.LatentQuadraticClassifier(label_key="cell_type", use_rep="X_gbalign").fit(reference)

atlas.save("atlas.gbalign")
classifier.save("cell_types.gbalign")

# %% Later, or on another machine: these two files are all that mapping needs.
atlas, classifier = gbalign.load("atlas.gbalign"), gbalign.load("cell_types.gbalign")

# %% The query is raw counts. It is normalised, projected and aligned, and the reference stays where it is.
query.obsm["X_gbalign"] = atlas.transform(query)
query.obs["uncertainty"] = atlas.uncertainty(query)

# %% Every cell gets one of the reference's types. Keep a type only if its whole interval is above a half.
lower, upper = classifier.predict_interval(query, level=0.9)
query.obs["predicted"] = np.where(lower.max(axis=1) > 0.5, classifier.predict(query), "unsure")
print(pd.crosstab(truth, query.obs["predicted"]))

# %% Draw the query among the reference's cells.
both = ad.concat([reference, query], join="outer")
figure, axes = plt.subplots(1, 3, figsize=(15, 4), layout="constrained")
gbalign.pl.embedding(both, "batch", ax=axes[0])
gbalign.pl.embedding(both, "cell_type", title="the reference's types", ax=axes[1])
gbalign.pl.embedding(both, "predicted", title="the query's types", ax=axes[2])
figure.savefig("reference_mapping.png", dpi=120)
