"""Find an AnnData's embedding, and put later ones in the same axes."""

import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gbalign._annotated import representation
from gbalign._messages import listing, warn
from gbalign.cells.inputs import axes, pca
from gbalign.cells.inputs.checks import as_embedding, rows_by_code
from gbalign.cells.inputs.depth import Depth
from gbalign.cells.inputs.expression import Expression, matrix, spaced_rows
from gbalign.cells.inputs.genes import check_gene_key, gene_names, names_most_like
from gbalign.cells.inputs.projection import Projection, project
from gbalign.exceptions import DataWarning

_PCA_KEYS = ("X_pca", "pca", "PCA", "X_PCA")  # scanpy's, then those that converters from R give
_MOST_DISAGREEING = 0.1  # the share of axes that may disagree with the projection of the genes
_FEWEST_CELLS = 20  # on which a rough projection can be compared


class Choices(NamedTuple):
    """The estimator's options that say what to read from an AnnData."""

    use_rep: str | None = None
    n_pcs: int | None = None
    layer: str | None = None
    gene_key: str | None = None

    def key(self, adata: Any) -> str | None:
        """The key of the stored embedding to use, "X", or None if one is to be computed."""
        if self.use_rep is not None and not isinstance(self.use_rep, str):
            raise ValueError(f"use_rep must be 'X' or a key of adata.obsm: {listing(adata.obsm)}.")
        if self.use_rep or self.n_pcs == 0:
            return self.use_rep or "X"
        return _pca_key(adata) if self.layer is None else None

    def stored(self, adata: Any, key: str) -> Any:
        """The embedding under `key`. As in scanpy, `n_pcs` does not shorten "X"."""
        if key == "X" and self.layer is not None:
            return as_embedding(matrix(adata, self.layer), f"adata.layers[{self.layer!r}]")
        if key == "X":
            return as_embedding(representation(adata, key), "adata.X")
        source = f"adata.obsm[{key!r}]"
        return as_embedding(leading(representation(adata, key), self.n_pcs, source), source)

    def for_query(self, adata: Any) -> "Choices":
        """A query need not have the reference's layers."""
        return self if self.layer in list(adata.layers) else self._replace(layer=None)


class _Fitted(NamedTuple):
    """The reference, and its names as they were at the fit."""

    adata: Any
    embedding: Any
    cells: pd.Index
    genes: pd.Index


class _Comparison(NamedTuple):
    """A query's stored embedding beside the projection of its genes."""

    disagreeing: float  # the share of axes on which they disagree, in the worst batch
    exact: bool  # whether the projection is
    unrelated: bool = False  # whether they are further apart than even a rough projection explains


class Embedder:
    """Where the fitted cells' embedding came from.

    The loadings of a stored PCA are recovered only when something needs them, so that a fit reads
    no expression.
    """

    def __init__(self, choices: Choices, key: str | None, projection: Projection | None = None) -> None:
        self.choices = choices
        self.key = key  # of obsm; None where the embedding is a projection of X
        self.signature: np.ndarray | None = None  # tells one of scanpy's PCAs from another
        self.fingerprints: np.ndarray | None = None  # of some fitted cells, which mark a query's axes as ours
        self._projection = projection
        self._pending: _Fitted | None = None

    @classmethod
    def fit(
        cls, adata: Any, choices: Choices, codes: np.ndarray, seed: int, *, shared_axes: bool = False
    ) -> tuple["Embedder", Any]:
        """The embedder for `adata`, and its embedding. With `shared_axes`, batches must have one PCA."""
        check_gene_key(adata, choices.gene_key)
        if choices.layer is not None:
            matrix(adata, choices.layer)
        if (key := choices.key(adata)) is not None:
            embedding = choices.stored(adata, key)
            if key == "X":
                expression = Expression.of(adata, choices.layer, gene_names(adata, choices.gene_key))
                return cls(choices, None, pca.identity(expression)), embedding
            separate = shared_axes and axes.has_separate_pcas(embedding, codes)
            replaced = separate and choices.use_rep is None and _has_expression(adata, None)
            if separate:
                warn_of_separate_pcas(f"adata.obsm[{key!r}]", replaced=replaced)
            if not replaced:
                embedder = cls(choices, key)
                embedder.signature = _signature(adata, key)
                embedder.fingerprints = axes.fingerprints(embedding)
                if adata.n_vars:
                    genes = gene_names(adata, choices.gene_key)
                    embedder._pending = _Fitted(adata, embedding, adata.obs_names, genes)
                return embedder, embedding
        source = pca.Source.of(adata, choices.layer, choices.gene_key)
        embedder = cls(choices, None, pca.compute(source, codes, choices.n_pcs, seed))
        with warnings.catch_warnings(action="ignore", category=DataWarning):
            # What the projection says of a query does not apply to the cells that define it.
            return embedder, embedder._project(adata, None)

    @property
    def projection(self) -> Projection | None:
        """The link from genes to the embedding, if there is one."""
        if self._pending is not None:
            # Without readable expression the model is whole, though it cannot project genes.
            with suppress(ValueError, OSError):
                self._projection = self._recover(self._pending)
            self._pending = None
        return self._projection

    def _recover(self, fitted: _Fitted) -> Projection | None:
        """Since the fit, the AnnData may have lost cells, renamed its genes, or got another PCA."""
        adata, embedding, key = fitted.adata, fitted.embedding, str(self.key)
        source = pca.Source.of(adata, self.choices.layer, self.choices.gene_key, key)
        genes = source.expression.genes
        if len(genes) == len(fitted.genes) and not fitted.genes.isin(genes).all():
            source = source._replace(expression=source.expression._replace(genes=fitted.genes))
        if not (same_pca := _same(_signature(adata, key), self.signature)):
            source = source._replace(loadings=None)
        if not adata.obs_names.equals(fitted.cells):
            rows = fitted.cells.get_indexer(adata.obs_names) if fitted.cells.is_unique else np.array([-1])
            if (rows >= 0).all():
                embedding = embedding[rows]
            elif adata.n_obs != len(embedding):
                if not same_pca:
                    return None
                embedding = self.choices.stored(adata, key)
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

    def expression(self, adata: Any, projection: Projection) -> Expression:
        """A query's expression, with its genes named as the reference's are."""
        genes = names_most_like(projection.genes, adata, self.choices.gene_key)
        return Expression.of(adata, self.choices.for_query(adata).layer, genes)

    def _fullest_expression(self, adata: Any, projection: Projection) -> Expression:
        """As `expression`, but a query that was cut to its own variable genes may have the rest in raw."""
        expression, raw = self.expression(adata, projection), adata.raw
        if projection.as_is or raw is None or raw.X is None or not projection.lacks_genes(expression.genes):
            return expression
        genes = names_most_like(projection.genes, raw, self.choices.gene_key)
        whole = Expression(raw.X, genes, None, expression.log_unit)
        return expression if projection.lacks_genes(genes) or whole.form().stage == "scaled" else whole

    def embed(self, adata: Any, codes: np.ndarray, *, shared_axes: bool) -> Any:
        """The embedding of `adata` in the fitted axes. `codes` are its batches."""
        key = self.key
        if key is not None and key not in adata.obsm:
            key = _pca_key(adata) if key in _PCA_KEYS else None
        if key is not None:
            # Too few columns are a sign of other axes, and not yet an error.
            stored = self.choices._replace(n_pcs=None).stored(adata, key)[:, : self.choices.n_pcs or None]
            if not self._needs_projection(adata, key, stored, codes, shared_axes):
                return stored
        elif self.key is not None and not _has_expression(adata, self.choices.layer):
            raise ValueError(
                f"The model was fitted on obsm[{self.key!r}]. This AnnData has neither that nor expression "
                f"to project; its obsm has {listing(adata.obsm)}. Add one of the two."
            )
        return self._project(adata, codes)

    def _needs_projection(self, adata: Any, key: str, stored: Any, codes: np.ndarray, shared: bool) -> bool:
        """Whether a query's stored embedding gives way to its genes. It warns if it is kept in doubt."""
        if self._pending is not None and _begin_alike(self._pending.embedding, stored):
            return False
        signature = _signature(adata, key)
        recorded = signature is not None and self.signature is not None
        foreign = (recorded and not _same(signature, self.signature)) or axes.has_foreign_pca(
            stored, codes, np.zeros(0) if self.fingerprints is None else self.fingerprints
        )
        if recorded and not foreign:
            return False
        if (comparison := self._compare(adata, stored, codes)) is None:
            # Without the reference's fingerprints, its own PCA would look as foreign as any.
            doubtful = foreign and self.fingerprints is not None
        elif comparison.disagreeing > _MOST_DISAGREEING and (comparison.exact or foreign):
            return True
        else:
            doubtful = comparison.unrelated
        if doubtful and shared:
            warn(
                f"adata.obsm[{key!r}] does not seem to be in the reference's axes, as when it was computed "
                "from these cells alone, and no exact projection of their genes can replace it. Embed "
                "the query as the reference was, or give both of them expression, with the same gene names.",
                DataWarning,
            )
        return False

    def _compare(self, adata: Any, stored: Any, codes: np.ndarray) -> _Comparison | None:
        """None where there are no genes to compare with."""
        if not _has_expression(adata, self.choices.layer) or (projection := self.projection) is None:
            return None
        rows, expression = spaced_rows(len(codes)), self._fullest_expression(adata, projection)
        with warnings.catch_warnings(record=True) as doubts:
            warnings.simplefilter("always", DataWarning)
            try:
                projected = project(projection, expression._replace(values=expression.rows(rows)))
            except ValueError:
                return None
        exact = projection.error < pca.EXACT and not doubts
        if stored.shape[1] != projected.shape[1]:
            return _Comparison(1.0, exact)
        pair = np.array([np.asarray(stored[rows]), projected]) - projection.intercept
        groups = [np.arange(len(rows)), *rows_by_code(codes[rows])]
        parts = [pair[:, group] for group in groups if len(group) >= _FEWEST_CELLS]
        if exact:
            return _Comparison(max(axes.share_disagreeing(*part) for part in (pair, *parts)), True)
        # A rough projection shifts a batch as a whole.
        parts = [part - part.mean(axis=1, keepdims=True) for part in parts]
        if not parts:
            return None
        disagreeing = max(axes.share_disagreeing(*part) for part in parts)
        gap = np.sqrt(np.mean((parts[0][0] - parts[0][1]) ** 2))
        return _Comparison(
            disagreeing, False, bool(disagreeing > _MOST_DISAGREEING and gap > projection.spread)
        )

    def _project(self, adata: Any, codes: np.ndarray | None) -> Any:
        projection = self.require_projection(f"Mapping cells that lack obsm[{self.key!r}]")
        expression = self._fullest_expression(adata, projection)
        if not projection.is_identity:
            return project(projection, expression, codes)
        # The features are the embedding, so each one is needed.
        if np.array_equal(expression.genes, projection.genes):
            projection.check_level(expression.form().sample, np.arange(len(projection.genes)))
            return self.choices.for_query(adata).stored(adata, "X")
        if len(missing := np.setdiff1d(projection.genes, expression.genes)):
            raise ValueError(
                f"X has {len(expression.genes)} features, and lacks these of the {len(projection.genes)} "
                f"that were fitted: {listing(missing, 10)}. Add them, or fit again without them."
            )
        precision = np.result_type(expression.values.dtype, np.float32)
        return as_embedding(project(projection, expression).astype(precision), "adata.X")

    def state(self) -> dict[str, Any]:
        projection: Any = self.projection
        return {
            "choices": self.choices._asdict(),
            "key": self.key,
            "signature": self.signature,
            "fingerprints": self.fingerprints,
            "projection": projection and projection._asdict() | {"depth": projection.depth._asdict()},
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Embedder":
        stored = state["projection"]
        projection = stored and Projection(**stored | {"depth": Depth(**stored["depth"])})
        embedder = cls(Choices(**state["choices"]), state["key"], projection)
        embedder.signature, embedder.fingerprints = state["signature"], state["fingerprints"]
        return embedder


def leading(data: Any, n_pcs: int | None, source: str) -> Any:
    """The first `n_pcs` columns of an array or a DataFrame."""
    if not n_pcs or len(data.shape) != 2:
        return data
    if n_pcs > data.shape[1]:
        raise ValueError(
            f"n_pcs={n_pcs}, but {source} has only {data.shape[1]} columns. Lower n_pcs, or compute more "
            "components."
        )
    return data.iloc[:, :n_pcs] if isinstance(data, pd.DataFrame) else data[:, :n_pcs]


def warn_of_separate_pcas(source: str, *, replaced: bool) -> None:
    """Say that batches do not share their axes, and whether a joint PCA has been put in their place."""
    outcome = (
        "A PCA of all the cells was computed from adata.X and used in its place."
        if replaced
        else "Their axes differ, so populations will be matched wrongly. Compute one PCA of all the cells, "
        "or use matching='labels'."
    )
    warn(f"{source} seems to be joined from a separate PCA of each sample. {outcome}", DataWarning)


def _has_expression(adata: Any, layer: str | None) -> bool:
    return bool(adata.n_vars) and ((layer is not None and layer in adata.layers) or adata.X is not None)


def _pca_key(adata: Any) -> str | None:
    return next((key for key in _PCA_KEYS if key in adata.obsm), None)


def _begin_alike(first: Any, second: Any) -> bool:
    return first.shape == second.shape and np.array_equal(np.asarray(first[:10]), np.asarray(second[:10]))


def _same(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    return first is second if first is None or second is None else np.array_equal(first, second)


def _signature(adata: Any, key: str) -> np.ndarray | None:
    """The variances that scanpy records with the PCA under `key`."""
    record = adata.uns.get("pca" if key == "X_pca" else key)
    return np.array(record["variance"]) if isinstance(record, dict) and "variance" in record else None
