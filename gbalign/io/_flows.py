"""Read measured flows, and put them in the order of a graph's edges."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence

import networkx as nx
import numpy as np
import pandas as pd

from gbalign.io._edges import FLOW, Edges, edge_columns, read_tntp, table_edges
from gbalign.io._networks import check_columns, detect_format
from gbalign.io._numbers import is_number
from gbalign.io._spreadsheet import unguard
from gbalign.io._table import Row, Table, find_column, read_table, without_unit
from gbalign.io._text import StrPath, TextFile, shown, warn_of

_Places = dict[tuple[str, str], list[int]]
_OBSERVATION = (
    "observation",
    "obs",
    "replicate",
    "sample",
    "run",
    "timestamp",
    "datetime",
    "date",
    "day",
    "time",
)
_ARROW = re.compile(r"-+>|=>|→|>")
_JOINT = re.compile(rf"{_ARROW.pattern}| to |[-–_,:/ ]")


def read_flows(
    path: StrPath,
    graph: nx.DiGraph,
    *,
    columns: Sequence[str] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> pd.DataFrame:
    r"""Read the flows measured on a network's edges from a TNTP flow file or a table.

    A table has either a row per measurement, with the columns from, to, flow and perhaps observation,
    or a row per observation, with a column per edge named as in ``a->b``. Parallel edges take the rows
    or columns that name them in turn.

    Parameters
    ----------
    path : str or path
        The file.
    graph : networkx.DiGraph or MultiDiGraph
        The network. Its nodes are matched by their names as text.
    columns : (str, str, str), optional
        The names of the columns for the tail, the head and the flow, if they are not usual ones.
    encoding : str, optional
        The encoding of a file with no byte-order mark. The default is UTF-8, else Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark, for tables in which it cannot be told from a thousands separator.

    Returns
    -------
    DataFrame of shape (n_observations, n_edges)
        The columns are the tuples of ``graph.edges``, in that order. NaN marks what was not measured.

    Raises
    ------
    gbalign.exceptions.FileFormatError
        If the file is broken or names an edge that the graph lacks. It names the file and the line.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import networkx as nx
    >>> graph = nx.DiGraph([("well", "pump"), ("pump", "town")])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "flows.csv")
    ...     _ = path.write_text("day,pump->town,well->pump\nMon,3.9,4.1\nTue,,4.2\n")
    ...     read_flows(path, graph).to_numpy().tolist()
    [[4.1, 3.9], [4.2, nan]]
    """
    check_columns(columns)
    if not isinstance(graph, nx.DiGraph):
        raise ValueError(f"graph must be a directed networkx graph; got {type(graph).__name__}.")
    if len(set(map(str, graph))) < len(graph):
        raise ValueError(
            "Two nodes have the same name as text, so a file cannot tell them apart. Rename one."
        )
    places: _Places = defaultdict(list)
    for place, (tail, head, *_) in enumerate(graph.edges):
        places[str(tail), str(head)].append(place)

    file = TextFile(path, encoding=encoding, decimal=decimal)
    if not columns and detect_format(file) == "tntp":
        flows = _long(file, read_tntp(file, FLOW), None, places)
    else:
        flows = _from_table(file, places, columns)
    flows.columns = pd.Index(list(graph.edges), tupleize_cols=False)
    warn_of(file.doubts)
    return flows


def _from_table(file: TextFile, places: _Places, columns: Sequence[str] | None) -> pd.DataFrame:
    def is_wide(cells: list[str]) -> bool:
        if columns or edge_columns(cells, FLOW, None):
            return False
        named = [cell for cell in cells if _edges_named(cell, places)]
        # A number such as "1,2" also spells an edge, so without arrows half the row must do so.
        by_arrow = any(map(_ARROW.search, named))
        return by_arrow or (len(cells) > 1 and sum(not is_number(cell) for cell in named) >= len(cells) / 2)

    table = read_table(file, lambda cells: is_wide(cells) or bool(edge_columns(cells, FLOW, columns)))
    header = table.header.cells if table.header else []
    if table.header and (is_wide(header) or any(map(_ARROW.search, header))):
        return _wide(table, table.header, places)
    observation = find_column(header, _OBSERVATION)
    labels = None if observation is None else table.text(observation)
    return _long(file, table_edges(table, FLOW, columns), labels, places)


def _edges_named(heading: str, places: _Places) -> list[tuple[str, str]]:
    """The edges that a heading such as "a->b", "a-b" or "('a', 'b')" can mean."""
    for text in (unguard(heading), without_unit(heading), heading.strip("()[]")):
        splits = [(text[: joint.start()], text[joint.end() :]) for joint in _JOINT.finditer(text[:200])]
        pairs = dict.fromkeys((tail.strip(" '\""), head.strip(" '\"")) for tail, head in splits)
        if found := [pair for pair in pairs if pair in places]:
            return found
    return []


def _wide(table: Table, header: Row, places: _Places) -> pd.DataFrame:
    targets: dict[int, int] = {}
    used: Counter[tuple[str, str]] = Counter()
    others = []
    for column, heading in enumerate(header.cells):
        pairs = _edges_named(heading, places)
        if not pairs and not _ARROW.search(heading):
            others.append(column)
            continue
        if len(pairs) != 1 or used[pairs[0]] == len(places[pairs[0]]):
            problem = "repeats an edge" if len(pairs) == 1 else f"matches {len(pairs)} of the graph's edges"
            raise table.file.error(
                header.line, f"The column {shown(heading)} {problem}. Name it as tail->head."
            )
        targets[column] = places[pairs[0]][used[pairs[0]]]
        used[pairs[0]] += 1
    label = find_column(header.cells, _OBSERVATION)
    label = 0 if label is None and 0 in others and not _JOINT.search(header.cells[0]) else label
    if ignored := [header.cells[column] for column in others if column != label and header.cells[column]]:
        table.file.doubt(
            header.line, f"The columns {shown(', '.join(ignored))} name no edge and are left out."
        )
    flows = _unmeasured(table.file, len(table.rows), places)
    flows[:, list(targets.values())] = table.numbers(list(targets), often_whole=True)
    return pd.DataFrame(flows, index=None if label is None else table.text(label))


def _long(file: TextFile, edges: Edges, labels: list[str] | None, places: _Places) -> pd.DataFrame:
    observations = {label: row for row, label in enumerate(dict.fromkeys(labels or []))}
    seen: Counter[tuple[str, str, str]] = Counter()
    rows, targets = [], []
    for index, (line, tail, head) in enumerate(zip(edges.lines, edges.tails, edges.heads, strict=True)):
        edge = shown(f"{tail}->{head}")
        parallel = places.get((tail, head)) or places.get((tail.removesuffix(".0"), head.removesuffix(".0")))
        if not parallel:
            raise file.error(line, f"The graph has no edge {edge}. Check the names and the direction.")
        if np.isinf(edges.values[index]):
            raise file.error(line, f"The flow on {edge} is not finite. Write NA if it was not measured.")
        key = (labels[index] if labels else "", tail, head)
        repeat, turn = divmod(seen[key], len(parallel))
        seen[key] += 1
        if labels and repeat:
            raise file.error(
                line,
                f'{edge} is measured twice in {shown(key[0])}. Tell them apart in a column "observation".',
            )
        rows.append(observations[key[0]] if labels else repeat)
        targets.append(parallel[turn])
    flows = _unmeasured(file, max(rows) + 1, places)
    flows[rows, targets] = edges.values
    return pd.DataFrame(flows, index=list(observations) or None)


def _unmeasured(file: TextFile, n_rows: int, places: _Places) -> np.ndarray:
    n_edges = sum(map(len, places.values()))
    if n_rows * n_edges > max(10**7, 100 * len(file.text)):
        raise file.error(
            file.last_line,
            f"{n_rows:,} observations of {n_edges:,} edges would be almost all unmeasured. "
            "Give measurements that were made together the same observation.",
        )
    return np.full((n_rows, n_edges), np.nan)
