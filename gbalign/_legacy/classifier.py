"""Bring the state of a classifier from an earlier format to the next."""

from typing import Any

import numpy as np


def _unweighted(state: dict[str, Any]) -> dict[str, Any]:
    """Format 1 had no weights and no sparse input."""
    return state | {
        "problem": state["problem"] | {"weights": np.ones(len(state["problem"]["points"]))},
        "curves": state["curves"] | {"class_weights": np.ones(len(state["classes"]))},
        "span": None,
    }


STEPS = {1: _unweighted}
