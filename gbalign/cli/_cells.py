"""Integrate batches of cells, from .h5ad, Zarr, Cell Ranger or CSV files."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gbalign.cli._cells_files import (
    Study,
    add_files,
    add_reading,
    add_results,
    check_files,
    one_or_several,
    told_once,
)
from gbalign.cli._pictures import check_picture_name, integration_figure, save_figure

if TYPE_CHECKING:
    from gbalign import GradientBridgedProcrustes
    from gbalign.pp._results import Results

COMMAND = "integrate"

# Options that reach the estimator as they are typed.
_PASSED = (
    "use_rep",
    "n_pcs",
    "layer",
    "gene_key",
    "label_key",
    "condition_key",
    "covariate_keys",
    "strength",
    "matching",
    "point_estimate",
    "bridge_strength",
    "n_jobs",
    "random_state",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``gbalign integrate``."""
    add_files(parser)
    add = parser.add_argument
    add("--effects", type=Path, metavar="TABLE", help="also write the condition's effects, as .csv or .tsv")
    add("--umap", action="store_true", help="also compute a UMAP of the result, which a saved model keeps")
    add("--report", type=Path, metavar="FILE", help="also write an HTML report, which needs no network")
    add("--save-model", type=Path, metavar="FILE", help="also save the model, for `gbalign map`")
    add(
        "--plot",
        type=Path,
        metavar="PICTURE",
        help="also draw the cells before and after: .png, .pdf or .svg",
    )

    add = parser.add_argument_group("study design").add_argument
    add(
        "--batch-key",
        action="append",
        metavar="COLUMN",
        help="obs column of batches; may be repeated (default: batch, or each of several inputs)",
    )
    add(
        "--label-key", metavar="COLUMN", help="obs column of cell types, which a saved model gives to queries"
    )
    add(
        "--condition-key",
        metavar="COLUMN",
        help="obs column whose effect is biology: it is measured, and kept",
    )
    add(
        "--covariate-key",
        "--covariate-keys",
        dest="covariate_keys",
        action="append",
        metavar="COLUMN",
        help="numeric obs column whose effect is removed; may be repeated",
    )
    add(
        "--groupby",
        metavar="COLUMN",
        help="obs column of groups for the condition's effect (default: the labels)",
    )

    add = parser.add_argument_group("alignment").add_argument
    add("--strength", type=float, help="0 corrects nothing, and more than 1 mixes harder (default: 1)")
    add(
        "--matching",
        choices=["clusters", "labels", "paired"],
        help="how cells correspond (default: clusters)",
    )
    add("--no-local-correction", action="store_true", help="only rotate, scale and shift each batch")
    add(
        "--reference",
        action="append",
        metavar="BATCH",
        help="a batch that stays where it is; repeat for each --batch-key",
    )
    add(
        "--point-estimate",
        choices=["mode", "nmi"],
        help="the fitted maps, or the draw that best fits the labels",
    )
    add(
        "--bridge-strength",
        type=float,
        metavar="LAMBDA",
        help="strength of the posterior's kernel (default: automatic)",
    )
    add("--n-jobs", type=int, metavar="N", help="threads, or -1 for all cores")
    add("--random-state", type=int, metavar="SEED", help="(default: 0)")

    add = add_reading(parser)
    add(
        "--use-rep",
        metavar="KEY",
        help="obsm key of the embedding, or X (default: the PCA, computed if there is none)",
    )
    add("--n-pcs", type=int, metavar="N", help="use this many components")
    add_results(parser)


def run(arguments: argparse.Namespace) -> None:
    """Read, integrate, write and report."""
    with told_once() as warnings:
        _integrate(arguments, warnings)


def _integrate(arguments: argparse.Namespace, warnings: list[str]) -> None:
    from gbalign._messages import warn
    from gbalign.exceptions import DataWarning
    from gbalign.io._spreadsheet import write_table
    from gbalign.io.cells.writing import table_separator
    from gbalign.pp._integrate import fit_results
    from gbalign.pp._results import Keys

    extras = [arguments.save_model, arguments.plot, arguments.report, arguments.effects]
    inputs = check_files(arguments, extras)
    check_picture_name(arguments.plot)
    model, keys = _estimator(arguments), Keys(*(getattr(arguments, name) for name in Keys._fields))
    keys.check(model)
    if arguments.effects and not (model.condition_key and (arguments.groupby or model.label_key)):
        raise ValueError("--effects needs --condition-key, and groups from --label-key or --groupby.")
    batch_keys = arguments.batch_key or ["batch"]
    study = Study.read(
        inputs,
        arguments,
        batch_keys,
        text_columns=[model.label_key, model.condition_key, arguments.groupby],
        number_columns=model.covariate_keys or (),
        use_rep=model.use_rep,
    )
    results = fit_results(model.set_params(use_rep=study.use_rep), study.adata, keys, arguments.groupby)
    record = results["uns"]["gbalign"]
    if arguments.effects and "condition_effect" not in record:
        raise ValueError(f"There are no effects to write to {arguments.effects}. Leave out --effects.")
    if arguments.umap:
        _add_umap(study, results, arguments.key_added, model.random_state)
    if len(record["summary"]) == 1 and not (arguments.save_model or model.covariate_keys):
        warn("All cells are in one batch, so nothing was corrected. Give each sample.", DataWarning)
    # Drawn first, so that a picture that cannot be made leaves the output as it was.
    figure = arguments.plot and _draw(model, study, results, arguments)
    if arguments.save_model:
        model.save(arguments.save_model)
    for name in ("summary", "variance_explained", "condition_effect"):
        if name in record and (name != "variance_explained" or len(record[name]) > 1):
            print(f"\n{name.replace('_', ' ').capitalize()}\n{record[name].round(3).to_string()}\n")
    study.write(arguments.output, results, model)
    if figure:
        save_figure(figure, arguments.plot)
    if arguments.effects:
        separator = table_separator(arguments.effects) or ","
        write_table(arguments.effects, record["condition_effect"].reset_index(), separator=separator)
    if arguments.report:
        # The fit's own warnings, and those about the files.
        model._warnings = warnings
        model.report(arguments.report)
    for path in filter(None, extras):
        print(f"Wrote {path}")


def _estimator(arguments: argparse.Namespace) -> "GradientBridgedProcrustes":
    from gbalign import GradientBridgedProcrustes

    return GradientBridgedProcrustes(
        one_or_several(arguments.batch_key or ["batch"]),
        local_correction=not arguments.no_local_correction,
        reference=arguments.reference and one_or_several(arguments.reference),
        **{name: value for name in _PASSED if (value := getattr(arguments, name)) is not None},
    )


def _add_umap(study: Study, results: "Results", key: str, seed: Any) -> None:
    """A UMAP with scanpy's settings, whose own functions take other arguments in each release."""
    from umap import UMAP

    positions = UMAP(min_dist=0.5, random_state=seed, n_jobs=1).fit_transform(results["obsm"][key])
    if "X_umap" in study.adata.obsm and "X_umap_before_integration" not in study.adata.obsm:
        results["obsm"]["X_umap_before_integration"] = study.adata.obsm["X_umap"]
    # A saved model takes it from the AnnData.
    results["obsm"]["X_umap"] = study.adata.obsm["X_umap"] = positions


def _draw(model: Any, study: Study, results: "Results", arguments: argparse.Namespace) -> Any:
    import pandas as pd

    cells, names = model._training[0], results["uns"]["gbalign"]["summary"].index
    colours = {"batch": pd.Categorical(names[cells.batches.codes], categories=names.unique())}
    if model.label_key is not None:
        colours["cell type"] = study.adata.obs[model.label_key].astype("category")
    after, uncertainty = results["obsm"][arguments.key_added], results["obs"].get(arguments.uncertainty_added)
    return integration_figure(cells.embedding, after, colours, uncertainty)
