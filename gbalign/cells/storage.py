"""A fitted integration as plain data. The keys here are part of the saved format."""

from typing import Any

from gbalign.cells.inputs.checks import Cells, Factor
from gbalign.cells.integration import Integration
from gbalign.cells.mapping import Reference
from gbalign.cells.maps import BatchMap, Frame, LocalMap
from gbalign.cells.model import Atlas
from gbalign.cells.spread import Scatter
from gbalign.procrustes.mode import Landmarks


def cells_from_state(state: dict[str, Any]) -> Cells:
    """The inverse of `plain`, for cells."""
    labels = state["labels"] and Factor(**state["labels"])
    return _build(Cells, state, batches=Factor(**state["batches"]), labels=labels)


def reference_from_state(state: dict[str, Any]) -> Reference:
    """The inverse of `plain`, for a reference."""
    stored = state["integration"]
    atlases = [_build(Atlas, atlas, scatter=Scatter(**atlas["scatter"])) for atlas in stored["atlases"]]
    landmarks = Landmarks(**stored["landmarks"])
    integration = _build(
        Integration, stored, maps=_maps(stored["maps"]), atlases=atlases, landmarks=landmarks
    )
    chosen = state["chosen"] and _maps(state["chosen"])
    return _build(Reference, state, integration=integration, frame=Frame(**state["frame"]), chosen=chosen)


def _build(record: Any, fields: dict[str, Any], **nested: Any) -> Any:
    return record(**fields | nested)


def plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return {name: plain(field) for name, field in value._asdict().items()}
    return [plain(item) for item in value] if isinstance(value, list) else value


def _maps(stored: list[dict[str, Any]]) -> list[BatchMap]:
    return [_build(BatchMap, item, local=item["local"] and LocalMap(**item["local"])) for item in stored]
