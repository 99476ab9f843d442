"""What ``gbalign integrate`` and ``gbalign map`` share: reading their inputs, and writing their output."""

import argparse
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from gbalign.cli._outputs import check_outputs

if TYPE_CHECKING:
    from anndata import AnnData

    from gbalign.io.cells.reading import Input
    from gbalign.pp._results import Results

_MOST_FEATURES = 300  # of a table that is taken as an embedding; wider ones hold genes, and get a PCA


def add_files(parser: argparse.ArgumentParser) -> None:
    """Declare the inputs and the output."""
    add = parser.add_argument
    add(
        "input",
        type=Path,
        nargs="+",
        help="an .h5ad file, a Zarr store, a Cell Ranger .h5 file or folder, or a CSV of an embedding or of "
        "markers; several are one batch each",
    )
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        help=".h5ad or .zarr for the cells with their results; .csv or .tsv for the results alone",
    )
    add("--overwrite", action="store_true", help="let an output replace an input")


def add_reading(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    """Declare how inputs are read, and return the way to declare more."""
    add = parser.add_argument_group("reading").add_argument
    add("--metadata", type=Path, metavar="TABLE", help="columns to add, with a row for each sample or cell")
    add("--layer", help="take the expression from this layer, and not from X")
    add("--gene-key", metavar="COLUMN", help="var column of gene names, such as gene_ids")
    add(
        "--features",
        action="append",
        metavar="PATTERN",
        help="a table's columns to use, such as 'PC*' or CD3; may be repeated (default: by their names)",
    )
    add("--encoding", help="a table's text encoding, such as cp1250")
    add("--decimal", choices=(".", ","), metavar="MARK", help="a table's decimal mark: '.' or ','")
    return add


def add_results(parser: argparse.ArgumentParser) -> Callable[..., Any]:
    """Declare the names of the results, and return the way to declare more."""
    add = parser.add_argument_group("results").add_argument
    add(
        "--key-added", default="X_gbalign", metavar="KEY", help="obsm key for the result (default: X_gbalign)"
    )
    add("--uncertainty-added", metavar="COLUMN", help="also write each cell's uncertainty to this obs column")
    add(
        "--match-probability-added",
        metavar="COLUMN",
        help="also write the probability that a cell's population is in another batch too",
    )
    add("--layer-added", metavar="LAYER", help="also write corrected expression to this layer")
    return add


@contextmanager
def told_once() -> Iterator[list[str]]:
    """Show each warning once and keep its text. Advice on options is given in the command's terms."""
    from gbalign.exceptions import DataWarning

    show, told = warnings.showwarning, []

    def tell(message: Warning | str, *rest: Any, **options: Any) -> None:
        if (text := _as_options(message)) not in told:
            told.append(text)
            show(text, *rest, **options)

    try:
        with warnings.catch_warnings(action="always", category=DataWarning):
            warnings.showwarning = tell
            yield told
    except ValueError as error:
        raise ValueError(_as_options(error)) from error


def _as_options(message: object) -> str:
    text = re.sub(r"(?<=\s)(encoding|decimal)=", r"--\1=", str(message))
    return re.sub(r"(?<=[Ss]et )(batch|label|gene|condition)_key\b", r"--\1-key", text)


def check_files(
    arguments: argparse.Namespace, writes: Sequence[Path | None], reads: Sequence[Path] = ()
) -> list["Input"]:
    """Find the inputs, and refuse outputs that cannot be written before any work is done."""
    from gbalign.io.cells.reading import find_inputs
    from gbalign.io.cells.writing import check_name, names_zarr, table_separator

    output, inputs = arguments.output, find_inputs(arguments.input)
    check_name(output)
    if table_separator(output) and arguments.layer_added:
        raise ValueError(f"{output} cannot hold the layer of --layer-added. Write an .h5ad file.")
    sources = [*(found.path for found in inputs), *reads, *filter(None, [arguments.metadata])]
    files = [*writes, *([] if names_zarr(output) else [output])]
    check_outputs(files, sources, overwrite_input=arguments.overwrite)
    if names_zarr(output):
        if any(path.resolve().is_relative_to(output.resolve()) for path in filter(None, writes)):
            raise ValueError(f"Another output would lie in {output}. Give each its own place.")
        if not arguments.overwrite and any(
            path.resolve().is_relative_to(output.resolve()) for path in sources
        ):
            raise ValueError(
                f"The output would replace the input {output}. Choose another name, or pass --overwrite."
            )
    return inputs


class Study(NamedTuple):
    """The cells of all the inputs."""

    adata: "AnnData"
    source: Path | None  # the .h5ad file that they are, if they are one
    columns: list[str]  # of obs, that were added to the inputs'
    use_rep: str | None  # as given, or where the features of tables were put

    @classmethod
    def read(
        cls,
        inputs: list["Input"],
        arguments: argparse.Namespace,
        batch_keys: list[str],
        *,
        text_columns: Sequence[str | None] = (),
        number_columns: Sequence[str] = (),
        use_rep: str | None = None,
    ) -> "Study":
        """Read and join the inputs, and name their batches."""
        from anndata import AnnData

        from gbalign.io.cells import batches
        from gbalign.io.cells.joining import join
        from gbalign.io.cells.metadata import Metadata
        from gbalign.io.cells.reading import sample_names
        from gbalign.io.cells.tables import TableOptions, are_components, are_gene_counts

        named = [*batch_keys, *filter(None, text_columns)]
        options = TableOptions(
            named, number_columns, arguments.features or (), arguments.encoding, arguments.decimal
        )
        tables = all(found.format == "table" for found in inputs)
        if arguments.features and not any(found.format == "table" for found in inputs):
            raise ValueError("--features chooses the columns of a table, and no input is one. Use --use-rep.")
        metadata = arguments.metadata and Metadata.read(arguments.metadata, options)
        samples = {
            name: found.read(options) for name, found in zip(sample_names(inputs), inputs, strict=True)
        }
        first = next(iter(samples.values()))
        embedding = tables and first.n_vars <= _MOST_FEATURES and not are_gene_counts(first.X)
        keys, columns = [key for key in batch_keys if not metadata or key not in metadata.headings[1:]], []
        if len(samples) > 1:
            if arguments.batch_key is not None:
                batches.check_columns(samples, keys)
            elif len(keys) == 1:
                batches.set_aside(samples, *keys)
            columns = batches.name_by_input(samples, keys)
            joined_on = "X" if embedding else use_rep
            adata = join(samples, gene_key=arguments.gene_key, layer=arguments.layer, use_rep=joined_on)
        else:
            adata = first
            if inputs[0].format.startswith("10x"):
                columns = batches.name_by_library(adata, keys, *samples)
        if metadata:
            columns += metadata.add_to(adata.obs)
        _describe(adata, len(samples), tables)
        if embedding and use_rep != "X" and are_components(adata.var_names):
            use_rep, values, obs = use_rep or "X_pca", adata.X, adata.obs
            adata = AnnData(obsm={use_rep: values})
            adata.obs = obs
        elif embedding:
            use_rep = use_rep or "X"
        source = inputs[0].path if [found.format for found in inputs] == ["h5ad"] else None
        return cls(adata, source, columns, use_rep)

    def write(self, path: Path, results: "Results", model: Any) -> None:
        """Store the model's results, with the cells unless `path` names a table."""
        import pandas as pd

        from gbalign.io.cells import writing
        from gbalign.pp._results import store

        store(self.adata, results)
        added = {slot: list(values) for slot, values in results.items()}
        added["obs"] = list(dict.fromkeys([*self.columns, *added["obs"]]))
        if writing.table_separator(path):
            table = pd.concat(
                [*_embeddings(results, model), self.adata.obs[added["obs"]].reset_index(drop=True)], axis=1
            )
            writing.write_cell_table(path, table.set_axis(self.adata.obs_names))
        elif writing.names_zarr(path):
            writing.write_zarr(path, self.adata)
        else:
            writing.write_h5ad(path, self.adata, self.source, added)
        slots = ("obsm", "obs", "layers")
        print(f"Wrote {', '.join(f'{slot}[{key!r}]' for slot in slots for key in added[slot])} to {path}")


def _embeddings(results: "Results", model: Any) -> Iterator[Any]:
    """The aligned embedding, headed by its markers if it has any, and then the UMAP."""
    import pandas as pd

    key, embedder = next(iter(results["obsm"])), model._embedder
    projection = embedder.projection if embedder and embedder.key is None else None
    for name, values in results["obsm"].items():
        if name == key and projection and projection.is_identity:
            yield pd.DataFrame(values, columns=projection.genes)
        elif name in (key, "X_umap"):
            yield pd.DataFrame(values, columns=range(1, values.shape[1] + 1)).add_prefix(
                f"{name.removeprefix('X_')}_"
            )


def one_or_several(values: list[str]) -> Any:
    """A repeatable option's value, as the estimator takes it."""
    return values[0] if len(values) == 1 else values


def _describe(adata: "AnnData", n_inputs: int, tables: bool) -> None:
    from gbalign._messages import listing

    print(f"Read {adata.n_obs:,} cells{f' from {n_inputs} inputs' * (n_inputs > 1)}.")
    if tables:
        print(f"Using {adata.n_vars:,} columns: {listing(adata.var_names, 60)}.")
        print(f"Not using as features: {listing(adata.obs.columns)}. To choose others, pass --features.")
