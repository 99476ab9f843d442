"""Align wings with missing landmarks, and compare two populations. The specimens are simulated."""

# %% Simulate 60 wings from two populations, each photographed at its own angle and magnification.
import matplotlib.pyplot as plt
import numpy as np

import gbalign

rng = np.random.default_rng(0)
wing = np.array(
    [[0, 0], [3, 1.3], [7, 1.7], [9.6, 0.9], [10, -0.2], [8, -1.7], [4, -2], [1, -1], [4, 0.1], [6.8, -0.1]]
)
veins = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 6), (6, 7), (7, 0), (0, 8), (8, 9), (9, 4), (8, 6)]
population = np.repeat(["lowland", "highland"], 30)

# Wings vary mostly in breadth and in bend, so their landmarks move together.
broader = wing * [0, 1]
bent = (wing[:, :1] - 5) ** 2 * [0, 1]
shapes = wing + rng.normal(0, 0.06, (60, 1, 1)) * broader + rng.normal(0, 0.008, (60, 1, 1)) * bent
shapes[population == "highland", 9, 0] += 0.35  # Highland wings have one vein junction farther out.
shapes += rng.normal(0, 0.04, shapes.shape)

angle = rng.uniform(0, 2 * np.pi, 60)
rotation = np.moveaxis([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]], -1, 0)
intact = shapes @ rotation * rng.uniform(40, 60, (60, 1, 1)) + rng.uniform(700, 900, (60, 1, 2))

# %% Tear the tip off every fifth wing, and save the wings as a digitising program would.
torn = intact.copy()
torn[::5, 3:5] = np.nan
gbalign.io.write_landmarks("wings.tps", torn, ids=[f"wing{number}" for number in range(60)])

# %% Read and align. With your own data, start here.
specimens = gbalign.io.read_landmarks("wings.tps")
aligner = gbalign.ShapeAligner().fit(specimens)
print(aligner.summary().head())

# %% The torn tips come back in each photograph's own pixels, with a standard deviation.
filled, std = aligner.impute(return_std=True)
gaps = np.isnan(torn)
print(f"Expected error: {np.sqrt(np.mean(std[gaps] ** 2)):.1f} pixels")
print(f"Actual error:   {np.sqrt(np.mean((filled - intact)[gaps] ** 2)):.1f} pixels")

# %% How well is the mean shape known?
draws = aligner.sample_posterior()["posterior"]["mean_shape"]
print(draws.sel(landmark=4).quantile([0.05, 0.95], dim=["chain", "draw"]).to_pandas())

# %% Do the populations differ? Sampling noise alone keeps two means apart, and the interval allows for it.
found = aligner.compare_groups(population, ("lowland", "highland"))
low, high = found.interval
print(f"Distance {found.distance:.3f}; corrected {found.corrected_distance:.3f} ({low:.3f} to {high:.3f})")

# %% Draw the sample, and where the populations differ.
figure, (top, bottom) = plt.subplots(2, figsize=(7, 8), layout="constrained")
gbalign.pl.shapes(aligner, groups=population, links=veins, magnify=3, ax=top)
gbalign.pl.shape_difference(aligner, population, ("lowland", "highland"), links=veins, magnify=3, ax=bottom)
figure.savefig("wings.png", dpi=120)

# %% Classify wings by shape. In a pipeline, each training fold learns its own mean and imputation.
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

pipeline = make_pipeline(gbalign.ShapeAligner(flatten=True), PCA(5), LinearDiscriminantAnalysis())
print(f"Accuracy: {cross_val_score(pipeline, specimens.coordinates, population).mean():.2f}")
