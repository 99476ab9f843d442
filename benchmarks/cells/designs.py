"""Study designs on real cells: several batch columns, a planted condition, covariates and `strength`."""

import warnings

import anndata
import numpy as np
import pandas as pd

from benchmarks.cells import scores
from benchmarks.cells.peers import read_cells, subsample
from benchmarks.cells.uncertainty import radius
from benchmarks.harness import data_folder, print_table, timed
from gbalign import GradientBridgedProcrustes
from gbalign.exceptions import DataWarning
from gbalign.metrics import batch_mixing


def read(name: str) -> tuple[np.ndarray, pd.DataFrame]:
    adata = anndata.read_h5ad(data_folder() / "cells" / f"{name}.h5ad", backed="r")
    return adata.obsm["X_pca"], adata.obs


def align(cells: np.ndarray, batch: object, **design: object) -> np.ndarray:
    return GradientBridgedProcrustes().fit_transform(cells, batch=batch, **design)


def columns() -> None:
    import harmonypy

    cells, batch, types = read_cells("ifnb_2800")
    donors = np.random.default_rng(0).integers(50, size=len(cells))
    runs = {"batch": batch, "batch, 50 random donors": pd.DataFrame({"batch": batch, "donor": donors})}
    print_table(
        {"columns": k, "mixing of batch": batch_mixing(align(cells, v), batch, types)}
        for k, v in runs.items()
    )

    cells, obs = read("adt_13_studies")
    rows, keys = subsample(len(cells), 60_000), ["study", "sample"]
    cells, obs = cells[rows], obs.iloc[rows]
    model = GradientBridgedProcrustes().fit(cells, batch=obs[keys])
    runs = {
        "gbalign": model.transform(),
        "harmonypy": harmonypy.run_harmony(cells, obs, keys, verbose=False).Z_corr,
    }
    rows = subsample(len(cells), 6000)
    print_table(
        {"method": name}
        | {key: batch_mixing(run[rows], obs[key].iloc[rows], obs["cell_type"].iloc[rows]) for key in keys}
        for name, run in runs.items()
    )
    print(model.variance_explained_.round(3).to_dict(), "\n")


def trial(
    cells: np.ndarray, donor: np.ndarray, types: np.ndarray, size: float, seed: int, *, crossed: bool = False
) -> dict[str, object]:
    """Deal the donors, or each donor's cells, to two arms, and shift one common type in the second."""
    rng = np.random.default_rng(seed)
    names, codes = np.unique(donor, return_inverse=True)
    arm = rng.integers(2, size=len(cells)) if crossed else (rng.permutation(len(names)) % 2)[codes]
    common = pd.Series(types).value_counts().index[:4]
    moved, direction = types == (kind := common[seed % len(common)]), rng.normal(size=cells.shape[1])
    shift = size * radius(cells[moved], types[moved]) * direction / np.linalg.norm(direction)
    seen = (cells + (moved & (arm == 1))[:, None] * shift).astype(cells.dtype)
    model = GradientBridgedProcrustes(random_state=seed).fit(seen, batch=donor, condition=arm)
    table = model.condition_effect(types)
    found = {"null": table["probability"].drop(kind).dropna().to_numpy() > 0.9}
    found |= {"found": table.loc[kind, "probability"] > 0.9}
    found |= {"covered": table.loc[kind, "lower"] <= np.linalg.norm(shift) <= table.loc[kind, "upper"]}
    return found | {"model": model, "cells": seen, "arm": arm, "moved": moved, "shift": shift}


def survival(result: dict, donor: np.ndarray, types: np.ndarray) -> tuple[float, float, float]:
    """The share of the shift that survives, and the mixing of donors within arms with and without the key."""
    aligned, arm, moved, shift = result["model"].transform(), result["arm"], result["moved"], result["shift"]
    gap = aligned[moved & (arm == 1)].mean(axis=0) - aligned[moved & (arm == 0)].mean(axis=0)
    within = np.char.add(types, arm.astype(str))
    mixing = (
        batch_mixing(run, donor, within, max_samples=3000) for run in (aligned, align(result["cells"], donor))
    )
    return gap @ shift / (shift @ shift), *mixing


def conditions(n_trials: int = 24) -> None:
    rows = []
    for name, key, crossed in (
        ("covid_pbmc", "batch", False),
        ("onek1k_40_donors", "batch", False),
        ("conditions/kang_stim_donors", "batch", True),
        ("asap_cite_stim", "batch", True),
    ):
        cells, obs = read(name)
        kept = np.flatnonzero(pd.factorize(obs[key])[0] < 20)
        kept = kept[subsample(len(kept), 6000)]
        cells, donor, types = cells[kept], *(obs[k].to_numpy(dtype=str)[kept] for k in (key, "cell_type"))
        trials = [trial(cells, donor, types, 0.6, seed, crossed=crossed) for seed in range(n_trials)]
        kept_share, with_key, without = np.mean([survival(one, donor, types) for one in trials[:4]], axis=0)
        rows.append(
            {"data": name, "donors": "crossed" if crossed else "nested", "shift kept": f"{kept_share:.0%}"}
            | {"mixing with the key, without": f"{with_key:.3f}, {without:.3f}"}
            | {"false alarms": f"{np.concatenate([one['null'] for one in trials]).mean():.1%}"}
            | {key: f"{np.mean([one[key] for one in trials]):.0%}" for key in ("found", "covered")}
        )
    print_table(rows)

    cells, obs = read("conditions/kang_stim_donors")
    model = GradientBridgedProcrustes().fit(cells, batch=obs["donor"], condition=obs["condition"])
    print_table(model.condition_effect(obs["cell_type"]).round(2).reset_index().to_dict("records"))


def removed(cells: np.ndarray, batch: np.ndarray, types: np.ndarray, seed: int = 0) -> tuple[float, float]:
    """The share of a planted covariate's effect that is removed, and the neighbours that noise keeps."""
    rng = np.random.default_rng(seed)
    values, direction = rng.normal(size=len(cells)), rng.normal(size=cells.shape[1])
    effect = 0.5 * radius(cells, types) * direction / np.linalg.norm(direction)
    aligned = align((cells + np.outer(values, effect)).astype(cells.dtype), batch, covariates=values)
    plain = align(cells, batch)
    left = values @ (aligned - plain) / (values @ values)
    return 1 - np.linalg.norm(left) / np.linalg.norm(effect), scores.neighbours_kept(
        plain, align(cells, batch, covariates=values)
    )


def covariates() -> None:
    rows = []
    for name in ("ifnb_2800", "covid_pbmc", "worm_embryo", "onek1k_40_donors"):
        share, kept = removed(*read_cells(name))
        rows.append(
            {
                "data": name,
                "planted effect removed": f"{share:.0%}",
                "neighbours kept with noise": f"{kept:.0%}",
            }
        )
    print_table(rows)


def cost() -> None:
    cells, obs = read("covid_pbmc")
    noise = np.random.default_rng(0).normal(size=(len(cells), 2))
    runs = {
        "batch": {"batch": obs["batch"]},
        "two columns": {"batch": obs[["pool", "batch"]]},
        "a condition": {"batch": obs["batch"], "condition": obs["condition"]},
        "two covariates": {"batch": obs["batch"], "covariates": noise},
        "all": {"batch": obs[["pool", "batch"]], "condition": obs["condition"], "covariates": noise},
    }
    seconds = {
        k: min(timed(lambda v=v: GradientBridgedProcrustes().fit(cells, **v))[1] for _ in range(3))
        for k, v in runs.items()
    }
    print_table(
        {"design": name, "time over the plain fit's": round(s / seconds["batch"], 2)}
        for name, s in seconds.items()
    )


def trade(cells: np.ndarray, batch: np.ndarray, types: np.ndarray, strength: float) -> tuple[float, float]:
    """Mixing, and the neighbours that survive where there is no batch effect."""

    def method(cells: np.ndarray, batch: np.ndarray, seed: int) -> np.ndarray:
        return GradientBridgedProcrustes(strength=strength, random_state=seed).fit_transform(
            cells, batch=batch
        )

    one = scores.largest_batch(batch)
    return batch_mixing(method(cells, batch, 0), batch, types), scores.no_harm(
        method, cells[one], types[one], even=False
    )


def strengths(path: str = "strength.png") -> None:
    from matplotlib.figure import Figure

    values, figure = (0, 0.5, 0.75, 1, 1.5, 2, 4), Figure(figsize=(7, 3), layout="constrained")
    panels = figure.subplots(1, 2, sharex=True)
    for name in ("ifnb_2800", "covid_pbmc", "worm_embryo"):
        cells, batch, types = read_cells(name)
        found = np.array([trade(cells, batch, types, strength) for strength in values])
        print_table(
            {"data": name, "strength": s, "mixing": m, "kept": k}
            for s, (m, k) in zip(values, found, strict=True)
        )
        for panel, column in zip(panels, found.T, strict=True):
            panel.plot(values, column, "o-", label=name)
    for panel, title in zip(panels, ("Batch mixing", "Neighbours kept, with no batch effect"), strict=True):
        panel.set(xlabel="strength", title=title)
        panel.axvline(1, color="grey", linestyle=":")
    panels[0].legend(frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    warnings.simplefilter("ignore", DataWarning)
    for section in (columns, conditions, covariates, cost, strengths):
        section()
