"""Find an estimator by its name, and open a saved one of any kind."""

import os
from importlib import import_module
from typing import Any

from gbalign._legacy.migrations import FEATURES, migrate
from gbalign.io._archive import FORMAT_VERSION, damaged, read_archive


def estimator_class(name: str) -> Any:
    """The estimator of this name. Only its own module is imported."""
    return getattr(import_module(f"gbalign.{FEATURES[name]}.estimator"), name)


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
    written = content.get("format_version", FORMAT_VERSION)
    try:
        state = migrate(content["estimator"], content["state"], written)
        return estimator_class(content["estimator"])._restore(content["options"], state)
    except (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
