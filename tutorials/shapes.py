"""
A morphometric study
====================

Two species of salamander live apart in some places (allopatry) and together in others (sympatry). Do their
heads differ more where they meet? We go from a digitiser's file to a Procrustes ANOVA and its pictures.

With ``GBALIGN_DATA`` set, the heads are the 40 real ones of geomorph's ``plethodon``. Otherwise they are
simulated.
"""

# %%
# The files
# ---------
# A study starts with a landmark file and a table of specimens. We write both, and add two common faults:
# a landmark that could not be placed, and two that were clicked in the wrong order.
import os
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import gbalign

# sphinx_gallery_thumbnail_number = 3
source = Path(os.environ.get("GBALIGN_DATA", ""), "shapes", "plethodon.npz")
if source.is_file():
    real = np.load(source)
    heads, links = real["landmarks"], real["links"]
    species = np.where(np.char.startswith(real["groups"], "Jord"), "Jord", "Teyah")
    site = np.where(np.char.endswith(real["groups"], "Symp"), "Symp", "Allo")
else:
    rng = np.random.default_rng(0)
    species = np.tile(np.repeat(["Jord", "Teyah"], 10), 2)
    site = np.repeat(["Symp", "Allo"], 20)
    x, y = [8, 9, 4, 1, 0, 0, 0, 2, 6, 9, 12, 15], [2, 0, 2, 0, 1, 2, 3, 4, 4, 4, 3, 1]
    heads = np.column_stack([x, y]) + rng.normal(0, 0.15, (40, 12, 2))
    heads[(site == "Symp") & (species == "Jord"), :2] += 0.6
    heads[(site == "Symp") & (species == "Teyah"), 10, 0] -= 1
    heads *= rng.lognormal(0, 0.15, (40, 1, 1))
    links = [(0, 1), (1, 3), (4, 2), (2, 0), (0, 11)]
    links += [(n, n + 1) for n in range(3, 11)]

heads[5, 10] = np.nan
heads[22, [1, 8]] = heads[22, [8, 1]]
ids = [f"head{number:02}" for number in range(40)]
gbalign.io.write_landmarks("heads.tps", heads, ids=ids)
table = pd.DataFrame({"id": ids, "species": species, "site": site})
table.to_csv("heads.csv", index=False)

# %%
# Read, align and check
# ---------------------
# With your own data, start here. The table is matched by ID, so the order of its rows does not matter.
specimens = gbalign.io.read_landmarks("heads.tps").join("heads.csv")
model = gbalign.ShapeAligner().fit(specimens)

checks = gbalign.shapes.outliers(model)
print(checks[checks["outlier"]])
gbalign.pl.outliers(model)
plt.show()

# %%
# One head lies far from the rest, and ``swap`` names the two landmarks at fault. In a real study, look at
# the photograph and correct the file. Here we exchange them again. The missing landmark needs nothing from
# us: it is imputed, and the intervals below allow for that.
first, second = checks.loc["head22", "swap"]
head = specimens.coordinates[specimens.ids.index("head22")]
head[[first, second]] = head[[second, first]]

model = gbalign.ShapeAligner().fit(specimens)
groups = specimens.metadata[["species", "site"]]
gbalign.pl.shapes(model, groups=groups, links=links, names=range(12))
plt.show()

# %%
# How do the heads vary?
# ----------------------
# The two species overlap where they live apart, and separate where they meet. The grids show the shapes at
# the ends of the first component.
figure, axes = plt.subplot_mosaic("AB;AC", figsize=(11, 5), layout="constrained")
gbalign.pl.morphospace(model, groups, ax=axes["A"])
gbalign.pl.deformation_grid(model, "-PC1", links=links, ax=axes["B"])
gbalign.pl.deformation_grid(model, "PC1", links=links, ax=axes["C"])
plt.show()

# %%
# What explains it?
# -----------------
# Size comes first in the formula, so the other terms are tested after allometry. The interaction answers
# our question. ``effect`` is how far a term moves a head, as a Procrustes distance with a 90% interval.
anova = gbalign.shapes.anova(model, "log(centroid_size) + species * site", specimens)
print(anova[["df", "r2", "f", "z", "p", "effect", "lower", "upper"]].round(3))
gbalign.pl.allometry(model, groups)
plt.show()

# %%
# Which groups differ, and where?
# -------------------------------
# Between the species in allopatry the interval reaches down to about 0. In sympatry it does not.
pairs = gbalign.shapes.pairwise(model, groups, covariates="log(centroid_size)")
allopatric, sympatric = ("Jord:Allo", "Teyah:Allo"), ("Jord:Symp", "Teyah:Symp")
columns = ["corrected_distance", "lower", "upper", "p"]
print(pairs.loc[[allopatric, sympatric], columns].round(3))

# %%
# A landmark differs if its ellipse leaves out the start of its line.
figure, (top, bottom) = plt.subplots(2, figsize=(7, 6.5), layout="constrained")
gbalign.pl.deformation_grid(model, groups=groups, pair=sympatric, links=links, ax=top)
gbalign.pl.shape_difference(model, groups, sympatric, links=links, ax=bottom)
plt.show()

# %%
# The same from the command line
# ------------------------------
# .. code-block:: sh
#
#    gbalign shapes heads.tps --table heads.csv --groups species,site --results results
