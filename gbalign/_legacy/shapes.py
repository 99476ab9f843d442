"""Earlier states of `ShapeAligner`."""

from typing import Any

import numpy as np


def _without_surfaces(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 slid points along curves only."""
    return state | {"protocol": state["protocol"] | {"surfaces": np.empty(0, dtype=np.int64)}}


STEPS = {1: _without_surfaces}
