"""Align new cells to a saved reference, and give them its cell types and UMAP."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from gbalign.cli._cells_files import (
    Study,
    add_files,
    add_reading,
    add_results,
    check_files,
    one_or_several,
    told_once,
)

if TYPE_CHECKING:
    import pandas as pd

COMMAND = "map"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the options of ``gbalign map``."""
    add_files(parser)
    add = parser.add_argument
    add("--model", type=Path, required=True, help="the file that `gbalign integrate --save-model` wrote")
    add(
        "--batch-key",
        action="append",
        metavar="COLUMN",
        help="obs column of batches; may be repeated (default: the reference's, or each input)",
    )
    add("--n-jobs", type=int, metavar="N", help="threads, or -1 for all cores")
    add_reading(parser)
    add = add_results(parser)
    add(
        "--obs-prefix",
        default="gbalign_",
        metavar="TEXT",
        help="how the columns label, probability and novelty start (default: gbalign_)",
    )


def run(arguments: argparse.Namespace) -> None:
    """Read, map, write and report."""
    with told_once():
        _map(arguments)


def _map(arguments: argparse.Namespace) -> None:
    import numpy as np
    import pandas as pd

    from gbalign.pp._map_query import map_results, reference_model
    from gbalign.pp._results import Keys

    inputs = check_files(arguments, [], [arguments.model])
    model = reference_model(arguments.model)
    # The reference's number of threads was chosen for another machine.
    model.set_params(n_jobs=arguments.n_jobs)
    keys = Keys(*(getattr(arguments, name) for name in Keys._fields))
    batch_keys = arguments.batch_key or np.atleast_1d(model.batch_key).tolist()
    covariates = [] if model.covariate_keys is None else np.atleast_1d(model.covariate_keys).tolist()
    study = Study.read(
        inputs,
        arguments,
        batch_keys,
        text_columns=[model.label_key, model.condition_key],
        number_columns=covariates,
        use_rep=model.use_rep,
    )
    batch_key = arguments.batch_key and one_or_several(arguments.batch_key)
    results = map_results(model, study.adata, keys, batch_key, arguments.layer, arguments.obs_prefix)
    annotation = pd.DataFrame(results["obs"]).rename(
        columns=lambda name: name.removeprefix(arguments.obs_prefix)
    )
    if f"{arguments.obs_prefix}label" in results["obs"]:
        print(_by_label(annotation).round(2).to_string())
        print(
            f"{np.sum(annotation['novelty'] > 0.5):,} cells are unlike the reference's (novelty above 0.5)."
        )
    else:
        print("The model has no cell types to give. For those, fit the reference with --label-key.")
    study.write(arguments.output, results, model)


def _by_label(annotation: "pd.DataFrame") -> "pd.DataFrame":
    groups = annotation.assign(novel=annotation["novelty"] > 0.5).groupby("label", observed=True)
    table = groups.agg(
        cells=("novel", "size"), mean_probability=("probability", "mean"), novel=("novel", "sum")
    )
    return table.sort_values("cells", ascending=False)
