"""Batch integration as a step of a scanpy workflow."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gbalign._annotated import is_anndata
from gbalign._messages import listing
from gbalign._version import __version__
from gbalign.cells.estimator import GradientBridgedProcrustes
from gbalign.cells.inputs.checks import flat_name

if TYPE_CHECKING:
    from anndata import AnnData

__all__ = ["integrate"]

_RECORD_VERSION = 1
_RESERVED = ("", ".", "_index")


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
    if not is_anndata(adata):
        raise TypeError(
            f"adata must be an AnnData; got {type(adata).__name__}. For arrays, use "
            "GradientBridgedProcrustes."
        )
    keys = {"key_added": key_added, "uncertainty_added": uncertainty_added, "layer_added": layer_added}
    for option, key in keys.items():
        if (key is not None or option == "key_added") and (
            not isinstance(key, str) or key in _RESERVED or "/" in key
        ):
            raise ValueError(
                f"{option} must be a name that an .h5ad file can store: without '/', and not one of "
                f"{listing(_RESERVED)}; got {key!r}."
            )
    known = GradientBridgedProcrustes().get_params()
    if unknown := [name for name in options if name not in known]:
        raise TypeError(
            f"integrate has no option {listing(unknown)}. It has {listing([*known, *keys, 'copy'])}."
        )
    model = GradientBridgedProcrustes(batch_key, **options)
    if uncertainty_added is not None and uncertainty_added in [*np.atleast_1d(batch_key), model.label_key]:
        raise ValueError(
            f"uncertainty_added={uncertainty_added!r} would replace the batches or labels. Choose another "
            "name."
        )
    if adata.isbacked and adata.is_view and not copy:
        raise ValueError(
            "A view of a backed AnnData cannot be changed. Pass copy=True, or call to_memory() first."
        )
    aligned = model.set_output(transform="default").fit(adata).transform()
    uncertainty = None if uncertainty_added is None else model.uncertainty()
    layer = None if layer_added is None else model.corrected_expression(adata)
    record = _record(model, {option: key for option, key in keys.items() if key is not None})

    if copy:
        adata = adata.to_memory(copy=True) if adata.isbacked else adata.copy()
    adata.obsm[key_added] = aligned
    adata.uns["gbalign"] = record
    if uncertainty_added is not None:
        adata.obs[uncertainty_added] = uncertainty
    if layer_added is not None:
        adata.layers[layer_added] = layer
    return adata if copy else None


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
