"""Read an AnnData, a DataFrame or an array as cells, under the options of the estimator `model`."""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn.utils.validation import validate_data

from gbalign._annotated import is_anndata, obs_column
from gbalign._messages import listing
from gbalign.cells.inputs.checks import (
    Cells,
    Factor,
    as_batches,
    as_embedding,
    as_labels,
    batch_columns,
    check_order,
    is_lazy,
)
from gbalign.cells.inputs.embedder import Embedder, stored_embedding
from gbalign.cells.inputs.expression import Expression
from gbalign.cells.inputs.projection import correct


def read_training(model: Any, X: Any, y: Any, batch: Any, seed: int) -> tuple[Cells, Embedder | None]:
    """The cells to fit, and for an AnnData where their embedding came from."""
    labelled = model.matching == "labels" or model.point_estimate == "nmi"
    embedding = embedder = None
    if not is_anndata(X):
        embedding = _array(model, X, batch, reset=True)
    # `score` reads the fitted cells' labels, even where the fit does not.
    y = _labels(model, X, y if labelled else None, required=labelled)
    cells = _annotate(model, X, embedding, y, batch)
    if labelled and (cells.labels is None or not cells.labels.names):
        columns = f" Its obs has {listing(X.obs.columns)}." if is_anndata(X) else ""
        raise ValueError(
            "matching='labels' and point_estimate='nmi' need labels for at least some cells: pass y, "
            f"or set label_key for an AnnData.{columns}"
        )
    if is_anndata(X):
        embedder, embedding = Embedder.fit(X, model.use_rep, cells.batches.codes, seed)
        model.__dict__.pop("feature_names_in_", None)
    return cells._replace(embedding=embedding), embedder


def read_later(model: Any, embedder: Embedder | None, X: Any, y: Any, batch: Any, *, labelled: bool) -> Cells:
    """Cells for a fitted model, in its axes."""
    y = _labels(model, X, y, required=False) if labelled else None
    if not is_anndata(X):
        cells = _annotate(model, X, _array(model, X, batch, reset=False), y, batch, len(model.batches_))
        if batch is not None:
            return cells
        if len(model.batches_) > 1:
            raise ValueError(
                f"The model was fitted on {len(model.batches_)} batches: pass batch= for these cells too. "
                "In a Pipeline or a search, turn on sklearn.set_config(enable_metadata_routing=True)."
            )
        return cells._replace(batches=cells.batches._replace(names=list(model.batches_)))
    if batch is None and isinstance(key := model.batch_key, str) and key not in X.obs.columns:
        raise ValueError(
            f"batch_key={key!r} is not a column of adata.obs, which has {listing(X.obs.columns)}. Add it, or "
            f"pass batch=. For one new sample, set adata.obs[{key!r}] to a name that was not fitted."
        )
    cells = _annotate(model, X, None, y, batch, len(model.batches_))
    embedding = embedder.embed(X, model.use_rep) if embedder else stored_embedding(X, model.use_rep)
    if embedding.shape[1] != model.n_features_in_:
        raise ValueError(
            f"X has {embedding.shape[1]} features, but {type(model).__name__} is expecting "
            f"{model.n_features_in_} features as input. Embed these cells as the fitted ones were."
        )
    return cells._replace(embedding=embedding)


def expression_corrector(model: Any, embedder: Embedder | None, adata: Any) -> Callable[[np.ndarray], Any]:
    """A function from the cells' moves in the embedding to their corrected expression."""
    if not is_anndata(adata) or embedder is None:
        raise ValueError("Corrected expression needs genes: fit on an AnnData, and pass an AnnData.")
    expression = Expression.of(adata)
    return partial(correct, embedder.require_projection("Corrected expression"), expression)


def _array(model: Any, X: Any, batch: Any, *, reset: bool) -> Any:
    if isinstance(X, str | os.PathLike):
        raise ValueError(f"X must be an AnnData or an array; got {X!r}. Read it with anndata.read_h5ad.")
    several = isinstance(X, list | tuple) and len(X) and is_anndata(X[0])
    if several or (isinstance(X, dict) and not issparse(X)):
        raise ValueError(
            "X must hold all the batches in one AnnData or array. Join AnnData objects with "
            "anndata.concat(X, label='batch'), or stack arrays and pass batch=."
        )
    if is_lazy(X):
        return validate_data(model, as_embedding(X, "X"), reset=reset, skip_check_array=True)
    if isinstance(X, pd.DataFrame):
        # Numbered batches would otherwise pass for a feature, and the cells for one batch.
        for key in np.atleast_1d(model.batch_key).tolist():
            if key in X.columns and (batch is None or not pd.api.types.is_numeric_dtype(X[key])):
                raise ValueError(
                    f"X has a column {key!r}, and every column of a DataFrame is a feature. Pass "
                    f"X.drop(columns={key!r}) with batch=X[{key!r}]."
                )
    # Finite values are checked later, in blocks.
    values = validate_data(
        model, X, reset=reset, accept_sparse="csr", dtype=(np.float64, np.float32), ensure_all_finite=False
    )
    return as_embedding(values, "X")


def _labels(model: Any, X: Any, y: Any, *, required: bool) -> Any:
    if y is not None or model.label_key is None or not is_anndata(X):
        return y
    there = model.label_key in list(X.obs.columns)
    return obs_column(X, model.label_key, "label_key") if required or there else None


def _annotate(model: Any, X: Any, embedding: Any, y: Any, batch: Any, n_fitted: int = 0) -> Cells:
    if is_anndata(X):
        if X.n_obs == 0:
            raise ValueError("The AnnData has no cells. Check the filter that made it.")
        n_cells, index = X.n_obs, X.obs_names
        batch = batch_columns(X, model.batch_key) if batch is None else batch
    else:
        n_cells, index = len(embedding), X.index if isinstance(X, pd.DataFrame) else None
    check_order(batch, index, "batch")
    check_order(y, index, "y")
    one = batch is None
    batches = Factor(np.zeros(n_cells, np.int32), [0]) if one else as_batches(batch, n_cells, n_fitted)
    return Cells(embedding, batches, None if y is None else as_labels(y, n_cells), index)
