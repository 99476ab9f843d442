"""Rebuild the paper's Table 1 and its pancreas figures, with every row under one protocol.

A posterior's point estimate is, as in the paper, the draw whose clustering best matches the cell types.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from sklearn.decomposition import PCA

from benchmarks.harness import data_folder, print_table
from benchmarks.procrustes.gibbs import gibbs_chain
from benchmarks.procrustes.paper_problem import TECHNOLOGIES, read_pancreas, sample_paper, solve
from gbalign import engine, metrics, pl
from gbalign.pl._style import palette
from gbalign.procrustes.mode import nearest_orthogonal

RAW, PROCRUSTES = "Raw data", "Generalized Procrustes"
GIBBS, BRIDGED = "Gibbs posterior", "Gradient-bridged posterior"
PUBLISHED = {RAW: 1.729, PROCRUSTES: 1.276, GIBBS: 1.165, BRIDGED: 0.965}
SCORES = {"index": "Davies–Bouldin index", "nmi": "NMI with cell types"}
THINNING = 10  # the Gibbs sampler seldom changes a batch's handedness, and needs long chains


def procrustes_variants(points: np.ndarray) -> dict[str, np.ndarray]:
    """The paper's second row as its text gives it, RX/s with the first batch for u, and other readings."""
    turned = points @ nearest_orthogonal(points.mT @ points[0])
    overlap = np.sum(turned * points[0], axis=(1, 2), keepdims=True)
    return {
        PROCRUSTES: turned * np.sum(points[0] ** 2) / overlap,
        "Onto the first batch, unscaled": turned,
        "Onto the first batch, least-squares scale": turned
        * overlap
        / np.sum(turned**2, (1, 2), keepdims=True),
        "Onto a fitted consensus": solve(points)[1].apply(points),
        "Onto a fitted consensus, with shifts": solve(points, translation=True)[1].apply(points),
    }


def sample_gibbs(points: np.ndarray, n_draws: int) -> xr.DataTree:
    """Four chains of the Gibbs posterior, with each draw turned into the Procrustes solution's frame."""
    _, maps, consensus = solve(points)
    size = np.sqrt(np.mean(consensus.points**2))
    chains = [
        gibbs_chain(points, maps.rotation, maps.scale * size, n_draws=n_draws, thinning=THINNING, rng=rng)
        for rng in np.random.default_rng(0).spawn(4)
    ]
    draws = {name: np.array([chain[name] for chain in chains]) for name in chains[0]}
    turn = nearest_orthogonal(draws["consensus"].mT @ consensus.points)
    level = np.exp(np.log(draws["scale"]).mean(axis=2, keepdims=True))
    draws["rotation"] = draws["rotation"] @ turn[:, :, None]
    draws["consensus"] = draws["consensus"] @ turn * level[..., None]
    draws["scale"] /= level
    dims = {"rotation": ["batch", "input_dim", "dim"], "scale": ["batch"], "consensus": ["landmark", "dim"]}
    return engine.posterior_tree(draws, method="gibbs", dims=dims)


def embeddings(points: np.ndarray, tree: xr.DataTree, count: int) -> np.ndarray:
    """The pooled cells under `count` evenly spaced draws."""
    maps = (tree["posterior"]["rotation"] / tree["posterior"]["scale"]).to_numpy()
    maps = maps.reshape(-1, *maps.shape[2:])
    chosen = maps[np.linspace(0, len(maps) - 1, count).astype(int)]
    return (points @ chosen).reshape(count, -1, points.shape[2])


def compare(points: np.ndarray, types: np.ndarray, trees: dict[str, Any], count: int) -> dict[str, Any]:
    """For each method, its scores over draws, and its point estimate with that one's row of the table."""
    n_batches, n_cells, n_dims = points.shape
    batch = np.repeat(np.arange(n_batches), n_cells)
    stacks = {RAW: points, **procrustes_variants(points)}
    stacks |= {name: embeddings(points, tree, count) for name, tree in trees.items()}
    results = {}
    for name in PUBLISHED | stacks:
        draws = stacks[name].reshape(-1, len(batch), n_dims)
        index, nmi = metrics.cluster_davies_bouldin(draws, n_batches), metrics.cluster_nmi(draws, types)
        best = nmi.argmax()
        spread = "{:.3f} ({:.3f} to {:.3f})".format(*np.quantile(index, [0.5, 0.05, 0.95]))
        row = {
            "representation": name,
            "paper's index": PUBLISHED.get(name, ""),
            "index": float(index[best]),
            "index over draws": spread if name in trees else "",
            "NMI": float(nmi[best]),
            "batch mixing": metrics.batch_mixing(draws[best], batch, types),
            "purity": metrics.label_purity(draws[best], types),
        }
        results[name] = {"index": index, "nmi": nmi, "estimate": draws[best], "row": row}
    return results


def score_figure(results: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    for ax, (score, label) in zip(figure.subplots(1, 2), SCORES.items(), strict=True):
        marks = {name: results[name][score][0] for name in (RAW, PROCRUSTES)}
        draws = {name: results[name][score] for name in (GIBBS, BRIDGED)}
        pl.score_histogram(draws, marks=marks, label=label, ax=ax)
    return figure


def embedding_figure(results: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(14, 7.5), layout="constrained")
    colours = palette(len(TECHNOLOGIES))
    for (whole, centre), name in zip(figure.subplots(2, 4).T, PUBLISHED, strict=True):
        plane = PCA(2).fit_transform(results[name]["estimate"])
        # A random order keeps the last batch from hiding the others.
        order = np.random.default_rng(0).permutation(len(plane))
        shades = np.repeat(colours, len(plane) // len(colours))[order]
        for ax, title in ((whole, name), (centre, "Without the far cells")):
            ax.scatter(*plane[order].T, c=shades, s=5, linewidths=0)
            ax.set(title=title, xlabel="PC 1", ylabel="PC 2")
        # A few far cells otherwise squeeze the rest into one corner.
        across, upward = np.quantile(plane, [0.02, 0.98], axis=0).T
        centre.set(xlim=1.25 * across, ylim=1.25 * upward)
    keys = [whole.scatter([], [], c=colour) for colour in colours]
    figure.legend(keys, TECHNOLOGIES, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure


def mixing_figure(trees: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(14, 12), layout="constrained")
    first = {"rotation": {"batch": 0, "input_dim": 0, "dim": 0}, "consensus": {"landmark": 0, "dim": 0}}
    for column, (name, tree) in zip(figure.subfigures(1, 2), trees.items(), strict=True):
        column.suptitle(f"{name}, one sweep in {THINNING}" if name == GIBBS else name)
        for (above, below), variable in zip(column.subplots(4).reshape(2, 2), first, strict=True):
            pl.autocorrelation(tree, variable, ax=above)
            pl.trace(tree, variable, coords=first[variable], ax=below)
    return figure


def describe(name: str, tree: xr.DataTree) -> dict[str, Any]:
    """How well the chains mixed, and how far their maps are from rotations of one handedness."""
    rotation = tree["posterior"]["rotation"].to_numpy()
    stretch = np.linalg.svd(rotation, compute_uv=False).mean(axis=(0, 1))
    mirrored = np.mean(np.linalg.det(rotation) < 0, axis=(0, 1))
    return {
        "posterior": name,
        "R-hat": tree.attrs["max_r_hat"],
        "least ESS": tree.attrs["min_ess"],
        "divergences": tree.attrs["n_divergences"],
        "mean singular values of R": f"{stretch.min():.2f} to {stretch.max():.2f}",
        "share mirrored, by batch": ", ".join(f"{share:.2f}" for share in mirrored),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", type=Path, default=Path("paper_figures"), help="the folder for the figures"
    )
    parser.add_argument("--scored-draws", type=int, default=50, help="of each posterior")
    arguments = parser.parse_args()
    points, types = read_pancreas(data_folder())
    trees = {GIBBS: sample_gibbs(points, 1000), BRIDGED: sample_paper(points, 10.0 * points.shape[1])}
    results = compare(points, types, trees, arguments.scored_draws)
    print_table(result["row"] for result in results.values())
    print_table(describe(name, tree) for name, tree in trees.items())
    rows = types.reshape(len(points), -1)
    agreement = np.mean(rows == rows[0], axis=1)
    print_table(
        [{"rows of the first batch's type": "share", **dict(zip(TECHNOLOGIES, agreement, strict=True))}]
    )
    arguments.output.mkdir(parents=True, exist_ok=True)
    score_figure(results).savefig(arguments.output / "scores.png")
    embedding_figure(results).savefig(arguments.output / "embeddings.png")
    mixing_figure(trees).savefig(arguments.output / "mixing.png")
    print(f"The figures are in {arguments.output}.")


if __name__ == "__main__":
    main()
