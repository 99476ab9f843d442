"""A fitted integration as plain data. The records' field names are part of the saved format."""

from typing import Any

from gbalign.cells.design import Design
from gbalign.cells.inputs.checks import Cells, Factor
from gbalign.cells.maps import BatchMap, Frame, LocalMap
from gbalign.cells.mixture import Mixture
from gbalign.cells.model import Geometry, Problem
from gbalign.cells.reference import Alignment, Reference, SampleSheet, Settings, Solution
from gbalign.cells.study import Study
from gbalign.procrustes.mode import Landmarks

# The record, or list of records, that each field holds.
_NESTED: dict[Any, dict[str, Any]] = {
    Reference: {
        "alignment": Alignment,
        "chosen": BatchMap,
        "frame": Frame,
        "samples": SampleSheet,
        "settings": Settings,
        "atlas": Mixture,
        "solution": Solution,
        "landmarks": Landmarks,
    },
    Alignment: {"maps": BatchMap, "problem": Problem},
    BatchMap: {"local": LocalMap},
    Problem: {"design": Design, "geometry": Geometry},
    Cells: {"batches": Factor, "labels": Factor},
    Study: {"condition": Factor},
}


def plain(value: Any) -> Any:
    """Records as dictionaries. A problem's parts are left out: its geometry gives them again."""
    if hasattr(value, "_asdict"):
        return {name: plain(field) for name, field in value._asdict().items() if name != "parts"}
    return [plain(item) for item in value] if isinstance(value, list) else value


def rebuilt(record: Any, stored: Any) -> Any:
    """The inverse of `plain`, for a record of this class, a list of them, or None."""
    if stored is None or record is None:
        return stored
    if isinstance(stored, list):
        return [rebuilt(record, item) for item in stored]
    nested = _NESTED.get(record, {})
    fields = {name: rebuilt(nested.get(name), value) for name, value in stored.items()}
    return record(**fields, parts=fields["geometry"].parts()) if record is Problem else record(**fields)
