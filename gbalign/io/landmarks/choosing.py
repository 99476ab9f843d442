"""Turn a user's choice of specimens or landmarks into positions."""

from collections import defaultdict
from collections.abc import Sequence
from difflib import get_close_matches
from numbers import Integral
from typing import Any

import numpy as np

from gbalign._messages import listing
from gbalign.io._text import same_looking


def positions(choice: Any, names: Sequence[str] | None, count: int, what: str) -> list[int]:
    """The places, among `count`, that names, positions, a slice or a mask choose."""
    if isinstance(choice, slice):
        return list(range(count)[choice])
    items = list(choice) if np.iterable(choice) and not isinstance(choice, str) else [choice]
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        if len(items) != count:
            raise ValueError(f"The mask has {len(items)} entries for {count} {what}s.")
        return np.flatnonzero(items).tolist()
    places = defaultdict(list)
    for place, name in enumerate(names or []):
        places[same_looking(str(name))].append(place)
    chosen = []
    for item in items:
        if isinstance(item, str):
            chosen += _named(same_looking(item), places, what)
        elif not isinstance(item, Integral) or isinstance(item, bool):
            raise ValueError(f"Choose {what}s by name, by position or with a mask; got {item!r}.")
        elif not -count <= int(item) < count:
            raise ValueError(f"There is no {what} at position {item}: they run from 0 to {count - 1}.")
        else:
            chosen.append(int(item) % count)
    return list(dict.fromkeys(chosen))


def _named(name: str, places: dict[str, list[int]], what: str) -> list[int]:
    if name in places:
        return places[name]
    if not places:
        raise ValueError(f"The {what}s have no names, so {name!r} chooses none. Give its position.")
    close = get_close_matches(name, list(places))
    hint = f"The closest are {listing(close)}" if close else f"They are {listing(places, limit=10)}"
    raise ValueError(f"No {what} is named {name!r}. {hint}.")
