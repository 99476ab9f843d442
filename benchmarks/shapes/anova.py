"""The error rates of the permutation tests, the coverage of the effects' intervals, and their speed."""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.harness import data_folder, print_table
from benchmarks.shapes.simulation import Population, like, posed, preshape, simulated, turned_to, with_gaps
from gbalign import ShapeAligner, shapes
from gbalign.exceptions import DataWarning

FORMULA = "age + species * site"
# With 99 shuffles, a p-value can be exactly 0.05.
SHUFFLES = 99


class Study(NamedTuple):
    """An unbalanced design in which age, species and site are correlated."""

    table: pd.DataFrame
    columns: np.ndarray  # age, species, site and their interaction, as `FORMULA` codes them

    @classmethod
    def of(cls, n_specimens: int, rng: np.random.Generator) -> "Study":
        cell = np.searchsorted([0.35, 0.55, 0.72], (np.arange(n_specimens) + 0.5) / n_specimens)
        species, site = cell // 2, cell % 2
        age = rng.normal(0.3 * species, 0.5)
        table = pd.DataFrame(
            {"age": age, "species": np.where(species, "b", "a"), "site": np.where(site, "y", "x")}
        )
        return cls(table, np.column_stack([age, species, site, species * site]))

    def fit(
        self, population: Population, moves: np.ndarray, gaps: str, rng: np.random.Generator
    ) -> ShapeAligner:
        """Specimens moved by `moves`, one for each column. `gaps` is "none", "anywhere" or "one species"."""
        specimens = population.sample(rng, len(self.table), np.tensordot(self.columns, moves, 1))
        if gaps == "anywhere":
            specimens = with_gaps(specimens, rng, of_specimens=0.4, of_landmarks=1 / 4)
        elif gaps == "one species":
            broken = self.columns[:, 1] == 1
            specimens[broken] = with_gaps(specimens[broken], rng, of_specimens=0.7, of_landmarks=1 / 4)
        return ShapeAligner().fit(specimens)


def shape_changes(population: Population, count: int, rng: np.random.Generator) -> np.ndarray:
    """Directions of length 1 in the tangent space. Half are of the kind in which individuals differ."""
    mean, moves = population.mean, []
    for _ in range(count):
        step = population.deviations(rng, 1)[0] if rng.random() < 0.5 else rng.normal(size=mean.shape)
        step = turned_to(mean + 1e-5 * step / np.linalg.norm(step), mean) - mean
        moves.append(step / np.linalg.norm(step))
    return np.array(moves)


def rescaled(population: Population, factors: Callable[[np.random.Generator, int], np.ndarray]) -> Population:
    """A population in which each specimen's deviation is multiplied by its own factor."""
    return population._replace(
        deviations=lambda rng, n: population.deviations(rng, n) * factors(rng, n)[:, None, None]
    )


def rejection_rates(
    population: Population, n_specimens: int, n_repeats: int, gaps: str = "none"
) -> dict[str, float]:
    """How often a term with no effect is rejected at 5%, while age and species have effects."""
    rng, p = np.random.default_rng(0), []
    for _ in range(n_repeats):
        study = Study.of(n_specimens, rng)
        moves = shape_changes(population, 4, rng) * np.array([0.04, 0.06, 0, 0])[:, None, None]
        model = study.fit(population, moves, gaps, rng)
        options = {"n_permutations": SHUFFLES, "random_state": rng}
        table = shapes.anova(model, FORMULA, study.table, ss_type="II", **options)
        pair = shapes.pairwise(
            model, study.table["site"], covariates="age + species", data=study.table, **options
        )
        p.append([*table.loc[["site", "species:site"], "p"], pair["p"].iloc[0]])
    return dict(
        zip(("main effect", "interaction", "pairwise"), np.mean(np.less_equal(p, 0.05), axis=0), strict=True)
    )


def effect_coverage(
    population: Population, n_specimens: int, size: float, n_repeats: int, gaps: str = "none"
) -> dict[str, float]:
    """How often 90% intervals hold a term's effect, a coefficient's length, and its coordinates."""
    rng, covered = np.random.default_rng(0), []
    for _ in range(n_repeats):
        study, moves = Study.of(n_specimens, rng), size * shape_changes(population, 4, rng)
        model = study.fit(population, moves, gaps, rng)
        # The true sequential sums of squares are those of the specimens without their noise.
        basis = np.linalg.qr(np.column_stack([np.ones(n_specimens), study.columns]))[0][:, 1:]
        truth = np.linalg.norm(basis.T @ study.columns @ moves.reshape(4, -1), axis=1) / np.sqrt(n_specimens)
        terms = shapes.anova(model, FORMULA, study.table, n_permutations=0).iloc[:4]
        found = shapes.effects(model, FORMULA, study.table)
        turned = moves @ np.linalg.lstsq(population.mean, turned_to(population.mean, model.mean_shape_))[0]
        covered.append(
            [
                np.mean((terms["lower"] <= truth) & (truth <= terms["upper"])),
                np.mean((found.table["lower"] <= size) & (size <= found.table["upper"])),
                np.mean((found.lower <= turned) & (turned <= found.upper)),
            ]
        )
    return dict(zip(("term", "coefficient", "coordinate"), np.mean(covered, axis=0), strict=True))


def symmetry_rejection_rates(n_repeats: int, *, matching: bool) -> dict[str, float]:
    """How often each test rejects at 5% when its term is absent, for 15 individuals measured twice."""
    rng, rates = np.random.default_rng(0), {}
    half = np.array([[1, 0], [2, 1], [1.5, 3], [0.7, 4]])
    mean = preshape(np.concatenate([half, half * [-1, 1]]))
    partner = np.roll(np.arange(8), 4)
    owner, side = np.repeat(np.arange(15), 4 if matching else 2), np.tile([0, 1], 30)
    for term in ("individual", "side", "individual:side"):
        p = []
        for _ in range(n_repeats):
            own, left, right, shared = rng.normal(0, 0.01, (4, 15, 8, 2))
            own, directional = own * (term != "individual"), shared[0] * (term != "side")
            left, right = np.array([left, right]) * (term != "individual:side")
            if matching:
                specimens = own[owner] + np.where(
                    side[:, None, None], right[owner], left[owner] + directional
                )
                layout = {"sides": side}
            else:
                specimens = (own + own[:, partner] * [-1, 1] + left + directional)[owner]
                layout = {"pairs": np.column_stack([np.arange(4), partner[:4]])}
            model = ShapeAligner().fit(posed(mean + specimens + rng.normal(0, 0.004, specimens.shape), rng))
            table = shapes.symmetry(model, owner, **layout, n_permutations=SHUFFLES, random_state=rng).anova
            p.append(table.loc[term, "p"])
        rates[term] = float(np.mean(np.less_equal(p, 0.05)))
    return rates


def main() -> None:
    warnings.simplefilter("ignore", DataWarning)
    rng, large = np.random.default_rng(0), simulated(100, 3, correlated=True)
    study = Study.of(1000, rng)
    model, start = study.fit(large, np.zeros((4, 100, 3)), "none", rng), time.process_time()
    shapes.anova(model, FORMULA, study.table)
    print(f"999 permutations of 4 terms, 1,000 × 100 × 3: {time.process_time() - start:.2f} CPU seconds\n")
    real = like(np.load(data_folder() / "shapes" / "plethodon.npz")["landmarks"])
    correlated = simulated(16, 3, correlated=True)
    # The last cell of the design is species b at site y.
    uneven = rescaled(correlated, lambda _, n: np.where(np.arange(n) > 0.72 * n, 1.4, 0.7))
    settings = [
        ("isotropic, 10 × 2", simulated(10, 2, correlated=False), "none"),
        ("correlated, 16 × 3", correlated, "none"),
        ("correlated, 16 × 3", correlated, "one species"),
        ("heavy tails", rescaled(correlated, lambda rng, n: np.sqrt(3 / rng.chisquare(5, n))), "none"),
        ("one group twice as spread", uneven, "none"),
        *(("like plethodon", real, gaps) for gaps in ("none", "anywhere", "one species")),
    ]
    print("Coverage of 90% intervals, 150 studies of 40 specimens a row:")
    print_table(
        {"population": name, "gaps": gaps, "true length": size}
        | effect_coverage(population, 40, size, 150, gaps)
        for name, population, gaps in settings
        for size in ((0.02, 0.06) if gaps == "none" else (0.06,))
    )
    print("Rejections at 5%, 600 studies of 40 specimens a row:")
    print_table(
        {"population": name, "gaps": gaps} | rejection_rates(population, 40, 600, gaps)
        for name, population, gaps in settings
        if gaps == "none" or population is real
    )
    print("Rejections at 5% in the ANOVA of symmetry, 600 studies each:")
    print_table(
        {"symmetry": name} | symmetry_rejection_rates(600, matching=name == "matching")
        for name in ("matching", "object")
    )


if __name__ == "__main__":
    main()
