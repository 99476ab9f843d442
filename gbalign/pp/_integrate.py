"""Batch integration as a step of a scanpy workflow."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gbalign._annotated import obs_column
from gbalign._messages import listing, warn
from gbalign._version import __version__
from gbalign.cells.estimator import GradientBridgedProcrustes
from gbalign.cells.inputs.checks import flat_name
from gbalign.exceptions import DataWarning
from gbalign.pp._results import Keys, Results, check_cells, store

if TYPE_CHECKING:
    from anndata import AnnData

_RECORD_VERSION = 2


def integrate(
    adata: "AnnData",
    batch_key: str | list[str] = "batch",
    *,
    key_added: str = "X_gbalign",
    uncertainty_added: str | None = None,
    layer_added: str | None = None,
    match_probability_added: str | None = None,
    groupby: str | None = None,
    copy: bool = False,
    **options: Any,
) -> "AnnData | None":
    """Integrate batches with :class:`~gbalign.GradientBridgedProcrustes`, and store the result.

    Parameters
    ----------
    adata : AnnData
        The cells. If anything fails, it is left as it was.
    batch_key : str or list of str, default="batch"
        The ``obs`` column or columns that name each cell's batch.
    key_added : str, default="X_gbalign"
        The ``obsm`` key for the integrated embedding.
    uncertainty_added : str, optional
        An ``obs`` column for each cell's :meth:`~gbalign.GradientBridgedProcrustes.uncertainty`.
    layer_added : str, optional
        A layer for :meth:`~gbalign.GradientBridgedProcrustes.corrected_expression`. Do not test it for
        differential expression.
    match_probability_added : str, optional
        An ``obs`` column for each cell's :meth:`~gbalign.GradientBridgedProcrustes.match_probability`.
    groupby : str, optional
        The ``obs`` column of cell types or clusters for which the effect of ``condition_key`` is stored. By
        default ``label_key``.
    copy : bool, default=False
        Return a changed copy, and leave `adata` alone.
    **options
        The estimator's other options, such as ``condition_key``, ``covariate_keys`` and ``strength``.

    Returns
    -------
    AnnData or None
        The copy, if `copy` is set. It writes ``obsm[key_added]``, the columns and layer that were asked for,
        and ``uns["gbalign"]``: the options in ``params``, the tables ``summary``, ``variance_explained`` and
        any ``condition_effect``, and each batch's ``rotation``, ``scale`` and ``shift``.

    Examples
    --------
    >>> import gbalign
    >>> adata = gbalign.datasets.simulated_cells()
    >>> gbalign.pp.integrate(adata, "batch")
    >>> adata.obsm["X_gbalign"].shape
    (1500, 10)
    """
    check_cells(adata, "adata", copy=copy)
    keys = Keys(key_added, uncertainty_added, layer_added, match_probability_added)
    known = GradientBridgedProcrustes().get_params()
    options_here = (*keys._fields, "groupby", "copy")
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"integrate has no option {listing(unknown)}. It has {listing([*known, *options_here])}."
        )
    return store(
        adata, fit_results(GradientBridgedProcrustes(batch_key, **options), adata, keys, groupby), copy=copy
    )


def fit_results(
    model: GradientBridgedProcrustes, adata: "AnnData", keys: Keys, groupby: str | None
) -> Results:
    """Fit `model`, and return all that `integrate` stores."""
    keys.check(model)
    if model.label_key is not None:
        obs_column(adata, model.label_key, "label_key")
    if groupby is not None and model.condition_key is None:
        raise ValueError("groupby names the groups for a condition's effect. Set condition_key too.")
    key = groupby or model.label_key
    groups = None if key is None or model.condition_key is None else obs_column(adata, key, "groupby")
    results = keys.results(model.fit(adata), adata, fitted=True)
    record = results["uns"]["gbalign"] = _record(
        model, keys.given() | ({"groupby": groupby} if groupby else {})
    )
    if groups is not None:
        try:
            record["condition_effect"] = _with_text_index(model.condition_effect(groups), "group")
        except ValueError as error:
            # The embedding is still of use.
            warn(f"No effect of the condition was stored. {error}", DataWarning)
    return results


def _with_text_index(table: pd.DataFrame, title: str) -> pd.DataFrame:
    return table.set_axis(pd.Index([str(flat_name(name)) for name in table.index], name=title, dtype=object))


def _record(model: GradientBridgedProcrustes, keys: dict[str, str]) -> dict[str, Any]:
    """What ``uns["gbalign"]`` holds, in forms that every AnnData writer stores."""
    params = {name: _storable(value) for name, value in model._options().items() if value is not None}
    return {
        "format_version": _RECORD_VERSION,
        "version": __version__,
        "params": params | keys,
        "summary": _with_text_index(model.summary(), "batch"),
        "variance_explained": _with_text_index(model.variance_explained_.to_frame("share"), "column"),
        "rotation": model.rotation_,
        "scale": model.scale_,
        "shift": model.shift_,
    }


def _storable(value: Any) -> Any:
    if isinstance(value, str | int | float | np.number | np.bool_):
        return value
    return [str(item) for item in value] if np.iterable(value) else str(value)
