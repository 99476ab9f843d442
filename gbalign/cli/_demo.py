"""Integrate real blood cells with a simulated batch effect, and save a picture. Needs no network."""

import argparse
from pathlib import Path

from gbalign.cli._outputs import check_outputs
from gbalign.cli._pictures import check_picture_name, integration_figure, save_figure

COMMAND = "demo"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--plot",
        type=Path,
        default=Path("gbalign-demo.png"),
        metavar="PICTURE",
        help="the picture to write (default: gbalign-demo.png)",
    )


def run(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.plot], [])
    from sklearn.manifold import TSNE

    from gbalign import GradientBridgedProcrustes, datasets, metrics

    check_picture_name(arguments.plot)
    adata = datasets.pbmc_with_batch_effect()
    batch, types = adata.obs["batch"], adata.obs["cell_type"]
    print(
        f"{adata.n_obs} real blood cells (Zheng et al. 2017, from scanpy), with a simulated batch effect.\n"
    )
    model = GradientBridgedProcrustes().fit(adata)
    before, after = adata.obsm["X_pca"], model.transform()
    print(model.summary().round(2).to_string(), end="\n\n")
    print(f"{'':<20}{'batch mixing':>14}{'cell-type purity':>18}")
    for name, embedding in (
        ("before", before),
        ("after", after),
        ("without the effect", adata.obsm["X_true"]),
    ):
        mixing, purity = metrics.batch_mixing(embedding, batch, types), metrics.label_purity(embedding, types)
        print(f"{name:<20}{mixing:>14.2f}{purity:>18.2f}")
    first, second = [
        TSNE(max_iter=500, random_state=0).fit_transform(embedding) for embedding in (before, after)
    ]
    figure = integration_figure(
        first, second, {"batch": batch, "cell type": types}, model.uncertainty(), "t-SNE"
    )
    save_figure(figure, arguments.plot)
    print(f"\nHigher is better; mixing is 1 where batches mix perfectly. Wrote {arguments.plot}")
