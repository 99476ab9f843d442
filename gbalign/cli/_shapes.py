"""Align landmark shapes from TPS, NTS, Morphologika, MorphoJ, 3D Slicer or CSV files."""

import argparse
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gbalign.cli._outputs import check_outputs
from gbalign.cli._pictures import check_picture_name, save_figure

if TYPE_CHECKING:
    import numpy as np

    from gbalign import ShapeAligner
    from gbalign.io import Specimens

# Messages advise in Python's terms, and these give the same advice in the command's.
_AS_OPTIONS = {
    r"\bapply_scale=False\b": "--no-apply-scale",
    r"\b(curves|reflection)=True\b": r"--\1",
    r"\bmissing=None\b": "--missing=none",
    r"\bn_dims=": "--n-dims=",
    r"(?<=\s)(missing|format|encoding|decimal)=": r"--\1=",
}

COMMAND = "shapes"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``gbalign shapes``."""
    add = parser.add_argument
    add("input", type=Path, nargs="+", help="a landmark file, or several, or a folder of them")
    add("-o", "--output", type=Path, required=True, help="the aligned shapes: .csv, .tsv or .tps")
    add("--imputed", type=Path, metavar="FILE", help="also write the unaligned shapes, with gaps filled")
    add("--plot", type=Path, metavar="FILE", help="also draw the shapes and their mean: .png, .pdf or .svg")
    add("--overwrite", action="store_true", help="let an output replace an input")

    add = parser.add_argument_group("alignment").add_argument
    add("--no-scaling", dest="scaling", action="store_false", help="keep each specimen's size")
    add("--reflection", action="store_true", help="let specimens be reflected")
    add("--sliders", type=Path, metavar="FILE", help="table of before, slider, after, counting from 1")
    add(
        "--sliding",
        choices=("bending_energy", "procrustes"),
        help="what sliding minimises (default: bending_energy); alone, slides the points of TPS curves",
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
        help="read the points of TPS curves (default: to slide them, or if there are no landmarks)",
    )
    add("--missing", type=_code, metavar="CODE", default="auto", help="a missing landmark's value, or 'none'")
    add("--n-dims", type=int, choices=(2, 3), help="for files that do not say")
    add("--format", help="the input's format, if its content does not show it")
    add("--encoding", help="the input's text encoding, such as cp1250")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: '.' or ','")


def run(arguments: argparse.Namespace) -> None:
    """Read, align, write and report."""
    show = warnings.showwarning
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *rest: show(_as_options(message), *rest)
            _align(arguments)
    except ValueError as error:
        raise ValueError(_as_options(error)) from error


def _as_options(message: object) -> str:
    text = str(message)
    for pattern, option in _AS_OPTIONS.items():
        text = re.sub(pattern, option, text)
    return text


def _align(arguments: argparse.Namespace) -> None:
    from gbalign import ShapeAligner
    from gbalign.io import read_landmarks, write_landmarks

    _check_files(arguments)
    along_curves = arguments.sliding is not None and arguments.sliders is None
    specimens = read_landmarks(
        arguments.input[0] if len(arguments.input) == 1 else arguments.input,
        curves=True if along_curves and arguments.curves == "auto" else arguments.curves,
        **{
            name: getattr(arguments, name)
            for name in ("apply_scale", "missing", "n_dims", "format", "encoding", "decimal")
        },
    )
    shapes = ShapeAligner(
        scaling=arguments.scaling,
        reflection=arguments.reflection,
        sliders=_sliders(arguments, specimens),
        sliding=arguments.sliding or "bending_energy",
    ).fit(specimens)

    # The scale is spent or ignored by now. Written out, it would be applied to the aligned shapes.
    labels = specimens.metadata.drop(columns="scale", errors="ignore")
    measures = shapes.summary().reset_index(drop=True).drop(columns="aligned")
    write_landmarks(
        arguments.output, shapes.transform(), ids=specimens.ids, metadata=labels.assign(**measures)
    )
    if arguments.imputed:
        write_landmarks(arguments.imputed, shapes.impute(), ids=specimens.ids, metadata=labels)
    if arguments.plot:
        _draw(shapes, arguments.plot)
    print(_report(shapes, arguments.output))


def _code(text: str) -> Any:
    if text.lower() in ("auto", "none"):
        return "auto" if text.lower() == "auto" else None
    try:
        return float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number or 'none', not {text!r}") from None


def _check_files(arguments: argparse.Namespace) -> None:
    from gbalign.io.landmarks.reading import landmark_files
    from gbalign.io.landmarks.writing import output_format

    inputs = [*landmark_files(arguments.input), *filter(None, [arguments.sliders])]
    check_outputs(
        [arguments.output, arguments.imputed, arguments.plot], inputs, overwrite_input=arguments.overwrite
    )
    for path in filter(None, [arguments.output, arguments.imputed]):
        output_format(path)
    check_picture_name(arguments.plot)


def _sliders(arguments: argparse.Namespace, specimens: "Specimens") -> "np.ndarray | None":
    from gbalign.io.landmarks.sliders import read_sliders

    if arguments.sliders is not None:
        return read_sliders(arguments.sliders, specimens.coordinates.shape[1])
    if arguments.sliding is None:
        return None
    if not len(specimens.sliders):
        raise ValueError("--sliding has nothing to slide: no curves were read. Give a table with --sliders.")
    return specimens.sliders


def _draw(shapes: "ShapeAligner", path: Path) -> None:
    from matplotlib.figure import Figure

    from gbalign import pl

    figure = Figure(figsize=(7, 5), layout="constrained")
    pl.shapes(shapes, ax=figure.subplots())
    save_figure(figure, path)


def _report(shapes: "ShapeAligner", output: Path) -> str:
    table = shapes.summary()
    aligned = table[table["aligned"]]
    n_landmarks, n_dims = shapes.mean_shape_.shape
    farthest = aligned["procrustes_distance"].nlargest(3)
    return (
        f"Aligned {len(aligned)} of {len(table)} specimens with {n_landmarks} landmarks in {n_dims}-D, "
        f"imputing {aligned['n_missing'].sum()} landmarks.\n"
        f"Root mean square Procrustes distance: {shapes.rmsd_:.6g}. Farthest from the mean: "
        + ", ".join(f"{name!r} ({distance:.3g})" for name, distance in farthest.items())
        + f".\nWrote {output}."
    )
