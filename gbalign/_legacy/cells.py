"""Bring the state of a cell model from an earlier format to the next."""

from typing import Any

import numpy as np

from gbalign._legacy.cell_inputs import upgrade

_State = dict[str, Any]


def _with_samples(state: _State) -> _State:
    """Format 1 had one sample to a batch, no conditions or covariates, and maps without their posterior."""
    old = state["reference"]
    fitted, n_batches = old["integration"], len(old["batch_names"])
    atlas, first = _atlas(fitted["atlases"]), old["batch_names"][0]
    n_columns = len(first) if isinstance(first, tuple) else 1
    reference = {
        "alignment": {
            "maps": [_map(own) for own in fitted["maps"]],
            "problem": None,
            "match": None,
            "still": (np.arange(n_batches) == old["anchor"]) | (n_batches == 1),
            "apart": np.zeros(n_batches, bool),
        },
        "chosen": old["chosen"] and [_map(own) for own in old["chosen"]],
        "frame": old["frame"],
        "samples": {
            "batch_names": old["batch_names"],
            "condition_names": None,
            "batch": np.arange(n_batches),
            "condition": np.zeros(n_batches, int),
            "sizes": old["sizes"],
            "columns": [f"batch {j}" for j in range(n_columns)],
            "covariate_names": [],
            "covariate_scale": np.empty((2, 0)),
        },
        "settings": {name: old[name] for name in ("label_names", "local", "seed")} | {"strength": 1.0},
        "atlas": atlas,
        "atlas_conditions": atlas and np.zeros(len(atlas["counts"]), int),
        "solution": None,
        "landmarks": fitted["landmarks"],
        "diagnostics": {
            "share_matched": fitted["matched"],
            "residual": fitted["residual"],
            "group": fitted["group"],
        },
        "explained": {},
    }
    return upgrade(state) | {"reference": reference, "layout": None, "warnings": []}


def _map(old: _State) -> _State:
    if (local := old["local"]) is None:
        return old
    # The signal served only a bootstrap of the maps.
    return old | {
        "local": {name: value for name, value in local.items() if name != "signal"} | {"softness": 1.0}
    }


def _atlas(atlases: list[_State]) -> _State | None:
    """The clusters of all the groups, as one mixture."""
    if not atlases:
        return None
    joined = {
        name: np.concatenate([own[name] for own in atlases]) for name in ("centres", "counts", "labels")
    }
    return joined | {
        "group": np.repeat(np.arange(len(atlases)), [len(own["counts"]) for own in atlases]),
        "variance": atlases[0]["variance"],
        "covariance": np.concatenate([own["scatter"]["covariance"] for own in atlases]),
    }


STEPS = {1: _with_samples}
