"""Find the coordinates among a table's columns, from their names."""

import re
from collections import defaultdict
from collections.abc import Sequence

from gbalign.io._table import column_key, without_unit
from gbalign.io._text import natural_order

SPECIMEN = (
    *("specimen", "specimenid", "specimenname", "individual", "individualid", "ind", "sample", "sampleid"),
    *("samplename", "id", "identifier", "subject", "name", "filename", "file", "image"),
)
LANDMARK = (
    *("landmark", "landmarkid", "landmarkname", "landmarknumber", "landmarkindex", "lm", "lmid", "point"),
    *("pointid", "pt", "coordid", "label"),
)
_AXIS_FIRST = re.compile(r"(?P<axis>[xyz])(?:[\s._-]+|(?=[0-9]))(?P<name>.+)", re.IGNORECASE)
_AXIS_LAST = re.compile(
    r"(?P<name>.*[^\s._-])(?:[\s._-]+|(?<=[0-9])|(?-i:(?<=[a-z])(?=[XYZ])))(?P<axis>[xyz])", re.IGNORECASE
)
# As in "Xnasion" and "nasionx". These would also claim "xmin" and "ymax", so they come second.
_GLUED = (re.compile(r"(?P<axis>[xyz])(?P<name>.+)", re.I), re.compile(r"(?P<name>.+)(?P<axis>[xyz])", re.I))
_NUMBERED = re.compile(r"(rawcoord|proccoord|coords?|v|x)[0-9]+")


def axis_columns(header: Sequence[str]) -> tuple[list[int], str | None]:
    """The columns x, y and perhaps z of a table with a row per landmark, and their anatomical system."""
    keys = [re.sub(r"coord(inate)?|pos(ition)?", "", column_key(cell)) for cell in header]
    for axes, system in (("xyz", None), ("xy", None), ("lps", "LPS"), ("ras", "RAS")):
        found = [[column for column, key in enumerate(keys) if key == axis] for axis in axes]
        if all(found):
            # R calls its column of row numbers X, so of two such the one beside y is the coordinate.
            return [min(claims, key=lambda column: abs(column - found[1][0])) for claims in found], system
    return [], None


def landmark_columns(header: Sequence[str]) -> dict[str, dict[str, list[int]]]:
    """For each landmark named as in "x1" or "nose_x", the columns that claim each of its axes."""
    # R puts an X before a name that starts with a digit, so "X1.Y" is the y of landmark 1.
    found = _named_by(header, [_AXIS_LAST, _AXIS_FIRST])
    if 2 * sum(len(axes) for axes in found.values()) < len(header) and not axis_columns(header)[0]:
        glued = max((_named_by(header, [pattern]) for pattern in _GLUED), key=len)
        return glued if len(glued) > 2 * max(len(found), 1) else found
    return found


def names_an_axis(name: str) -> bool:
    """Whether `name` reads as one coordinate of a landmark."""
    return bool(_AXIS_LAST.fullmatch(name) or _AXIS_FIRST.fullmatch(name))


def _named_by(header: Sequence[str], patterns: list[re.Pattern[str]]) -> dict[str, dict[str, list[int]]]:
    found: dict[str, dict[str, list[int]]] = defaultdict(lambda: defaultdict(list))
    spelling: dict[str, str] = {}
    for column, cell in enumerate(header):
        name = without_unit(cell.lstrip("# "))
        if match := next(filter(None, (pattern.fullmatch(name) for pattern in patterns)), None):
            landmark = spelling.setdefault(match["name"].casefold(), match["name"])
            found[landmark][match["axis"].lower()].append(column)
    paired = [name for name, axes in found.items() if len(axes) > 1]
    if len(paired) < 2 and not any(name.isdigit() for name in paired):
        return {}
    # Among numbered landmarks, "x3" alone is a broken one, whereas "image_x" is no landmark at all.
    series = [name for name in found if re.search(r"[0-9]$", name)]
    numbered = set(series) & set(paired)
    names = series if len(numbered) > len(paired) / 2 and _is_series(series) else paired
    return {name: dict(found[name]) for name in in_landmark_order(names)}


def flat_columns(header: Sequence[str]) -> list[int]:
    """Columns that number the coordinates straight through, as MorphoJ's "RawCoord1" or R's "V1" do."""
    families = defaultdict(list)
    for column, cell in enumerate(header):
        if match := _NUMBERED.fullmatch(column_key(cell)):
            families[match[1]].append(column)
    columns = families.get("rawcoord") or max(families.values(), key=len, default=[])
    return sorted(columns, key=lambda column: natural_order(header[column])) if len(columns) > 1 else []


def in_landmark_order(names: list[str]) -> list[str]:
    """Names that differ only by a number go in its order. Others keep the file's."""
    return sorted(names, key=natural_order) if _is_series(names) else names


def _is_series(names: list[str]) -> bool:
    return len({name.rstrip("0123456789").casefold() for name in names}) == 1
