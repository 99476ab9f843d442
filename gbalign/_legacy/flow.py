"""Bring the state of a flow model from an earlier format to the next."""

from typing import Any

import numpy as np


def _without_zones_or_load(state: dict[str, Any]) -> dict[str, Any]:
    # The number of rows was not kept. It is that of the fullest column, unless every column had gaps.
    load = np.ones(np.max(state["measurements"]["n"]))
    edges = state["edges"] | {"first_thru_node": None}
    return state | {"edges": edges, "load": load, "max_flow_draws": None}


STEPS = {1: _without_zones_or_load}
