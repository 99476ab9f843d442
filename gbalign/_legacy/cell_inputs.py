"""Bring what a cell model of format 1 knew of its input to format 2."""

from typing import Any


def upgrade(state: dict[str, Any]) -> dict[str, Any]:
    """The state with today's ``embedder`` and ``annotator``."""
    if embedder := state["embedder"]:
        # Format 1 did not record how well its loadings fit, and took them to be exact.
        projection = embedder["projection"]
        projection = projection and projection | {"logged": True, "levels": None, "error": 0.0, "spread": 1.0}
        embedder = embedder | {"choices": {}, "fingerprints": None, "projection": projection}
    return state | {"embedder": embedder, "annotator": None}
