"""Read the table of sliding semilandmarks that tpsUtil and geomorph write."""

import re

import numpy as np

from gbalign.io._numbers import is_number
from gbalign.io._text import StrPath, TextFile


def read_sliders(path: StrPath, n_landmarks: int) -> np.ndarray:
    """Rows (before, slider, after), counting from 0. The file may have a header and a column of row names."""
    file, rows = TextFile(path), list[list[int]]()
    for line, text in file.lines():
        cells = [cell.strip('"') for cell in re.findall(r'"[^"]+"|[^\s,;"]+', text)]
        # tpsUtil writes NTS: comments in quotes, then a line such as "1 15 3 0".
        heading = not any(map(is_number, cells[-3:])) or (len(cells) > 3 and cells[2:4] == ["3", "0"])
        if heading and not rows:
            continue
        numbers = [int(cell) if cell.isdecimal() else 0 for cell in cells[-3:]]
        if len(cells) > 4 or len(set(numbers)) != 3 or not 1 <= min(numbers) <= max(numbers) <= n_landmarks:
            raise file.error(line, f"Give three different landmarks, numbered from 1 to {n_landmarks}.")
        if any(row[1] == numbers[1] for row in rows):
            raise file.error(line, f"Landmark {numbers[1]} already slides. Keep one of its rows.")
        rows.append(numbers)
    if not rows:
        raise file.error(file.last_line, "There are no rows of before, slider, after.")
    return np.array(rows) - 1
