"""Bring the specimens of several files to one order of landmarks, one unit and one set of axes."""

from collections import Counter

import numpy as np

from gbalign._messages import listing
from gbalign.io._text import shown
from gbalign.io.landmarks.columns import in_landmark_order
from gbalign.io.landmarks.record import Record
from gbalign.io.landmarks.slicer import flip_axes
from gbalign.io.landmarks.sources import Source

_MILLIMETRES = {"nm": 1e-6, "um": 1e-3, "µm": 1e-3, "μm": 1e-3, "mm": 1.0, "cm": 10.0, "m": 1e3, "in": 25.4}


def match_by_name(records: list[Record]) -> None:
    """Give all records the same named landmarks in one order, with NaN for those that one lacks."""
    # A point with neither a name nor a position only holds a place.
    pairs = [
        [
            (name, point)
            for name, point in zip(record.names or [], record.points, strict=False)
            if name or np.isfinite(point[0])
        ]
        for record in records
    ]
    if names := _union([[name for name, _ in own] for own in pairs]):
        rows = [dict(own) for own in pairs]
        _doubt_absent(records, rows, names, "landmarks")
        for record, own in zip(records, rows, strict=True):
            gap = np.full(record.points.shape[1], np.nan)
            record.points, record.names = np.array([own.get(name, gap) for name in names]), names


def match_curves_by_name(records: list[Record]) -> None:
    """As `match_by_name`, for curves."""
    if names := _union([record.curve_names for record in records]):
        curves = [dict(zip(record.curve_names, record.curves, strict=True)) for record in records]
        _doubt_absent(records, curves, names, "curves")
        lengths = {name: len(curve) for own in curves for name, curve in own.items()}
        for record, own in zip(records, curves, strict=True):
            d, record.curve_names = record.points.shape[1], names
            record.curves = [
                own[name] if name in own else np.full((lengths[name], d), np.nan) for name in names
            ]


def _union(lists: list[list[str]]) -> list[str]:
    """All the names, or none if the lists are the same or are not names to match by."""
    usual = max(Counter(map(tuple, lists)).items(), key=lambda item: (len(item[0]), item[1]))[0]
    names = list(dict.fromkeys([*usual, *(name for each in lists for name in each)]))
    is_usable = all(each and all(each) and len(set(each)) == len(each) for each in lists)
    # MeshLab numbers its points as they are picked, and does not reuse the number of one that is deleted.
    only_counts = all(map(str.isdigit, names)) and len(names) > len(usual)
    is_sparse = len(names) >= 2 * len(usual) or len(names) * len(lists) > 10 * sum(map(len, lists))
    if not is_usable or only_counts or is_sparse or all(tuple(each) == usual for each in lists):
        return []
    return in_landmark_order(names)


def _doubt_absent(
    records: list[Record], found: list[dict[str, np.ndarray]], names: list[str], what: str
) -> None:
    short = [(record, own) for record, own in zip(records, found, strict=True) if len(own) < len(names)]
    if short:
        record, own = short[0]
        absent = [name for name in names if name not in own]
        record.file.doubt(
            record.line,
            f"The {what} are matched by name, and {len(short)} of {len(records)} files lack some, "
            f"which are read as missing. This one lacks {listing(absent, limit=5)}. "
            "Check that all files spell them alike.",
        )


def to_pixels_unless_all_scaled(sources: list[Source]) -> None:
    """StereoMorph's scaled points have y upwards and its pixels have y downwards, so the two cannot mix."""
    photographs = [source for source in sources if source.records[0].pixels]
    unscaled = [source.records[0] for source in photographs if source.records[0].pixels is source.records[0]]
    if 0 < len(unscaled) < len(photographs):
        unscaled[0].file.doubt(
            unscaled[0].line,
            f"No scale is applied, so sizes may not be comparable: {len(unscaled)} of {len(photographs)} "
            "files have no scaled landmarks, the first being this one. Digitise their rulers.",
        )
        for source in photographs:
            source.records = [record.pixels or record for record in source.records]


def unify_units(records: list[Record]) -> None:
    """Keep the unit that the files state. If they state several, convert to millimetres."""
    stating = [record for record in records if record.unit]
    units = sorted({str(record.unit).lower() for record in stating})
    if len(units) > 1 and set(units) <= set(_MILLIMETRES):
        for record in stating:
            record.points, record.unit = record.points * _MILLIMETRES[str(record.unit).lower()], "mm"
    elif len(units) > 1:
        stating[0].file.doubt(
            stating[0].line, f"The files are in the units {listing(units)}, so sizes may not be comparable."
        )


def unify_axes(records: list[Record], wanted: str | None) -> str | None:
    """Convert Slicer's files to one anatomical system, and return it."""
    systems = {record.system for record in records} - {None}
    if not systems:
        return None
    system = wanted or (systems.pop() if len(systems) == 1 else "LPS")
    for record in records:
        if record.system not in (None, system):
            record.points = flip_axes(record.points)
    return system


def check_alike(records: list[Record], n_dims: int | None) -> None:
    """Refuse the first specimen whose landmarks or curves are not as many as most have."""
    layouts = [(record.points.shape, tuple(map(len, record.paths))) for record in records]
    usual = Counter(layouts).most_common(1)[0][0]
    (k, d), curve_sizes = usual
    for record, layout in zip(records, layouts, strict=True):
        (own_k, own_d), own_sizes = layout
        if not own_k:
            problem = "has no landmarks. Digitise it or remove it; if it has only curves, pass curves=True"
        elif n_dims not in (None, own_d):
            problem = f"is in {own_d}-D, but n_dims={n_dims}"
        elif own_sizes != curve_sizes:
            problem = (
                f"has curves of {own_sizes} points, and most have {curve_sizes}. "
                f"Resample them alike, as with curve_points={max((3, *curve_sizes))}"
            )
        elif layout != usual:
            problem = (
                f"has {own_k} landmarks in {own_d}-D, and most have {k} in {d}-D. Write NA for any missing"
            )
        else:
            continue
        raise record.file.error(record.line, f"Specimen {shown(str(record.id))} {problem}.")


def shared_names(records: list[Record]) -> list[str] | None:
    """The landmarks' names, if all specimens agree on them."""
    names = records[0].names
    differing = [record for record in records if record.names != names]
    for record in differing:
        if names and record.names and sorted(record.names) == sorted(names):
            record.file.doubt(
                record.line,
                f"The landmarks have the names of those in {records[0].file.path} in another order. "
                "They are matched by position, so put them in one order if the names are right.",
            )
            break
    return names if names and any(names) and not differing else None
