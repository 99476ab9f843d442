"""Find an AnnData's embedding, and put later ones in the same axes."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from gbalign._annotated import representation
from gbalign._messages import listing
from gbalign.cells.inputs import pca
from gbalign.cells.inputs.checks import as_embedding, is_lazy
from gbalign.cells.inputs.depth import Depth
from gbalign.cells.inputs.expression import Expression
from gbalign.cells.inputs.projection import Projection, project
from gbalign.cells.sketch import read_rows
from gbalign.exceptions import DataWarning

_PCA_KEYS = ("X_pca", "pca")
_SAMPLE, _ASTRAY = 500, 0.1


class Embedder:
    """Where the fitted cells' embedding came from.

    The loadings of a stored PCA are recovered only when something needs them, so that a fit reads
    no expression.
    """

    def __init__(self, key: str | None, signature: np.ndarray | None, projection: Projection | None) -> None:
        self.key = key  # of obsm; None where the embedding is a projection of X
        self.signature = signature  # tells one PCA from another
        self._projection = projection
        self._pending: tuple[Any, Any, pd.Index] | None = None

    @classmethod
    def fit(cls, adata: Any, use_rep: str | None, codes: np.ndarray, seed: int) -> tuple["Embedder", Any]:
        """The embedder for `adata`, and its embedding."""
        if use_rep is not None and not isinstance(use_rep, str):
            raise ValueError(f"use_rep must be 'X' or a key of adata.obsm: {listing(adata.obsm)}.")
        key = use_rep or _pca_key(adata)
        if key is None:
            source = pca.Source.of(adata)
            projection = pca.compute(source, codes, seed)
            return cls(None, None, projection), _project(projection, adata)
        if key == "X":
            embedding = as_embedding(representation(adata, key), "adata.X")
            return cls(None, None, pca.identity(Expression.of(adata))), embedding
        embedder, embedding = cls(key, _signature(adata, key), None), _stored(adata, key)
        if adata.n_vars:
            embedder._pending = (adata, embedding, adata.obs_names)
        return embedder, embedding

    @property
    def projection(self) -> Projection | None:
        """The link from genes to the embedding, if there is one."""
        if self._pending is not None:
            try:
                self._projection = self._recover(*self._pending)
            except (ValueError, OSError):
                # Without readable expression the model is whole, though it cannot project genes.
                self._projection = None
            self._pending = None
        return self._projection

    def _recover(self, adata: Any, embedding: Any, names: pd.Index) -> Projection | None:
        """Since the fit, `adata` may have lost cells, and may have been given another PCA."""
        source, key = pca.Source.of(adata, self.key), str(self.key)
        if not _same(_signature(adata, key), self.signature):
            source = source._replace(loadings=None)
        if adata.n_obs != len(embedding):
            rows = names.get_indexer(adata.obs_names) if names.is_unique else np.array([-1])
            if (rows >= 0).all():
                embedding = embedding[rows]
            elif _same(_signature(adata, key), self.signature):
                embedding = _stored(adata, key)
            else:
                return None
        return pca.recover(source, embedding)

    def require_projection(self, purpose: str) -> Projection:
        """The projection, or an error that says why there is none."""
        if self.projection is None:
            raise ValueError(
                f"{purpose} needs the reference's loadings, and it has no expression that reproduces "
                f"obsm[{self.key!r}]. Run scanpy.pp.pca on the reference's X and fit "
                "again, or fit without a stored PCA."
            )
        return self.projection

    def embed(self, adata: Any, use_rep: str | None) -> Any:
        """The embedding of `adata` in the fitted axes."""
        key = self.key
        if key is not None and key not in adata.obsm:
            key = _pca_key(adata) if key in _PCA_KEYS or not use_rep else None
        if key is not None:
            stored = _stored(adata, key)
            is_pca = key in _PCA_KEYS or self.signature is not None
            if not is_pca or not self._has_own_axes(adata, key, stored):
                return stored
        elif self.key is not None and (adata.n_vars == 0 or adata.X is None):
            raise ValueError(
                f"The model was fitted on obsm[{self.key!r}]. This AnnData has neither that nor expression "
                f"to project; its obsm has {listing(adata.obsm)}. Add one of the two."
            )
        return _project(self.require_projection(f"Mapping cells that lack obsm[{self.key!r}]"), adata)

    def _has_own_axes(self, adata: Any, key: str, stored: Any) -> bool:
        """Whether `stored` is a PCA of these cells alone, in place of which their genes can be projected."""
        if adata.n_vars == 0 or (self._pending is not None and _begin_alike(self._pending[1], stored)):
            return False
        if (signature := _signature(adata, key)) is not None:
            suspect = not _same(signature, self.signature)
        else:
            suspect = not is_lazy(stored) and _is_whole_pca(stored)
        if not suspect or adata.X is None or self.projection is None:
            return False
        if stored.shape[1] != len(self.projection.intercept):
            return True
        # It may yet be the PCA that the fitted cells were taken from.
        expression = Expression.of(adata)
        rows = np.unique(np.linspace(0, len(stored) - 1, _SAMPLE).astype(int))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # the projection itself will say it
            projected = project(self.projection, expression._replace(values=expression.rows(rows)))
        (sample,) = read_rows(stored, [rows])
        # An axis that is flipped or swapped is far out, however small it is beside the rest.
        astray = np.var(projected - sample, axis=0) > np.var(sample, axis=0)
        return bool(np.average(astray, weights=sample.std(axis=0) + 1e-300) > _ASTRAY)

    def state(self) -> dict[str, Any]:
        projection: Any = self.projection
        projection = projection and projection._asdict() | {"depth": projection.depth._asdict()}
        return {"key": self.key, "signature": self.signature, "projection": projection}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Embedder":
        stored = state["projection"]
        projection = stored and Projection(**stored | {"depth": Depth(**stored["depth"])})
        return cls(state["key"], state["signature"], projection)


def stored_embedding(adata: Any, use_rep: str | None) -> Any:
    """The embedding of an AnnData, for a model that was fitted on arrays."""
    return _stored(adata, use_rep or _pca_key(adata) or "X")


def _project(projection: Projection, adata: Any) -> Any:
    expression = Expression.of(adata)
    if not projection.as_is or not np.array_equal(
        projection.loadings, np.eye(*projection.loadings.shape[::-1])
    ):
        return project(projection, expression)
    # The features are the embedding, so each one is needed.
    if np.array_equal(expression.genes, projection.genes):
        return _stored(adata, "X")
    if len(missing := np.setdiff1d(projection.genes, expression.genes)):
        raise ValueError(
            f"X has {len(expression.genes)} features, and lacks these of the {len(projection.genes)} that "
            f"were fitted: {listing(missing, 10)}. Add them, or fit again without them."
        )
    return as_embedding(
        project(projection, expression).astype(np.result_type(adata.X.dtype, np.float32)), "adata.X"
    )


def _stored(adata: Any, key: str) -> Any:
    return as_embedding(representation(adata, key), "adata.X" if key == "X" else f"adata.obsm[{key!r}]")


def _pca_key(adata: Any) -> str | None:
    return next((key for key in _PCA_KEYS if key in adata.obsm), None)


def _begin_alike(first: Any, second: Any) -> bool:
    return first.shape == second.shape and np.array_equal(np.asarray(first[:10]), np.asarray(second[:10]))


def _is_whole_pca(scores: np.ndarray) -> bool:
    """Whether the scores are centred, as a PCA's are over all its cells and not over some of them."""
    leading = scores[:, :5].astype(np.float64)
    return bool(np.all(np.abs(leading.mean(axis=0)) < 1e-3 * leading.std(axis=0)))


def _same(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    return first is second if first is None or second is None else np.array_equal(first, second)


def _signature(adata: Any, key: str) -> np.ndarray | None:
    """The variances that scanpy records with the PCA under `key`."""
    record = adata.uns.get("pca" if key == "X_pca" else key)
    return np.array(record["variance"]) if isinstance(record, dict) and "variance" in record else None
