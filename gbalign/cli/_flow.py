"""Estimate a network's capacities and bottlenecks from readings of its flow."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gbalign.cli._advice import reworded
from gbalign.cli._outputs import check_outputs
from gbalign.cli._pictures import check_picture_name, save_figure

if TYPE_CHECKING:
    import networkx as nx
    import numpy as np

    from gbalign import MaxFlowCapacityEstimator

COMMAND = "flow"

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
_MOST_DRAWN_EDGES = 300  # beyond which a drawing of the network is unreadable
_AS_OPTIONS = {
    r"\bload='(\w+)'": r"--load=\1",
    r"(?<=\s)(encoding|decimal)=": r"--\1=",
    r"\bn_draws\b": "--draws",
    r"\bdesign_error\b": "--design-error",
    r", or pass their names as columns=\(.*?\)": "",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``gbalign flow``."""
    add = parser.add_argument
    add("network", type=Path, help="the design: a table of from, to, capacity, or a DIMACS or TNTP file")
    add(
        "readings", type=Path, help="the flows: a column for each metered edge, as in a->b, or from, to, flow"
    )
    for role, verb in (("source", "enters"), ("sink", "leaves")):
        add(f"--{role}", action="append", metavar="NODE", help=f"where flow {verb}; repeat it for several")
    add("-o", "--output", type=Path, required=True, help="the table of capacities: .csv or .tsv")
    picture = parser.add_mutually_exclusive_group().add_argument
    picture("--plot", type=Path, metavar="FILE", help="the picture (default: the output's name, with .png)")
    picture("--no-plot", action="store_true", help="draw no picture")
    add("--save-model", type=Path, metavar="FILE", help="also save the model, for gbalign.load")
    add("--overwrite", action="store_true", help="let an output replace an input")

    add = parser.add_argument_group("model").add_argument
    add(
        "--design-error",
        default="auto",
        metavar="ERROR",
        help="the standard deviation of the design values, such as 2.5 or 10%% (default: learn it)",
    )
    add(
        "--load",
        choices=("auto", "varying", "full"),
        default="auto",
        help="whether some rows were taken below capacity (default: test for it, and warn)",
    )
    add("--level", type=float, default=0.9, help="the probability of each interval (default: 0.9)")
    add("--draws", type=int, default=500, help="draws from each of four chains (default: 500)")
    add("--seed", type=int, default=0, help="the random seed (default: 0)")

    add = parser.add_argument_group("reading").add_argument
    add("--encoding", help="the inputs' text encoding, such as cp1250")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: '.' or ','")


@reworded(_AS_OPTIONS)
def run(arguments: argparse.Namespace) -> None:
    """Read, fit, write and report."""
    from gbalign import MaxFlowCapacityEstimator
    from gbalign._checks import check_level
    from gbalign.io import read_flows, read_network
    from gbalign.io._spreadsheet import write_table

    output, level = arguments.output, arguments.level
    if output.suffix.lower() not in _SEPARATORS:
        raise ValueError(f"Cannot tell how to write {output}. End its name in .csv or .tsv.")
    plot = None if arguments.no_plot else arguments.plot or output.with_suffix(".png")
    outputs = [output, plot, arguments.save_model]
    check_outputs(outputs, [arguments.network, arguments.readings], overwrite_input=arguments.overwrite)
    check_picture_name(plot)
    check_level(level)

    text = {"encoding": arguments.encoding, "decimal": arguments.decimal}
    graph = read_network(arguments.network, **text)
    model = MaxFlowCapacityEstimator(
        graph,
        _terminals(graph, "source", arguments.source),
        _terminals(graph, "sink", arguments.sink),
        design_error=_design_error(graph, arguments.design_error),
        load=arguments.load,
        n_draws=arguments.draws,
        random_state=arguments.seed,
    ).fit(read_flows(arguments.readings, graph, **text))

    table = model.summary(level=level).iloc[_file_order(graph)]
    write_table(output, table, separator=_SEPARATORS[output.suffix.lower()])
    if arguments.save_model:
        model.save(arguments.save_model)
    if plot:
        _draw(model, level, plot)
    print(_report(model, level), f"Wrote {', '.join(str(path) for path in outputs if path)}.", sep="\n")


def _terminals(graph: "nx.DiGraph", role: str, names: list[str] | None) -> Any:
    from gbalign.io._text import same_looking

    if names is None:
        if role not in graph.graph:
            raise ValueError(f"The network file names no {role}. Give it with --{role}.")
        return None
    nodes = {same_looking(str(node)): node for node in graph}
    return [nodes.get(same_looking(name), name) for name in names]


def _design_error(graph: "nx.DiGraph", text: str) -> Any:
    if text in ("auto", "absolute", "relative"):
        return text
    try:
        number = float(text.removesuffix("%"))
    except ValueError:
        number = 0
    if not 0 < number < float("inf"):
        raise ValueError(f"--design-error must be a positive number or a share such as 10%; got {text!r}.")
    return [number / 100 * value for *_, value in graph.edges(data="capacity")] if "%" in text else number


def _file_order(graph: "nx.DiGraph") -> "np.ndarray":
    import numpy as np

    return np.argsort([row for *_, row in graph.edges(data="row")])


def _draw(model: "MaxFlowCapacityEstimator", level: float, path: Path) -> None:
    from matplotlib.figure import Figure

    from gbalign import pl

    widths = {"graph": 9, "intervals": 6} if len(model.edges_) <= _MOST_DRAWN_EDGES else {"intervals": 7}
    figure = Figure(figsize=(sum(widths.values()), 5 if len(model.edges_) <= 15 else 8), layout="constrained")
    axes = figure.subplots(1, len(widths), width_ratios=list(widths.values()), squeeze=False)[0]
    for kind, ax in zip(widths, axes, strict=True):
        pl.network(model, kind=kind, level=level, ax=ax)
    save_figure(figure, path)


def _report(model: "MaxFlowCapacityEstimator", level: float) -> str:
    table = model.summary()
    likeliest = table["bottleneck_probability"].nlargest(5)
    lower, upper = model.max_flow_interval(level=level)
    return (
        f"{(table['n_measured'] > 0).sum()} of {len(table)} edges are metered.\n"
        f"Maximum flow: {model.max_flow_:.5g} ({level * 100:g}% interval {lower:.5g} to {upper:.5g}).\n"
        "Likeliest bottlenecks: "
        + ", ".join(f"{edge} ({chance:.0%})" for edge, chance in likeliest[likeliest > 0].items())
        + "."
    )
