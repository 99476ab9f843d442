"""The batch-integration estimator."""

import os
from collections.abc import Iterator
from numbers import Real
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from gbalign._annotated import is_anndata, obs_column
from gbalign._checks import check_choice, check_count
from gbalign._estimator import BridgedEstimator, Seed, transforms_fitted_data
from gbalign._messages import recorded
from gbalign._threads import within_n_jobs
from gbalign.cells import results, uncertainty
from gbalign.cells.fitted import FittedCells
from gbalign.cells.inputs.checks import plain_name
from gbalign.cells.inputs.reading import expression_corrector
from gbalign.cells.mapping import map_cells

if TYPE_CHECKING:
    import xarray as xr

_METADATA = {"batch": True, "condition": True, "covariates": True}
_MOST_STRENGTH = 100


@transforms_fitted_data
class GradientBridgedProcrustes(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, FittedCells, BridgedEstimator
):
    """Integrate batches of cells, and say how sure the result is.

    Each batch gets a rotation, a scale, a shift and a smooth local correction, from the populations that
    it shares with the others. How large each is likely to be is learned, so data without a batch effect
    stay as they are. The fitted maps are frozen: they apply to any number of cells, and a new batch is
    aligned to them without moving the reference.

    Parameters
    ----------
    batch_key : str or list of str, default="batch"
        The ``obs`` column that names each cell's batch. With several, each column has an effect of its own,
        and a batch is their combination. Arrays and DataFrames pass ``batch=`` instead.
    condition_key : str, optional
        The ``obs`` column whose effect is biology, such as a treatment. It is kept, and `condition_effect`
        measures it. Arrays pass ``condition=``.
    covariate_keys : str or list of str, optional
        Numeric ``obs`` columns whose effect is removed, such as depth. Arrays pass ``covariates=``.
    strength : float, default=1.0
        0 corrects nothing, 1 is what the data support, and more mixes harder at some cost to the biology.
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
    variance_explained_ : Series
        The share of the embedding's variance that each batch column and covariate explains.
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

    __metadata_request__fit: ClassVar = _METADATA
    __metadata_request__transform: ClassVar = _METADATA
    __metadata_request__score: ClassVar = _METADATA

    def __init__(
        self,
        batch_key: str | list[str] = "batch",
        *,
        condition_key: str | None = None,
        covariate_keys: str | list[str] | None = None,
        strength: float = 1.0,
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
        self.condition_key = condition_key
        self.covariate_keys = covariate_keys
        self.strength = strength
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
    def fit(
        self, X: Any, y: Any = None, *, batch: Any = None, condition: Any = None, covariates: Any = None
    ) -> Self:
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
        condition : array of shape (n_cells,), optional
        covariates : array of shape (n_cells, n_covariates), optional
            In place of `condition_key` and `covariate_keys`.
        """
        self._check_options()
        before = dict(self.__dict__)
        try:
            with recorded() as self._warnings:
                self._fit(X, y, batch, condition, covariates)
        except BaseException:
            # A fit that fails leaves the last one usable.
            self.__dict__.clear()
            self.__dict__.update(before)
            raise
        return self

    def transform(
        self,
        X: Any = None,
        *,
        batch: Any = None,
        condition: Any = None,
        covariates: Any = None,
        y: Any = None,
    ) -> Any:
        """Align cells.

        A batch that was fitted gets its frozen map. Any other is aligned to the frozen consensus, on its
        own. An AnnData without the fitted embedding is first projected with the reference's loadings.

        Parameters
        ----------
        X : AnnData or array of shape (n_cells, n_dims), optional
            By default, the fitted cells.
        batch, condition, covariates, y : optional
            As in `fit`. Only a new batch under ``matching="labels"`` uses labels, if it has them.

        Returns
        -------
        ndarray of shape (n_cells, n_dims)
            In the input's order, units and precision. Lazy input gives a Dask array.
        """
        return self._aligned(X, y, batch, condition, covariates)

    def fit_transform(
        self, X: Any, y: Any = None, *, batch: Any = None, condition: Any = None, covariates: Any = None
    ) -> Any:
        """`fit`, then `transform` the same cells."""
        return self.fit(X, y, batch=batch, condition=condition, covariates=covariates)._aligned()

    @within_n_jobs
    def annotate(
        self, query: Any = None, *, batch: Any = None, condition: Any = None, covariates: Any = None
    ) -> pd.DataFrame:
        """Give cells the reference's cell types. The arguments are as in `transform`.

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
        cells, mapping = self._map(query, None, batch, condition, covariates)
        return annotator.annotate(mapping.aligned(), cells)

    @within_n_jobs
    def sample_aligned(
        self,
        n_draws: int = 100,
        *,
        X: Any = None,
        batch: Any = None,
        condition: Any = None,
        covariates: Any = None,
        random_state: Seed = None,
    ) -> Iterator[Any]:
        """Yield aligned embeddings from the posterior, centred on `transform`'s, whose arguments it takes."""
        check_count("n_draws", n_draws)
        _, mapping = self._map(X, None, batch, condition, covariates, errors=True)
        return uncertainty.sample_aligned(mapping, n_draws, self._seed(random_state))

    @within_n_jobs
    def uncertainty(
        self,
        X: Any = None,
        *,
        batch: Any = None,
        condition: Any = None,
        covariates: Any = None,
        n_draws: int = 30,
        random_state: Seed = None,
    ) -> np.ndarray:
        """Each cell's root-mean-square distance from its aligned position, over `sample_aligned`'s draws.

        Returns
        -------
        ndarray of shape (n_cells,)
            In the embedding's units. It is 0 in the `reference` batch, and infinite in a new batch that
            matches nothing.
        """
        check_count("n_draws", n_draws)
        _, mapping = self._map(X, None, batch, condition, covariates, errors=True)
        return uncertainty.uncertainty(mapping, n_draws, self._seed(random_state))

    @within_n_jobs
    def match_probability(
        self, X: Any = None, *, batch: Any = None, condition: Any = None, covariates: Any = None
    ) -> np.ndarray:
        """For each cell, the probability that another batch in its condition has its population."""
        return uncertainty.match_probability(self._map(X, None, batch, condition, covariates, errors=True)[1])

    @within_n_jobs
    def condition_effect(
        self,
        groups: Any,
        X: Any = None,
        *,
        between: Any = None,
        batch: Any = None,
        condition: Any = None,
        covariates: Any = None,
    ) -> pd.DataFrame:
        """How far the condition moves each group of cells, beyond the variation between samples.

        Parameters
        ----------
        groups : str, or array of shape (n_cells,)
            Each cell's type or cluster, or the ``obs`` column that holds it.
        X, batch, condition, covariates : optional
            Cells of the fitted samples, as in `transform`. A loaded model needs them.
        between : pair, optional
            The two conditions to compare. By default, the root mean square over all pairs is taken.

        Returns
        -------
        DataFrame
            For each group, the ``distance`` in the embedding's units, the ``lower`` and ``upper`` ends of its
            90% interval, and the ``probability`` of any effect. NaN where the group lacks replicates.
        """
        return self._effects(groups, between, X, batch, condition, covariates)[0]

    @within_n_jobs
    def condition_genes(self, groups: Any, X: Any = None, *, between: Any = None) -> pd.DataFrame:
        """The genes behind `condition_effect`, found through the PCA loadings of an AnnData.

        Returns
        -------
        DataFrame of shape (n_genes, n_groups)
            The change of log expression from the first condition to the second. It describes, and is no test.
        """
        table, means = self._effects(groups, between, X, None, None, None)
        if self._embedder is None:
            raise ValueError("condition_genes needs genes: fit on an AnnData.")
        return results.genes_behind(self._embedder.require_projection("condition_genes"), table.index, means)

    @within_n_jobs
    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML file about the fitted cells, which opens without a network."""
        from gbalign.cells.report import write_report

        embedding, batches, labels, _ = self._read(None, None, None, None, None)[0]
        write_report(self, path, embedding=embedding, batches=batches, labels=labels, warnings=self._warnings)

    @within_n_jobs
    def sample_posterior(
        self, n_draws: int = 500, *, n_chains: int = 4, method: str = "auto", random_state: Seed = None
    ) -> "xr.DataTree":
        """Draw from the gradient-bridged posterior of the batches' maps and the consensus.

        Under ``matching="paired"`` it is the paper's model, whose kernel pins each rotation to its optimum.

        Parameters
        ----------
        n_draws, n_chains : int
            The draws in each chain, and the chains.
        method : {"auto", "nuts", "laplace", "variational"}, default="auto"
            "auto" is the Laplace approximation, or NUTS for a few paired rows.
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
    def score(
        self,
        X: Any = None,
        y: Any = None,
        *,
        batch: Any = None,
        condition: Any = None,
        covariates: Any = None,
    ) -> float:
        """How well cells are integrated, from 0 to 1: the mean of batch mixing and of structure kept.

        With labels these are :func:`~gbalign.metrics.batch_mixing` within types and
        :func:`~gbalign.metrics.label_purity`. Without, they are plain mixing and the share of each cell's
        neighbours in its own batch that it keeps. The arguments are as in `transform`.
        """
        if is_anndata(X) and y is None and self.label_key is not None:
            y = obs_column(X, self.label_key, "label_key")
        cells, study = self._read(X, y, batch, condition, covariates, labelled=True)
        mapping = map_cells(self._reference, cells, study)
        return results.score(mapping, cells.batches, cells.labels, self._reference.settings.seed)

    @within_n_jobs
    def corrected_expression(
        self, adata: Any, *, batch: Any = None, condition: Any = None, covariates: Any = None
    ) -> Any:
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
        _, mapping = self._map(adata, None, batch, condition, covariates)
        return correct(np.asarray(mapping.aligned() - mapping.embedding))

    def _check_options(self) -> None:
        check_choice("matching", self.matching, ("clusters", "labels", "paired"))
        check_choice("point_estimate", self.point_estimate, ("mode", "nmi"))
        check_choice("local_correction", self.local_correction, (True, False))
        check_choice("calibrate", self.calibrate, (True, False))
        if not (isinstance(self.strength, Real) and 0 <= float(self.strength) <= _MOST_STRENGTH):
            raise ValueError(f"strength must be a number from 0 to {_MOST_STRENGTH}; got {self.strength!r}.")
        if not self.calibrate and self.matching != "paired":
            raise ValueError("calibrate=False is the paper's model, which needs matching='paired'.")

    def _options(self) -> dict[str, Any]:
        options = super()._options()
        if self.reference is not None and not isinstance(self.reference, list):
            options["reference"] = plain_name(self.reference)
        return options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
