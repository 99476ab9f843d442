"""Tell a code for "missing", such as -1 or 9999, from a real coordinate."""

from collections.abc import Sequence

import numpy as np

from gbalign.io._specimens import Record

_USUAL_CODES = (-1, -9, -99, -999, -9999, -99999, 999, 9999, 99999, 999999)
# Shapes in pixels are at least this large, which aligned shapes and hand-made examples are not.
_PIXELS = 20


def blank_missing(records: list[Record], codes: Sequence[float] | None, *, from_tps: bool) -> None:
    """Set to NaN each point that lacks a coordinate, or has the same one of `codes` on every axis.

    If `codes` is None they are found from the data, and any that is in doubt is reported on the file.
    """
    blocks = [(record, points) for record in records for points in (record.points, *record.curves)]
    if codes is None and len({points.shape[1] for _, points in blocks}) == 1:
        codes = _find_codes(blocks, from_tps=from_tps)
    for _, points in blocks:
        points[np.isnan(points).any(axis=1) | _is_coded(points, codes or [])] = np.nan


def _is_coded(points: np.ndarray, codes: Sequence[float]) -> np.ndarray:
    return (points[:, :, None] == np.asarray(codes)).all(axis=1).any(axis=1)


def _find_codes(blocks: list[tuple[Record, np.ndarray]], *, from_tps: bool) -> list[float]:
    points = np.vstack([block for _, block in blocks])
    suspect = _is_coded(points, _USUAL_CODES)
    real = points[~suspect & ~np.isnan(points).any(axis=1)]
    low, high = (float(real.min()), float(real.max())) if real.size else (-np.inf, np.inf)
    codes = []
    for code in np.unique(points[suspect, 0]).tolist():
        if code == -1 and from_tps and low >= 0 and high >= _PIXELS:
            # This is tpsDig's own code, and no pixel has a negative position.
            codes.append(code)
            continue
        is_far = not low - 2 * (high - low) <= code <= high + 2 * (high - low)
        is_code = is_far or (code < 0 <= low and high >= _PIXELS)
        count = _is_coded(points, [code]).sum()
        record = next(record for record, block in blocks if _is_coded(block, [code]).any())
        record.file.doubt(
            record.line,
            f"A point with {code:g} on every axis may be missing or real. All {count} such points, the first "
            f"in the specimen that starts here, are read as {'missing' if is_code else 'real'}. "
            f"Pass missing={code:g} or missing=None to say which.",
        )
        if is_code:
            codes.append(code)
    return codes
