"""Open a saved estimator of any kind."""

import os
from importlib import import_module
from typing import Any

from gbalign.io._archive import damaged, read_archive

_MODULES = {
    "GradientBridgedProcrustes": "cells",
    "LatentQuadraticClassifier": "classifier",
    "MaxFlowCapacityEstimator": "flow",
    "ShapeAligner": "shapes",
}


def load(path: str | os.PathLike[str]) -> Any:
    """Open a model that an estimator's ``save`` wrote. No code in the file is run.

    Parameters
    ----------
    path : str or path
        The saved model.

    Returns
    -------
    estimator
        The fitted estimator, of the kind that was saved.

    Raises
    ------
    gbalign.exceptions.FileFormatError
        If the file is truncated, damaged, not a model, or from a newer release.
    """
    content = read_archive(path)
    try:
        name = content["estimator"]
        kind = getattr(import_module(f"gbalign.estimators.{_MODULES[name]}"), name)
        return kind._restore(content["options"], content["state"])
    except (LookupError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
