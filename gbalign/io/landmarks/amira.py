"""Read the landmark sets of Amira and Avizo. A file may hold several sets of equally many markers."""

import re
from pathlib import Path

import numpy as np

from gbalign.exceptions import FileFormatError
from gbalign.io._numbers import parse_count, split_values
from gbalign.io._text import TextFile
from gbalign.io.landmarks.record import Record, check_declared, parse_points

_COUNT = re.compile(r"^[ \t]*(?:define[ \t]+|n)Markers[ \t]+(\S+)", re.IGNORECASE | re.MULTILINE)
_SET = re.compile(
    r"Markers\s*\{\s*(float|double)\s*\[3\]\s*Coordinates[0-9]*\s*\}[ \t=]*(@[0-9]+)", re.IGNORECASE
)
_UNIT = re.compile(r'Units\s*\{\s*Coordinates\s+"([^"\n]+)"', re.IGNORECASE)
_BINARY = re.compile(rb"# *(?:AmiraMesh|HyperMesh|Avizo)[^\n]*BINARY(-LITTLE-ENDIAN)?")
_HEADER_BYTES = 20_000


def read_amira(file: TextFile, n_dims: int | None) -> list[Record]:
    """One record for each set of landmarks."""
    declared, sets = _COUNT.search(file.text), dict.fromkeys(found[2] for found in _SET.finditer(file.text))
    if not declared or not sets:
        raise file.error(1, 'The file is no landmark set: it does not define "Markers" with coordinates.')
    count = parse_count(file, file.line_at(declared.start(1)), declared[1], "markers")
    blocks: dict[str, list[tuple[int, list[str]]]] = {}
    starts: dict[str, int] = {}
    block: list[tuple[int, list[str]]] = []
    for number, line in file.lines():
        if label := re.match(r"@[0-9]+", line):
            if starts.setdefault(label[0], number) != number:
                raise file.error(number, f"{label[0]} appears twice. Keep each landmark set in its own file.")
            block = blocks[label[0]] = []
            line = line[label.end() :]
        if values := split_values(line.partition("#")[0]):
            block.append((number, values))
    unit = _UNIT.search(file.text)
    records = []
    for name in sets:
        start, rows = starts.get(name, file.last_line), blocks.get(name, [])
        check_declared(file, start, count, len(rows))
        records.append(Record(file, start, parse_points(file, rows, 3), unit=unit[1] if unit else None))
    return records


def binary_as_text(path: Path) -> str | None:
    """A binary file as Amira would write it in ASCII, or None if the file is of any other kind."""
    with path.open("rb") as file:
        data = file.read(_HEADER_BYTES)
        if not (binary := _BINARY.match(data)):
            return None
        header = data.partition(b"\n@")[0].decode("latin-1").replace("\0", "")
        declared = _COUNT.search(header)
        # An image stack is not read past its header.
        if not declared or not re.fullmatch("[0-9]{1,9}", declared[1]):
            return header
        data += file.read()
    lines, position = [header], len(header)
    for kind, name in _SET.findall(header):
        dtype = np.dtype(("<" if binary[1] else ">") + ("f4" if kind.lower() == "float" else "f8"))
        start = data.find(mark := f"\n{name}\n".encode(), position)
        position = start + len(mark) + 3 * int(declared[1]) * dtype.itemsize
        if start < 0 or position > len(data):
            raise FileFormatError(f"{path}, line 1: The binary data are cut short. Copy the file again.")
        points = np.frombuffer(data[start + len(mark) : position], dtype).reshape(-1, 3)
        lines += [name, *(" ".join(map(str, point)) for point in points)]
    return "\n".join(lines)
