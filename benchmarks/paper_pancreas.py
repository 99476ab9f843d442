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
from benchmarks.paper_problem import TECHNOLOGIES, read_pancreas, sample_paper, solve
from gbalign import engine, metrics, pl
from gbalign.alignment.procrustes import nearest_orthogonal
from gbalign.models.procrustes_gibbs import gibbs_chain
from gbalign.pl._style import palette

RAW, PROCRUSTES = "Raw data", "Generalized Procrustes"
GIBBS, BRIDGED = "Gibbs posterior", "Gradient-bridged posterior"
PUBLISHED = {RAW: 1.729, PROCRUSTES: 1.276, GIBBS: 1.165, BRIDGED: 0.965}
SCORES = {"index": "Davies–Bouldin index", "nmi": "NMI with cell types"}


def onto_first(points: np.ndarray) -> np.ndarray:
    """The paper's second row: each batch turned and scaled to fit the first, which stands for u."""
    turned = points @ nearest_orthogonal(points.mT @ points[0])
    return turned * np.sum(points[0] ** 2) / np.sum(turned * points[0], axis=(1, 2), keepdims=True)


def sample_gibbs(points: np.ndarray, n_draws: int) -> xr.DataTree:
    """Four chains of the Gibbs posterior, with each draw turned into the Procrustes solution's frame."""
    _, maps, consensus = solve(points)
    size = np.sqrt(np.mean(consensus.points**2))
    chains = [
        gibbs_chain(points, maps.rotation, maps.scale * size, n_draws=n_draws, rng=rng)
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
    stacks = {RAW: points, PROCRUSTES: onto_first(points)}
    stacks |= {name: embeddings(points, tree, count) for name, tree in trees.items()}
    stacks['gbalign\'s fit, matching="paired"'] = solve(points, translation=True)[1].apply(points)
    results = {}
    for name, stack in stacks.items():
        draws = stack.reshape(-1, len(batch), n_dims)
        index, nmi = metrics.cluster_davies_bouldin(draws, n_batches), metrics.cluster_nmi(draws, types)
        best = nmi.argmax()
        row = {
            "representation": name,
            "paper's index": PUBLISHED.get(name, ""),
            "index": float(index[best]),
            "90% of draws": "{:.3f} to {:.3f}".format(*np.quantile(index, [0.05, 0.95]))
            if name in trees
            else "",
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
    figure = Figure(figsize=(14, 4), layout="constrained")
    colours = palette(len(TECHNOLOGIES))
    for ax, name in zip(figure.subplots(1, 4), PUBLISHED, strict=True):
        plane = PCA(2).fit_transform(results[name]["estimate"])
        # A random order keeps the last batch from hiding the others.
        order = np.random.default_rng(0).permutation(len(plane))
        ax.scatter(
            *plane[order].T, c=np.repeat(colours, len(plane) // len(colours))[order], s=5, linewidths=0
        )
        ax.set(title=name, xlabel="PC 1", ylabel="PC 2")
    keys = [ax.scatter([], [], c=colour) for colour in colours]
    figure.legend(keys, TECHNOLOGIES, loc="outside lower center", ncols=len(keys), frameon=False)
    return figure


def mixing_figure(trees: dict[str, Any]) -> Figure:
    figure = Figure(figsize=(14, 12), layout="constrained")
    first = {"rotation": {"batch": 0, "input_dim": 0, "dim": 0}, "consensus": {"landmark": 0, "dim": 0}}
    for column, (name, tree) in zip(figure.subfigures(1, 2), trees.items(), strict=True):
        column.suptitle(name)
        for (above, below), variable in zip(column.subplots(4).reshape(2, 2), first, strict=True):
            pl.autocorrelation(tree, variable, ax=above)
            pl.trace(tree, variable, coords=first[variable], ax=below)
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--output", type=Path, default=Path("paper_figures"), help="the folder for the figures"
    )
    parser.add_argument("--scored-draws", type=int, default=80, help="of each posterior")
    arguments = parser.parse_args()
    points, types = read_pancreas(data_folder())
    trees = {GIBBS: sample_gibbs(points, 2000), BRIDGED: sample_paper(points, 10.0 * points.shape[1])}
    results = compare(points, types, trees, arguments.scored_draws)
    print_table(result["row"] for result in results.values())
    print_table({"posterior": name, **tree.attrs} for name, tree in trees.items())
    arguments.output.mkdir(parents=True, exist_ok=True)
    score_figure(results).savefig(arguments.output / "scores.png")
    embedding_figure(results).savefig(arguments.output / "embeddings.png")
    mixing_figure(trees).savefig(arguments.output / "mixing.png")
    print(f"The figures are in {arguments.output}.")


if __name__ == "__main__":
    main()
