"""Integrate the batches of an .h5ad file."""

import argparse
from pathlib import Path
from typing import Any

from gbalign.cli._outputs import check_outputs
from gbalign.cli._pictures import check_picture_name, integration_figure, save_figure

_OTHER_FORMATS = (".zarr", ".csv", ".tsv", ".txt", ".gz", ".loom", ".mtx", ".npy", ".npz", ".rds", ".xlsx")

COMMAND = "integrate"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("input", type=Path, help="an .h5ad file")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        help="the .h5ad file to write: the input, with the results added",
    )
    add(
        "--batch-key",
        action="append",
        metavar="COLUMN",
        help="obs column of batches; repeat to combine several (default: batch)",
    )
    add(
        "--use-rep",
        metavar="KEY",
        help="obsm key of the embedding, or X (default: the PCA, computed if there is none)",
    )
    add(
        "--label-key",
        metavar="COLUMN",
        help="obs column of cell types, for --matching labels and for the picture",
    )
    add(
        "--matching",
        choices=["clusters", "labels", "paired"],
        default="clusters",
        help="how cells correspond (default: clusters)",
    )
    add("--no-local-correction", action="store_true", help="only rotate, scale and shift each batch")
    add(
        "--reference",
        action="append",
        metavar="BATCH",
        help="a batch that stays where it is; repeat for each --batch-key",
    )
    add(
        "--point-estimate",
        choices=["mode", "nmi"],
        default="mode",
        help="the fitted maps, or the draw that best fits the labels",
    )
    add(
        "--bridge-strength",
        type=float,
        metavar="LAMBDA",
        help="strength of the posterior's kernel (default: automatic)",
    )
    add("--random-state", type=int, default=0, metavar="SEED", help="(default: 0)")
    add(
        "--key-added", default="X_gbalign", metavar="KEY", help="obsm key for the result (default: X_gbalign)"
    )
    add("--uncertainty-added", metavar="COLUMN", help="also write each cell's uncertainty to this obs column")
    add("--layer-added", metavar="LAYER", help="also write corrected expression to this layer")
    add(
        "--plot",
        type=Path,
        metavar="PICTURE",
        help="also save the embedding before and after, as .png, .pdf or .svg",
    )
    add("--overwrite", action="store_true", help="allow the output to replace the input")


def run(arguments: argparse.Namespace) -> None:
    check_outputs([arguments.output, arguments.plot], [arguments.input], overwrite_input=arguments.overwrite)
    if arguments.output.suffix.lower() in _OTHER_FORMATS:
        raise ValueError(
            f"Cannot write {arguments.output}: the output is an .h5ad file. End its name in .h5ad."
        )
    import anndata

    from gbalign import pp
    from gbalign._annotated import obs_column
    from gbalign.io._atomic import atomic_path

    check_picture_name(arguments.plot)
    adata, batch_key = _read(arguments.input), _one_or_several(arguments.batch_key or ["batch"])
    if arguments.label_key is not None:
        obs_column(adata, arguments.label_key, "label_key")
    # Read now, since --key-added may replace it.
    before = None if arguments.plot is None else _embedding(adata, batch_key, arguments)
    passed = ("use_rep", "label_key", "matching", "point_estimate", "random_state")
    added = ("key_added", "uncertainty_added", "layer_added")
    pp.integrate(
        adata,
        batch_key,
        local_correction=not arguments.no_local_correction,
        reference=arguments.reference and _one_or_several(arguments.reference),
        bridge_strength="auto" if arguments.bridge_strength is None else arguments.bridge_strength,
        **{name: getattr(arguments, name) for name in passed + added},
    )
    # Drawn first, so that a picture that cannot be made leaves the output as it was.
    figure = None if before is None else _draw(adata, *before, arguments)
    # Text columns are written back as they were read, and not as categories.
    with (
        atomic_path(arguments.output) as temporary,
        anndata.settings.override(allow_write_nullable_strings=True),
    ):
        adata.write_h5ad(
            temporary, compression=_compression(arguments.input), convert_strings_to_categoricals=False
        )
    print(adata.uns["gbalign"]["summary"].round(3).to_string())
    print(f"Wrote obsm[{arguments.key_added!r}] to {arguments.output}")
    if figure is not None:
        save_figure(figure, arguments.plot)
        print(f"Wrote {arguments.plot}")


def _embedding(adata: Any, batch_key: Any, arguments: argparse.Namespace) -> tuple[Any, Any]:
    from gbalign.cells.inputs.checks import as_batches, batch_columns
    from gbalign.cells.inputs.embedder import Choices, Embedder

    codes = as_batches(batch_columns(adata, batch_key), adata.n_obs).codes
    return Embedder.fit(adata, Choices(arguments.use_rep), codes, arguments.random_state)[1], codes


def _draw(adata: Any, before: Any, codes: Any, arguments: argparse.Namespace) -> Any:
    import pandas as pd

    names = adata.uns["gbalign"]["summary"].index
    colours = {"batch": pd.Categorical(names[codes], categories=names.unique())}
    if arguments.label_key is not None:
        colours["cell type"] = adata.obs[arguments.label_key].astype("category")
    uncertainty = adata.obs[arguments.uncertainty_added] if arguments.uncertainty_added else None
    return integration_figure(before, adata.obsm[arguments.key_added], colours, uncertainty)


def _one_or_several(values: list[str]) -> Any:
    return values[0] if len(values) == 1 else values


def _compression(path: Path) -> Any:
    """The input's own, so that a compressed file does not come back several times as large."""
    import h5py

    with h5py.File(path, "r") as file:
        found = file.visititems(lambda _, item: getattr(item, "compression", None))
    return found if found in ("gzip", "lzf") else None


def _read(path: Path) -> Any:
    import anndata

    if path.is_dir():
        raise IsADirectoryError(
            f"{path} is a folder. Give an .h5ad file; for a Zarr store, use gbalign.pp.integrate in Python."
        )
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {path}. Give the path of an .h5ad file.")
    try:
        return anndata.read_h5ad(path)
    except MemoryError:
        raise
    except Exception as error:
        # AnnData and HDF5 each have many kinds of error for a file that is not theirs.
        raise ValueError(
            f"{path} is not a readable .h5ad file ({error}). Save it with AnnData.write_h5ad."
        ) from error
