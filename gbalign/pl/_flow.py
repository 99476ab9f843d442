"""A network's capacities and bottlenecks."""

from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from gbalign._checks import check_choice, check_count
from gbalign.flow.estimator import MaxFlowCapacityEstimator
from gbalign.pl._style import axes_or_new, palette, plain

_SPARE = "#9aa5b1"
_MOST_NAMED_NODES = 40


def network(
    estimator: MaxFlowCapacityEstimator,
    *,
    kind: str = "graph",
    level: float = 0.9,
    max_edges: int | None = None,
    positions: dict[Any, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a network's capacity intervals, coloured by the probability of being a bottleneck.

    Parameters
    ----------
    estimator : MaxFlowCapacityEstimator
        A fitted estimator.
    kind : {"graph", "intervals"}, default "graph"
        "graph" draws the network, with edges as wide as their flow and intervals written on them.
        "intervals" gives each edge a row, with its interval beside its design value and its flow.
    level : float, default 0.9
        The probability of each credible interval.
    max_edges : int, optional
        How many edges get an interval: the likeliest bottlenecks, then the fullest. By default 30 rows; on a
        graph, all of up to 12 edges, and else up to 6 whose probability is at least 5%.
    positions : dict of node to (x, y), optional
        Where the graph's nodes go. By default in columns, by their distance from the source.
    ax : matplotlib.axes.Axes, optional
        Where to draw.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import gbalign, numpy as np
    >>> from matplotlib.figure import Figure
    >>> flows = np.random.default_rng(0).normal(5.5, 0.3, size=(100, 2))
    >>> model = gbalign.MaxFlowCapacityEstimator([(0, 1, 10.0), (1, 2, 6.0)], 0, 2).fit(flows)
    >>> ax = gbalign.pl.network(model, kind="intervals", ax=Figure().subplots())
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['1->2', '0->1']
    """
    if not isinstance(estimator, MaxFlowCapacityEstimator):
        raise ValueError(
            f"estimator must be a fitted MaxFlowCapacityEstimator; got {type(estimator).__name__}."
        )
    check_choice("kind", kind, ("graph", "intervals"))
    if max_edges is not None:
        check_count("max_edges", max_edges, least=0)
    table = estimator.summary(level=level)
    # The summary's own columns may have turned mixed node names into floats.
    table = table.assign(ends=[edge[:2] for edge in estimator.edges_], use=table["flow"] / table["capacity"])
    table = table.sort_values(["bottleneck_probability", "use"], ascending=False)
    colours = ScalarMappable(Normalize(0, 1), LinearSegmentedColormap.from_list("", [_SPARE, palette(4)[3]]))
    if kind == "intervals":
        shown = table.head(30 if max_edges is None else max_edges)
        ax = axes_or_new(ax, figsize=(7, 2 + 0.22 * len(shown)))
        _draw_intervals(ax, shown, colours, level)
        ax.set_ylabel(
            "edge" if len(shown) == len(table) else f"the {len(shown)} tightest of {len(table)} edges"
        )
    else:
        terminals = estimator.sources_, estimator.sinks_
        positions = (
            _checked(positions, table) if positions is not None else _columns(table, estimator.sources_)
        )
        if max_edges is None:
            max_edges = (
                12 if len(table) <= 12 else min(6, int((table["bottleneck_probability"] >= 0.05).sum()))
            )
        ax = axes_or_new(ax, figsize=(8, 5) if len(table) <= 30 else (11, 7))
        _draw_edges(ax, table, positions, colours, max_edges)
        _draw_nodes(ax, positions, *terminals)
        ax.set_title(f"{level * 100:g}% intervals of capacity; width shows flow", fontsize="medium", pad=14)
    ax.figure.colorbar(colours, ax=ax, label="probability of being a bottleneck", shrink=0.8)
    return ax


def _draw_intervals(ax: Axes, table: pd.DataFrame, colours: ScalarMappable, level: float) -> None:
    rows = np.arange(len(table))
    shades = colours.to_rgba(table["bottleneck_probability"].to_numpy())
    ax.hlines(rows, table["lower"], table["upper"], colors=shades.tolist(), linewidth=3)
    ax.scatter(table["capacity"], rows, c=shades, zorder=2)
    (design,) = ax.plot(table["design"], rows, "x", color="black", markersize=5, label="design")
    (flow,) = ax.plot(table["flow"], rows, "|", color=palette(1)[0], markersize=10, label="flow")
    key = Line2D([], [], color=_SPARE, marker="o", linewidth=3, label=f"capacity, {level * 100:g}% interval")
    ax.legend(
        handles=[key, design, flow], loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False
    )
    ax.set_yticks(rows, [plain(label) for label in table.index])
    ax.set_ylim(max(len(table), 1) - 0.4, -0.6)
    ax.set_xlabel("capacity")


def _checked(positions: dict[Any, Any], table: pd.DataFrame) -> dict[Any, Any]:
    nodes = dict.fromkeys(node for ends in table["ends"] for node in ends)
    if missing := [node for node in nodes if node not in positions]:
        raise ValueError(f"positions has no entry for node {missing[0]!r}. Give (x, y) for every node.")
    return {node: np.asarray(positions[node], dtype=float) for node in nodes}


def _columns(table: pd.DataFrame, sources: list[Any]) -> dict[Any, Any]:
    """Nodes in columns by their distance from the source, each near its neighbours in the column before."""
    graph = nx.Graph(list(table.sort_index()["ends"]))
    layers = list(nx.bfs_layers(graph, [node for node in sources if node in graph]))
    layers.append(list(nx.restricted_view(graph, [node for layer in layers for node in layer], [])))
    positions: dict[Any, Any] = {}
    for x, layer in enumerate(layers):
        near = [[positions[other][1] for other in graph[node] if other in positions] for node in layer]
        heights = np.linspace(-1, 1, 2 * len(layer) + 1)[1::2]
        for index, y in zip(
            np.argsort([np.mean(ys or [0]) for ys in near], kind="stable"), heights, strict=True
        ):
            # Bowing the column keeps an edge within it from passing through the nodes between.
            positions[layer[index]] = np.array([x + 0.5 * y**2, y])
    return positions


def _draw_edges(
    ax: Axes, table: pd.DataFrame, positions: dict[Any, Any], colours: ScalarMappable, n_labels: int
) -> None:
    pairs, drawn = set(table["ends"]), dict.fromkeys(table["ends"], 0)
    gap = 11 if len(positions) <= _MOST_NAMED_NODES else 2
    widths = 0.4 + 3.6 * table["flow"] / table["flow"].max()
    for rank, (row, width) in enumerate(zip(table.itertuples(), widths, strict=True)):
        start, end = (positions[node] for node in row.ends)
        bend = 0.25 * drawn[row.ends] + 0.1 * (row.ends[::-1] in pairs)
        drawn[row.ends] += 1
        arrow = {
            "arrowstyle": "-|>",
            "connectionstyle": f"arc3,rad={bend}",
            "color": colours.to_rgba(row.bottleneck_probability),
            "linewidth": width,
            "mutation_scale": 3 + gap,
            "shrinkA": gap,
            "shrinkB": gap,
        }
        ax.annotate("", end, start, arrowprops=arrow, zorder=1 + row.bottleneck_probability)
        if rank < n_labels:
            digits = max(0, 2 - int(np.floor(np.log10(row.upper or 1))))
            style = f",.{digits}f" if digits < 7 and row.upper < 1e7 else ".3g"
            box = {"boxstyle": "round,pad=0.15", "facecolor": "white", "edgecolor": arrow["color"]}
            step = end - start
            x, y = start + 0.45 * step + bend / 2 * np.array([step[1], -step[0]])
            text = f"{row.lower:{style}}–{row.upper:{style}}"
            ax.text(x, y, text, ha="center", va="center", fontsize="small", bbox=box, zorder=5)


def _draw_nodes(ax: Axes, positions: dict[Any, Any], sources: list[Any], sinks: list[Any]) -> None:
    named = len(positions) <= _MOST_NAMED_NODES
    inner = [node for node in positions if node not in sources + sinks]
    for nodes, colour, marker, label in (
        (inner, "white", "o", None),
        (sources, palette(5)[4], "s", "source"),
        (sinks, palette(2)[1], "D", "sink"),
    ):
        x, y = np.reshape([positions[node] for node in nodes if node in positions], (-1, 2)).T
        size = 300 if named else 60 if label else 10
        ax.scatter(x, y, size, color=colour, marker=marker, edgecolors=_SPARE, label=label, zorder=3)
    middle = np.mean([y for _, y in positions.values()])
    for node, place in positions.items() if named else ():
        name = plain(node)
        outside = len(name) > 3  # too long for its marker, so it goes on the side with fewer arrows
        offset = 0, outside * (18 if place[1] >= middle else -18)
        text = ax.annotate(name, place, offset, textcoords="offset points", ha="center", va="center")
        text.set(zorder=4, path_effects=[withStroke(linewidth=3 * outside, foreground="white")])
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), ncols=2, frameon=False, markerscale=0.6)
    ax.margins(0.08)
    ax.set_axis_off()
