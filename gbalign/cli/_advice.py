"""Messages advise in Python's terms. A command gives the same advice in terms of its own options."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

Replacements = Mapping[str, str | Callable[[re.Match[str]], str]]


@contextmanager
def reworded(replacements: Replacements) -> Iterator[None]:
    """Apply these regular expressions to each warning and ValueError inside. A warning is shown once."""
    show, seen = warnings.showwarning, set()

    def reword(message: object) -> str:
        text = str(message)
        for pattern, replacement in replacements.items():
            text = re.sub(pattern, replacement, text)
        return text

    def show_once(message: Warning | str, *rest: Any) -> None:
        if (text := reword(message)) not in seen:
            seen.add(text)
            show(text, *rest)

    try:
        with warnings.catch_warnings():
            warnings.showwarning = show_once  # type: ignore[assignment]
            yield
    except ValueError as error:
        raise ValueError(reword(error)) from error
