"""Test log-loss and error beside scikit-learn's GaussianProcessClassifier, on real data.

python -m benchmarks.classifier.accuracy
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer, load_iris, load_wine
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold, StratifiedShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.harness import data_folder, print_table
from gbalign import LatentQuadraticClassifier

Splits = list[tuple[np.ndarray, np.ndarray]]
MODELS = {
    "gbalign": make_pipeline(StandardScaler(), LatentQuadraticClassifier()),
    "GPC tuned": make_pipeline(StandardScaler(), GaussianProcessClassifier(1.0 * RBF(1.0))),
    "as printed": make_pipeline(
        StandardScaler(),
        LatentQuadraticClassifier(prior="paper", fit_intercept=False, calibrate=False, base_measure="dual"),
    ),
    "raw columns": LatentQuadraticClassifier(),
    "raw, never scaled": LatentQuadraticClassifier(scale_columns=False),
}


def read(*names: str) -> tuple[np.ndarray, np.ndarray]:
    """The rows of some files, one after another, and their labels as integers."""
    table = pd.concat([pd.read_csv(data_folder() / "classification" / f"{name}.csv") for name in names])
    return table.iloc[:, :-1].to_numpy(float), np.unique(table.iloc[:, -1], return_inverse=True)[1]


def data_sets(n_folds: int = 10) -> Iterator[tuple[str, np.ndarray, np.ndarray, Splits]]:
    """Ripley's own splits, banana's customary 400 training rows, and cross-validation for the rest."""
    for name in ("pima", "synth"):
        X, y = read(f"{name}_train", f"{name}_test")
        train, test = np.split(np.arange(len(y)), [len(read(f"{name}_train")[1])])
        yield name, X, y, [(train, test)]
    X, y = read("banana")
    yield (
        "banana",
        X,
        y,
        list(StratifiedShuffleSplit(n_folds // 2, train_size=400, random_state=0).split(X, y)),
    )
    for name, (X, y) in [
        ("ionosphere", read("ionosphere")),
        ("breast cancer", load_breast_cancer(return_X_y=True)),
        ("iris", load_iris(return_X_y=True)),
        ("wine", load_wine(return_X_y=True)),
    ]:
        yield name, X, y, list(StratifiedKFold(n_folds, shuffle=True, random_state=0).split(X, y))


def evaluate(model: Any, X: np.ndarray, y: np.ndarray, splits: Splits) -> tuple[float, float]:
    """The log-loss and the percentage of errors, over all test rows."""
    truth = np.concatenate([y[test] for _, test in splits])
    predicted = np.vstack([model.fit(X[train], y[train]).predict_proba(X[test]) for train, test in splits])
    return log_loss(truth, predicted), 100 * float(np.mean(predicted.argmax(axis=1) != truth))


def main() -> None:
    # The peer warns whenever its optimiser stops at a bound.
    warnings.simplefilter("ignore", ConvergenceWarning)
    results = {
        name: {label: evaluate(model, X, y, splits) for label, model in MODELS.items()}
        for name, X, y, splits in data_sets()
    }
    for position, measure in enumerate(["log-loss", "error, %"]):
        print_table(
            {measure: name, **{label: scores[position] for label, scores in row.items()}}
            for name, row in results.items()
        )


if __name__ == "__main__":
    main()
