"""Single-cell and shape alignment with uncertainty, by the gradient-bridged posterior."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gbalign._legacy import modules as _old_modules
from gbalign._version import __version__

if TYPE_CHECKING:
    from gbalign import datasets, engine, exceptions, io, metrics, pl, pp, shapes
    from gbalign._loading import load
    from gbalign.cells.estimator import GradientBridgedProcrustes
    from gbalign.classifier.estimator import LatentQuadraticClassifier
    from gbalign.flow.estimator import MaxFlowCapacityEstimator
    from gbalign.shapes.estimator import ShapeAligner

__all__ = [
    "GradientBridgedProcrustes",
    "LatentQuadraticClassifier",
    "MaxFlowCapacityEstimator",
    "ShapeAligner",
    "__version__",
    "datasets",
    "engine",
    "exceptions",
    "io",
    "load",
    "metrics",
    "pl",
    "pp",
    "shapes",
]

_old_modules.install()


def __getattr__(name: str) -> Any:
    # Names load on first use, so that nobody pays for JAX, scanpy or matplotlib without using them.
    if name not in __all__:
        raise AttributeError(f"module 'gbalign' has no attribute {name!r}")
    if name == "load" or name[0].isupper():
        loading = import_module("gbalign._loading")
        return loading.load if name == "load" else loading.estimator_class(name)
    return import_module(f"gbalign.{name}")


def __dir__() -> list[str]:
    return list(__all__)
