"""What a report says about a fitted integration, as tables."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.cluster import MiniBatchKMeans

from gbalign.cells.inputs.checks import Factor, flat_name
from gbalign.metrics import batch_mixing, label_purity

NO_LABEL = "(no label)"
SMALLEST_POPULATION = 10  # fewer unmatched cells than this are strays
_SCORED = 20_000  # enough for two decimals of a score
_CLUSTERS, _PER_CLUSTER = 12, 50  # about as many as a tissue has major types, if there are the cells


class Findings(NamedTuple):
    """The model's results, cell by cell."""

    before: Any  # (n_cells, n_dims), NumPy or Dask
    after: Any
    batch: pd.Categorical
    population: pd.Categorical  # cell types, or clusters where there are none
    labelled: bool
    uncertainty: np.ndarray
    match_probability: np.ndarray
    condition: pd.Categorical | None

    @classmethod
    def of(cls, model: Any, embedding: Any, batches: Factor, labels: Factor | None) -> "Findings":
        after = model.transform()
        after = after.to_numpy() if isinstance(after, pd.DataFrame) else after
        types = labels if labels is not None and labels.names else None
        condition = model._training[1].condition
        return cls(
            embedding,
            after,
            _categorical(batches),
            _categorical(_clusters(after) if types is None else types),
            types is not None,
            np.asarray(model.uncertainty()),
            np.asarray(model.match_probability()),
            None if condition is None else _categorical(condition),
        )

    def at(self, rows: np.ndarray) -> "Findings":
        """The findings for the cells in ascending `rows`, in memory."""
        return Findings(
            np.asarray(self.before[rows], dtype=np.float64),
            np.asarray(self.after[rows], dtype=np.float64),
            self.batch[rows],
            self.population[rows],
            self.labelled,
            self.uncertainty[rows],
            self.match_probability[rows],
            None if self.condition is None else self.condition[rows],
        )

    def scored(self) -> "Findings":
        """A random sample that is large enough to score."""
        return self.at(random_rows(len(self.batch), _SCORED))

    def table(self) -> pd.DataFrame:
        """A row for each cell."""
        columns = ("batch", "population", "uncertainty", "match_probability")
        return pd.DataFrame({name: getattr(self, name) for name in columns})


def random_rows(n_cells: int, limit: int) -> np.ndarray:
    """Up to `limit` rows, in ascending order."""
    return np.sort(np.random.default_rng(0).choice(n_cells, min(n_cells, limit), replace=False))


def scores(sample: Findings) -> dict[str, list[float]]:
    """Each score that the cells allow, before and after."""
    known = np.asarray(sample.population != NO_LABEL)
    types = np.where(known, sample.population.codes, np.nan) if sample.labelled and known.sum() > 1 else None
    both = (sample.before, sample.after)
    found = {"mixing": [batch_mixing(cells, sample.batch.codes, types) for cells in both]}
    if types is not None:
        found["purity"] = [label_purity(cells, types) for cells in both]
    return found


def lone_populations(findings: Findings) -> pd.DataFrame:
    """Each batch's populations that the model matched to no other batch, or whose label no other has."""
    cells = findings.table().assign(unmatched=findings.match_probability < 0.5)
    table = (
        cells.groupby(["batch", "population"], observed=True)["unmatched"]
        .agg(cells="size", unmatched="sum")
        .reset_index()
    )
    n_batches = table.groupby("population", observed=True)["batch"].transform("size")
    table["only_here"] = (n_batches == 1) & (table["population"] != NO_LABEL) & findings.labelled
    lone = table[table["only_here"] | (table["unmatched"] >= SMALLEST_POPULATION)]
    return lone.sort_values(["unmatched", "cells"], ascending=False, kind="stable")


def population_radius(sample: Findings) -> float:
    """The root-mean-square distance of a cell from the centre of its population, after integration."""
    centres = pd.DataFrame(sample.after).groupby(sample.population.codes).transform("mean").to_numpy()
    return float(np.sqrt(np.mean(np.sum((sample.after - centres) ** 2, axis=1)))) or np.nan


def uncertainty_by(findings: Findings, column: str) -> pd.DataFrame:
    """The number of cells and their median uncertainty, for each batch or population."""
    return findings.table().groupby(column, observed=True)["uncertainty"].agg(cells="size", median="median")


def condition_effects(model: Any, findings: Findings) -> pd.DataFrame | str | None:
    """The effect of the condition on each population, or why there is none. None without a condition."""
    try:
        effects = model.condition_effect(findings.population)
    except ValueError as error:
        return None if model.condition_key is None else str(error)
    return effects.sort_values("distance", ascending=False)


def _clusters(aligned: Any) -> Factor:
    sample = np.asarray(aligned[random_rows(len(aligned), _SCORED)])
    count = int(np.clip(len(np.unique(sample, axis=0)) // _PER_CLUSTER, 1, _CLUSTERS))
    search = MiniBatchKMeans(count, n_init=3, random_state=0).fit(sample)
    blocks = aligned.blocks if hasattr(aligned, "blocks") else [aligned]
    codes = np.concatenate([search.predict(np.asarray(block)) for block in blocks if len(block)])
    return Factor(codes, [f"Cluster {number + 1}" for number in range(count)])


def _categorical(factor: Factor) -> pd.Categorical:
    """The names as text, in the factor's order. Names that read alike, such as 1 and "1", become one."""
    texts = np.array([*(str(flat_name(name)) for name in factor.names), NO_LABEL], dtype=object)
    codes, names = pd.factorize(texts)
    return pd.Categorical.from_codes(codes[factor.codes], names).remove_unused_categories()
