"""Read the picked points of MeshLab (.pp), which are XML."""

import re
from xml.parsers import expat

from gbalign.io._text import TextFile
from gbalign.io.landmarks.record import Record, parse_points


def read_picked_points(file: TextFile, n_dims: int | None) -> list[Record]:
    """The specimen in a .pp file. A point that is not active was never placed."""
    elements = _elements(file)
    picked = [(line, fields) for line, tag, fields in elements if tag == "point"]
    if not picked:
        raise file.error(1, "There is no <point>, as MeshLab writes for each picked point.")
    rows = [
        (
            line,
            ["NA"] * 3 if fields.get("active") == "0" else [fields[axis] for axis in "xyz" if axis in fields],
        )
        for line, fields in picked
    ]
    names = [fields.get("name", "") for _, fields in picked]
    meshes = [fields["name"] for _, tag, fields in elements if tag == "datafilename" and fields.get("name")]
    metadata = {"mesh": meshes[0]} if meshes else {}
    return [Record(file, picked[0][0], parse_points(file, rows, 3), metadata=metadata, names=names)]


def _elements(file: TextFile) -> list[tuple[int, str, dict[str, str]]]:
    """The line, the tag and the attributes of each element."""
    text = re.sub("(?i)<!doctype", "<!DOCTYPE", file.text.lstrip())
    skipped = file.line_at(len(file.text) - len(text)) - 1
    parser, elements = expat.ParserCreate(), []

    def keep(tag: str, attributes: dict[str, str]) -> None:
        fields = {key.lower(): value.strip() for key, value in attributes.items()}
        elements.append((parser.CurrentLineNumber + skipped, tag.lower(), fields))

    def refuse(*_: object) -> None:
        # Entities can expand without bound.
        raise file.error(
            parser.CurrentLineNumber + skipped, "The XML declares entities, as MeshLab never does."
        )

    parser.StartElementHandler, parser.EntityDeclHandler = keep, refuse
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        cause = expat.ErrorString(error.code)
        raise file.error(error.lineno + skipped, f"The XML is broken or cut short: {cause}.") from error
    return elements
