"""Open the .rda and .rds files in which R packages keep their data."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from data_scripts.download import DataError


def read_rda(data: bytes) -> Any:
    """The one object in an .rda file: lists as dicts, data frames as pandas, S4 objects as namespaces."""
    rdata = _rdata()

    class WithoutFunctions(rdata.conversion.SimpleConverter):
        """A Seurat object records its commands, with R functions that rdata cannot convert."""

        def _convert_next(self, data: Any) -> Any:
            is_function = isinstance(data, rdata.parser.RObject) and data.info.type.name == "CLO"
            return None if is_function else super()._convert_next(data)

    with warnings.catch_warnings():
        # It warns of each R class that it has no Python class for, and of text with no declared encoding.
        warnings.simplefilter("ignore", UserWarning)
        (content,) = WithoutFunctions().convert(rdata.parser.parse_data(data)).values()
    return content


class RObject:
    """An R object of which only the parts that are asked for are converted, as Bioconductor's need.

    ``obj["a", "b", 0]`` steps through slots, attributes, named or numbered items, and environments.
    """

    def __init__(self, node: Any) -> None:
        self._node = node.referenced_object or node
        self._type = self._node.info.type.name

    @classmethod
    def parse(cls, data: bytes) -> "RObject":
        """The object in an .rds file, or the first in an .rda file."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            top = cls(_rdata().parser.parse_data(data).object)
        return cls(top._node.value[0]) if top._type == "LIST" else top

    def __getitem__(self, keys: str | int | tuple[str | int, ...]) -> "RObject":
        part = self
        for key in keys if isinstance(keys, tuple) else (keys,):
            part = RObject(part._node.value[key]) if isinstance(key, int) else part._parts()[key]
        return part

    def array(self) -> Any:
        """A vector, factor, matrix or dgCMatrix. Missing text is "NA"."""
        parts, value = self._parts(), self._node.value
        if "Dim" in parts:
            compressed = tuple(parts[slot].array() for slot in "xip")
            return sparse.csc_matrix(compressed, shape=tuple(parts["Dim"].array()))
        if self._type == "STR":
            return np.array(["NA" if text.value is None else text.value.decode("latin-1") for text in value])
        if "levels" in parts:
            return np.append(parts["levels"].array(), "NA")[np.ma.filled(value, 0) - 1]
        return np.asarray(value).reshape(parts["dim"].array() if "dim" in parts else -1, order="F")

    def frame(self, **columns: str) -> pd.DataFrame:
        """Some columns of a data frame or a list, under new names."""
        return pd.DataFrame({new: self[old].array() for new, old in columns.items()})

    def _parts(self) -> dict[str, "RObject"]:
        pair_lists, parts = [self._node.attributes], {}
        if self._type == "LIST":
            pair_lists.append(self._node)
        elif self._type == "ENV":
            pair_lists += [self._node.value.frame, *(self._node.value.hash_table.value or [])]
        for pair in pair_lists:
            while pair is not None and pair.info.type.name == "LIST":
                parts[RObject(pair.tag)._node.value.value.decode()] = RObject(pair.value[0])
                pair = pair.value[1]
        if self._type == "VEC" and "names" in parts:
            parts.update(zip(parts.pop("names").array(), map(RObject, self._node.value), strict=True))
        return parts


def _rdata() -> Any:
    try:
        import rdata
    except ImportError as error:
        raise DataError("Reading R data needs the rdata package: pip install -e '.[data]'") from error
    return rdata
