"""Many classes beside scikit-learn's kernel classifiers, and two ways to favour a rare class.

python -m benchmarks.classifier.classes [small | large | rare]
"""

import argparse
import warnings
from collections.abc import Iterator
from typing import Any

import anndata as ad
import numpy as np
from sklearn.datasets import load_digits, make_blobs
from sklearn.gaussian_process import GaussianProcessClassifier
from sklearn.gaussian_process.kernels import RBF
from sklearn.metrics import balanced_accuracy_score, log_loss
from sklearn.svm import SVC
from sklearn.utils import shuffle
from sklearn.utils.class_weight import compute_sample_weight

from benchmarks.classifier.scale import cpu_timed
from benchmarks.harness import data_folder, print_table
from gbalign import LatentQuadraticClassifier

TEST_ROWS = 5000
# GaussianProcessClassifier takes cubic time, and holds a square matrix for each class.
SMALL_ROWS = 600
LARGE_ROWS = 10_000


def simulated(n_classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal clouds of unequal size in 30 columns, which matter less and less, as a PCA's do."""
    rng, sizes = np.random.default_rng(0), np.arange(1, n_classes + 1)
    y = rng.choice(n_classes, 15_000, p=sizes / sizes.sum())
    centres = rng.normal(0, 2.2 / np.sqrt(np.arange(1, 31)), (n_classes, 30))
    return centres[y] + rng.standard_normal((len(y), 30)), y


def cells(name: str) -> tuple[np.ndarray, np.ndarray]:
    """The PCA and the published types of a real set of cells."""
    adata = ad.read_h5ad(data_folder() / "cells" / f"{name}.h5ad")
    return shuffle(adata.obsm["X_pca"], np.asarray(adata.obs["cell_type"], str), random_state=0)


def compare(name: str, X: np.ndarray, y: np.ndarray, n_rows: int) -> Iterator[dict[str, Any]]:
    models = {"gbalign": LatentQuadraticClassifier(), "SVC": SVC(probability=True, random_state=0)}
    if n_rows <= SMALL_ROWS:
        models["GPC tuned"] = GaussianProcessClassifier(1.0 * RBF(np.sqrt(X.var(axis=0).sum())))
    classes = np.unique(y[:n_rows])
    test = n_rows + np.flatnonzero(np.isin(y[n_rows:], classes))[:TEST_ROWS]
    for label, model in models.items():
        _, seconds = cpu_timed(lambda model=model: model.fit(X[:n_rows], y[:n_rows]))
        predicted = model.predict_proba(X[test])
        yield {
            "data": name,
            "rows": n_rows,
            "classes": len(classes),
            "model": label,
            "CPU seconds": seconds,
            "log-loss": log_loss(y[test], predicted, labels=classes),
            "error, %": 100 * float(np.mean(classes[predicted.argmax(axis=1)] != y[test])),
        }


def rare_class(seed: int) -> dict[str, float]:
    """Balanced accuracy where 3% of 500 training rows are of one class."""
    X, y = make_blobs([19_400, 600], centers=[[0, 0], [2, 0]], random_state=seed)
    train, test = (X[:500], y[:500]), X[500:]
    predictions = {
        "no weights": LatentQuadraticClassifier().fit(*train).predict(test),
        "class_weight": LatentQuadraticClassifier(class_weight="balanced").fit(*train).predict(test),
        "the same as sample_weight": LatentQuadraticClassifier()
        .fit(*train, compute_sample_weight("balanced", train[1]))
        .predict(test),
        "SVC, class_weight": SVC(class_weight="balanced").fit(*train).predict(test),
        "true boundary": test[:, 0] > 1,
    }
    return {label: balanced_accuracy_score(y[500:], values) for label, values in predictions.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=["small", "large", "rare"], help="all three by default")
    part = parser.parse_args().part
    # The peers warn of an optimiser at its bound, and of SVC's `probability`, which is deprecated.
    warnings.simplefilter("ignore")
    if part in (None, "small"):
        sets = {"simulated": simulated(13), "digits": shuffle(*load_digits(return_X_y=True), random_state=0)}
        print_table(row for name, data in sets.items() for row in compare(name, *data, SMALL_ROWS))
    if part in (None, "large"):
        cases = [
            ("simulated", *simulated(13)),
            ("simulated", *simulated(50)),
            ("aml_marrow", *cells("aml_marrow")),
        ]
        print_table(row for case in cases for row in compare(*case, LARGE_ROWS))
    if part in (None, "rare"):
        scores = [rare_class(seed) for seed in range(5)]
        print_table([{label: float(np.mean([one[label] for one in scores])) for label in scores[0]}])


if __name__ == "__main__":
    main()
