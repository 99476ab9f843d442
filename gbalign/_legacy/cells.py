"""Bring the state of a cell model from an earlier format to the next."""

from gbalign._legacy.cell_inputs import upgrade

STEPS = {1: upgrade}
