"""Batch integration as a step of a scanpy workflow."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gbalign._annotated import obs_column
from gbalign._messages import listing
from gbalign._version import __version__
from gbalign.cells.estimator import GradientBridgedProcrustes
from gbalign.cells.inputs.checks import flat_name
from gbalign.pp._results import Keys, Results, check_cells, store

if TYPE_CHECKING:
    from anndata import AnnData

_RECORD_VERSION = 1


def integrate(
    adata: "AnnData",
    batch_key: str | list[str] = "batch",
    *,
    key_added: str = "X_gbalign",
    uncertainty_added: str | None = None,
    layer_added: str | None = None,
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
    copy : bool, default=False
        Return a changed copy, and leave `adata` alone.
    **options
        The estimator's other options, such as ``use_rep``, ``matching`` and ``reference``.

    Returns
    -------
    AnnData or None
        The copy, if `copy` is set. It writes ``obsm[key_added]``, the column and layer that were asked for,
        and ``uns["gbalign"]``: the options in ``params``, a ``summary`` table, and each batch's ``rotation``,
        ``scale`` and ``shift`` in the order of that table.

    Examples
    --------
    >>> import gbalign
    >>> adata = gbalign.datasets.simulated_cells()
    >>> gbalign.pp.integrate(adata, "batch")
    >>> adata.obsm["X_gbalign"].shape
    (1500, 10)
    """
    check_cells(adata, "adata", copy=copy)
    keys = Keys(key_added, uncertainty_added, layer_added)
    known = GradientBridgedProcrustes().get_params()
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"integrate has no option {listing(unknown)}. It has {listing([*known, *keys._fields, 'copy'])}."
        )
    return store(adata, fit_results(GradientBridgedProcrustes(batch_key, **options), adata, keys), copy=copy)


def fit_results(model: GradientBridgedProcrustes, adata: "AnnData", keys: Keys) -> Results:
    """Fit `model`, and return all that `integrate` stores."""
    keys.check(model)
    if model.label_key is not None:
        obs_column(adata, model.label_key, "label_key")
    results = keys.results(model.fit(adata), adata, fitted=True)
    results["uns"]["gbalign"] = _record(model, keys.given())
    return results


def _record(model: GradientBridgedProcrustes, keys: dict[str, str]) -> dict[str, Any]:
    """What ``uns["gbalign"]`` holds, in forms that every AnnData writer stores."""
    summary = model.summary()
    names = [str(flat_name(name)) for name in summary.index]
    summary.index = pd.Index(names, name="batch", dtype=object)
    params = {name: _storable(value) for name, value in model._options().items() if value is not None}
    return {
        "format_version": _RECORD_VERSION,
        "version": __version__,
        "params": params | keys,
        "summary": summary,
        "rotation": model.rotation_,
        "scale": model.scale_,
        "shift": model.shift_,
    }


def _storable(value: Any) -> Any:
    if isinstance(value, str | int | float | np.number | np.bool_):
        return value
    return [str(item) for item in value] if np.iterable(value) else str(value)
