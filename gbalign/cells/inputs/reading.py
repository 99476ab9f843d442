"""Read an AnnData, a DataFrame or an array as cells, under the options of the estimator `model`."""

import inspect
import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import issparse
from sklearn import get_config
from sklearn.utils.validation import validate_data

from gbalign._annotated import is_anndata, obs_column
from gbalign._checks import check_count
from gbalign._messages import listing, warn
from gbalign.cells.inputs.axes import has_separate_pcas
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
from gbalign.cells.inputs.embedder import Choices, Embedder, leading, warn_of_separate_pcas
from gbalign.cells.inputs.projection import correct
from gbalign.exceptions import DataWarning


def read_training(model: Any, X: Any, y: Any, batch: Any, seed: int) -> tuple[Cells, Embedder | None]:
    """The cells to fit, and for an AnnData where their embedding came from."""
    labelled = model.matching == "labels" or model.point_estimate == "nmi"
    shared_axes, choices = model.matching == "clusters", _choices(model)
    embedding = embedder = None
    if not is_anndata(X):
        embedding = _array(model, X, batch, reset=True)
    cells = _as_cells(model, X, embedding, _labels(model, X, y, required=True) if labelled else None, batch)
    if not labelled:
        cells = cells._replace(labels=_optional_labels(model, X, y, cells))
    if y is not None and batch is None and not is_anndata(X) and not _called_by_scikit_learn():
        warn(
            "y was given without batch, so all cells are one batch and nothing is corrected. The second "
            "argument is y, the cell types: pass the batches by name, as in fit(X, batch=batch). For a "
            "reference of one batch, pass batch=numpy.zeros(len(X)).",
            DataWarning,
        )
    if labelled and (cells.labels is None or not cells.labels.names):
        columns = f" Its obs has {listing(X.obs.columns)}." if is_anndata(X) else ""
        raise ValueError(
            "matching='labels' and point_estimate='nmi' need labels for at least some cells: pass y, "
            f"or set label_key for an AnnData.{columns}"
        )
    if is_anndata(X):
        embedder, embedding = Embedder.fit(X, choices, cells.batches.codes, seed, shared_axes=shared_axes)
        model.__dict__.pop("feature_names_in_", None)
    elif shared_axes and has_separate_pcas(embedding, cells.batches.codes):
        warn_of_separate_pcas("X", replaced=False)
    return cells._replace(embedding=embedding), embedder


def read_later(model: Any, embedder: Embedder | None, X: Any, y: Any, batch: Any, *, labelled: bool) -> Cells:
    """Cells for a fitted model, in its axes."""
    y = _labels(model, X, y, required=False) if labelled else None
    if not is_anndata(X):
        cells = _as_cells(model, X, _array(model, X, batch, reset=False), y, batch, len(model.batches_))
        if batch is not None:
            return cells
        if len(model.batches_) > 1:
            advice = (
                "A scorer such as scoring='accuracy' calls predict without metadata. Leave scoring=None, so "
                "that the pipeline's own score is used, or pass an AnnData, which carries its batches."
                if get_config()["enable_metadata_routing"]
                else "In a Pipeline or a search, turn on sklearn.set_config(enable_metadata_routing=True)."
            )
            raise ValueError(
                f"The model was fitted on {len(model.batches_)} batches: pass batch= for these cells too. "
                f"{advice}"
            )
        return cells._replace(batches=cells.batches._replace(names=list(model.batches_)))
    if batch is None and isinstance(key := model.batch_key, str) and key not in X.obs.columns:
        raise ValueError(
            f"batch_key={key!r} is not a column of adata.obs, which has {listing(X.obs.columns)}. Add it, or "
            f"pass batch=. For one new sample, set adata.obs[{key!r}] to a name that was not fitted."
        )
    cells = _as_cells(model, X, None, y, batch, len(model.batches_))
    if embedder:
        embedding = embedder.embed(X, cells.batches.codes, shared_axes=model.matching == "clusters")
    else:
        choices = _choices(model).for_query(X)
        embedding = choices.stored(X, choices.key(X) or "X")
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
    projection = embedder.require_projection("Corrected expression")
    return partial(correct, projection, embedder.expression(adata, projection))


def _choices(model: Any) -> Choices:
    if model.n_pcs is None:
        return Choices(model.use_rep, None, model.layer, model.gene_key)
    check_count("n_pcs", model.n_pcs, least=0)
    return Choices(model.use_rep, int(model.n_pcs), model.layer, model.gene_key)


def _array(model: Any, X: Any, batch: Any, *, reset: bool) -> Any:
    if isinstance(X, str | os.PathLike):
        raise ValueError(f"X must be an AnnData or an array; got {X!r}. Read it with anndata.read_h5ad.")
    several = isinstance(X, list | tuple) and len(X) and is_anndata(X[0])
    if several or (isinstance(X, dict) and not issparse(X)):
        raise ValueError(
            "X must hold all the batches in one AnnData or array. Join AnnData objects with "
            "anndata.concat(X, label='batch'), or stack arrays and pass batch=."
        )
    if model.n_pcs:
        X = X.tocsr() if issparse(X) else X if hasattr(X, "shape") else np.asarray(X)
        X = leading(X, model.n_pcs, "X")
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


def _optional_labels(model: Any, X: Any, y: Any, cells: Cells) -> Factor | None:
    """Cell types that the alignment does not need, for `annotate` and `score`."""
    n_cells, key = len(cells.batches.codes), model.label_key
    if y is None and key is not None and is_anndata(X):
        if (column := _labels(model, X, None, required=False)) is not None:
            return as_labels(column, n_cells)
        warn(
            f"label_key={key!r} is not a column of adata.obs, so the model learns no cell types. Use one of "
            f"those there are: {listing(X.obs.columns)}.",
            DataWarning,
        )
    if isinstance(y, str):
        warn(f"y={y!r} is ignored. To name a column of adata.obs, set batch_key or label_key.", DataWarning)
    check_order(y, cells.row_names, "y")
    # A pipeline passes its target, whatever that is. Only classes are cell types.
    with suppress(ValueError, TypeError):
        labels = as_labels(y, n_cells)
        if not any(isinstance(name, float) and not name.is_integer() for name in labels.names):
            return labels
    return None


def _called_by_scikit_learn() -> bool:
    """Whether the caller is a pipeline, a search or the like, which passes y to every step."""
    frame = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(("gbalign.", "sklearn.utils._set_output")):
        frame = frame.f_back
    return frame is not None and frame.f_globals.get("__name__", "").startswith("sklearn.")


def _as_cells(model: Any, X: Any, embedding: Any, y: Any, batch: Any, n_fitted: int = 0) -> Cells:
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
