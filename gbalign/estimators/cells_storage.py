"""A fitted integration as plain data. The keys here are part of the saved format."""

from typing import Any

from gbalign.alignment.atlas import Atlas
from gbalign.alignment.integration import Integration
from gbalign.alignment.maps import BatchMap, Frame, LocalMap
from gbalign.alignment.procrustes import Landmarks
from gbalign.alignment.spread import Scatter
from gbalign.estimators.cells_mapping import Reference


def reference_state(reference: Reference) -> dict[str, Any]:
    """Nested dicts, named as the records' fields are."""
    return _plain(reference)


def reference_from_state(state: dict[str, Any]) -> Reference:
    """The inverse of `reference_state`."""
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


def _plain(value: Any) -> Any:
    if hasattr(value, "_asdict"):
        return {name: _plain(field) for name, field in value._asdict().items()}
    return [_plain(item) for item in value] if isinstance(value, list) else value


def _maps(stored: list[dict[str, Any]]) -> list[BatchMap]:
    return [_build(BatchMap, item, local=item["local"] and LocalMap(**item["local"])) for item in stored]
