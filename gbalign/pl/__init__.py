"""Pictures of fitted models. Each function takes ``ax``, returns the Axes and never calls ``show``."""

from gbalign.pl._cells import embedding
from gbalign.pl._classifier import probability_curve
from gbalign.pl._engine import autocorrelation, trace
from gbalign.pl._flow import network
from gbalign.pl._scores import score_histogram
from gbalign.pl._shapes import shape_difference, shapes

__all__ = [
    "autocorrelation",
    "embedding",
    "network",
    "probability_curve",
    "score_histogram",
    "shape_difference",
    "shapes",
    "trace",
]
