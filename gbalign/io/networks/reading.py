"""Read a network and its design capacities into a networkx graph."""

import re
from collections.abc import Sequence

import networkx as nx
import numpy as np

from gbalign._checks import check_choice
from gbalign.io._text import StrPath, TextFile, shown, warn_of
from gbalign.io.networks.edges import CAPACITY, Edges, node_names, read_dimacs, read_edge_table, read_tntp

_SIGNATURES = {
    "dimacs": r"^[^\S\n]*p[^\S\n]+(max|min|sp|asn|edge)[^\S\n]+\S+[^\S\n]+\S",
    "tntp": r"^[^\S\n]*<(number of|end of metadata)",
}
_NO_NAME = ("NA", "NaN", "nan", "N/A", "n/a", "NULL", "#N/A", "#REF!", "#VALUE!", "#DIV/0!")
_FLOAT = re.compile(r"[0-9]{1,15}(\.0+)?(e\+[0-9]+)?")
_SUFFIXES = {".max": "dimacs", ".dimacs": "dimacs", ".tntp": "tntp"}


def read_network(
    path: StrPath,
    *,
    columns: Sequence[str] | None = None,
    format: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> nx.DiGraph:
    r"""Read a network from a DIMACS maximum-flow file, a TNTP file or a table of edges.

    Parameters
    ----------
    path : str or path
        The file.
    columns : (str, str, str), optional
        The names of a table's columns for the tail, the head and the capacity. Usual names, such as
        from, to and capacity, are found without it.
    format : {"dimacs", "tntp", "table"}, optional
        By default it is found from the content.
    encoding : str, optional
        The encoding of a file with no byte-order mark. The default is UTF-8, else Windows-1252.
    decimal : {".", ","}, optional
        The decimal mark, for tables in which it cannot be told from a thousands separator.

    Returns
    -------
    networkx.DiGraph
        A ``MultiDiGraph`` if there are parallel edges. Each edge has its ``"capacity"`` and its ``"row"``,
        the 0-based place in the file: ``graph.edges`` groups edges by tail, whatever the file's order.
        Nodes are integers if all their names are. The source and sink of a DIMACS file are in
        ``graph.graph["source"]`` and ``graph.graph["sink"]``, as lists if there are several. A TNTP file
        sets ``graph.graph["first_thru_node"]``: the estimator lets no flow through a node numbered below it.

    Raises
    ------
    gbalign.exceptions.FileFormatError
        If the file is broken, or a capacity is negative or absent. It names the file and the line.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "pipes.csv")
    ...     _ = path.write_text("From;To;Capacity (l/s)\nwell;pump;7,5\npump;town;4\n")
    ...     graph = read_network(path)
    >>> list(graph.edges(data="capacity"))
    [('well', 'pump', 7.5), ('pump', 'town', 4.0)]
    """
    check_choice("format", format, [None, *_SIGNATURES, "table"])
    check_columns(columns)
    file = TextFile(path, encoding=encoding, decimal=decimal)
    match format or ("table" if columns else detect_format(file)):
        case "dimacs":
            edges = read_dimacs(file)
        case "tntp":
            edges = read_tntp(file, CAPACITY)
        case _:
            edges = read_edge_table(file, columns)
    if (invalid := ~(edges.values >= 0)).any():
        value = edges.values[invalid.argmax()]
        problem = "missing" if np.isnan(value) else f"negative ({value:g})"
        raise file.error(edges.lines[invalid.argmax()], f"The capacity is {problem}. It must be 0 or more.")
    _doubt_spellings(file, edges)
    warn_of(file.doubts)
    return _graph(edges)


def detect_format(file: TextFile) -> str:
    """The format of a network file, from its content or else its suffix."""
    for kind, signature in _SIGNATURES.items():
        if re.search(signature, file.text, flags=re.IGNORECASE | re.MULTILINE):
            return kind
    return _SUFFIXES.get(file.path.suffix.lower(), "table")


def check_columns(columns: Sequence[str] | None) -> None:
    """Refuse a `columns` option that is not three different names."""
    if columns is None:
        return
    if (
        isinstance(columns, str)
        or not all(isinstance(name, str) for name in columns)
        or len(set(columns)) != 3
    ):
        raise ValueError(
            f"columns must name three columns: the tail, the head and the value; got {columns!r}."
        )


def _doubt_spellings(file: TextFile, edges: Edges) -> None:
    """Warn of a node that may be another one spelled differently, or an empty cell."""
    spellings: dict[str | float, str] = {}
    for line, *ends in zip(edges.lines, edges.tails, edges.heads, strict=True):
        for name in ends:
            key = "".join(name.casefold().split())
            other = spellings.setdefault(float(key) if _FLOAT.fullmatch(key) else key, name)
            if name in _NO_NAME:
                file.doubt(
                    line, f"{shown(name)} is read as the name of a node. Remove the row if it has none."
                )
                return
            if other.removesuffix(".0") != name.removesuffix(".0"):
                file.doubt(
                    line, f"{shown(name)} and {shown(other)} are read as two nodes. If one, spell it one way."
                )
                return


def _graph(edges: Edges) -> nx.DiGraph:
    names = node_names([name for ends in zip(edges.tails, edges.heads, strict=True) for name in ends])
    pairs = [(names[tail], names[head]) for tail, head in zip(edges.tails, edges.heads, strict=True)]
    graph = (nx.MultiDiGraph if len(set(pairs)) < len(pairs) else nx.DiGraph)(**edges.attributes)
    # With tails first, graph.edges keeps the order of any file that lists each node's edges together.
    graph.add_nodes_from(tail for tail, _ in pairs)
    for row, (pair, capacity) in enumerate(zip(pairs, edges.values.tolist(), strict=True)):
        graph.add_edge(*pair, capacity=capacity, row=row)
    graph.add_nodes_from(range(1, edges.n_nodes + 1))
    return graph
