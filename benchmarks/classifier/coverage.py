"""How often the classifier's 90% intervals hold the true probability, on simulated curves.

python -m benchmarks.classifier.coverage
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import softmax

from benchmarks.harness import print_table
from gbalign import LatentQuadraticClassifier

Curve = Callable[[np.ndarray], np.ndarray]
REPEATS = 30


def spline(rng: np.random.Generator, knots: int = 20, height: float = 3.0) -> Curve:
    """The paper's truth: log odds through evenly spaced control points, each uniform on (−3, 3)."""
    curve = CubicSpline(np.linspace(-6, 6, knots), rng.uniform(-height, height, knots))
    return lambda x: curve(x[:, 0])


def line(rng: np.random.Generator) -> Curve:
    """Logistic regression."""
    intercept, slope = rng.normal(0, [1, 0.5])
    return lambda x: intercept + slope * x[:, 0]


def waves(rng: np.random.Generator) -> Curve:
    """A surface over two columns."""
    frequencies, phases = rng.normal(0, 0.4, (2, 8)), rng.uniform(0, 2 * np.pi, 8)
    return lambda x: np.cos(x @ frequencies + phases).sum(axis=1)


def plane(rng: np.random.Generator) -> Curve:
    """Logistic regression on ten columns."""
    slopes = rng.normal(0, 0.2, 10)
    return lambda x: x @ slopes


def step(rng: np.random.Generator) -> Curve:
    """A jump, which no smooth kernel can follow."""
    position = rng.uniform(-3, 3)
    return lambda x: 1.5 * np.sign(x[:, 0] - position)


def simulate(curves: list[Curve], x: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Class probabilities and labels, with each curve the log odds of a class against the first."""
    truth = softmax(np.column_stack([np.zeros(len(x)), *(curve(x) for curve in curves)]), axis=1)
    return truth, rng.multinomial(1, truth).argmax(axis=1)


def coverage(
    family: Callable[[np.random.Generator], Curve],
    n_rows: int,
    *,
    n_columns: int = 1,
    n_classes: int = 2,
    repeats: int = REPEATS,
) -> np.ndarray:
    """For each simulated data set, the share of true probabilities at new rows that the intervals hold."""
    shares = []
    for rng in np.random.default_rng(0).spawn(repeats):
        x = rng.uniform(-6, 6, (n_rows + 200, n_columns))
        truth, y = simulate([family(rng) for _ in range(n_classes - 1)], x, rng)
        lower, upper = LatentQuadraticClassifier().fit(x[:n_rows], y[:n_rows]).predict_interval(x[n_rows:])
        shares.append(np.mean((lower <= truth[n_rows:]) & (truth[n_rows:] <= upper)))
    return np.array(shares)


def main() -> None:
    rows = []
    for name, family, n_rows, n_columns, n_classes in [
        ("spline, 20 control points", spline, 1000, 1, 2),
        ("spline, 20 control points", spline, 200, 1, 2),
        ("spline, 6 control points", lambda rng: spline(rng, 6), 300, 1, 2),
        ("steep spline, log odds to ±12", lambda rng: spline(rng, 8, 12.0), 300, 1, 2),
        ("line", line, 300, 1, 2),
        ("waves in two columns", waves, 400, 2, 2),
        ("plane in ten columns", plane, 300, 10, 2),
        ("step", step, 300, 1, 2),
        ("three classes, 8 control points", lambda rng: spline(rng, 8), 400, 1, 3),
    ]:
        shares = 100 * coverage(family, n_rows, n_columns=n_columns, n_classes=n_classes)
        error = shares.std(ddof=1) / np.sqrt(len(shares))
        rows.append({"truth": name, "rows": n_rows, "coverage, %": f"{shares.mean():.1f} ± {error:.1f}"})
    print_table(rows)


if __name__ == "__main__":
    main()
