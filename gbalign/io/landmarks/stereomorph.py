"""Read StereoMorph's shape files. They look like XML, but their tags are R's names and are not quoted."""

import re
from dataclasses import dataclass, field

import numpy as np

from gbalign.io._numbers import is_value, parse_count
from gbalign.io._text import TextFile, shown
from gbalign.io.landmarks.record import Record, check_declared, parse_points

_TAG = re.compile(r"<(/?)([^<>]+)>(.*)")
_ATTRIBUTE = re.compile(r"(?<=\s)([\w.]+)=(\S*)")


@dataclass
class _Element:
    """A tag, and the text or the tags inside it."""

    line: int
    name: str
    attributes: dict[str, str]
    rows: list[tuple[int, str]] = field(default_factory=list)
    children: list["_Element"] = field(default_factory=list)


def read_stereomorph(file: TextFile, n_dims: int | None) -> list[Record]:
    """The specimen in a shape file: in 3-D, or else scaled, or else in pixels."""
    shapes = _tree(file)
    parts = {child.name.lower(): child for child in shapes.children}
    solid, scaled, pixels = (_record(file, parts, suffix) for suffix in ("", ".scaled", ".pixel"))
    record = solid or scaled or pixels or Record(file, shapes.line, np.empty((0, 2)))
    texts = {name: part.rows[0][1] for name, part in parts.items() if part.rows}
    if record is not pixels:
        record.unit = texts.get("scaling.units")
    if not solid:
        record.pixels = pixels
    for each in filter(None, [record, pixels]):
        each.metadata = {"image": texts["image.name"]} if "image.name" in texts else {}
    return [record]


def _record(file: TextFile, parts: dict[str, _Element], suffix: str) -> Record | None:
    landmarks, listed = parts.get(f"landmarks{suffix}"), parts.get(f"curves{suffix}")
    if landmarks and landmarks.children:
        raise file.error(
            landmarks.line, "The file holds the views of several cameras. Read the reconstructed 3-D shapes."
        )
    dims = 2 if suffix else 3
    curves = {curve.name: _matrix(file, curve, dims)[1] for curve in listed.children} if listed else {}
    names, points = _matrix(file, landmarks, dims) if landmarks else (None, np.empty((0, dims)))
    # Without a ruler, the scaled points are all NA.
    if all(np.isnan(block).all() for block in (points, *curves.values())):
        return None
    line = landmarks.line if landmarks else 1
    if any(curve.shape[1] != points.shape[1] for curve in curves.values()):
        raise file.error(line, "The landmarks and the curves differ in their number of coordinates.")
    return Record(file, line, points, names=names, curves=list(curves.values()), curve_names=list(curves))


def _matrix(file: TextFile, element: _Element, dims: int) -> tuple[list[str] | None, np.ndarray]:
    """The names of the rows, and their points."""
    attributes = element.attributes
    rows = [(line, text.split()) for line, text in element.rows]
    if attributes.get("colnames") == "TRUE":
        rows = rows[1:]
    if "nrow" in attributes:
        count = parse_count(file, element.line, attributes["nrow"], "points")
        check_declared(file, element.line, count, len(rows))
    if (stated := attributes.get("ncol", str(dims))) not in ("2", "3"):
        raise file.error(element.line, f"Expected 2 or 3 columns; found {shown(stated)}.")
    dims = int(stated)
    if attributes.get("rownames") != "TRUE":
        return None, parse_points(file, rows, dims)
    for line, row in rows:
        # A name may hold blanks, but does not end in a coordinate.
        if len(row) <= dims or (len(row) > dims + 1 and "." in row[-dims - 1] and is_value(row[-dims - 1])):
            raise file.error(line, f"Expected a name and {dims} coordinates; found {shown(' '.join(row))}.")
    names = [" ".join(row[:-dims]) for _, row in rows]
    return names, parse_points(file, [(line, row[-dims:]) for line, row in rows], dims)


def _tree(file: TextFile) -> _Element:
    top = _Element(1, "", {})
    opened = [top]
    for number, line in file.lines():
        if not (tag := _TAG.fullmatch(line)):
            opened[-1].rows.append((number, line))
            continue
        name = _ATTRIBUTE.sub("", tag[2]).strip()
        if tag[1]:
            if len(opened) == 1 or opened.pop().name != name:
                raise file.error(number, f"{shown(line)} closes a tag that is not open.")
            continue
        attributes = {key.lower(): value.strip('"').upper() for key, value in _ATTRIBUTE.findall(tag[2])}
        opened[-1].children.append(element := _Element(number, name, attributes))
        text, closed, _ = tag[3].partition("</")
        element.rows += [(number, text.strip())] if text.strip() else []
        if not closed:
            opened.append(element)
    if len(opened) > 1:
        raise file.error(file.last_line, f"The file ends inside {shown(opened[-1].name)}. Copy it again.")
    if len(top.children) != 1:
        raise file.error(file.last_line, "Expected one <shapes>. Keep each specimen in its own file.")
    return top.children[0]
