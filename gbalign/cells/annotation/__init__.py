"""Give aligned cells the reference's cell types, and say which cells resemble none of them.

`annotator` samples the aligned reference and holds out its batches in turn. On those folds `labels`
calibrates a classifier. `novelty` compares a query's neighbourhoods with a summary of the sample.
"""

from gbalign.cells.annotation.annotator import Annotator

__all__ = ["Annotator"]
