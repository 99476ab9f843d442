"""What the four estimators share: saving, seeds and the checks of common options."""

import os
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from gbalign.io._archive import write_archive

Seed = int | np.random.RandomState | np.random.Generator | None


class BridgedEstimator(BaseEstimator):
    """An estimator that `gbalign.load` can rebuild from its options and its fitted state."""

    random_state: Seed

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file that :func:`gbalign.load` opens. The file holds no pickle.

        Parameters
        ----------
        path : str or path
            The file to write, by convention ending in ``.gbalign``. It is replaced atomically.
        """
        check_is_fitted(self)
        kind = next(cls for cls in type(self).__mro__ if BridgedEstimator in cls.__bases__)
        write_archive(path, {"estimator": kind.__name__, "options": self._options(), "state": self._state()})

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments, as plain data."""
        options = self.get_params(deep=False)
        if not isinstance(self.random_state, Integral):
            options["random_state"] = None
        return options

    def _state(self) -> dict[str, Any]:
        """All that `fit` learned, as plain data. Its keys are part of the file format."""
        raise NotImplementedError

    def _set_state(self, state: dict[str, Any]) -> None:
        """The inverse of `_state`."""
        raise NotImplementedError

    @classmethod
    def _restore(cls, options: dict[str, Any], state: dict[str, Any]) -> Self:
        estimator = cls(**options)
        estimator._set_state(state)
        return estimator

    def _seed(self, random_state: Seed = None) -> int:
        """An integer seed from a method's `random_state`, or else from the estimator's."""
        source = self.random_state if random_state is None else random_state
        if isinstance(source, np.random.Generator):
            return int(source.integers(2**31 - 1))
        try:
            return int(check_random_state(source).randint(2**31 - 1))
        except ValueError as error:
            raise ValueError(
                f"random_state must be an integer from 0 to 2**32 - 1, a generator or None; got {source!r}."
            ) from error


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option that is not one of `choices`."""
    if np.ndim(value) or value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_level(level: Any) -> None:
    """Refuse a credible level that is not a probability."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level!r}.")
