"""Read a study's design: each cell's condition and numeric covariates, beside its batch."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gbalign._annotated import is_anndata, obs_column
from gbalign._messages import listing, warn
from gbalign.cells.inputs.checks import Cells, Factor, as_labels, check_order, recode
from gbalign.exceptions import DataWarning

MAX_CONDITIONS, MAX_COVARIATES = 20, 20
_MEASUREMENT_VALUES, _MEASUREMENT_CELLS = 30, 20  # more values than this, with fewer cells each than this


class Study(NamedTuple):
    """What is known of each cell beyond its batch and label."""

    condition: Factor | None
    covariates: np.ndarray  # (n_cells, n_covariates)
    covariate_names: list[str]

    @classmethod
    def plain(cls, n_cells: int) -> "Study":
        return cls(None, np.empty((n_cells, 0)), [])


def read_study(model: Any, X: Any, cells: Cells, condition: Any, covariates: Any) -> Study:
    """The condition and covariates that were passed, or else those that the model's keys name."""
    n_cells, source = len(cells.batches.codes), "condition"
    if condition is None and model.condition_key is not None and is_anndata(X):
        condition = obs_column(X, model.condition_key, "condition_key")
        source = f"condition_key={model.condition_key!r}"
    if covariates is None and (keys := _as_list(model.covariate_keys)) and is_anndata(X):
        covariates = pd.concat([obs_column(X, key, "covariate_keys") for key in keys], axis=1)
    for argument, key, values in (
        ("condition", "condition_key", condition),
        ("covariates", "covariate_keys", covariates),
    ):
        if values is None and _as_list(getattr(model, key)):
            raise ValueError(
                f"{key} is set, but X has no obs to read it from. Pass {argument}= with an array."
            )
        if values is not None and (isinstance(values, str) or len(values) != n_cells):
            raise ValueError(
                f"{argument} must hold a value for each of the {n_cells:,} cells; got {values!r:.60}. "
                f"To name a column of an AnnData, set {key}."
            )
        check_order(values, cells.row_names, argument)
    numbers = (np.empty((n_cells, 0)), []) if covariates is None else _covariates(covariates)
    return Study(None if condition is None else _condition(condition, source), *numbers)


def check_training_study(study: Study, batches: Factor, columns: list[str]) -> None:
    """Refuse or warn of columns that cannot do what they were given for."""
    if study.condition is not None and len(study.condition.names) < 2:
        raise ValueError(
            f"The condition is {study.condition.names[0]!r} in every cell, so there is nothing to keep or "
            "compare. Leave out condition_key."
        )
    for name, values in zip(study.covariate_names, study.covariates.T, strict=True):
        if not np.ptp(values):
            raise ValueError(f"The covariate {name!r} is {values[0]:g} in every cell. Leave it out.")
    for name, values in zip(columns, zip(*map(_as_list, batches.names), strict=True), strict=True):
        distinct = set(values)
        if len(distinct) <= _MEASUREMENT_VALUES or not all(isinstance(v, int | float) for v in distinct):
            continue
        numbered = distinct <= set(range(len(distinct) + 1))
        small = len(batches.codes) < _MEASUREMENT_CELLS * len(distinct)
        if (small and not numbered) or any(value % 1 for value in distinct):
            warn(
                f"The batch column {name!r} looks like a measurement: each of its {len(distinct):,} numbers "
                "is taken to be a batch. To remove the effect of a number, pass it in covariate_keys.",
                DataWarning,
            )


def column_names(model: Any, X: Any, batch: Any, batches: Factor) -> list[str]:
    """A name for each batch column."""
    count = len(_as_list(batches.names[0]))
    if batch is None:
        names = _as_list(model.batch_key) if is_anndata(X) else []
    else:
        names = list(batch.columns) if isinstance(batch, pd.DataFrame) else [getattr(batch, "name", None)]
    if len(names) == count and None not in names:
        return [str(name) for name in names]
    return ["batch"] if count == 1 else [f"batch {j}" for j in range(count)]


def as_fitted(study: Study, conditions: list[Any] | None, covariate_names: list[str]) -> Study:
    """Later cells' study, with the fitted model's codes and columns."""
    condition, covariates, names = study
    if (condition is None) != (conditions is None):
        raise ValueError(
            "The model was fitted without a condition, so it cannot use one."
            if conditions is None
            else "The model was fitted with a condition: pass condition= for these cells too."
        )
    if len(names) != len(covariate_names):
        raise ValueError(
            f"The model was fitted with {len(covariate_names)} covariates ({listing(covariate_names)}), and "
            f"these cells have {len(names)}. Pass the same ones in covariates=."
        )
    if sorted(names) == sorted(covariate_names) != names:
        covariates = covariates[:, [names.index(name) for name in covariate_names]]
    if condition is not None and conditions is not None:
        if ((codes := recode(condition, conditions)) < 0).any():
            unseen = [condition.names[code] for code in np.unique(condition.codes[codes < 0])]
            raise ValueError(
                f"The condition {listing(unseen)} was not seen in the fit, which had {listing(conditions)}. "
                "Aligning it to one of those would remove its effect: fit again with these cells included."
            )
        condition = Factor(codes, conditions)
    return Study(condition, covariates, covariate_names)


def _condition(values: Any, source: str) -> Factor:
    if np.ndim(values) > 1 and np.shape(values)[1] > 1:
        raise ValueError(f"{source} must be one column. Join several into one, with a value for each mix.")
    if (count := len(pd.unique(np.ravel(values)))) > MAX_CONDITIONS:
        raise ValueError(
            f"{source} has {count:,} values; the limit is {MAX_CONDITIONS}. Use a column that names the arms "
            "of the study, not its samples or a measurement."
        )
    # -1 is a level like any other here, though it marks a missing label.
    codes, names = pd.factorize(np.ravel(values), sort=False)
    factor = as_labels(values, len(codes)) if -1 not in list(names) else Factor(codes, names.tolist())
    if (missing := factor.codes < 0).any():
        raise ValueError(
            f"{source} is missing for {missing.sum():,} of {len(missing):,} cells, first in row "
            f"{missing.argmax()}. Give those cells a condition, or remove them."
        )
    return factor


def _covariates(values: Any) -> tuple[np.ndarray, list[str]]:
    table = pd.DataFrame(values if isinstance(values, pd.DataFrame | pd.Series) else np.asarray(values))
    if table.shape[1] > MAX_COVARIATES:
        raise ValueError(f"There are {table.shape[1]:,} covariates; the limit is {MAX_COVARIATES}.")
    names = [name if isinstance(name, str) else f"covariate {name}" for name in table.columns]
    for name, (_, column) in zip(names, table.infer_objects().items(), strict=True):
        if not pd.api.types.is_numeric_dtype(column):
            raise ValueError(
                f"The covariate {name!r} is not numeric: it holds {column.dtype}. Convert it to numbers, or "
                "if it names groups of cells, add it to batch_key."
            )
        if (bad := ~np.isfinite(column.to_numpy(float, na_value=np.nan))).any():
            raise ValueError(
                f"The covariate {name!r} is missing or infinite for {bad.sum():,} of {len(bad):,} cells, "
                f"first in row {bad.argmax()}. Fill those in, or remove the cells."
            )
    return table.to_numpy(float, copy=True), names


def _as_list(keys: Any) -> list[Any]:
    return (
        []
        if keys is None
        else list(keys)
        if isinstance(keys, list | tuple | np.ndarray | pd.Index)
        else [keys]
    )
