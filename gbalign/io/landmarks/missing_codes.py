"""Tell a code for "missing", such as -1 or 9999, from a real coordinate."""

from collections.abc import Sequence

import numpy as np

from gbalign.io.landmarks.record import Record

_USUAL_CODES = (-1, -9, -99, -999, -9999, -99999, 999, 9999, 99999, 999999)
# Shapes in pixels are at least this large, which aligned shapes and hand-made examples are not.
_PIXELS = 20


def blank_missing(records: list[Record], codes: Sequence[float] | None, own_code: float | None) -> None:
    """Set to NaN each point of one file that lacks a coordinate or holds one of `codes`.

    If `codes` is None they are found from the data, and any that is in doubt is reported on the file.
    `own_code` is the one that the format's program writes.
    """
    blocks = [(record, points) for record in records for points in (record.points, *record.curves)]
    values = np.concatenate([points.ravel() for _, points in blocks])
    is_suspect = np.isin(values, _USUAL_CODES if codes is None else codes)
    real = values[~is_suspect & ~np.isnan(values)]
    low, high = (float(real.min()), float(real.max())) if real.size else (-np.inf, np.inf)
    in_pixels = low >= 0 and high >= _PIXELS

    for code in np.unique(values[is_suspect]).tolist():
        # On one axis alone, a code counts only where no real coordinate could be.
        is_far = abs(code) >= 99 and not low - 2 * (high - low) <= code <= high + 2 * (high - low)
        coded = [(np.any if is_far else np.all)(points == code, axis=1) for _, points in blocks]
        # tpsDig's -1 is a code only among pixels, none of which has a negative position.
        is_certain = codes is not None or (code == own_code and (code > 0 or in_pixels))
        is_missing = is_certain or is_far or (code < 0 and in_pixels)
        holders = [record for (record, _), rows in zip(blocks, coded, strict=True) if rows.any()]
        if holders and not is_certain:
            holders[0].file.doubt(
                holders[0].line,
                f"{code:g} may be a code for a missing landmark or a real coordinate. It is read as "
                f"{'missing' if is_missing else 'real'} in {sum(map(np.sum, coded))} landmarks, first in the "
                f"specimen that starts here. Pass missing={code:g} or missing=None to say which it is.",
            )
        for (_, points), rows in zip(blocks, coded, strict=True):
            points[rows & is_missing] = np.nan
    if np.isnan(values).any():
        for _, points in blocks:
            points[np.isnan(points).any(axis=1)] = np.nan
