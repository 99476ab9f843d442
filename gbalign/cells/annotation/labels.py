"""Cell types by kernel logistic regression, with probabilities calibrated on held-out batches."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import softmax
from sklearn.cluster import KMeans
from sklearn.linear_model import LogisticRegression

from gbalign._distances import squared_distances
from gbalign.cells.inputs.checks import rows_by_code

_N_CENTRES, _CELLS_PER_CENTRE = 100, 10
_INVERSE_PENALTIES = (3.0, 30.0, 300.0)  # scikit-learn's C, for cells of total variance 1
_MAX_ITER = 100
_LABEL_NOISE = 1e-3  # the chance that a reference's label is wrong. It bounds a cell's weight in calibration
_TEMPERATURE_PRIOR = 2.0  # the precision of a prior on its logarithm, for when no cell is misclassified


class Classifier(NamedTuple):
    """A softmax of the coordinates and of radial basis functions, which let a type have any shape."""

    centres: np.ndarray  # (n_centres, n_dims) of the basis functions
    weights: np.ndarray  # (n_dims + n_centres, n_types)
    intercept: np.ndarray  # (n_types,)

    @classmethod
    def fit(
        cls, cells: np.ndarray, types: np.ndarray, weights: np.ndarray, folds: np.ndarray, seed: int
    ) -> "Classifier":
        """Learn the types, choosing the penalty and the temperature on the folds. Type -1 is unlabelled."""
        n_centres = int(np.clip(len(cells) // _CELLS_PER_CENTRE, 1, _N_CENTRES))
        clusters = KMeans(n_centres, n_init=1, max_iter=5, random_state=seed).fit_predict(cells)
        centres = np.array([cells[rows].mean(axis=0) for rows in members_of(clusters)])
        # Nyström's basis, in which a ridge penalty is that of the kernel.
        values, vectors = np.linalg.eigh(_kernel(centres, centres))
        basis = vectors[:, values > 1e-5] / np.sqrt(values[values > 1e-5])
        features = np.hstack([cells, _kernel(cells, centres) @ basis]).astype(np.float32)
        training = _Training(features, types, weights)

        best = None
        for penalty in _INVERSE_PENALTIES:
            loss, factor = _calibrate(training.held_out(folds, penalty), types, weights)
            if best is not None and loss >= best[0]:
                break
            best = loss, penalty, factor
        assert best is not None
        _, penalty, factor = best
        slopes, intercept = training.regress(types >= 0, penalty)
        slopes = np.vstack([slopes[: cells.shape[1]], basis @ slopes[cells.shape[1] :]])
        return cls(centres, factor * slopes, factor * intercept)

    def probabilities(self, cells: np.ndarray) -> np.ndarray:
        """(n_cells, n_types)"""
        cells = cells.astype(np.float64)
        return softmax(
            np.hstack([cells, _kernel(cells, self.centres)]) @ self.weights + self.intercept, axis=1
        )


class _Training(NamedTuple):
    features: np.ndarray
    types: np.ndarray
    weights: np.ndarray

    def regress(self, rows: np.ndarray, penalty: float) -> tuple[np.ndarray, np.ndarray]:
        """Slopes and intercepts for every type. One that these rows lack gets no chance."""
        n_types, seen = self.types.max() + 1, np.unique(self.types[rows])
        slopes, intercept = np.zeros((self.features.shape[1], n_types)), np.full(n_types, -np.inf)
        intercept[seen if len(seen) else slice(None)] = 0
        if len(seen) > 1:
            model = LogisticRegression(max_iter=_MAX_ITER)
            # scikit-learn 1.10 deprecates C for its inverse.
            model.set_params(**{"alpha": 1 / penalty} if "alpha" in model.get_params() else {"C": penalty})
            model.fit(self.features[rows], self.types[rows], self.weights[rows].astype(np.float32))
            # Of two classes, scikit-learn gives only the second's.
            fitted = seen[-len(model.coef_) :]
            slopes[:, fitted], intercept[fitted] = model.coef_.T, model.intercept_
        return slopes, intercept

    def held_out(self, folds: np.ndarray, penalty: float) -> np.ndarray:
        """Each cell's logits, learned from the other folds."""
        logits = np.empty((len(folds), self.types.max() + 1))
        for fold in np.unique(folds):
            slopes, intercept = self.regress((folds != fold) & (self.types >= 0), penalty)
            logits[folds == fold] = self.features[folds == fold] @ slopes + intercept
        return logits


def members_of(codes: np.ndarray) -> list[np.ndarray]:
    """The rows of each cluster that has several. The centroid of one cell would disclose that cell."""
    return [rows for rows in rows_by_code(codes) if len(rows) > 1] or [np.arange(len(codes))]


def _calibrate(logits: np.ndarray, types: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The Brier score after temperature scaling, and the factor on the logits that gives it.

    The factor is fitted to what users are told: the chance that the most probable type is right.
    """
    known = (types >= 0) & np.isfinite(logits[np.arange(len(types)), types])
    logits, weights = logits[known], weights[known]
    truth = np.arange(logits.shape[1]) == types[known, None]
    right = logits.argmax(axis=1) == types[known]

    def loss(log_factor: float) -> float:
        top = softmax(np.exp(log_factor) * logits, axis=1).max(axis=1)
        probabilities = np.where(right, top, 1 - top)
        return float(_TEMPERATURE_PRIOR * log_factor**2 / 2 - weights @ np.log(probabilities + _LABEL_NOISE))

    factor = np.exp(minimize_scalar(loss, bounds=(-3, 3), method="bounded", options={"xatol": 0.01}).x)
    return float(weights @ np.sum((softmax(factor * logits, axis=1) - truth) ** 2, axis=1)), float(factor)


def _kernel(cells: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.exp(-squared_distances(cells, centres))
