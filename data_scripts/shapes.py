"""Convert the landmark sources to arrays: `landmarks` (specimens, landmarks, dims) and their labels."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from data_scripts.r_data import read_rda
from gbalign.io import Specimens, read_landmarks

Arrays = dict[str, np.ndarray]
TRILOBITES = Path(__file__).with_name("trilobites.txt").read_text().split()


def gorillas(sources: Sequence[bytes]) -> Arrays:
    """Female skulls, then male ones."""
    return _stacked(sources, "fm")


def macaques(sources: Sequence[bytes]) -> Arrays:
    """Male skulls, then female ones."""
    return _stacked(sources, "mf")


def plethodon(sources: Sequence[bytes]) -> Arrays:
    """Salamander heads, grouped by species and site."""
    content = read_rda(sources[0])
    groups = [f"{species}_{site}" for species, site in zip(content["species"], content["site"], strict=True)]
    return {
        "landmarks": _specimens_first(content["land"]),
        "groups": np.array(groups),
        "links": _from_zero(content["links"]),
    }


def hummingbirds(sources: Sequence[bytes]) -> Arrays:
    """Bills, with their sliding semilandmarks."""
    content = read_rda(sources[0])
    return {"landmarks": _specimens_first(content["land"]), "sliders": _from_zero(content["curvepts"])}


def mosquito_wings(sources: Sequence[bytes]) -> Arrays:
    """Wings, grouped by the genus that starts each label."""
    wings = _read({"wings.nts": sources[0]})
    return {"landmarks": wings.coordinates, "groups": np.array([name[:2] for name in wings.ids])}


def trilobites(sources: Sequence[bytes]) -> Arrays:
    """Heads in pixels, with NaN for a missing landmark or scale."""
    heads = _read({f"{name}.tps": data for name, data in zip(TRILOBITES, sources, strict=True)})
    scale = heads.metadata["scale"].to_numpy()
    return {"landmarks": heads.coordinates, "scale": scale, "ids": np.array(TRILOBITES)}


def _stacked(sources: Sequence[bytes], groups: str) -> Arrays:
    parts = [_specimens_first(read_rda(data)) for data in sources]
    return {"landmarks": np.concatenate(parts), "groups": np.repeat(list(groups), list(map(len, parts)))}


def _specimens_first(array: Any) -> np.ndarray:
    return np.ascontiguousarray(np.moveaxis(np.asarray(array, dtype=float), -1, 0))


def _from_zero(indices: Any) -> np.ndarray:
    return np.asarray(indices, dtype=np.int64) - 1


def _read(files: dict[str, bytes]) -> Specimens:
    with tempfile.TemporaryDirectory() as folder:
        for name, data in files.items():
            Path(folder, name).write_bytes(data)
        return read_landmarks([Path(folder, name) for name in files], apply_scale=False, missing=-1)
