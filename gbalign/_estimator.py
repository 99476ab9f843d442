"""What the four estimators share: saving, pickling and seeds."""

import inspect
import os
from contextlib import suppress
from numbers import Integral
from typing import Any, Self, TypeVar

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from gbalign._checks import draw_seed
from gbalign._legacy.migrations import migrate
from gbalign._legacy.pickles import as_plain_pickle
from gbalign.io._archive import FORMAT_VERSION, too_new, write_archive

Seed = int | np.random.RandomState | np.random.Generator | None
_Transformer = TypeVar("_Transformer")


class BridgedEstimator(BaseEstimator):
    """An estimator that `gbalign.load` can rebuild from its options and its fitted state."""

    random_state: Seed

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if BridgedEstimator in cls.__bases__:
            # A pickle then names the public class, wherever its code lives.
            cls.__module__ = "gbalign"

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted model to a file that :func:`gbalign.load` opens. The file holds no pickle.

        Parameters
        ----------
        path : str or path
            The file to write, by convention ending in ``.gbalign``. It is replaced atomically.
        """
        check_is_fitted(self)
        write_archive(path, {"estimator": self._kind(), "options": self._options(), "state": self._state()})

    def __getstate__(self) -> dict[str, Any]:
        attributes, state = dict(vars(self)), None
        with suppress(NotFittedError):
            check_is_fitted(self)
            state = self._pickled_state()
        if state is not None:
            # What the state does not rebuild is kept as it is: options, and what users and subclasses add.
            rebuilt = object.__new__(type(self))
            rebuilt._set_state(state)
            attributes = {name: value for name, value in attributes.items() if name not in vars(rebuilt)}
        return {"format_version": FORMAT_VERSION, "attributes": attributes, "state": state}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        if "format_version" not in stored:
            stored = as_plain_pickle(self._kind(), stored)
        if (written := stored["format_version"]) > FORMAT_VERSION:
            raise too_new("This pickle", written)
        # An option that is newer than the pickle takes its default.
        options = inspect.signature(self._public_class()).parameters.values()
        self.__dict__.update({o.name: o.default for o in options if o.default is not o.empty})
        self.__dict__.update(stored["attributes"])
        if stored["state"] is not None:
            self._set_state(migrate(self._kind(), stored["state"], written))

    @classmethod
    def _public_class(cls) -> type:
        return next(base for base in cls.__mro__ if BridgedEstimator in base.__bases__)

    @classmethod
    def _kind(cls) -> str:
        return cls._public_class().__name__

    def _options(self) -> dict[str, Any]:
        """The constructor's arguments, as plain data."""
        options = self.get_params(deep=False)
        if not isinstance(self.random_state, Integral):
            options["random_state"] = None
        return options

    def _state(self) -> dict[str, Any]:
        """All that `fit` learned, as plain data. Its keys are part of the file format."""
        raise NotImplementedError

    def _pickled_state(self) -> dict[str, Any]:
        """The state for a pickle, which may hold more than a file that is meant to be shared."""
        return self._state()

    def _set_state(self, state: dict[str, Any]) -> None:
        """The inverse of `_state`. It reads no option, and sets every attribute that `fit` does."""
        raise NotImplementedError

    @classmethod
    def _restore(cls, options: dict[str, Any], state: dict[str, Any]) -> Self:
        estimator = cls(**options)
        estimator._set_state(state)
        return estimator

    def _seed(self, random_state: Seed = None) -> int:
        """An integer seed from a method's `random_state`, or else from the estimator's."""
        return draw_seed(self.random_state if random_state is None else random_state)


def transforms_fitted_data(cls: type[_Transformer]) -> type[_Transformer]:
    """Let ``transform()`` be called without X: scikit-learn's wrapper for `set_output` drops the default."""
    cls.transform.__defaults__ = (None,)  # type: ignore[attr-defined]
    return cls
