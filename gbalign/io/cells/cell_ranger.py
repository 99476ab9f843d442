"""Read the counts that Cell Ranger writes, as an .h5 file or as a matrix with its barcodes and features."""

import gzip
import io
import re
import warnings
import zlib
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse
from scipy.io import mmread

from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning, FileFormatError
from gbalign.io._text import warn_of
from gbalign.io.cells.tables import MaybeCompressed

# GEO puts a sample's name before each of the three files, and sometimes after.
_MATRIX = re.compile(r"(.*)matrix(.*)\.mtx(?:\.gz)?")
# Where a run keeps its cells, in `count`, `multi` and `aggr`, in version 2, and in STARsolo.
_WITHIN_A_RUN = (
    "filtered_feature_bc_matrix.h5",
    "filtered_feature_bc_matrix",
    "sample_filtered_feature_bc_matrix.h5",
    "sample_filtered_feature_bc_matrix",
    "filtered_gene_bc_matrices_h5.h5",
    "filtered_gene_bc_matrices/*",
    "filtered",
    "outs",
    "per_sample_outs/*",
    "count",
)
_GENES = "Gene Expression"
_EMPTY_DROPLET = 5  # counts; most barcodes of an unfiltered matrix have one or two


def is_matrix(path: Path) -> bool:
    """Whether `path` is named as Cell Ranger's matrix is."""
    return bool(_MATRIX.fullmatch(path.name))


def find_counts(folder: Path) -> list[Path]:
    """The matrix or .h5 file of each sample in a folder."""
    if matrices := sorted(path for path in folder.glob("[!.]*") if is_matrix(path)):
        # A matrix that was unpacked may lie beside its archive.
        return [path for path in matrices if path.suffix != ".gz" or path.with_suffix("") not in matrices]
    for pattern in _WITHIN_A_RUN:
        places = sorted(folder.glob(pattern))
        found = [file for at in places for file in (find_counts(at) if at.is_dir() else [at])]
        if found := [file for file in found if file.suffix == ".h5" or is_matrix(file)]:
            return found
    return []


def read_h5(path: Path) -> AnnData:
    """The gene counts in one of Cell Ranger's .h5 files."""
    try:
        from scanpy.io import read_10x_h5
    except ImportError:  # before scanpy 1.13
        from scanpy import read_10x_h5

    try:
        # Repeated symbols are usual, and are dealt with below.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            adata = read_10x_h5(path, gex_only=False)
    except MemoryError:
        raise
    except Exception as error:
        # scanpy raises a plain Exception for a missing part.
        raise FileFormatError(
            f"{path} looks like a 10x Genomics file, but cannot be read ({error}). Copy it again, or give "
            "the folder of the same name."
        ) from error
    return _genes_of_cells(adata, path)


def read_matrix(path: Path) -> AnnData:
    """The gene counts in a matrix and the two files beside it.

    scanpy 1.11 takes a file's compression for its version, and so refuses the files of GEO and STARsolo.
    """
    barcodes, features = _names(path, ["barcodes"]), _names(path, ["features", "genes"])
    try:
        with (
            gzip.open(path) if path.suffix == ".gz" else path.open("rb") as file,
            # SciPy gives notice that it will return an array for a matrix. Either will do.
            warnings.catch_warnings(action="ignore", category=DeprecationWarning),
        ):
            # After an error SciPy's reader seeks in a file that lets it, and aborts Python if that fails.
            counts = sparse.csr_matrix(mmread(SimpleNamespace(read=file.read)).T, dtype=np.float32)
    except (ValueError, OverflowError, EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise FileFormatError(f"{path} is not a whole 10x matrix ({error}). Copy it again.") from error
    if counts.shape != (len(barcodes), len(features)):
        raise FileFormatError(
            f"{path} has {counts.shape[1]:,} rows and {counts.shape[0]:,} columns, but the files beside it "
            f"name {len(features):,} features and {len(barcodes):,} barcodes. Take all three from one run, "
            "with no heading."
        )
    var = (
        features.iloc[:, :3]
        .rename(columns={0: "gene_ids", 2: "feature_types"})
        .drop(columns=1, errors="ignore")
    )
    var.index = pd.Index(features.get(1, features[0]), dtype=object).rename(None)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        adata = AnnData(counts, pd.DataFrame(index=pd.Index(barcodes[0], dtype=object).rename(None)), var)
    return _genes_of_cells(adata, path)


def _names(matrix: Path, kinds: list[str]) -> pd.DataFrame:
    names = [_MATRIX.sub(rf"\1{kind}\2.tsv{end}", matrix.name) for kind in kinds for end in (".gz", "")]
    path = next(filter(Path.is_file, map(matrix.with_name, names)), None)
    if path is None:
        raise FileNotFoundError(f"{matrix} needs one of these beside it: {listing(names)}.")
    file = MaybeCompressed(path)
    warn_of(file.doubts)
    lines = [line for _, line in file.lines()]
    # A spreadsheet may have saved it with another separator.
    separator = next((mark for mark in "\t;," if all(mark in line for line in lines)), "\t")
    try:
        text = io.StringIO("\n".join(lines))
        names = pd.read_csv(text, sep=separator, header=None, dtype=object, na_filter=False)
    except ValueError as error:
        raise FileFormatError(
            f"{path} is not a list of names ({str(error).strip()}). Copy it again."
        ) from error
    return names.apply(lambda column: column.str.strip())


def _genes_of_cells(adata: AnnData, path: Path) -> AnnData:
    if np.mean(adata.X.sum(axis=1) < _EMPTY_DROPLET) > 0.5:
        raise ValueError(
            f"Most of the {adata.n_obs:,} barcodes in {path} are empty droplets. Give the filtered matrix, "
            "and not the raw one."
        )
    adata.var_names_make_unique()
    kinds = adata.var.get("feature_types", pd.Series(_GENES, adata.var_names))
    genes = (kinds == _GENES).to_numpy()
    if genes.all() or not genes.any():
        return adata
    others = ", ".join(
        f"{count:,} of {kind}" for kind, count in kinds[~genes].astype(str).value_counts().items()
    )
    warn(f"Dropped the features of {path} that are not genes: {others}.", DataWarning)
    return adata[:, genes].copy()
