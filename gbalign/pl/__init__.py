"""Pictures of fitted models. Each function takes ``ax``, returns the Axes and never calls ``show``."""

from gbalign.pl._cells import embedding
from gbalign.pl._cells_effects import condition_effect
from gbalign.pl._classifier import probability_curve
from gbalign.pl._engine import autocorrelation, trace
from gbalign.pl._flow import network
from gbalign.pl._scores import score_histogram
from gbalign.pl._shapes import deformation_grid, shape_difference, shapes
from gbalign.pl._shapes_scores import allometry, morphospace, outliers

__all__ = [
    "allometry",
    "autocorrelation",
    "condition_effect",
    "deformation_grid",
    "embedding",
    "morphospace",
    "network",
    "outliers",
    "probability_curve",
    "score_histogram",
    "shape_difference",
    "shapes",
    "trace",
]
