"""The batch-integration estimator."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from gbalign._annotated import is_anndata, obs_column
from gbalign._checks import check_choice, check_count
from gbalign._estimator import BridgedEstimator, Seed, transforms_fitted_data
from gbalign._threads import within_n_jobs
from gbalign.cells import results
from gbalign.cells.annotation import Annotator
from gbalign.cells.fitting import choose_by_nmi, fit_reference, keep
from gbalign.cells.inputs.checks import Cells, as_labels, plain_name, recode
from gbalign.cells.inputs.embedder import Embedder
from gbalign.cells.inputs.reading import expression_corrector, read_later, read_training
from gbalign.cells.integration import Part
from gbalign.cells.mapping import Mapping, Reference
from gbalign.cells.storage import cells_from_state, plain, reference_from_state
from gbalign.procrustes.posterior import resolve_bridge_strength

if TYPE_CHECKING:
    import xarray as xr


@transforms_fitted_data
class GradientBridgedProcrustes(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BridgedEstimator):
    """Integrate batches of cells, and say how sure the result is.

    Each batch gets a rotation, a scale and a shift, from Procrustes analysis of the populations that it
    shares with the others, and then a smooth local correction. Populations that only one batch has are
    not merged with others. The fitted maps are frozen: they apply to any number of cells, and a new
    batch is aligned to them without moving the reference.

    Parameters
    ----------
    batch_key : str or list of str, default="batch"
        The ``obs`` column that names each cell's batch. With several, each combination is a batch.
        Arrays and DataFrames pass ``batch=`` instead.
    use_rep : str, optional
        The ``obsm`` key of the embedding, or ``"X"``. By default the stored PCA, or else one that is
        computed without changing the AnnData.
    n_pcs : int, optional
        Use only the embedding's first `n_pcs` columns, or compute that many components in place of 50.
        As in scanpy, 0 means ``use_rep="X"``.
    layer : str, optional
        Read expression from this layer in place of ``X``. Without `use_rep`, a PCA is computed from it even
        if one is stored. A query that lacks the layer is read from ``X``.
    gene_key : str, optional
        The ``var`` column of gene names, by which a query's genes are found. By default ``var_names``.
    label_key : str, optional
        The ``obs`` column of cell types; arrays pass ``y``. They teach `annotate`, and `score` reads them.
        The alignment uses them only under ``matching="labels"`` or ``point_estimate="nmi"``.
    matching : {"clusters", "labels", "paired"}, default="clusters"
        How cells correspond: found without labels; by their labels, some of which may be missing; or
        row by row. Batches that each have a PCA of their own need one of the last two.
    local_correction : bool, default=True
        If False, each batch gets only its rotation, scale and shift. Paired batches always do.
    reference : optional
        The name of a batch that stays where it is. By default all batches move to their average.
    point_estimate : {"mode", "nmi"}, default="mode"
        The fitted maps, or the draw whose clustering best matches the labels.
    bridge_strength : float or "auto", default="auto"
        The paper's λ: how tightly `sample_posterior` holds each rotation to its optimum.
    calibrate : bool, default=True
        If False, `sample_posterior` draws from the density as the paper prints it. That needs
        ``matching="paired"``.
    n_jobs : int, optional
        The number of threads, or -1 for all cores. By default, as many as NumPy uses.
    random_state : int, RandomState, Generator or None, default=0
        Seeds the clustering and, by default, the draws.

    Attributes
    ----------
    batches_ : ndarray of shape (n_batches,)
        The batches' names, in the order of the attributes below.
    rotation_ : ndarray of shape (n_batches, n_dims, n_dims)
    scale_ : ndarray of shape (n_batches,)
    shift_ : ndarray of shape (n_batches, n_dims)
        Before local correction, a cell ``x`` goes to ``x @ rotation / scale + shift``.
    consensus_ : ndarray of shape (n_landmarks, n_dims)
        The paper's u: where the landmarks are, once aligned.
    bridge_strength_ : float
        The λ in use.
    n_features_in_ : int
        The number of dimensions of the embedding.

    Examples
    --------
    >>> from gbalign import GradientBridgedProcrustes, datasets, metrics
    >>> adata = datasets.simulated_cells()
    >>> model = GradientBridgedProcrustes(batch_key="batch").fit(adata)
    >>> aligned = model.transform()
    >>> metrics.batch_mixing(aligned, adata.obs["batch"], adata.obs["cell_type"]) > 0.9
    True
    >>> model.uncertainty(n_draws=5).shape
    (1500,)
    """

    __metadata_request__fit: ClassVar = {"batch": True}
    __metadata_request__transform: ClassVar = {"batch": True}
    __metadata_request__score: ClassVar = {"batch": True}

    def __init__(
        self,
        batch_key: str | list[str] = "batch",
        *,
        use_rep: str | None = None,
        n_pcs: int | None = None,
        layer: str | None = None,
        gene_key: str | None = None,
        label_key: str | None = None,
        matching: str = "clusters",
        local_correction: bool = True,
        reference: Any = None,
        point_estimate: str = "mode",
        bridge_strength: float | str = "auto",
        calibrate: bool = True,
        n_jobs: int | None = None,
        random_state: Seed = 0,
    ) -> None:
        self.batch_key = batch_key
        self.use_rep = use_rep
        self.n_pcs = n_pcs
        self.layer = layer
        self.gene_key = gene_key
        self.label_key = label_key
        self.matching = matching
        self.local_correction = local_correction
        self.reference = reference
        self.point_estimate = point_estimate
        self.bridge_strength = bridge_strength
        self.calibrate = calibrate
        self.n_jobs = n_jobs
        self.random_state = random_state

    @within_n_jobs
    def fit(self, X: Any, y: Any = None, *, batch: Any = None) -> Self:
        """Learn each batch's map. Large batches are learned from a random sketch.

        Parameters
        ----------
        X : AnnData, or array of shape (n_cells, n_dims)
            The cells. A Dask array, or an AnnData that holds one, stays lazy. Past 64 MB the embedding
            is not copied, so change it only after the last call that uses the fitted cells.
        y : array of shape (n_cells,), optional
            Cell types, in place of `label_key`. NaN, None, ``""`` and -1 mark a cell without one.
        batch : array of shape (n_cells,) or (n_cells, n_columns), optional
            Each cell's batch, in place of `batch_key`. Pass it by name, since the second argument is `y`.
            An array without it is one batch.
        """
        self._check_options()
        seed, before = self._seed(), dict(self.__dict__)
        try:
            cells, self._embedder = read_training(self, X, y, batch, seed)
            reference, parts = fit_reference(
                cells, self.matching, self.reference, self.local_correction, seed
            )
            self.bridge_strength_ = resolve_bridge_strength(self.bridge_strength, reference.landmarks()[0])
            self._adopt(choose_by_nmi(reference, parts, cells) if self.point_estimate == "nmi" else reference)
        except BaseException:
            # A fit that fails leaves the last one usable.
            self.__dict__.clear()
            self.__dict__.update(before)
            raise
        self._cells: Cells | None = keep(cells)
        self._parts: list[Part] | None = parts
        self._annotator: Annotator | None = None
        return self

    def transform(self, X: Any = None, *, batch: Any = None, y: Any = None) -> Any:
        """Align cells.

        A batch that was fitted gets its frozen map. Any other is aligned to the frozen consensus, on its
        own. An AnnData without the fitted embedding is first projected with the reference's loadings.

        Parameters
        ----------
        X : AnnData or array of shape (n_cells, n_dims), optional
            By default, the fitted cells.
        batch, y : optional
            As in `fit`. Only a new batch under ``matching="labels"`` uses labels, if it has them.

        Returns
        -------
        ndarray of shape (n_cells, n_dims)
            In the input's order, units and precision. Lazy input gives a Dask array.
        """
        return self._aligned(X, y, batch)

    def fit_transform(self, X: Any, y: Any = None, *, batch: Any = None) -> Any:
        """`fit`, then `transform` the same cells."""
        return self.fit(X, y, batch=batch)._aligned(None, None, None)

    @within_n_jobs
    def annotate(self, query: Any = None, *, batch: Any = None) -> pd.DataFrame:
        """Give cells the reference's cell types. `query` and `batch` are as `X` and `batch` in `transform`.

        Returns
        -------
        DataFrame
            Indexed as the cells are. ``label`` is the most probable of the reference's types, and
            ``probability`` the chance that it is right if the cell is of one of them. ``novelty`` runs from
            0 to 1: above 0.5 the cell is unlike the reference's, and its label is not to be trusted.
        """
        check_is_fitted(self)
        if (annotator := self._trained_annotator()) is None:
            raise ValueError(
                "annotate needs the reference's cell types. Fit again with label_key, or with y."
            )
        cells = self._read(query, None, batch)
        return annotator.annotate(self._map(cells).aligned(), cells)

    @within_n_jobs
    def sample_aligned(
        self, n_draws: int = 100, *, X: Any = None, batch: Any = None, random_state: Seed = None
    ) -> Iterator[Any]:
        """Yield plausible aligned embeddings, one for each draw, centred on `transform`'s.

        Each draw fits the maps again to randomly reweighted cells (the Bayesian bootstrap), and draws
        each cell's cluster. It keeps which populations were matched. `X` and `batch` are as in `transform`.
        """
        mapping, seed = self._redrawable(X, batch, n_draws), self._seed(random_state)
        aligned = mapping.aligned()
        return (aligned + error for error in mapping.errors(n_draws, seed))

    @within_n_jobs
    def uncertainty(
        self, X: Any = None, *, batch: Any = None, n_draws: int = 30, random_state: Seed = None
    ) -> np.ndarray:
        """Each cell's root-mean-square distance from its aligned position, over `sample_aligned`'s draws.

        Returns
        -------
        ndarray of shape (n_cells,)
            In the embedding's units. Cells of the `reference` batch have 0.
        """
        errors = self._redrawable(X, batch, n_draws).errors(n_draws, self._seed(random_state))
        return np.sqrt(
            sum(np.asarray((error**2).sum(axis=1), dtype=np.float64) for error in errors) / n_draws
        )

    @within_n_jobs
    def sample_posterior(
        self, n_draws: int = 500, *, n_chains: int = 4, method: str = "auto", random_state: Seed = None
    ) -> "xr.DataTree":
        """Draw from the gradient-bridged posterior of the Procrustes model on the fitted landmarks.

        The kernel pins each rotation to its optimum, so the spread of ``rotation`` is not the error of the
        alignment: `sample_aligned` gives that.

        Parameters
        ----------
        n_draws, n_chains : int
            The draws in each chain, and the chains.
        method : {"auto", "nuts", "laplace", "variational"}, default="auto"
            "auto" takes NUTS for a small problem and the Laplace approximation for a large one.
        random_state : optional
            By default, the estimator's.

        Returns
        -------
        xarray.DataTree
            In ArviZ's layout, with ``rotation``, ``scale``, ``shift``, ``noise_variance`` and ``consensus``.
            A batch of several columns is named as in ``"donor 1 | v3"``.
        """
        check_is_fitted(self)
        return results.posterior(
            self._reference,
            bridge_strength=self.bridge_strength_,
            calibrate=self.calibrate,
            n_draws=n_draws,
            n_chains=n_chains,
            method=method,
            seed=self._seed(random_state),
        )

    def summary(self) -> pd.DataFrame:
        """A row for each fitted batch.

        The columns are ``cells``; ``share_matched``, the share of them with a counterpart in another batch;
        ``angle``, the largest turn in degrees; ``scale``; ``residual``, how far its landmarks lie from the
        consensus before local correction; and ``group``, which differs between batches left apart.
        """
        check_is_fitted(self)
        return results.summary(self._reference)

    @within_n_jobs
    def score(self, X: Any = None, y: Any = None, *, batch: Any = None) -> float:
        """How well cells are integrated, from 0 to 1: the mean of batch mixing and of structure kept.

        With labels these are :func:`~gbalign.metrics.batch_mixing` within types and
        :func:`~gbalign.metrics.label_purity`. Without, they are plain mixing and the share of each cell's
        neighbours in its own batch that it keeps. The arguments are as in `transform`.
        """
        if is_anndata(X) and y is None and self.label_key is not None:
            y = obs_column(X, self.label_key, "label_key")
        cells = self._read(X, y, batch, labelled=True)
        return results.score(self._map(cells), cells.labels, self._reference.seed)

    @within_n_jobs
    def corrected_expression(self, adata: Any, *, batch: Any = None) -> Any:
        """``adata.X``, or `layer`, with the batch correction carried to the genes by the PCA loadings.

        Use it to look at genes, and not to test for differential expression: corrected values are not
        independent measurements, and a condition that coincides with a batch is removed with it. Test on
        the original counts, with batch as a covariate.

        Returns
        -------
        ndarray or CSR matrix of shape (n_cells, n_genes)
            In the input's units. Genes outside the PCA are unchanged.
        """
        check_is_fitted(self)
        correct = expression_corrector(self, self._embedder, adata)
        mapping = self._map(self._read(adata, None, batch))
        return correct(np.asarray(mapping.aligned() - mapping.embedding))

    def _check_options(self) -> None:
        check_choice("matching", self.matching, ("clusters", "labels", "paired"))
        check_choice("point_estimate", self.point_estimate, ("mode", "nmi"))
        check_choice("local_correction", self.local_correction, (True, False))
        check_choice("calibrate", self.calibrate, (True, False))
        if not self.calibrate and self.matching != "paired":
            raise ValueError("calibrate=False is the paper's model, which needs matching='paired'.")

    def _read(self, X: Any, y: Any, batch: Any, *, labelled: bool = False) -> Cells:
        check_is_fitted(self)
        labelled = labelled or self._reference.label_names is not None
        if X is not None:
            return read_later(self, self._embedder, X, y, batch, labelled=labelled)
        if batch is not None:
            raise ValueError("batch was given without X. Pass both, or neither for the fitted cells.")
        if (cells := self._cells) is None:
            raise ValueError("A loaded model holds no training cells. Pass the cells as X.")
        return (
            cells._replace(labels=as_labels(y, len(cells.embedding))) if labelled and y is not None else cells
        )

    @within_n_jobs
    def _aligned(self, X: Any, y: Any, batch: Any) -> Any:
        cells = self._read(X, y, batch)
        aligned = self._map(cells).aligned()
        # scikit-learn finds an index only on a DataFrame that was just passed, and keeps one that is there.
        output = getattr(self, "_sklearn_output_config", {}).get(
            "transform", get_config()["transform_output"]
        )
        return (
            pd.DataFrame(np.asarray(aligned), cells.row_names, copy=False) if output == "pandas" else aligned
        )

    def _redrawable(self, X: Any, batch: Any, n_draws: int) -> Mapping:
        check_count("n_draws", n_draws)
        return self._map(self._read(X, None, batch), redraw=True)

    def _map(self, cells: Cells, *, redraw: bool = False) -> Mapping:
        names = self._reference.label_names
        labels = None if names is None or cells.labels is None else recode(cells.labels, names)
        return self._reference.map(cells.embedding, cells.batches, labels, self._parts if redraw else [])

    def _trained_annotator(self) -> Annotator | None:
        """The annotator, if there were labels. It is trained on first use, so that `fit` is not slowed."""
        cells = self._cells
        if self._annotator is None and cells is not None and cells.labels is not None and cells.labels.names:
            aligned = self._map(cells).aligned()
            self._annotator = Annotator.fit(aligned, cells, self._reference.seed)
        return self._annotator

    def _adopt(self, reference: Reference) -> None:
        self._reference = reference
        self.batches_ = np.fromiter(reference.batch_names, dtype=object)
        self.rotation_, self.scale_, self.shift_ = reference.similarity()
        self.consensus_ = reference.landmarks()[2].points
        self.n_features_in_ = self._n_features_out = self.shift_.shape[1]

    def _options(self) -> dict[str, Any]:
        options = super()._options()
        if self.reference is not None and not isinstance(self.reference, list):
            options["reference"] = plain_name(self.reference)
        return options

    @within_n_jobs
    def _state(self) -> dict[str, Any]:
        annotator = self._trained_annotator()
        return {
            "reference": plain(self._reference),
            "embedder": self._embedder and self._embedder.state(),
            "annotator": annotator and annotator.state(),
            "bridge_strength": self.bridge_strength_,
            "feature_names": getattr(self, "feature_names_in_", None),
        }

    def _pickled_state(self) -> dict[str, Any]:
        return self._state() | {"cells": plain(self._cells)}

    def _set_state(self, state: dict[str, Any]) -> None:
        self._adopt(reference_from_state(state["reference"]))
        self._embedder = state["embedder"] and Embedder.from_state(state["embedder"])
        self._annotator = state["annotator"] and Annotator.from_state(state["annotator"])
        self.bridge_strength_, self._cells, self._parts = state["bridge_strength"], None, None
        if cells := state.get("cells"):
            self._cells = cells_from_state(cells)
        if state["feature_names"] is not None:
            self.feature_names_in_ = state["feature_names"]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
