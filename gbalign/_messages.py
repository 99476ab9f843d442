"""Speak to the user, from any layer."""

import inspect
import warnings

# A pipeline or a search calls an estimator through the last two.
_NOT_THE_USERS = ("gbalign", "sklearn", "joblib")


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
