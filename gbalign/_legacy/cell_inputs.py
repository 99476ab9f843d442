"""Bring what a cell model of format 1 knew of its input to format 2."""

from typing import Any


def upgrade(state: dict[str, Any]) -> dict[str, Any]:
    """The state with today's ``embedder`` and ``annotator``."""
    return state | {"annotator": None}
