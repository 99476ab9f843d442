"""Reference mapping as a step of a scanpy workflow."""

import os
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.utils.validation import check_is_fitted

from gbalign._loading import load
from gbalign._messages import listing, warn
from gbalign._threads import thread_limit
from gbalign.cells.estimator import GradientBridgedProcrustes
from gbalign.cells.inputs.checks import batch_columns, flat_name
from gbalign.cells.inputs.expression import matrix
from gbalign.cells.layout import Layout
from gbalign.exceptions import DataWarning
from gbalign.pp._results import Keys, Results, as_array, check_cells, check_key, store

if TYPE_CHECKING:
    from anndata import AnnData

UMAP, _OWN_UMAP = "X_umap", "X_umap_before_mapping"


def map_query(
    query: "AnnData",
    model: GradientBridgedProcrustes | str | os.PathLike[str],
    *,
    batch_key: str | list[str] | None = None,
    layer: str | None = None,
    umap_from: "AnnData | None" = None,
    key_added: str = "X_gbalign",
    obs_prefix: str = "gbalign_",
    uncertainty_added: str | None = None,
    layer_added: str | None = None,
    match_probability_added: str | None = None,
    copy: bool = False,
) -> "AnnData | None":
    """Align a query to a reference, and give it the reference's cell types and UMAP.

    Parameters
    ----------
    query : AnnData
        The new cells, with counts or log values of all their genes. If anything fails, it is left as it was.
    model : GradientBridgedProcrustes or path
        The fitted reference, or the file that its ``save`` wrote.
    batch_key : str or list of str, optional
        The ``obs`` column or columns that name the query's batches, if they are not named as the
        reference's. A query with no such column is one new batch.
    layer : str, optional
        The layer that holds the query's expression. By default the reference's layer, or else ``X``.
    umap_from : AnnData, optional
        The reference's cells, with a UMAP. By default, the UMAP that the fitted AnnData has now, or had when
        the model was saved.
    key_added : str, default="X_gbalign"
        The ``obsm`` key for the aligned embedding.
    obs_prefix : str, default="gbalign\\_"
        What the names of the ``obs`` columns ``label``, ``probability`` and ``novelty`` start with.
    uncertainty_added, layer_added, match_probability_added, copy
        As in :func:`integrate`.

    Returns
    -------
    AnnData or None
        The copy, if `copy` is set. It writes ``obsm[key_added]``. If the reference has cell types, it writes
        the columns of :meth:`~gbalign.GradientBridgedProcrustes.annotate` to ``obs``. If it has a UMAP, it
        writes ``obsm["X_umap"]``, and keeps the query's own as ``obsm["X_umap_before_mapping"]``.

    Examples
    --------
    >>> import gbalign
    >>> cells = gbalign.datasets.simulated_cells()
    >>> is_query = cells.obs["batch"] == "batch 2"
    >>> reference, query = cells[~is_query].copy(), cells[is_query].copy()
    >>> model = gbalign.GradientBridgedProcrustes(label_key="cell_type").fit(reference)
    >>> gbalign.pp.map_query(query, model)
    >>> bool((query.obs["gbalign_label"] == query.obs["cell_type"].to_numpy(str)).mean() > 0.9)
    True
    """
    check_cells(query, "query", copy=copy)
    model = reference_model(model)
    keys = Keys(key_added, uncertainty_added, layer_added, match_probability_added)
    layout = None if umap_from is None else _layout_of(umap_from, model)
    return store(query, map_results(model, query, keys, batch_key, layer, obs_prefix, layout), copy=copy)


def reference_model(model: Any) -> GradientBridgedProcrustes:
    """The fitted model that `model` is, or names."""
    if isinstance(model, str | os.PathLike):
        path, model = model, load(model)
        if not isinstance(model, GradientBridgedProcrustes):
            raise ValueError(f"{path} holds a {type(model).__name__}. Give a model that was fitted to cells.")
    if not isinstance(model, GradientBridgedProcrustes):
        raise TypeError(
            f"model must be a fitted GradientBridgedProcrustes, or the path of a saved one; got "
            f"{type(model).__name__}. Make one with GradientBridgedProcrustes(label_key=...).fit(reference)."
        )
    check_is_fitted(model)
    return model


def map_results(
    model: GradientBridgedProcrustes,
    query: "AnnData",
    keys: Keys,
    batch_key: str | list[str] | None,
    layer: str | None,
    obs_prefix: str,
    layout: Layout | None = None,
) -> Results:
    """All that `map_query` stores."""
    keys.check(model)
    check_key("obs_prefix", f"{obs_prefix}label" if isinstance(obs_prefix, str) else obs_prefix)
    batch = _batches(query, model, batch_key)
    cells = query if layer is None else _with_layer_as_x(query, layer)
    results = keys.results(model, cells, fitted=False, batch=batch)
    aligned, layout = results["obsm"][keys.key_added], layout or model._current_layout()
    with thread_limit(model.n_jobs):
        # The estimator's own annotate would project and align the query again.
        if annotator := model._trained_annotator():
            for name, column in annotator.annotate(aligned).items():
                results["obs"][f"{obs_prefix}{name}"] = column.values
        placed = None if layout is None else layout.place(aligned)
    if placed is not None:
        if (
            UMAP in query.obsm
            and _OWN_UMAP not in query.obsm
            and not np.array_equal(query.obsm[UMAP], placed)
        ):
            results["obsm"][_OWN_UMAP] = query.obsm[UMAP]
        results["obsm"][UMAP] = placed
    return results


def _with_layer_as_x(query: "AnnData", layer: str) -> "AnnData":
    from anndata import AnnData

    # What scanpy recorded of scaling X does not describe the layer.
    cells = AnnData(matrix(query, layer))
    cells.obs, cells.var = query.obs, query.var.drop(columns=["mean", "std"], errors="ignore")
    return cells


def _batches(query: "AnnData", model: GradientBridgedProcrustes, batch_key: Any) -> pd.DataFrame | None:
    """The query's batches, unless the model finds them itself."""
    if batch_key is not None:
        return batch_columns(query, batch_key)
    keys = np.atleast_1d(model.batch_key).tolist()
    if any(key in query.obs.columns for key in keys):
        return None
    if several := [key for key in query.obs.columns if _could_be_batches(query.obs[key])]:
        warn(
            f"The query has no column {listing(keys)}, so it is mapped as one batch. If it holds several "
            f"samples, set batch_key to the column that names them: {listing(several, 10)}.",
            DataWarning,
        )
    name, taken = "query", {str(flat_name(part)) for batch in model.batches_ for part in np.atleast_1d(batch)}
    while name in taken:
        name += "_"
    return pd.DataFrame(dict.fromkeys(keys, name), pd.RangeIndex(query.n_obs))


def _could_be_batches(column: Any) -> bool:
    return column.dtype.kind == "O" and 1 < pd.Series(np.asarray(column)).nunique() <= len(column) / 2


def _layout_of(reference: Any, model: GradientBridgedProcrustes) -> Layout:
    check_cells(reference, "umap_from", copy=True)
    layout = Layout.of(reference, lambda rows: as_array(model.transform(reference))[rows])
    if layout is None:
        raise ValueError("umap_from has no obsm['X_umap']. Run scanpy.tl.umap on it first.")
    return layout
