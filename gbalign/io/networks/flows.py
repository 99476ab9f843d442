"""Read measured flows, and put them in the order of a graph's edges."""

import re
from collections import Counter
from collections.abc import Sequence

import networkx as nx
import numpy as np
import pandas as pd

from gbalign.io._numbers import is_number
from gbalign.io._spreadsheet import unguard
from gbalign.io._table import Row, Table, find_column, read_table, without_unit
from gbalign.io._text import StrPath, TextFile, same_looking, shown, warn_of
from gbalign.io.networks.edges import FLOW, Edges, edge_columns, read_tntp, table_edges
from gbalign.io.networks.reading import check_columns, detect_format

_Places = tuple[int, ...]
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
    index = _EdgeIndex(graph)
    file = TextFile(path, encoding=encoding, decimal=decimal)
    if not columns and detect_format(file) == "tntp":
        flows = _long(file, read_tntp(file, FLOW), None, index)
    else:
        flows = _from_table(file, index, columns)
    flows.columns = pd.Index(list(graph.edges), tupleize_cols=False)
    warn_of(file.doubts)
    return flows


class _EdgeIndex:
    """Finds the places in `graph.edges` of the edges that a file names. Parallel edges share a name."""

    def __init__(self, graph: nx.DiGraph) -> None:
        if not isinstance(graph, nx.DiGraph):
            raise ValueError(f"graph must be a directed networkx graph; got {type(graph).__name__}.")
        names = {node: same_looking(str(node)) for node in graph}
        if len(set(names.values())) < len(names):
            raise ValueError("Two nodes read the same as text, so no file can tell them apart. Rename one.")
        differ_in_more_than_case = len({name.casefold() for name in names.values()}) == len(names)
        self._key = str.casefold if differ_in_more_than_case else str
        self._by_tuple = {str(edge): (place,) for place, edge in enumerate(graph.edges)}
        self._by_ends: dict[tuple[str, str], _Places] = {}
        for place, (tail, head, *_) in enumerate(graph.edges):
            ends = self._key(names[tail]), self._key(names[head])
            self._by_ends[ends] = (*self._by_ends.get(ends, ()), place)
        self.n_edges = graph.number_of_edges()

    def between(self, tail: str, head: str) -> _Places:
        """The edges from `tail` to `head`."""
        tail, head = self._key(tail), self._key(head)
        whole = tail.removesuffix(".0"), head.removesuffix(".0")
        return self._by_ends.get((tail, head)) or self._by_ends.get(whole, ())

    def named(self, heading: str) -> list[_Places]:
        """Each thing that a heading such as "a->b", "a-b" or "('a', 'b')" can mean."""
        if heading in self._by_tuple:
            return [self._by_tuple[heading]]
        for text in (unguard(heading), without_unit(heading), heading.strip("()[]")):
            splits = [(text[: joint.start()], text[joint.end() :]) for joint in _JOINT.finditer(text[:200])]
            found = {self.between(tail.strip(" '\""), head.strip(" '\"")) for tail, head in splits} - {()}
            if found:
                return list(found)
        return []


def _from_table(file: TextFile, index: _EdgeIndex, columns: Sequence[str] | None) -> pd.DataFrame:
    def is_wide(cells: list[str]) -> bool:
        if columns or edge_columns(cells, FLOW, None):
            return False
        # A number such as "1,2" also spells an edge, so without arrows half the row must do so.
        named = [cell for cell in cells if not is_number(cell) and index.named(cell)]
        return any(map(_ARROW.search, named)) or len(named) >= len(cells) / 2 >= 1

    table = read_table(file, lambda cells: is_wide(cells) or bool(edge_columns(cells, FLOW, columns)))
    header = table.header.cells if table.header else []
    is_long = columns or edge_columns(header, FLOW, None)
    if table.header and not is_long and (is_wide(header) or any(map(_ARROW.search, header))):
        return _wide(table, table.header, index)
    observation = find_column(header, _OBSERVATION)
    labels = None if observation is None else table.text(observation)
    if labels and observation is not None and len(set(labels)) == len(labels) > 1:
        file.doubt(
            table.rows[0].line,
            f"No two rows have the same {shown(header[observation])}, so each is read as an observation of "
            "one edge. Remove that column if the flows were measured together.",
        )
    return _long(file, table_edges(table, FLOW, columns), labels, index)


def _wide(table: Table, header: Row, index: _EdgeIndex) -> pd.DataFrame:
    column_of: dict[int, int] = {}
    others = []
    for column, heading in enumerate(header.cells):
        meanings = index.named(heading)
        if not meanings and not _ARROW.search(heading):
            others.append(column)
            continue
        free = [place for place in meanings[0] if place not in column_of] if len(meanings) == 1 else []
        if not free:
            problem = (
                "repeats an edge" if len(meanings) == 1 else f"matches {len(meanings)} of the graph's edges"
            )
            raise table.file.error(
                header.line, f"The column {shown(heading)} {problem}. Name each edge once, as tail->head."
            )
        column_of[free[0]] = column
    label = find_column(header.cells, _OBSERVATION)
    label = 0 if label is None and 0 in others and not _JOINT.search(header.cells[0]) else label
    if ignored := [header.cells[column] for column in others if column != label and header.cells[column]]:
        table.file.doubt(
            header.line, f"The columns {shown(', '.join(ignored))} name no edge and are left out."
        )
    flows = _unmeasured(table.file, len(table.rows), index.n_edges)
    flows[:, list(column_of)] = table.numbers(list(column_of.values()), often_whole=True)
    return pd.DataFrame(flows, index=None if label is None else table.text(label))


def _long(file: TextFile, edges: Edges, labels: list[str] | None, index: _EdgeIndex) -> pd.DataFrame:
    observations = {label: row for row, label in enumerate(dict.fromkeys(labels or []))}
    seen: Counter[tuple[str, _Places]] = Counter()
    rows, targets = [], []
    for at, (line, tail, head) in enumerate(zip(edges.lines, edges.tails, edges.heads, strict=True)):
        edge, label = shown(f"{tail}->{head}"), labels[at] if labels else ""
        parallel = index.between(tail, head)
        if not parallel:
            raise file.error(line, f"The graph has no edge {edge}. Check the names and the direction.")
        if np.isinf(edges.values[at]):
            raise file.error(line, f"The flow on {edge} is not finite. Write NA if it was not measured.")
        repeat, turn = divmod(seen[label, parallel], len(parallel))
        seen[label, parallel] += 1
        if labels and repeat:
            raise file.error(
                line,
                f'{edge} is measured twice in {shown(label)}. Tell them apart in a column "observation".',
            )
        rows.append(observations[label] if labels else repeat)
        targets.append(parallel[turn])
    flows = _unmeasured(file, max(rows) + 1, index.n_edges)
    flows[rows, targets] = edges.values
    return pd.DataFrame(flows, index=list(observations) or None)


def _unmeasured(file: TextFile, n_rows: int, n_edges: int) -> np.ndarray:
    if n_rows * n_edges > max(10**7, 100 * len(file.text)):
        raise file.error(
            file.last_line,
            f"{n_rows:,} observations of {n_edges:,} edges would be almost all unmeasured. "
            "Give measurements that were made together the same observation.",
        )
    return np.full((n_rows, n_edges), np.nan)
