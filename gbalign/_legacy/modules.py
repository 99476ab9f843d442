"""Stand in for the modules that pickles of format 1 name."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_GONE = ("gbalign.alignment.", "gbalign.estimators.", "gbalign.models.", "gbalign.io._specimens.")
_PUBLIC = {
    "GradientBridgedProcrustes": "gbalign",
    "LatentQuadraticClassifier": "gbalign",
    "MaxFlowCapacityEstimator": "gbalign",
    "ShapeAligner": "gbalign",
    "Specimens": "gbalign.io",
}


class Record:
    """An instance of an internal class: the arguments that built it, and any attributes."""

    fields: tuple[Any, ...]

    def __new__(cls, *fields: Any) -> "Record":
        record = super().__new__(cls)
        record.fields = fields
        return record


def _stand_in(name: str) -> type:
    if name in _PUBLIC:
        return getattr(import_module(_PUBLIC[name]), name)
    if not name[0].isupper():
        raise AttributeError(name)
    return type(name, (Record,), {})


class _Importer:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        loader: Any = self
        return ModuleSpec(name, loader, is_package=True) if f"{name}.".startswith(_GONE) else None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = _stand_in


def install() -> None:
    """Let `pickle` import the old modules. It offers no other hook to a caller of ``joblib.load``."""
    importer: Any = _Importer()
    # First, since a clone from before the move may keep the old folders for their bytecode.
    sys.meta_path.insert(0, importer)
