"""Read the rows of network files: DIMACS, TNTP and tables of edges."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gbalign.io._numbers import is_number, parse_count, parse_numbers, split_values
from gbalign.io._table import Table, column_key, find_column, read_table
from gbalign.io._text import TextFile, shown

_ENDS = (
    *(("from", "to"), ("tail", "head"), ("source", "target"), ("init", "term"), ("origin", "destination")),
    *(("source", "destination"), ("source", "dest"), ("source", "sink"), ("src", "dst"), ("src", "dest")),
    *(("start", "end"), ("u", "v"), ("i", "j"), ("a", "b"), ("node1", "node2")),
)
CAPACITY = ("capacity", "capacities", "designcapacity", "cap", "maxcapacity", "weight")
FLOW = ("flow", "flows", "volume", "measuredflow", "count", "value")


@dataclass
class Edges:
    """A file's edges in its own order, each with one value, and what its header says of the network."""

    lines: list[int]
    tails: list[str]
    heads: list[str]
    values: np.ndarray
    n_nodes: int = 0
    attributes: dict[str, Any] = field(default_factory=dict)


def read_dimacs(file: TextFile) -> Edges:
    """The arcs of a DIMACS maximum-flow problem, with its sources and sinks."""
    lines = [(number, line.split()) for number, line in file.lines() if line[0] not in "cC#%"]
    start, problem = lines[0] if lines else (file.last_line, [])
    if len(problem) < 4 or [word.lower() for word in problem[:2]] != ["p", "max"]:
        raise file.error(start, f"Expected 'p max NODES ARCS' first; found {shown(' '.join(problem))}.")
    n_nodes = parse_count(file, start, problem[2], "nodes", at_least=1)
    n_arcs = parse_count(file, start, problem[3], "arcs")
    terminals: dict[str, str] = {}
    arcs = []
    for line, words in lines[1:]:
        match [word.lower() for word in words]:
            case ["a", tail, head, capacity, *rest] if not any(map(is_number, rest[:1])):
                arcs.append(
                    (line, _node(file, line, tail, n_nodes), _node(file, line, head, n_nodes), capacity)
                )
            case ["n", node, "s" | "t" as role, *_]:
                if terminals.setdefault(_node(file, line, node, n_nodes), role) != role:
                    raise file.error(line, f"Node {node} is both a source and a sink.")
            case _:
                raise file.error(
                    line,
                    f"Expected 'a TAIL HEAD CAPACITY' or 'n NODE s|t'; found {shown(' '.join(words))}.",
                )
    edges = _counted(file, start, arcs, n_arcs)
    edges.n_nodes = n_nodes
    for name, role in (("source", "s"), ("sink", "t")):
        if nodes := [int(node) for node in terminals if terminals[node] == role]:
            edges.attributes[name] = nodes if len(nodes) > 1 else nodes[0]
    return edges


def read_tntp(file: TextFile, value_names: Sequence[str]) -> Edges:
    """The links of a TNTP file, with the column called one of `value_names`, or else the third."""
    counts: dict[str, tuple[int, int]] = {}
    links: list[tuple[int, str, str, str]] = []
    column, width = 2, 0
    for line, text in file.lines():
        if tag := re.match(r"<([^>]*)>\s*([^\s,;]*)", text):
            key = column_key(tag[1])
            # Files of flows give -1 for a count that they do not state.
            if key in ("numberofnodes", "numberoflinks", "numberofzones", "firstthrunode") and tag[2] != "-1":
                counts[key] = line, parse_count(file, line, tag[2], tag[1].lower().removeprefix("number of "))
            continue
        words = [word for word in split_values(text.split("~")[0], at_least=3) if word != ":"]
        if not links and not any(map(is_number, words[:2])):
            column = _tntp_column(file, line, text, value_names) or column
        elif words:
            width = width or len(words)
            if len(words) <= column or (len(words) < width and not text.endswith(";")):
                raise file.error(line, f"The link is cut short: {shown(text)}.")
            links.append((line, _node(file, line, words[0]), _node(file, line, words[1]), words[column]))
    start, n_links = counts.get("numberoflinks", (file.last_line, len(links)))
    edges = _counted(file, start, links, n_links)
    if "firstthrunode" in counts:
        edges.attributes["first_thru_node"] = counts["firstthrunode"][1]
    return edges


def edge_columns(header: Sequence[str], value_names: Sequence[str], given: Sequence[str] | None) -> list[int]:
    """The columns of the tail, the head and the value, or none if the header lacks one of them."""
    if given:
        options = [[[column_key(name)] for name in given]]
    else:
        options = [[_spellings(tail), _spellings(head), list(value_names)] for tail, head in _ENDS]
    for option in options:
        found = [find_column(header, names) for names in option]
        if None not in found:
            return [column for column in found if column is not None]
    return []


def table_edges(table: Table, value_names: Sequence[str], given: Sequence[str] | None) -> Edges:
    """The edges of a table with a row for each."""
    file, (line, header) = table.file, table.header or table.rows[0]
    columns = edge_columns(header, value_names, given) if table.header else []
    if not columns:
        wanted = ", ".join(given or ["from", "to", value_names[0]])
        remedy = "Rename the columns, or pass their names as columns=(tail, head, value)."
        columns = [column for column, cell in enumerate(header) if cell or (not table.header and column < 3)]
        if given or len(columns) != 3:
            raise file.error(
                line, f"Expected the columns {wanted}; found {shown(', '.join(header))}. {remedy}"
            )
        if table.header:
            file.doubt(line, f"The columns {shown(', '.join(header))} are read as {wanted}. {remedy}")
    if table.header and sum(column_key(cell) == column_key(header[columns[2]]) for cell in header) > 1:
        raise file.error(line, f"Several columns are called {shown(header[columns[2]])}. Keep one.")
    values = table.numbers([columns[2]], often_whole=True, infinite=True)[:, 0]
    edges = Edges([row.line for row in table.rows], table.text(columns[0]), table.text(columns[1]), values)
    for line, tail, head in zip(edges.lines, edges.tails, edges.heads, strict=True):
        if not tail or not head:
            raise file.error(line, "The row must name both ends of an edge. Complete it or remove it.")
    return edges


def read_edge_table(file: TextFile, given: Sequence[str] | None) -> Edges:
    """The edges of a table of capacities."""
    table = read_table(file, lambda cells: bool(edge_columns(cells, CAPACITY, given)))
    return table_edges(table, CAPACITY, given)


def node_names(labels: Sequence[str]) -> dict[str, Hashable]:
    """Integers if every label is one, as in "7" or "7.0" but not "007", and otherwise the text."""
    whole = {label: re.fullmatch(r"(0|-?[1-9][0-9]{0,17})(\.0)?", label) for label in labels}
    if all(whole.values()):
        return {label: int(match[1]) for label, match in whole.items() if match}
    return {label: label for label in whole}


def _spellings(end: str) -> list[str]:
    return [end, f"{end}node", f"{end}id", f"{end}nodeid", f"node{end}"]


def _tntp_column(file: TextFile, line: int, text: str, value_names: Sequence[str]) -> int | None:
    """The place of the value among the headings on this line, if it is a line of headings."""
    joined = re.sub(r"\([^()]*\)|(?<=\w) (?=node|flow time|time|limit)", "", text, flags=re.IGNORECASE)
    headings = re.findall(r"\w+", joined)
    if not any(column_key(word) in _spellings(tail) for word in headings[:1] for tail, _ in _ENDS[:4]):
        return None
    column = find_column(headings, value_names)
    if column is None and find_column(headings, [*CAPACITY, *FLOW]) is not None:
        raise file.error(
            line,
            f"No column is called {value_names[0]}. Use read_network for capacities, read_flows for flows.",
        )
    return column


def _node(file: TextFile, line: int, token: str, n_nodes: int | None = None) -> str:
    if not re.fullmatch(r"[0-9]{1,18}", token) or (n_nodes and not 1 <= int(token) <= n_nodes):
        span = f" from 1 to {n_nodes}" if n_nodes else ""
        raise file.error(line, f"Expected a node's number{span}; found {shown(token)}.")
    return str(int(token))


def _counted(file: TextFile, line: int, rows: list[tuple[int, str, str, str]], declared: int) -> Edges:
    if len(rows) != declared:
        raise file.error(line, f"The file declares {declared} edges but has {len(rows)}. Is it cut short?")
    if not rows:
        raise file.error(line, "The file has no edges.")
    lines, tails, heads, tokens = map(list, zip(*rows, strict=True))
    return Edges(lines, tails, heads, parse_numbers(file, tokens, lines, infinite=True))
