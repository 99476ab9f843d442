"""Batch integration and reference mapping, as steps of a scanpy workflow."""

from gbalign.pp._integrate import integrate
from gbalign.pp._map_query import map_query

__all__ = ["integrate", "map_query"]
