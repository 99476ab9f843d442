"""The README's picture: a real batch effect, before and after."""

import anndata
import scanpy as sc
from matplotlib.figure import Figure

import gbalign
from benchmarks.harness import data_folder


def main(path: str = "integration.png") -> None:
    adata = anndata.read_h5ad(data_folder() / "cells" / "ifnb_2800.h5ad")
    gbalign.pp.integrate(adata, "batch")
    for key in ("X_pca", "X_gbalign"):
        sc.pp.neighbors(adata, use_rep=key)
        sc.tl.umap(adata, key_added=f"{key}_umap")
    figure = Figure(figsize=(12, 3.6), layout="constrained")
    panels = (
        ("X_pca", "batch", "Before"),
        ("X_gbalign", "batch", "After"),
        ("X_gbalign", "cell_type", "After"),
    )
    for ax, (key, colour, title) in zip(figure.subplots(1, 3), panels, strict=True):
        gbalign.pl.embedding(adata, colour, basis=f"{key}_umap", title=title, ax=ax)
        ax.set(xlabel="UMAP 1", ylabel="UMAP 2")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main()
