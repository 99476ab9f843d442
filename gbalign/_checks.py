"""Check the kinds of option that every layer takes, so that each kind has one rule and one message."""

from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

_MOST_BYTES = 4e9


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse an option that is not one of `choices`."""
    if np.ndim(value) or value not in list(choices):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_count(name: str, value: Any, *, least: int = 1) -> None:
    """Refuse an option that is not a whole number from `least` up."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {value!r}.")


def check_positive(name: str, value: Any) -> None:
    """Refuse an option that is not a number between zero and infinity."""
    if not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be positive and finite; got {value!r}.")


def draw_seed(random_state: Any) -> int:
    """An integer seed from any kind of `random_state`."""
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**31 - 1))
    try:
        return int(check_random_state(random_state).randint(2**31 - 1))
    except ValueError as error:
        raise ValueError(
            f"random_state must be an integer from 0 to 2**32 - 1, a generator or None; got {random_state!r}."
        ) from error


def check_sampling(n_draws: Any, n_chains: Any, method: Any, *own_methods: str) -> None:
    """Refuse bad arguments of `sample_posterior`."""
    check_choice("method", method, ("auto", *own_methods, "nuts", "laplace", "variational"))
    check_count("n_draws", n_draws)
    check_count("n_chains", n_chains)


def check_draws_fit(n_draws: int, n_chains: int, draw_bytes: int) -> None:
    """Refuse a posterior that would be too large to hold."""
    if (total := n_chains * n_draws * draw_bytes) > _MOST_BYTES:
        raise ValueError(
            f"{n_chains} chains of {n_draws:,} draws would take {total / 1e9:.1f} GB, "
            f"and the limit is {_MOST_BYTES / 1e9:.0f} GB. Lower n_draws to "
            f"{int(_MOST_BYTES / (n_chains * draw_bytes))} or less."
        )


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
