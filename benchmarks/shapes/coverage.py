"""How often 90% intervals hold the true mean shape, and the true distance between two groups."""

import numpy as np

from benchmarks.harness import data_folder, print_table
from benchmarks.shapes.simulation import (
    Population,
    like,
    riemannian_distance,
    simulated,
    turned_to,
    with_gaps,
)
from gbalign import ShapeAligner


def mean_coverage(
    population: Population,
    n_specimens: int,
    n_repeats: int,
    *,
    gaps: float = 0,
    calibrate: bool = True,
    method: str = "laplace",
) -> dict[str, float]:
    """Coverage over all coordinates of the mean, and along the direction in which specimens vary most."""
    rng = np.random.default_rng(0)
    many = ShapeAligner().fit(population.sample(rng, 2000))
    mode = np.linalg.svd(many.tangent_coordinates(), full_matrices=False)[2][0].reshape(population.mean.shape)
    covered = []
    for _ in range(n_repeats):
        specimens = with_gaps(population.sample(rng, n_specimens), rng, of_specimens=gaps, of_landmarks=1 / 4)
        fitted = ShapeAligner(calibrate=calibrate).fit(specimens)
        draws = fitted.sample_posterior(200, n_chains=2, method=method, random_state=rng)["posterior"]
        errors = draws["mean_shape"].values - turned_to(population.mean, fitted.mean_shape_)
        errors = errors.reshape(-1, mode.size)
        direction = mode @ np.linalg.lstsq(many.mean_shape_, fitted.mean_shape_)[0]
        low, high = np.quantile(np.column_stack([errors, errors @ direction.ravel()]), [0.05, 0.95], axis=0)
        covered.append((low <= 0) & (high >= 0))
    rates = np.mean(covered, axis=0)
    return {"coordinates": float(rates[:-1].mean()), "main mode": float(rates[-1])}


def distance_coverage(
    population: Population, sizes: tuple[int, int], distance: float, n_repeats: int, *, gaps: float = 0
) -> dict[str, float]:
    """Coverage of the distance between two groups, which differ in a new direction each time."""
    rng = np.random.default_rng(0)
    results = []
    for repeat in range(n_repeats):
        # Real groups often differ the way that individuals do, so half of the directions are of that kind.
        step = population.deviations(rng, 1)[0] if repeat % 2 else rng.normal(size=population.mean.shape)
        step *= 1e-4 / np.linalg.norm(step)
        shift = step * distance / riemannian_distance(population.mean + step, population.mean)
        truth = riemannian_distance(population.mean + shift, population.mean) if distance else 0
        specimens = np.concatenate(
            [population.sample(rng, sizes[0]), population.sample(rng, sizes[1], shift)]
        )
        fitted = ShapeAligner().fit(with_gaps(specimens, rng, of_specimens=gaps, of_landmarks=1 / 4))
        found = fitted.compare_groups(np.repeat([0, 1], sizes))
        results.append(
            (found.interval[0] <= truth <= found.interval[1], found.distance, found.corrected_distance)
        )
    return dict(zip(("coverage", "plain", "corrected"), np.mean(results, axis=0).tolist(), strict=True))


def main() -> None:
    populations = {
        "isotropic, 10 × 2": simulated(10, 2, correlated=False),
        "correlated, 10 × 2": simulated(10, 2, correlated=True),
        "correlated, 30 × 3": simulated(30, 3, correlated=True),
        "like hummingbirds": like(np.load(data_folder() / "shapes" / "hummingbirds.npz")["landmarks"]),
    }
    print("The mean shape, 200 samples a row:")
    print_table(
        {"population": name, "specimens": n, "with gaps": gaps, "calibrate": calibrate}
        | mean_coverage(population, n, 200, gaps=gaps, calibrate=calibrate)
        for name, population in populations.items()
        for n, gaps, calibrate in [(30, 0, False), (30, 0, True), (8, 0, True), (30, 0.5, True)]
    )
    print("The distance between groups of 15 and 25, 300 samples a row:")
    print_table(
        {"population": name, "with gaps": gaps, "true distance": distance}
        | distance_coverage(population, (15, 25), distance, 300, gaps=gaps)
        for name, population in populations.items()
        for distance, gaps in [(0, 0), (0.02, 0), (0.06, 0), (0.06, 0.3)]
    )


if __name__ == "__main__":
    main()
