"""Warnings that point at the user's line, and lists of names for messages."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

# A pipeline or a search calls an estimator through the last two.
_NOT_THE_USERS = ("gbalign", "sklearn", "joblib")
_RECORD: ContextVar[list[str]] = ContextVar("record")


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    _RECORD.get([]).append(message)
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def recorded() -> Iterator[list[str]]:
    """A list of the warnings given inside, whether or not a filter shows them."""
    token = _RECORD.set([])
    try:
        yield _RECORD.get()
    finally:
        _RECORD.reset(token)


def listing(names: Iterable[Any], limit: int = 40) -> str:
    """Names for a message."""
    shown = [repr(name.item() if isinstance(name, np.generic) else name) for name in names]
    more = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + more or "(none)"
