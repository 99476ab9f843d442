"""Bring the plain state of an estimator from an earlier format to the current one."""

from importlib import import_module
from importlib.util import find_spec
from typing import Any

FEATURES = {
    "GradientBridgedProcrustes": "cells",
    "LatentQuadraticClassifier": "classifier",
    "MaxFlowCapacityEstimator": "flow",
    "ShapeAligner": "shapes",
}


def migrate(estimator: str, state: dict[str, Any], written: int) -> dict[str, Any]:
    """The state of the estimator of this name, taken from format `written` to the current one.

    A feature whose state has changed has a module here. Its ``STEPS`` take each such format to the next.
    """
    if find_spec(module := f"{__package__}.{FEATURES[estimator]}"):
        for version, step in sorted(import_module(module).STEPS.items()):
            state = step(state) if version >= written else state
    return state
