"""Tell what kind of input a path is, read it as an AnnData, and name the sample that it holds."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import anndata
import h5py
from anndata import AnnData

from gbalign.exceptions import FileFormatError
from gbalign.io.cells import cell_ranger
from gbalign.io.cells.tables import TableOptions, read_cell_table

Format = Literal["h5ad", "zarr", "10x h5", "10x matrix", "table"]

_FROM_R = "Export the embedding and the batches with write.csv, or convert the object to .h5ad."
_FROM_MUDATA = 'Save one modality, as by mdata["rna"].write_h5ad.'
_NOT_READ = {
    ".rds": ("an R object", _FROM_R),
    ".rda": ("an R object", _FROM_R),
    ".rdata": ("an R object", _FROM_R),
    ".h5seurat": ("a Seurat file", _FROM_R),
    ".h5mu": ("a MuData file", _FROM_MUDATA),
    ".loom": ("a Loom file", "Convert it with anndata.io.read_loom and write_h5ad."),
    ".fcs": ("an FCS file", "Export the compensated and transformed events as CSV."),
    ".gbalign": ("a saved model", "Give it to `gbalign map` with --model."),
}
# Parts of a path that every run has, and that so name no sample.
_GENERIC = re.compile(
    r"[._-]?((sample_)?(filtered|raw)_(feature|gene)_bc_matri(x|ces)(_h5)?|matrix(?=\.mtx))"
    r"|^(outs|count|filtered|Gene|GeneFull|Solo\.out)$"
)
_EXTENSION = re.compile(r"(\.(h5ad|h5|hdf5|zarr|mtx|csv|tsv|txt|xlsx))?(\.gz)?$", re.IGNORECASE)


class Input(NamedTuple):
    """One file of cells, or one Zarr store."""

    path: Path
    format: Format

    def read(self, options: TableOptions) -> AnnData:
        """The cells, in memory."""
        match self.format:
            case "table":
                return read_cell_table(self.path, options)
            case "10x h5":
                return cell_ranger.read_h5(self.path)
            case "10x matrix":
                return cell_ranger.read_matrix(self.path)
            case "zarr":
                return _read_anndata(anndata.read_zarr, self.path, "Zarr store", "write_zarr")
        return _read_anndata(anndata.read_h5ad, self.path, ".h5ad file", "write_h5ad")


def find_inputs(paths: Sequence[Path]) -> list[Input]:
    """The inputs that the paths hold. A folder of Cell Ranger's may hold several samples."""
    inputs = [found for path in paths for found in _inputs_at(path)]
    for path, count in Counter(found.path.resolve() for found in inputs).items():
        if count > 1:
            raise ValueError(f"{path} is given twice. Give each input once.")
    return inputs


def sample_names(inputs: Sequence[Input]) -> list[str]:
    """A name for each input: that of its file, or of the nearest folders that tell it from the others."""
    parts = [_telling_parts(found.path.absolute()) for found in inputs]
    for depth in range(1, max(map(len, parts)) + 1):
        columns = [
            [own[-level] if level <= len(own) else "" for own in parts] for level in range(depth, 0, -1)
        ]
        telling = [column for column in columns if len(set(column)) > 1] or columns
        names = ["_".join(filter(None, row)) for row in zip(*telling, strict=True)]
        if len(set(names)) == len(names):
            return names
    return [found.path.as_posix() for found in inputs]


def is_zarr(path: Path) -> bool:
    """Whether `path` is the folder of a Zarr store."""
    return (path / ".zgroup").is_file() or (path / "zarr.json").is_file()


def _telling_parts(path: Path) -> list[str]:
    parts = [*path.parts[1:-1], _EXTENSION.sub("", _GENERIC.sub("", path.name), count=1)]
    if len(parts) > 2 and parts[-3].endswith("_gene_bc_matrices"):
        del parts[-2]  # the genome
    return [name for part in parts if (name := _GENERIC.sub("", part).strip("._-"))]


def _inputs_at(path: Path) -> list[Input]:
    if not path.exists():
        raise FileNotFoundError(f"There is no file {path}. Check the path.")
    if not path.is_dir():
        return [Input(path, _format(path))]
    if is_zarr(path):
        if (path / "mod").is_dir():
            raise FileFormatError(f"{path} is a MuData store. {_FROM_MUDATA}")
        return [Input(path, "zarr")]
    if found := cell_ranger.find_counts(path):
        return [Input(file, _format(file)) for file in found]
    raise FileFormatError(
        f"{path} is a folder, but neither a Zarr store nor Cell Ranger's filtered output. If it holds a file "
        f"or folder for each sample, give those, as in {path / '*'}."
    )


def _format(path: Path) -> Format:
    suffix = path.suffix.lower()
    if suffix in _NOT_READ:
        raise FileFormatError("{} is {}, which is not read as cells. {}".format(path, *_NOT_READ[suffix]))
    if cell_ranger.is_matrix(path):
        return "10x matrix"
    if not h5py.is_hdf5(path):
        if suffix == ".h5":
            raise FileFormatError(f"{path} is not an HDF5 file, as a 10x or .h5ad file is. Copy it again.")
        return "h5ad" if suffix == ".h5ad" else "table"
    try:
        with h5py.File(path, "r") as file:
            if "barcode_idx" in file or "umi" in file:
                raise FileFormatError(f"{path} lists 10x molecules. Give filtered_feature_bc_matrix.h5.")
            counts = any(isinstance(group, h5py.Group) and "barcodes" in group for group in file.values())
            return "10x h5" if counts and "obs" not in file else "h5ad"
    except OSError as error:
        raise FileFormatError(f"{path} is not a readable HDF5 file ({error}). Copy it again.") from error


def _read_anndata(read: Callable[[Path], AnnData], path: Path, kind: str, writer: str) -> AnnData:
    try:
        with warnings.catch_warnings():
            # Names are made unique where that is needed.
            warnings.filterwarnings("ignore", "(Observation|Variable) names are not unique")
            return read(path)
    except MemoryError:
        raise
    except Exception as error:
        # AnnData, HDF5 and Zarr each have many kinds of error for a file that is not theirs.
        raise FileFormatError(
            f"{path} is not a readable {kind} ({error}). Save it with AnnData.{writer}."
        ) from error
