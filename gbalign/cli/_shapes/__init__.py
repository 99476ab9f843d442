"""Align landmark shapes. With --results, also write outliers, a PCA, an ANOVA and pictures."""

import argparse
import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gbalign.cli._advice import reworded
from gbalign.cli._outputs import check_outputs
from gbalign.cli._pictures import check_picture_name, save_figure

if TYPE_CHECKING:
    from gbalign.cli._shapes.inputs import Study

COMMAND = "shapes"

_AS_OPTIONS = {
    r"\bapply_scale=False\b": "--no-apply-scale",
    r"\b(curves|reflection|recursive)=True\b": r"--\1",
    r"\bmissing=None\b": "--missing=none",
    r"\b(n|curve)_(dims|points)=": r"--\1-\2=",
    r"(?<=\s)(missing|format|encoding|decimal|sheet|sliding)=": r"--\1=",
    r"(?<=\s)on=": "--id-column=",
    r"Remove them from the data": "Leave them out with --drop-landmarks",
}
_LANDMARKS_FROM_0 = r"(?<=^Landmarks )([\d, ]+?)( and \d+ more)? \(counting from 0\)"
_TABLES = ("outliers", "pca_scores", "pca_variance", "anova", "pairwise")
_PICTURES = ("shapes", "outliers", "morphospace", "pca_grids", "allometry", "group_grids")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``gbalign shapes``."""
    parser.epilog = (
        "Landmarks count from 1, in the order in which they are read. LIST has commas between its items, and "
        "for landmarks may hold names and ranges, as in 1,4,9-12."
    )
    add = parser.add_argument
    add("input", type=Path, nargs="+", help="a landmark file, or several, or a folder of them")
    add("-o", "--output", type=Path, help="the aligned shapes: .csv, .tsv or .tps (default: in --results)")
    add("--results", type=Path, metavar="FOLDER", help="write outliers, PCA, ANOVA and pictures here")
    add("--imputed", type=Path, metavar="FILE", help="also write the unaligned shapes, with gaps filled")
    add("--plot", type=Path, metavar="FILE", help="also draw the shapes and their mean: .png, .pdf or .svg")
    add("--overwrite", action="store_true", help="let an output replace an input")
    parser.set_defaults(usage_error=parser.error)

    add = parser.add_argument_group("analysis").add_argument
    add("--table", type=Path, metavar="FILE", help="a row for each specimen, matched by ID: .csv or .xlsx")
    add("--id-column", metavar="NAME", help="the table's column of IDs (default: the one that holds them)")
    add("--formula", help='the terms of the ANOVA, as in "log(centroid_size) + species * site"')
    add("--groups", metavar="LIST", help="columns to colour and compare by (default: the formula's factors)")
    add("--ss-type", choices=("I", "II", "III"), default="I", help="the sums of squares (default: I)")
    add("--permutations", type=int, default=999, metavar="N", help="shuffles in each test (default: 999)")
    add("--links", type=Path, metavar="FILE", help="table of the pairs of landmarks to join in pictures")
    add("--pictures", choices=("png", "pdf", "svg"), default="png", help="the pictures' format in --results")

    add = parser.add_argument_group("subsets").add_argument
    for what in ("landmarks", "specimens"):
        add(f"--keep-{what}", action="append", metavar="LIST", help=f"use only these {what}")
        add(f"--drop-{what}", action="append", metavar="LIST", help=f"leave out these {what}")

    add = parser.add_argument_group("alignment").add_argument
    add("--no-scaling", dest="scaling", action="store_false", help="keep each specimen's size")
    add("--reflection", action="store_true", help="let specimens be reflected")
    add("--sliders", type=Path, metavar="FILE", help="table of before, slider, after")
    add("--surfaces", action="append", metavar="LIST", help="3-D landmarks that slide on a surface")
    add(
        "--sliding",
        choices=("bending_energy", "procrustes"),
        help="what sliding minimises (default: bending_energy); alone, slides the files' own semilandmarks",
    )

    add = parser.add_argument_group("reading").add_argument
    add(
        "--apply-scale",
        action=argparse.BooleanOptionalAction,
        default="auto",
        help="multiply by SCALE= (default: if every specimen has one)",
    )
    add(
        "--curves",
        action=argparse.BooleanOptionalAction,
        default="auto",
        help="read the points of curves (default: to slide them, or if there are no landmarks)",
    )
    add("--curve-points", type=_counts, metavar="N[,N]", help="resample every curve, or each, to N points")
    add(
        "--recursive",
        action=argparse.BooleanOptionalAction,
        default="auto",
        help="read sub-folders (default: if the folder has no landmark files of its own)",
    )
    add("--sheet", help="the sheet of a workbook of landmarks")
    add("--missing", type=_code, metavar="CODE", default="auto", help="a missing landmark's value, or 'none'")
    add("--n-dims", type=int, choices=(2, 3), help="coordinates per landmark, if the files do not say")
    add("--format", help="the input's format, if its content does not show it")
    add("--encoding", help="the input's text encoding, such as cp1250")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: '.' or ','")


def run(arguments: argparse.Namespace) -> None:
    """Read, align, analyse, write and report."""
    if arguments.output is None and arguments.results is None:
        arguments.usage_error("give -o/--output, or --results, or both")
    from gbalign.cli._shapes.inputs import read_study

    output = arguments.output or arguments.results / "aligned.csv"
    with reworded(_AS_OPTIONS):
        _check_files(arguments, output)
        study = read_study(arguments)

        def renumbered(match: re.Match[str]) -> str:
            numbers = (str(study.numbers[int(position)]) for position in match[1].split(","))
            return ", ".join(numbers) + (match[2] or "")

        with reworded({_LANDMARKS_FROM_0: renumbered}):
            _analyse(study, arguments, output)


def _analyse(study: "Study", arguments: argparse.Namespace, output: Path) -> None:
    from gbalign import ShapeAligner
    from gbalign.cli._shapes.results import Results
    from gbalign.io import write_landmarks
    from gbalign.io._spreadsheet import write_table

    specimens = study.specimens
    model = ShapeAligner(
        scaling=arguments.scaling,
        reflection=arguments.reflection,
        sliders=specimens.sliders,
        surfaces=specimens.surfaces,
        sliding=arguments.sliding or "bending_energy",
    ).fit(specimens, ids=study.labels)
    # All that can be refused comes before the first file is written.
    results = Results(model, study, arguments)
    tables, pictures = results.complete() if arguments.results else ({}, {})
    plot = results.shapes_figure() if arguments.plot else None
    if arguments.results:
        arguments.results.mkdir(exist_ok=True)

    # The scale is spent or ignored by now. Written out, it would be applied to the aligned shapes.
    labels = specimens.metadata.drop(columns="scale", errors="ignore")
    measures = model.summary().reset_index(drop=True).drop(columns="aligned")
    write_landmarks(output, model.transform(), ids=specimens.ids, metadata=labels.assign(**measures))
    if arguments.imputed:
        write_landmarks(arguments.imputed, model.impute(), ids=specimens.ids, metadata=labels)
    if plot:
        save_figure(plot, arguments.plot)
    written, stale = [], []
    for path in _result_files(arguments):
        if path.suffix == ".csv" and path.stem in tables:
            write_table(path, tables[path.stem])
        elif path.suffix != ".csv" and path.stem in pictures:
            save_figure(pictures[path.stem], path)
        else:
            stale += [path.name] * path.exists()
            continue
        written.append(path.name)
    print(results.report())
    print(f"Wrote {output}" + (f", and in {arguments.results}: {', '.join(written)}." if written else "."))
    if stale:
        print(f"These files there are from an earlier run: {', '.join(stale)}.")


def _result_files(arguments: argparse.Namespace) -> list[Path]:
    names = [*(f"{name}.csv" for name in _TABLES), *(f"{name}.{arguments.pictures}" for name in _PICTURES)]
    return [arguments.results / name for name in names] if arguments.results else []


def _check_files(arguments: argparse.Namespace, output: Path) -> None:
    from gbalign.io._atomic import check_writable
    from gbalign.io.landmarks.reading import landmark_files
    from gbalign.io.landmarks.writing import output_format

    tables = filter(None, [arguments.sliders, arguments.table, arguments.links])
    inputs = [*landmark_files(arguments.input), *tables]
    outputs = [*filter(None, [output, arguments.imputed, arguments.plot]), *_result_files(arguments)]
    if len({path.absolute() for path in outputs}) < len(outputs):
        raise ValueError("Two outputs have the same name. Give each its own file.")
    if (folder := arguments.results) and not folder.is_dir():
        if folder.exists():
            raise ValueError(f"--results needs a folder, and {folder} is a file. Choose another name.")
        check_writable(folder)
        outputs = [path for path in outputs if path.parent.absolute() != folder.absolute()]
    check_outputs(outputs, inputs, overwrite_input=arguments.overwrite)
    for path in filter(None, [output, arguments.imputed]):
        output_format(path)
    check_picture_name(arguments.plot)


def _code(text: str) -> Any:
    if text.lower() in ("auto", "none"):
        return "auto" if text.lower() == "auto" else None
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number or 'none', not {text!r}") from None


def _counts(text: str) -> int | list[int]:
    try:
        counts = [int(count) for count in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"give whole numbers, as in 20 or 20,15; not {text!r}") from None
    return counts if len(counts) > 1 else counts[0]
