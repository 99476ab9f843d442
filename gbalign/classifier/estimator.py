"""A Bayesian kernel classifier on the dual form of the latent quadratic model."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import ClassifierMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, gen_batches
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from gbalign._annotated import is_anndata
from gbalign._checks import check_choice, check_level, checked_strength
from gbalign._estimator import BridgedEstimator, Seed
from gbalign._threads import one_thread
from gbalign.classifier import inputs, rows
from gbalign.classifier.intervals import probability_bounds
from gbalign.classifier.kernel import choose_anchors, typical_bandwidth
from gbalign.classifier.marginal import Ridge, trace_ridge
from gbalign.classifier.prediction import Curves, fit_curves
from gbalign.classifier.problem import Problem, encode_targets
from gbalign.classifier.scaling import favours_scaling
from gbalign.classifier.weights import class_weights, row_weights
from gbalign.classifier.work import working_on

if TYPE_CHECKING:
    import xarray as xr

_AUTO_STRENGTH = 1000.0


class LatentQuadraticClassifier(
    ClassifierMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin, BridgedEstimator
):
    """A Gaussian-kernel classifier that averages over its amplitude and bandwidth.

    The log odds have covariance ``τ exp(−‖x − x′‖² / 2b)``, with amplitude τ and bandwidth b. With more than
    two classes, each has a curve against the rest, and all share τ and b.

    Parameters
    ----------
    label_key : str, optional
        For an AnnData, the column of ``obs`` that holds the classes.
    use_rep : str, optional
        For an AnnData, a key of ``obsm``, or "X". By default the first there is of "X_gbalign", the PCA
        and "X". New cells must be in the same axes, under the same key.
    class_weight : dict, "balanced" or None
        Multiplies each class's probability, as if the class were that many times as common. A class that a
        dict leaves out has 1, and "balanced" makes all equally common. The latent curves do not change.
    scale_columns : "auto" or bool
        Whether to divide each column by its standard deviation before taking distances. "auto" does so if
        the deviations differ widely and it makes the labels likelier, and never with the paper's prior.
    prior : {"auto", "paper"}
        "auto" puts wide log-normal priors on τ and b, with b centred on the spread of the rows.
        "paper" is inverse gamma (2, 0.1) for both, whatever the units.
    fit_intercept : bool
        Whether the log odds have a constant term. The paper's have none.
    max_rank : "auto", int or None
        The most points to build the kernel on. With more distinct rows than this, it is a low-rank
        approximation on k-means centres. None is always exact.
    calibrate : bool
        Whether to correct for the shrinkage kernel's normaliser, which penalises flexible curves twice.
    base_measure : {"logit", "dual"}
        Whether the base measure is flat in w = logit(α + y), or in the dual variable α as printed.
    bridge_strength : "auto" or float
        λ, for `sample_posterior`; "auto" is 1,000. Predictions are those of the limit of large λ.
    random_state : int, RandomState, Generator or None
        Seeds the low-rank kernel, the rows that `scale_columns` tries, and `sample_posterior`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, in the order of the columns of `predict_proba`.
    class_weight_ : ndarray of shape (n_classes,)
        The weight of each class.
    amplitude_, bandwidth_ : float
        The posterior medians of τ and b. The bandwidth is a squared length, in units of `column_scale_`.
    column_scale_ : ndarray of shape (n_features,)
        What each column is divided by: ones, unless the columns were scaled.
    rank_ : int
        The number of points that the kernel is built on.
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if they had any.

    Examples
    --------
    >>> import numpy as np
    >>> from gbalign import LatentQuadraticClassifier
    >>> x = np.linspace(-3, 3, 60)[:, None]
    >>> classifier = LatentQuadraticClassifier().fit(x, np.where(abs(x[:, 0]) < 1, "in", "out"))
    >>> classifier.predict([[0.0], [2.5]]).tolist()
    ['in', 'out']
    >>> lower, upper = classifier.predict_interval([[0.0], [2.5]])
    >>> lower.shape
    (2, 2)
    """

    def __init__(
        self,
        *,
        label_key: str | None = None,
        use_rep: str | None = None,
        class_weight: Mapping[Any, float] | str | None = None,
        scale_columns: bool | str = "auto",
        prior: str = "auto",
        fit_intercept: bool = True,
        max_rank: int | str | None = "auto",
        calibrate: bool = True,
        base_measure: str = "logit",
        bridge_strength: float | str = "auto",
        random_state: Seed = 0,
    ) -> None:
        self.label_key = label_key
        self.use_rep = use_rep
        self.class_weight = class_weight
        self.scale_columns = scale_columns
        self.prior = prior
        self.fit_intercept = fit_intercept
        self.max_rank = max_rank
        self.calibrate = calibrate
        self.base_measure = base_measure
        self.bridge_strength = bridge_strength
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the posterior of the amplitude and bandwidth, and the curves to average over it.

        Parameters
        ----------
        X : array-like or sparse matrix of shape (n_rows, n_features), or AnnData
            The training rows. The fitted model keeps a copy.
        y : array-like of shape (n_rows,), optional
            The classes. For an AnnData, `label_key` gives them by default.
        sample_weight : array-like of shape (n_rows,), optional
            The number of times that each row counts, which need not be whole. Zero leaves it out.

        Returns
        -------
        self
        """
        # A fit that fails must not leave an older one to answer for different columns.
        self.__dict__.pop("_curves", None)
        check_choice("scale_columns", self.scale_columns, ("auto", True, False))
        check_choice("prior", self.prior, ("auto", "paper"))
        check_choice("base_measure", self.base_measure, ("logit", "dual"))
        check_choice("fit_intercept", self.fit_intercept, (True, False))
        check_choice("calibrate", self.calibrate, (True, False))
        checked_strength("bridge_strength", self.bridge_strength)
        X, y, self._source = inputs.read_training(X, y, self.label_key, self.use_rep)
        with inputs.naming_text_columns(X):
            X, y = validate_data(self, X, y, dtype=np.float64, accept_sparse="csr")
        check_classification_targets(y)
        weights = row_weights(sample_weight, len(y))
        if not weights.all():
            kept, names = np.flatnonzero(weights), self._source.row_names
            X, y, weights = X[kept], y[kept], weights[kept]
            self._source = self._source._replace(row_names=kept if names is None else names[kept])
        self.classes_, codes = inputs.encode_classes(y)
        factors = class_weights(self.class_weight, self.classes_, np.bincount(codes, weights))
        targets = encode_targets(codes)

        X = inputs.dense_if_small(X)
        self._centre = inputs.centre_of(X)
        points = rows.centred(X, self._centre)
        self.column_scale_ = self._column_scale(points, codes, weights)
        points = rows.scaled(points, self.column_scale_)
        distinct = points[rows.find_copies(points)[0]]
        rank = inputs.resolve_rank(self.max_rank, len(y), distinct.shape[0], len(targets))
        typical = inputs.checked_bandwidth(typical_bandwidth(distinct))
        anchors = choose_anchors(distinct, rank, self._seed())
        self._span = rows.Span.of(anchors) if sparse.issparse(anchors) else None
        if self._span:
            points, anchors = self._span.locate(points), self._span.locate(anchors, inside=True)
        self._problem = Problem(
            points,
            targets,
            weights,
            anchors,
            typical,
            paper_priors=self.prior == "paper",
            intercept=bool(self.fit_intercept),
            volume_power=0.5 if self.calibrate else 0.0,
            flat_in_dual=self.base_measure == "dual",
        )
        with working_on(self._problem, "Fitting") as advance:
            self._ridge, latent = trace_ridge(self._problem, self._problem.log_prior, advance)
            self._curves = fit_curves(self._problem, self._ridge, latent, factors, advance)
        self._describe()
        return self

    def predict(self, X: Any) -> np.ndarray:
        """The most probable class of each row of `X`, an array or an AnnData."""
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def predict_proba(self, X: Any) -> np.ndarray:
        """The posterior mean probability of each class, of shape (n_rows, n_classes)."""
        return np.exp(self.predict_log_proba(X))

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`, accurate where that rounds to zero."""
        blocks = self._blocks(X)
        return np.vstack([self._curves.log_predictive(self._problem.anchors, block) for block in blocks])

    def decision_function(self, X: Any) -> np.ndarray:
        """The log odds of ``classes_[1]``, (n_rows,), or with more classes their log probabilities."""
        values = self.predict_log_proba(X)
        return values[:, 1] - values[:, 0] if len(self.classes_) == 2 else values

    def transform(self, X: Any) -> np.ndarray:
        """The posterior mean latent value: (n_rows, 1) for two classes, and else (n_rows, n_classes)."""
        blocks = self._blocks(X)
        return np.vstack([self._curves.mean_latent(self._problem.anchors, block) for block in blocks])

    def predict_interval(self, X: Any, *, level: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """Credible intervals for the probability of each class.

        They carry the error of the fitted curve as well as that of the amplitude and bandwidth. Each call
        repeats part of the work of `fit`, so pass all rows at once.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features) or AnnData
            The rows to predict.
        level : float
            The probability within each interval.

        Returns
        -------
        lower, upper : ndarray of shape (n_rows, n_classes)
            Equal-tailed bounds, laid out as `predict_proba` is, and widened if need be to include it.
        """
        check_level(level)
        blocks = self._blocks(X)
        with working_on(self._problem, "Intervals"):
            lower, upper = probability_bounds(self._problem, self._curves, blocks, level)
        return lower, upper

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The share of rows classified correctly. For an AnnData, `label_key` gives `y` by default."""
        return super().score(X, inputs.read_labels(X, y, self.label_key), sample_weight)

    def summary(self, *, level: float = 0.9) -> pd.DataFrame:
        """The posterior of the kernel's parameters.

        Parameters
        ----------
        level : float
            The probability within each credible interval.

        Returns
        -------
        DataFrame
            Rows "amplitude" and "bandwidth", and columns "median", "lower" and "upper".
        """
        check_is_fitted(self)
        check_level(level)
        return pd.DataFrame(
            self._ridge.quantiles([0.5, (1 - level) / 2, (1 + level) / 2]),
            index=pd.Index(["amplitude", "bandwidth"], name="parameter"),
            columns=["median", "lower", "upper"],
        )

    def sample_posterior(
        self, n_draws: int = 500, *, n_chains: int = 4, method: str = "auto", random_state: Seed = None
    ) -> "xr.DataTree":
        """Draw from the gradient-bridged posterior.

        The kernel pins the latent values to their optimum, so their draws understate the curve's error.
        Use `predict_interval` for that.

        Parameters
        ----------
        n_draws : int
            Draws in each chain.
        n_chains : int
            The number of chains.
        method : {"auto", "nuts", "laplace", "variational"}
            "nuts" is exact for any λ, and slow past about a thousand rows. "laplace" gives independent draws,
            and approximates only the latent values given (τ, b), which are nearly normal when λ is large.
            "variational" also makes (τ, b) normal. "auto" is "laplace", or "nuts" if λ is under 100.
        random_state : int, RandomState, Generator or None
            By default, the estimator's.

        Returns
        -------
        xarray.DataTree
            Its ``posterior`` holds ``amplitude``, ``bandwidth`` and ``latent``. The last has the dimension
            ``observation``, and with more than two classes ``class`` too.
        """
        from gbalign.classifier.posterior import sample_posterior

        check_is_fitted(self)
        return sample_posterior(
            self._problem,
            self._ridge,
            self._curves,
            row_names=self._source.row_names,
            classes=self.classes_,
            bridge_strength=checked_strength("bridge_strength", self.bridge_strength) or _AUTO_STRENGTH,
            n_draws=n_draws,
            n_chains=n_chains,
            method=method,
            seed=self._seed(random_state),
        )

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_curves")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _column_scale(self, points: rows.Rows, codes: np.ndarray, weights: np.ndarray) -> np.ndarray:
        spreads = rows.column_spreads(points, weights, self._centre)
        scaled = self.scale_columns
        if scaled == "auto":
            with one_thread():
                scaled = self.prior == "auto" and favours_scaling(
                    points, codes, weights, spreads, self._seed()
                )
        if not scaled:
            return np.ones_like(spreads)
        # A constant column's rounding errors must stay small beside the others.
        return np.where(spreads > 0, spreads, np.maximum(np.abs(self._centre), 1))

    def _blocks(self, X: Any) -> Iterator[np.ndarray]:
        """Check `X` now, and give its rows in the model's coordinates, a block at a time to bound memory."""
        check_is_fitted(self)
        if is_anndata(X):
            X = inputs.read_query(X, self._source, self.use_rep)
        with inputs.naming_text_columns(X):
            X = validate_data(self, X, dtype=np.float64, accept_sparse="csr", reset=False)
        return (self._points(X[block]) for block in gen_batches(X.shape[0], rows.BLOCK_ROWS))

    def _points(self, X: rows.Rows) -> np.ndarray:
        # Rows this far out are beyond the reach of any kernel, and their squares would overflow.
        points = rows.scaled(rows.centred(X, self._centre), self.column_scale_, 1e25 * inputs.LARGEST_VALUE)
        if self._span:
            return self._span.locate(points)
        return points.toarray() if sparse.issparse(points) else points

    def _describe(self) -> None:
        self.amplitude_, self.bandwidth_ = (float(median[0]) for median in self._ridge.quantiles([0.5]))
        self.class_weight_ = self._curves.class_weights
        self.rank_ = len(self._problem.anchors)
        self.n_features_in_ = len(self._centre)
        self._n_features_out = len(self._problem.targets)

    def _state(self) -> dict[str, Any]:
        return {
            "classes": self.classes_,
            "feature_names": getattr(self, "feature_names_in_", None),
            "centre": self._centre,
            "column_scale": self.column_scale_,
            "span": self._span and self._span._asdict(),
            "source": self._source._asdict(),
            "problem": self._problem._asdict(),
            "ridge": self._ridge._asdict(),
            "curves": self._curves._asdict(),
        }

    def _set_state(self, state: dict[str, Any]) -> None:
        self.classes_ = state["classes"]
        self._centre, self.column_scale_ = state["centre"], state["column_scale"]
        if state["feature_names"] is not None:
            self.feature_names_in_ = state["feature_names"]
        self._span = rows.Span(**state["span"]) if state["span"] else None
        self._source = inputs.Source(**state["source"])
        self._problem = Problem(**state["problem"])
        self._ridge = Ridge(**state["ridge"])
        self._curves = Curves(**state["curves"])
        self._describe()
