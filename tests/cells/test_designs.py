"""Batch columns, conditions, covariates and strength."""

import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import gbalign
from benchmarks.cells import scores
from benchmarks.cells.designs import removed
from benchmarks.cells.peers import gbalign as integrate
from gbalign import GradientBridgedProcrustes, datasets
from gbalign.cells.conditions import Population
from gbalign.exceptions import DataWarning
from gbalign.metrics import batch_mixing, label_purity

SHIFT = np.array([3.0, 0, 0, 0, 0, 0])


def study(*, crossed=False):
    """Eight donors in two arms, of which the second has one type shifted, and a nuisance `depth`."""
    adata = datasets.simulated_cells(1600, n_batches=1, n_types=4, n_dims=6)
    rng, obs = np.random.default_rng(1), adata.obs
    donor = np.arange(adata.n_obs) % 8
    arm = rng.integers(2, size=adata.n_obs) if crossed else donor % 2
    obs["batch"], obs["arm"], obs["depth"] = (
        donor,
        np.array(["control", "drug"])[arm],
        rng.normal(9, 2, len(obs)),
    )
    moved = (arm == 1) & (obs["cell_type"] == "type 0").to_numpy()
    adata.obsm["X_pca"] = adata.obsm["X_true"] + 0.3 * rng.normal(size=(8, 6))[donor] + np.outer(moved, SHIFT)
    return adata


def surviving(aligned, obs):
    control, drug = (aligned[(obs["arm"] == a) & (obs["cell_type"] == "type 0")] for a in ("control", "drug"))
    return (drug.mean(axis=0) - control.mean(axis=0)) @ SHIFT / (SHIFT @ SHIFT)


@pytest.mark.parametrize(("even", "least"), [(True, 0.95), (False, 0.9)])
def test_batches_without_an_effect_keep_their_neighbours(even, least):
    adata = datasets.simulated_cells(1500, n_batches=1, n_dims=20)
    # Heavy tails, which the model does not assume.
    cells = adata.obsm["X_pca"] + np.random.default_rng(0).standard_t(3, (1500, 20))
    assert scores.no_harm(integrate, cells, adata.obs["cell_type"].to_numpy(), even=even) > least


def test_random_donors_explain_nothing_and_leave_the_first_column_corrected():
    adata = datasets.simulated_cells(1500, n_batches=2, local_effect=0.5)
    adata.obs["donor"] = np.random.default_rng(0).integers(30, size=1500)
    one, both = (GradientBridgedProcrustes(key).fit(adata) for key in ("batch", ["batch", "donor"]))
    mixing = [batch_mixing(m.transform(), adata.obs["batch"], adata.obs["cell_type"]) for m in (one, both)]
    assert mixing[1] > mixing[0] - 0.03
    assert len(both.summary()) == 60
    assert both.variance_explained_["donor"] < 0.02 * both.variance_explained_["batch"]


def test_the_variance_that_each_crossed_column_explains_is_the_planted_one():
    adata = datasets.simulated_cells(2400, n_batches=1, n_dims=6)
    rng = np.random.default_rng(0)
    batch = pd.DataFrame({"run": rng.integers(3, size=2400), "donor": rng.integers(4, size=2400)})
    effects = [size * rng.normal(size=(4, 6))[batch[name]] for name, size in (("run", 1), ("donor", 0.5))]
    cells = adata.obsm["X_pca"] + sum(effects)
    found = GradientBridgedProcrustes().fit(cells, batch=batch).variance_explained_
    expected = [effect.var(axis=0).sum() / cells.var(axis=0).sum() for effect in effects]
    assert_allclose(found[["run", "donor"]], expected, rtol=0.2)


@pytest.mark.parametrize("crossed", [False, True])
def test_a_condition_is_kept_and_measured(crossed):
    adata = study(crossed=crossed)
    model, obs = GradientBridgedProcrustes(condition_key="arm").fit(adata), adata.obs
    assert 0.85 < surviving(model.transform(), obs) < 1.15
    assert batch_mixing(model.transform(), obs["batch"], obs["cell_type"].astype(str) + obs["arm"]) > 0.95
    table = model.condition_effect("cell_type")
    assert list(table.columns) == ["distance", "lower", "upper", "probability"]
    assert table.loc["type 0", "lower"] < 3 < table.loc["type 0", "upper"]
    assert table.loc["type 0", "probability"] > 0.99 > 0.9 > table["probability"].drop("type 0").max()


def test_a_population_of_one_condition_survives():
    adata = study()
    adata = adata[(adata.obs["cell_type"] != "type 1") | (adata.obs["arm"] == "drug")].copy()
    aligned, types = (
        GradientBridgedProcrustes(condition_key="arm").fit_transform(adata),
        adata.obs["cell_type"],
    )
    assert label_purity(aligned, types) > 0.99 * label_purity(adata.obsm["X_true"], types)


@pytest.mark.parametrize("size", [0.0, 1.5])
def test_effects_are_calibrated_where_donors_vary_unevenly_and_with_heavy_tails(size):
    rng, effects = np.random.default_rng(0), []
    for _ in range(300):
        means, direction = rng.standard_t(5, (20, 30)) / np.arange(1, 31) ** 0.7, rng.normal(size=30)
        means[10:] += size * direction / np.linalg.norm(direction)
        population = Population(means, np.full(20, 200), 9.0)
        effects.append(population.compare(np.arange(20) // 10, [0, 1], np.eye(20))[1])
    _, lower, upper, probability = np.transpose(effects)
    if size:
        assert 0.85 <= np.mean((lower <= size) & (size <= upper)) <= 0.95
    else:
        assert np.mean(probability > 0.9) <= 0.1


@pytest.mark.parametrize("key", ["arm", ["batch", "kit"]], ids=["one sample each", "a kit each"])
def test_a_confounded_design_warns_and_gives_no_interval(key):
    adata = study()
    adata.obs["kit"] = adata.obs["arm"]
    with pytest.warns(DataWarning, match="cannot separate condition from batch: each condition has"):
        model = GradientBridgedProcrustes(key, condition_key="arm").fit(adata)
    with pytest.raises(ValueError, match="cannot separate condition from batch"):
        model.condition_effect("cell_type")


def test_the_genes_behind_an_effect_are_those_that_were_changed():
    from anndata import AnnData

    rng = np.random.default_rng(0)
    obs = pd.DataFrame({"batch": np.arange(600) % 6, "kind": "T"}, index=np.arange(600).astype(str))
    obs["arm"] = obs["batch"] % 2
    rates = np.full((600, 80), 10.0) * np.where(np.outer(obs["arm"], np.arange(80) < 5), 3, 1)
    adata = AnnData(rng.poisson(rates).astype(np.float32), obs)
    genes = GradientBridgedProcrustes(condition_key="arm").fit(adata).condition_genes("kind")["T"]
    assert set(genes.nlargest(5).index) == set("01234")
    # Normalising takes back the rise of the total.
    assert genes.nlargest(5).mean() == pytest.approx(np.log(3 * 80 / 90), abs=0.15)


def test_a_covariate_is_removed_and_noise_does_no_harm():
    adata = datasets.simulated_cells(1500, local_effect=0.3)
    share, kept = removed(adata.obsm["X_pca"], *(adata.obs[key].to_numpy() for key in ("batch", "cell_type")))
    assert share > 0.9
    assert kept > 0.9


def test_strength_runs_from_the_input_to_harder_mixing(cells):
    runs = [GradientBridgedProcrustes(strength=s).fit_transform(cells) for s in (0, 0.5, 1, 3)]
    assert_array_equal(runs[0], cells.obsm["X_pca"])
    assert (
        np.diff([batch_mixing(run, cells.obs["batch"], cells.obs["cell_type"]) for run in runs]) > 0
    ).all()


def test_a_population_of_one_batch_is_found_and_is_less_certain():
    adata = datasets.simulated_cells(1500, local_effect=0.3)
    adata = adata[(adata.obs["cell_type"] != "type 0") | (adata.obs["batch"] == "batch 1")].copy()
    model, lone = GradientBridgedProcrustes().fit(adata), adata.obs["cell_type"] == "type 0"
    assert roc_auc_score(lone, -model.match_probability()) > 0.99
    assert model.match_probability()[lone].mean() < 0.1 < 0.9 < model.match_probability()[~lone].mean()
    assert model.uncertainty()[lone].min() > model.uncertainty()[~lone].mean()


def test_a_whole_design_works_saved_pickled_lazily_in_a_pipeline_and_for_a_query(tmp_path):
    adata = study()
    adata.obsm["X_pca"] += np.outer(adata.obs["depth"], [0, 0.4, 0, 0, 0, 0])
    new = (adata.obs["batch"] == 7).to_numpy()
    fitted, query = adata[~new].copy(), adata[new].copy()
    model = GradientBridgedProcrustes(condition_key="arm", covariate_keys="depth").fit(fitted)
    model.save(tmp_path / "study.gbalign")
    loaded, aligned, effects = (
        gbalign.load(tmp_path / "study.gbalign"),
        model.transform(),
        model.condition_effect("cell_type"),
    )
    assert_array_equal(loaded.transform(fitted), aligned)
    pd.testing.assert_frame_equal(loaded.condition_effect("cell_type", fitted), effects)
    assert_array_equal(pickle.loads(pickle.dumps(model)).uncertainty(n_draws=2), model.uncertainty(n_draws=2))

    design = {
        "batch": fitted.obs["batch"],
        "condition": fitted.obs["arm"],
        "covariates": fitted.obs[["depth"]],
    }
    lazy = GradientBridgedProcrustes().fit(da.from_array(fitted.obsm["X_pca"], (500, -1)), **design)
    assert_allclose(lazy.transform().compute(), aligned)
    assert_allclose(lazy.uncertainty(n_draws=2), model.uncertainty(n_draws=2))
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(FunctionTransformer(), GradientBridgedProcrustes())
        assert_allclose(
            pipeline.fit(fitted.obsm["X_pca"], **design).transform(fitted.obsm["X_pca"], **design), aligned
        )

    mapped = loaded.transform(query)
    obs = pd.concat([fitted.obs[fitted.obs["arm"] == "control"], query.obs])
    assert 0.85 < surviving(np.vstack([aligned[fitted.obs["arm"] == "control"], mapped]), obs) < 1.15
    assert abs(np.polyfit(query.obs["depth"], (mapped - query.obsm["X_true"])[:, 1], 1)[0]) < 0.1
    query.obs["arm"] = "placebo"
    with pytest.raises(ValueError, match="'placebo' was not seen in the fit"):
        loaded.transform(query)


@pytest.mark.parametrize(
    ("options", "column", "message"),
    [
        ({"condition_key": "absent"}, 0, "condition_key='absent' is not a column"),
        ({"covariate_keys": ["absent"]}, 0, "covariate_keys='absent' is not a column"),
        ({"condition_key": "x"}, "same", "'same' in every cell"),
        ({"covariate_keys": "x"}, 2.0, "'x' is 2 in every cell"),
        ({"condition_key": "x"}, ["a", "b", None] * 150, "missing for 150 of 450 cells, first in row 2"),
        ({"covariate_keys": "x"}, [1, 2, np.nan] * 150, "missing or infinite for 150 of 450 cells"),
        ({"covariate_keys": "x"}, ["a", "b"] * 225, "'x' is not numeric.*batch_key"),
        ({"condition_key": "x"}, np.arange(450), "450 values; the limit is 20"),
        ({"strength": -1}, 0, "strength must be a number from 0"),
    ],
)
def test_a_bad_design_is_named(cells, options, column, message):
    cells.obs["x"] = column
    with pytest.raises(ValueError, match=message):
        GradientBridgedProcrustes(**options).fit(cells)


def test_a_measurement_as_batch_points_to_covariates(cells):
    cells.obs["n_genes"] = np.random.default_rng(0).integers(500, 560, cells.n_obs)
    with pytest.warns(DataWarning) as caught:
        GradientBridgedProcrustes("n_genes").fit(cells)
    assert "'n_genes' looks like a measurement" in str(caught[0].message)
    assert "covariate_keys" in str(caught[0].message)


def test_other_cells_under_a_fitted_name_are_noticed_and_its_own_are_not(cells):
    model, first = GradientBridgedProcrustes().fit(cells), cells.obs["batch"] == "batch 0"
    model.transform(cells[first & (cells.obs["cell_type"] == "type 0")])
    with pytest.warns(DataWarning, match="'batch 1' were given the map that was fitted under that name"):
        model.transform(cells.obsm["X_pca"][first], batch=["batch 1"] * first.sum())
