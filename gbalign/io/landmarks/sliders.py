"""Read the tables of sliders and of links that tpsUtil and geomorph write."""

import re

import numpy as np

from gbalign.io._numbers import is_number
from gbalign.io._text import StrPath, TextFile

_CELL = re.compile(r'"[^"]+"|[^\s,;"]+')
# NumPy writes whole numbers as 1.0e+00.
_NUMBER = re.compile(r"[0-9]+\.?[0-9]*([eE]\+?[0-9]+)?")


def read_sliders(path: StrPath, n_landmarks: int) -> np.ndarray:
    """Rows (before, slider, after), counting from 0."""
    file, rows = TextFile(path), dict[int, list[int]]()
    for line, row in _landmark_rows(file, 3, n_landmarks, "three different landmarks").items():
        if len(set(row)) < 3:
            raise file.error(line, f"Give three different landmarks, numbered from 1 to {n_landmarks}.")
        if rows.setdefault(row[1], row) is not row:
            raise file.error(line, f"Landmark {row[1]} already slides. Keep one of its rows.")
    if not rows:
        raise file.error(file.last_line, "There are no rows of before, slider, after.")
    return np.array(list(rows.values())) - 1


def read_links(path: StrPath, n_landmarks: int) -> np.ndarray:
    """Pairs of landmarks to join in pictures, counting from 0."""
    file = TextFile(path)
    if not (pairs := _landmark_rows(file, 2, n_landmarks, "two landmarks to join")):
        raise file.error(file.last_line, "There are no pairs of landmarks to join.")
    return np.array(list(pairs.values())) - 1


def _landmark_rows(file: TextFile, width: int, n_landmarks: int, wanted: str) -> dict[int, list[int]]:
    """The `width` landmark numbers on each line. The file may have a header and a column of row names."""
    rows: dict[int, list[int]] = {}
    for line, text in file.lines():
        cells = [cell.strip('"') for cell in _CELL.findall(text)]
        # tpsUtil writes NTS: comments in quotes, then a line such as "1 15 3 0".
        is_heading = not any(map(is_number, cells[-width:])) or cells[2:4] == [str(width), "0"]
        if is_heading and not rows:
            continue
        row = [float(cell) if _NUMBER.fullmatch(cell) else 0 for cell in cells[-width:]]
        if len(cells) - width not in (0, 1) or not all(n % 1 == 0 and 1 <= n <= n_landmarks for n in row):
            raise file.error(line, f"Give {wanted}, numbered from 1 to {n_landmarks}.")
        rows[line] = [int(n) for n in row]
    return rows
