"""Statistics of the shapes that a :class:`gbalign.ShapeAligner` has aligned.

`inputs` checks the specimens. `model` completes them (`imputation`), slides their semilandmarks (`sliding`)
and superimposes them (`space`). The functions here then work on their tangent coordinates: `labels` and
`design` match a table to the specimens, `regression` gives intervals, and `permutation` gives p-values.
"""

from gbalign.shapes.bilateral import symmetry
from gbalign.shapes.linear import anova, effects, pairwise
from gbalign.shapes.ordination import allometry, pca
from gbalign.shapes.screening import outliers

__all__ = ["allometry", "anova", "effects", "outliers", "pairwise", "pca", "symmetry"]
