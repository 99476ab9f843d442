"""What the four estimators share: saving, seeds and the checks of common options."""

import os
from numbers import Integral, Real
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from gbalign._checks import check_choice, check_count, draw_seed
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
        return draw_seed(self.random_state if random_state is None else random_state)


def check_sampling(n_draws: Any, n_chains: Any, method: Any, *own_methods: str) -> None:
    """Refuse bad arguments of `sample_posterior`."""
    check_choice("method", method, ("auto", *own_methods, "nuts", "laplace", "variational"))
    check_count("n_draws", n_draws)
    check_count("n_chains", n_chains)


def checked_strength(name: str, value: Any) -> float | None:
    """The strength of a bridge or a barrier as a number, or None for "auto"."""
    if isinstance(value, str) and value == "auto":
        return None
    if not isinstance(value, Real) or isinstance(value, bool) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be 'auto' or a finite positive number; got {value!r}.")
    return float(value)


def check_level(level: Any) -> None:
    """Refuse a credible level that is not a probability."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise ValueError(f"level must lie between 0 and 1, such as 0.9; got {level!r}.")
