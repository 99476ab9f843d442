"""Align landmark shapes."""

from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import Bunch, Tags
from sklearn.utils.validation import check_is_fitted

from gbalign._checks import check_choice, check_level, checked_strength
from gbalign._estimator import BridgedEstimator, Seed, transforms_fitted_data
from gbalign._messages import warn
from gbalign.exceptions import ConvergenceWarning
from gbalign.shapes import comparison, inputs, space
from gbalign.shapes.imputation import ShapeDistribution
from gbalign.shapes.model import Protocol, ShapeAnalysis, analyse
from gbalign.shapes.sliding import CRITERIA

if TYPE_CHECKING:
    from xarray import DataTree


@transforms_fitted_data
class ShapeAligner(OneToOneFeatureMixin, TransformerMixin, BridgedEstimator):
    """Generalised Procrustes analysis with missing landmarks, sliding semilandmarks and uncertainty.

    Specimens come as an array (n_specimens, n_landmarks, n_dims), as flat rows x1, y1, x2, y2, ..., or
    as the result of :func:`gbalign.io.read_landmarks`. NaN marks a missing landmark. Methods whose `X`
    is optional describe the fitted specimens without it.

    Parameters
    ----------
    scaling : bool, default=True
        Bring each specimen to centroid size 1. If False, results keep the data's size and units.
    reflection : bool, default=False
        Let specimens be reflected. If False, any that looks mirrored is named in a warning.
    sliders : array-like of shape (n_sliders, 3), optional
        Rows (before, slider, after) of landmark numbers, counting from 0. Each slider moves along
        the direction between its two neighbours.
    surfaces : array-like of shape (n_surface_points,), optional
        Numbers of the 3-D landmarks that slide on a surface, each in the plane of the points around it.
    sliding : {"bending_energy", "procrustes"}, default="bending_energy"
        What sliding minimises: the thin-plate bending energy, or the distance to the mean.
    n_dims : {1, 2, 3}, optional
        Coordinates per landmark in flat rows. By default 2, unless the data show that it is 3.
    flatten : bool, default=False
        Make `transform` return flat rows whatever it is given, as the next step of a pipeline needs.
    calibrate : bool, default=True
        Give the posterior of the mean the covariance that the specimens show. If False, all coordinates
        are taken to vary equally and independently, as in the paper.
    bridge_strength : float or "auto", default="auto"
        The paper's λ. Only `sample_posterior` uses it.
    random_state : int, RandomState, Generator or None, default=0
        Seeds `sample_posterior`. Nothing else is random.

    Attributes
    ----------
    mean_shape_ : ndarray of shape (n_landmarks, n_dims)
        The full Procrustes mean: centred, on its principal axes and, with `scaling`, of size 1.
    centroid_size_ : ndarray of shape (n_specimens,)
        In the data's units, with missing landmarks imputed.
    procrustes_distance_ : ndarray of shape (n_specimens,)
        The full Procrustes distance to the mean; without `scaling`, the distance in the data's units.
    rmsd_ : float
        The root mean square of those distances, which R's ``procGPA`` calls ``rmsd1``.
    n_features_in_ : int
        Coordinates per specimen.

    Examples
    --------
    >>> import numpy as np
    >>> from gbalign import ShapeAligner
    >>> kite = np.array([[0, 0], [2, 1], [6, 0], [2, -1], [3, 0]])
    >>> specimens = kite + np.random.default_rng(0).normal(scale=0.05, size=(30, 5, 2))
    >>> specimens[0, 2] = np.nan
    >>> shapes = ShapeAligner().fit(specimens)
    >>> shapes.transform().shape
    (30, 5, 2)
    >>> bool(np.allclose(shapes.impute()[0, 2], [6, 0], atol=0.4))
    True
    """

    def __init__(
        self,
        *,
        scaling: bool = True,
        reflection: bool = False,
        sliders: Any = None,
        surfaces: Any = None,
        sliding: str = "bending_energy",
        n_dims: int | None = None,
        flatten: bool = False,
        calibrate: bool = True,
        bridge_strength: float | str = "auto",
        random_state: Seed = 0,
    ) -> None:
        self.scaling = scaling
        self.reflection = reflection
        self.sliders = sliders
        self.surfaces = surfaces
        self.sliding = sliding
        self.n_dims = n_dims
        self.flatten = flatten
        self.calibrate = calibrate
        self.bridge_strength = bridge_strength
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, *, ids: Any = None) -> Self:
        """Find the mean shape. `y` is ignored, and `ids` name the specimens in warnings and tables."""
        for name in ("scaling", "reflection", "flatten", "calibrate"):
            check_choice(name, getattr(self, name), (True, False))
        check_choice("sliding", self.sliding, CRITERIA)
        check_choice("n_dims", self.n_dims, (None, 1, 2, 3))
        checked_strength("bridge_strength", self.bridge_strength)
        sample = inputs.read_sample(self, X, ids)
        sliders, surfaces = inputs.checked_semilandmarks(self, *sample.shapes.shape[1:])
        protocol = Protocol(bool(self.scaling), bool(self.reflection), sliders, self.sliding, surfaces)
        usable = inputs.usable_specimens(sample, reflection=protocol.reflection)
        analysis, mirrored, converged = analyse(sample.shapes, usable, protocol)
        self._adopt(analysis, sample, mirrored)
        inputs.warn_of(sample, ~usable, mirrored & (not protocol.reflection))
        if not converged:
            warn(
                "The mean shape did not settle: the specimens share little shape, or too few landmarks. "
                "Check that their landmarks correspond, and drop those that are rarely measured.",
                ConvergenceWarning,
            )
        return self

    def transform(self, X: Any = None) -> np.ndarray:
        """Align specimens to the fitted mean, imputing and sliding their landmarks.

        The result has the layout of the input. A specimen that cannot be aligned is NaN throughout.
        """
        sample, aligned = self._aligned(X)
        return aligned.reshape(len(aligned), -1) if sample.flat or self.flatten else aligned

    def fit_transform(self, X: Any, y: Any = None, *, ids: Any = None) -> np.ndarray:
        """Fit, and return the aligned specimens."""
        return self.fit(X, ids=ids).transform()

    def tangent_coordinates(self, X: Any = None) -> np.ndarray:
        """Project aligned specimens on the tangent space at the mean: (n_specimens, n_coordinates).

        The length of a row is the specimen's Procrustes distance.
        """
        aligned = self._aligned(X)[1]
        return self._analysis.tangent(aligned).reshape(len(aligned), -1)

    def impute(
        self, X: Any = None, *, return_std: bool = False
    ) -> np.ndarray | tuple[np.ndarray, np.ndarray]:
        """Fill in missing landmarks, in each specimen's own frame. Measured ones are returned as given.

        With `return_std`, also return the predictive standard deviation of each coordinate, which is 0
        for measured ones. A specimen that cannot be aligned keeps its NaN.
        """
        sample, completed, _ = self._prepare(X)
        missing = np.isnan(sample.shapes)
        layout = (len(missing), -1) if sample.flat else missing.shape
        filled = np.where(missing, completed, sample.shapes).reshape(layout)
        if not return_std:
            return filled
        return filled, self._analysis.imputation_std(completed, missing).reshape(layout)

    def summary(self, X: Any = None) -> pd.DataFrame:
        """A row per specimen: centroid_size, procrustes_distance, n_missing, mirrored and aligned."""
        sample, completed, mirrored = self._prepare(X)
        aligned = self._analysis.aligned if X is None else self._analysis.align(completed)
        columns = {
            "centroid_size": _centroid_size(completed),
            "procrustes_distance": space.norm(self._analysis.tangent(aligned)),
            "n_missing": np.sum(~space.is_observed(sample.shapes), axis=1),
            "mirrored": mirrored,
            "aligned": space.is_usable(completed),
        }
        return pd.DataFrame(columns, index=sample.ids.rename("specimen"))

    def compare_groups(self, groups: Any, pair: Any = None, *, level: float = 0.9) -> Bunch:
        """Estimate the difference between the mean shapes of two groups of the fitted specimens.

        Parameters
        ----------
        groups : array-like of shape (n_specimens,)
            A label for each fitted specimen. Missing labels are left out. A Series indexed by the
            specimens' IDs is matched by them, and anything else by position.
        pair : two labels, optional
            The groups to compare, if there are more than two.
        level : float, default=0.9
            The probability of the interval.

        Returns
        -------
        Bunch
            ``distance``, the Riemannian distance between the two Procrustes means (without `scaling`,
            the distance in the data's units), which sampling noise inflates; ``corrected_distance``,
            without that bias; ``interval`` for the true distance, at ``level``; ``groups``,
            ``n_specimens`` and ``means`` of the two; their ``difference``, second minus first; and for
            each landmark of it the ``covariance`` (n_dims, n_dims) and ``degrees_of_freedom``.
        """
        check_is_fitted(self)
        check_level(level)
        return comparison.compare(self._analysis, self._sample.ids, groups, pair, level)

    def sample_posterior(
        self, n_draws: int = 500, *, n_chains: int = 4, method: str = "auto", random_state: Seed = None
    ) -> "DataTree":
        """Draw from the gradient-bridged posterior of the fitted specimens.

        Parameters
        ----------
        n_draws : int, default=500
            Draws per chain.
        n_chains : int, default=4
            Independent chains.
        method : {"auto", "nuts", "laplace", "variational"}, default="auto"
            With `calibrate`, "auto" is "laplace". The one that ran is in ``attrs["method"]``.
        random_state : int, RandomState or Generator, optional
            By default, the estimator's.

        Returns
        -------
        xarray.DataTree
            ``posterior`` holds ``mean_shape`` (landmark, axis), in the frame of `mean_shape_`, and
            ``noise_variance``, the average variance of a coordinate of an aligned specimen.
        """
        from gbalign.shapes.posterior import sample_shapes

        check_is_fitted(self)
        return sample_shapes(
            self._analysis,
            calibrate=self.calibrate,
            bridge_strength=self.bridge_strength,
            n_draws=n_draws,
            n_chains=n_chains,
            method=method,
            seed=self._seed(random_state),
        )

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.three_d_array = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "mean_shape_")

    def _prepare(self, X: Any) -> tuple[inputs.Sample, np.ndarray, np.ndarray]:
        """The checked specimens, those completed, and which of them are mirrored."""
        check_is_fitted(self)
        if X is None:
            return self._sample, self._analysis.completed, self._mirrored
        sample = inputs.read_sample(self, X, fitted=self.mean_shape_.shape)
        completed = self._analysis.complete(sample.shapes)
        usable = space.is_usable(completed)
        mirrored = np.zeros_like(usable)
        mirrored[usable] = self._analysis.mirrored(sample.shapes[usable])
        inputs.warn_of(sample, ~usable, mirrored & (not self._analysis.protocol.reflection))
        return sample, completed, mirrored

    def _aligned(self, X: Any) -> tuple[inputs.Sample, np.ndarray]:
        sample, completed, _ = self._prepare(X)
        return sample, self._analysis.aligned.copy() if X is None else self._analysis.align(completed)

    def _adopt(self, analysis: ShapeAnalysis, sample: inputs.Sample, mirrored: np.ndarray) -> None:
        self._analysis, self._sample, self._mirrored = analysis, sample, mirrored
        self.mean_shape_ = analysis.mean.copy()
        self.centroid_size_ = _centroid_size(analysis.completed)
        self.procrustes_distance_ = space.norm(analysis.tangent(analysis.aligned))
        self.rmsd_ = float(np.sqrt(np.nanmean(self.procrustes_distance_**2)))

    def _options(self) -> dict[str, Any]:
        options = super()._options()
        return options | {
            name: None if options[name] is None else np.asarray(options[name])
            for name in ("sliders", "surfaces")
        }

    def _state(self) -> dict[str, Any]:
        analysis, sample = self._analysis, self._sample
        learned = analysis.distribution if analysis.missing[analysis.usable].any() else None
        return {
            "protocol": analysis.protocol._asdict(),
            "specimens": sample.shapes,
            "imputed": analysis.completed[analysis.missing],
            "aligned": analysis.usable,
            "mirrored": self._mirrored,
            "ids": [_storable(name) for name in sample.ids],
            "flat": sample.flat,
            "feature_names": getattr(self, "feature_names_in_", None),
            "sliding_reference": analysis.reference,
            "mean_shape": analysis.mean,
            "distribution": learned and learned._asdict(),
        }

    def _pickled_state(self) -> dict[str, Any]:
        return self._state() | {"ids": self._sample.ids.tolist()}

    def _set_state(self, state: dict[str, Any]) -> None:
        shapes, missing = state["specimens"], np.isnan(state["specimens"])
        completed = shapes.copy()
        completed[missing], completed[~state["aligned"]] = state["imputed"], np.nan
        analysis = ShapeAnalysis(
            Protocol(**state["protocol"]),
            completed,
            missing,
            state["sliding_reference"],
            state["mean_shape"],
            state["distribution"] and ShapeDistribution(**state["distribution"]),
        )
        ids = pd.Index(state["ids"], tupleize_cols=False)
        self._adopt(analysis, inputs.Sample(shapes, ids, state["flat"]), state["mirrored"])
        self.n_features_in_ = analysis.mean.size
        if state["feature_names"] is not None:
            self.feature_names_in_ = state["feature_names"]


def check_model(model: Any) -> ShapeAnalysis:
    """The analysis in a fitted `ShapeAligner`. Anything else is refused."""
    if not isinstance(model, ShapeAligner):
        raise ValueError(f"The first argument must be a fitted ShapeAligner; got {type(model).__name__}.")
    check_is_fitted(model)
    return model._analysis


def _storable(name: Any) -> Any:
    """An ID as a model file can hold it. Dates, paths and other objects become their text."""
    if isinstance(name, tuple):
        return tuple(map(_storable, name))
    if isinstance(name, np.number | np.bool_):
        name = name.item()
    return name if name is None or isinstance(name, int | float) else str(name)


def _centroid_size(completed: np.ndarray) -> np.ndarray:
    return np.where(space.is_usable(completed), space.norm(space.centred(completed)), np.nan)
