"""Find an estimator by its name, and open a saved one of any kind."""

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


def estimator_class(name: str) -> Any:
    """The estimator of this name. Only its own module is imported."""
    return getattr(import_module(f"gbalign.estimators.{_MODULES[name]}"), name)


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
        return estimator_class(content["estimator"])._restore(content["options"], content["state"])
    except (LookupError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
