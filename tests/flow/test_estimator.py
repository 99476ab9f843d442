import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.utils import estimator_checks

import gbalign
from benchmarks.flow.simulation import capacities, paper_network, road_network, simulate
from gbalign import MaxFlowCapacityEstimator
from gbalign.exceptions import ConvergenceWarning
from gbalign.flow import sampler as max_flow_sampler
from tests.flow.helpers import PIPES, noisy, quick


@pytest.fixture(scope="module")
def tree(fitted):
    return fitted.sample_posterior()


def test_a_clear_bottleneck_has_the_closed_form_posterior():
    flows = noisy([5.5, 5.5])
    table = MaxFlowCapacityEstimator(PIPES, "a", "c", design_error=0.5).fit(flows).summary(level=0.8)
    precision = flows.size / flows.var() + 4
    full = stats.norm((flows.sum() / flows.var() + 4 * 6) / precision, precision**-0.5)
    for (_, row), law in zip(table.iterrows(), [stats.norm(10, 0.5), full], strict=True):
        expected = law.ppf([0.1, 0.5, 0.9])
        np.testing.assert_allclose(
            row[["lower", "capacity", "upper"]].tolist(), expected, atol=0.15 * law.std()
        )


def test_draws_are_maximum_flows_of_their_capacities(data, fitted, tree):
    posterior = tree["posterior"]
    assert tree.attrs["method"] == posterior.attrs["method"] == "cuts"
    assert posterior["capacity"].dims == ("chain", "draw", "edge")
    np.testing.assert_allclose(posterior["capacity"].mean(("chain", "draw")), fitted.capacity_)
    balance = nx.incidence_matrix(data.graph, oriented=True).toarray()[[n not in (0, 6) for n in data.graph]]
    np.testing.assert_allclose(posterior["flow"].to_numpy() @ balance.T, 0, atol=1e-9)
    assert ((posterior["flow"] >= 0) & (posterior["flow"] <= posterior["capacity"])).all()
    graph = data.graph.copy()
    for draw in range(0, 500, 25):
        one = posterior.isel(chain=0, draw=draw)
        nx.set_edge_attributes(graph, dict(zip(graph.edges, one["capacity"].values, strict=True)), "capacity")
        assert nx.maximum_flow_value(graph, 0, 6) == pytest.approx(float(one["max_flow"]))
        assert (one["capacity"] * one["bottleneck"]).sum() == pytest.approx(float(one["max_flow"]))


def test_few_draws_come_from_chains_of_full_length():
    tree = quick(PIPES, "a", "c").fit(noisy([5.5, 5.5])).sample_posterior(7, n_chains=1)
    assert tree["posterior"]["draw"].values.tolist() == list(range(7))
    assert tree["sample_stats"]["cut"].shape == (1, 7)
    assert tree.attrs["min_ess"] > 100


@pytest.mark.parametrize("factor", [1000, 1e-30])
def test_the_answer_follows_the_units(data, fitted, factor):
    table = [(*edge, factor * value) for edge, value in zip(data.graph.edges, data.design, strict=True)]
    scaled = MaxFlowCapacityEstimator(table, 0, 6).fit(factor * data.flows)
    np.testing.assert_allclose(scaled.capacity_, factor * fitted.capacity_, rtol=1e-9)
    np.testing.assert_array_equal(scaled.bottleneck_probability_, fitted.bottleneck_probability_)
    rows = data.flows[:3]
    np.testing.assert_allclose(scaled.transform(factor * rows) / factor, fitted.transform(rows), atol=1e-6)


def test_intervals_cover_and_beat_the_design_values():
    covered, errors = [], []
    for seed in range(12):
        data = simulate(paper_network(), seed, vary=0.25)
        table = quick(data.graph).fit(data.flows).summary()
        covered.append((table["lower"] <= data.capacity) & (data.capacity <= table["upper"]))
        errors.append(table[["capacity", "design"]].to_numpy().T - data.capacity)
    assert 0.8 <= np.mean(covered) <= 0.98
    ours, design = np.square(errors).mean(axis=(0, 2))
    assert ours < design


def test_a_cut_gains_nothing_from_shutting_off_an_idle_district():
    # The two edges of s → a → t are alike, but a cut at the second keeps all flow out of the district.
    graph = nx.DiGraph(source="s", sink="t")
    graph.add_edges_from([("s", "a"), ("a", "t"), ("t", 0), (5, "a"), *nx.cycle_graph(6, nx.DiGraph).edges])
    graph.add_edges_from([("t", 2), ("t", 4), (1, "a"), (3, "a")])
    nx.set_edge_attributes(graph, 5.0, "capacity")
    flow = 5.0 * np.array([edge in (("s", "a"), ("a", "t")) for edge in graph.edges])
    model = MaxFlowCapacityEstimator(graph, design_error=0.5, load="full").fit(
        flow + np.tile([[0.3], [-0.3]], (25, 1))
    )
    first, second = model.bottleneck_probability_[flow > 0]
    # The volume that evens the odds errs by about 0.1 at each of the six junctions.
    assert abs(np.log(first / second)) < 1


def test_idle_lanes_in_the_other_direction_do_not_bias_the_total():
    graph = nx.path_graph(12).to_directed()
    nx.set_edge_attributes(graph, {edge: 5.0 if 0 in edge else 9.0 for edge in graph.edges}, "capacity")
    flow = np.array([5.0 * (tail < head) for tail, head in graph.edges])
    model = quick(graph, 0, 11, design_error=0.5, load="full").fit(flow + np.tile([[0.5], [-0.5]], (50, 1)))
    # The eleven meters in line give a standard error of 0.015.
    assert model.max_flow_ == pytest.approx(5, abs=0.01)


def test_meters_of_unequal_noise_are_weighted_by_their_precision():
    flows = noisy([5.5, 5.5], [0.1, 1.0], 2000)
    model = quick(PIPES, "a", "c", design_error=0.5).fit(flows)
    np.testing.assert_allclose(model.flow_error_, flows.std(axis=0), rtol=0.04)
    weights = 1 / flows.var(axis=0)
    law = stats.norm(np.average(flows.mean(axis=0), weights=weights), (2000 * weights.sum()) ** -0.5)
    interval = model.summary().iloc[1][["lower", "upper"]].tolist()
    np.testing.assert_allclose(interval, law.interval(0.9), atol=0.3 * law.std())
    np.testing.assert_allclose(model.transform([[4, 5]]), np.average([4, 5], weights=weights), atol=2e-3)
    equal = quick(PIPES, "a", "c", design_error=0.5, flow_error="equal").fit(flows)
    np.testing.assert_allclose(equal.flow_error_, flows.std(), rtol=0.02)
    assert model.score(flows) > equal.score(flows) + 0.5


def test_like_meters_share_one_noise(fitted):
    assert np.ptp(fitted.flow_error_) == 0
    assert fitted.flow_error_[0] == pytest.approx(2, abs=0.05)


def test_the_uncalibrated_kernel_prefers_small_cuts(data, fitted):
    printed = quick(data.graph, calibrate=False).fit(data.flows)
    assert printed.bottleneck_probability_.sum() < 2.1 < 2.8 < fitted.bottleneck_probability_.sum()


def test_transform_conserves_fills_gaps_and_removes_noise(data, fitted):
    rows = data.flows[:200].copy()
    rows[::3, 2], rows[0] = np.nan, np.nan
    flows = fitted.transform(rows)
    balance = nx.incidence_matrix(data.graph, oriented=True).toarray()[[n not in (0, 6) for n in data.graph]]
    np.testing.assert_allclose(flows @ balance.T, 0, atol=1e-9)
    assert ((flows >= 0) & (flows <= fitted.capacity_)).all()
    assert np.mean((flows - data.flow) ** 2) < np.nanmean((rows - data.flow) ** 2) / 3
    np.testing.assert_allclose(flows[0], fitted.flow_, atol=1e-4)
    np.testing.assert_allclose(fitted.transform(rows[5:6]), flows[5:6], atol=1e-9)
    half = fitted.flow_ / 2
    np.testing.assert_allclose(fitted.transform(np.r_[np.nan, half[1:]])[0], half, atol=1e-4)


def test_score_is_near_the_true_log_density(data, fitted):
    new = np.random.default_rng(1).normal(data.flow, 2, (200, 10))
    new[0, 0] = np.nan
    assert fitted.score(new) == pytest.approx(np.nanmean(stats.norm.logpdf(new, data.flow, 2)), abs=0.01)


def test_an_awkward_network_is_fitted_saved_and_loaded(tmp_path):
    truth = [
        (("well", 1), "hub", 3.2, 3.0),
        (("well", 1), "hub", 0.9, 1.0),  # parallel
        (7, "hub", 2.1, 2.0),
        ("hub", "east", 9.0, 4.0),
        ("east", "hub", 9.0, 0.0),  # opposite
        ("hub", "west", 8.0, 2.0),  # unmeasured
        ("hub", "hub", 5.0, 0.0),
        ("hub", "dead end", 5.0, 0.0),
        ("nowhere", "hub", 5.0, 0.0),
        (7, "west", 0.0, 0.0),  # closed
        ("hub", 7, 4.0, 0.0),  # into a source
    ]
    table = pd.DataFrame(truth, columns=["From", "To", "Capacity", "flow"])
    flows = noisy(table["flow"])
    flows[:, 5], flows[::2, 0] = np.nan, np.nan
    model = MaxFlowCapacityEstimator(table, {("well", 1), 7}, ["east", "west"]).fit(flows)
    np.testing.assert_allclose(model.flow_, table["flow"], atol=0.15)
    np.testing.assert_allclose(model.bottleneck_probability_, [1, 1, 1, *[0] * 8], atol=0.05)
    assert model.capacity_[9] == 0
    assert model.capacity_[7] == pytest.approx(5, abs=0.2)
    assert model.max_flow_ == pytest.approx(6, abs=0.15)
    model.save(tmp_path / "model.gbalign")
    for copy in (gbalign.load(tmp_path / "model.gbalign"), pickle.loads(pickle.dumps(model))):
        pd.testing.assert_frame_equal(copy.summary(), model.summary())
        np.testing.assert_array_equal(copy.transform(flows[:2]), model.transform(flows[:2]))
    refitted = clone(gbalign.load(tmp_path / "model.gbalign")).fit(
        pd.DataFrame(flows, columns=model.summary().index)
    )
    np.testing.assert_array_equal(refitted.capacity_, model.capacity_)


def test_a_loaded_model_samples_as_the_saved_one(tmp_path):
    graph = nx.MultiDiGraph(source="s", sink="t")
    graph.add_edges_from([("s", "t", "old", {"capacity": 2}), ("s", "t", "new", {"capacity": 3})])
    model = quick(graph, design_error=[0.2, 0.3]).fit(noisy([2.1, 2.8]))
    model.save(tmp_path / "model.gbalign")
    loaded = gbalign.load(tmp_path / "model.gbalign")
    assert nx.utils.edges_equal(loaded.graph.edges(keys=True, data=True), graph.edges(keys=True, data=True))
    assert loaded.sample_posterior(n_chains=1).equals(model.sample_posterior(n_chains=1))


@pytest.mark.parametrize(
    "flows", [[[5.5, 5.5]] * 50, [5.5, 5.5], [[5.5, np.nan]], {"a->b": 5.5, "b->c": 5.5}]
)
def test_noise_free_and_scant_data_are_fitted(flows):
    model = quick(PIPES, "a", "c", design_error=0.5).fit(flows)
    np.testing.assert_allclose(model.capacity_, [10, 5.5], atol=0.45)


def test_noise_free_flows_with_zeros_are_recovered():
    data = simulate(paper_network(), 2, flow_error=0.0, n_observations=20)
    np.testing.assert_allclose(quick(data.graph).fit(data.flows).flow_, data.flow, atol=1e-3)


def test_chains_that_disagree_give_a_warning(data, monkeypatch):
    monkeypatch.setattr(max_flow_sampler._Jumps, "attempt", lambda *_: None)
    monkeypatch.setattr(max_flow_sampler, "_MOST_WORK", 10)
    with pytest.warns(ConvergenceWarning, match="R-hat.*Raise n_draws"):
        MaxFlowCapacityEstimator(data.graph, n_chains=3).fit(data.flows)


def test_it_keeps_scikit_learns_contract():
    # The other common checks make up data of their own width, and the graph fixes ours.
    model = quick(PIPES, "a", "c")
    for check in ("parameters_default_constructible", "no_attributes_set_in_init", "set_params"):
        getattr(estimator_checks, f"check_{check}")("MaxFlowCapacityEstimator", model)
    with pytest.raises(NotFittedError):
        model.transform([[5, 5]])
    frame = model.set_output(transform="pandas").fit_transform(noisy([5.5, 5.5]))
    assert list(frame.columns) == ["a->b", "b->c"]


def test_sioux_falls_converges_and_covers(real_data):
    graph = road_network("Sioux Falls")
    typical = np.median(capacities(graph))
    data = simulate(graph, 0, vary=0.1, design_error=0.1 * typical, flow_error=0.5 * typical)
    table = MaxFlowCapacityEstimator(data.graph, n_chains=2).fit(data.flows).summary()
    assert ((table["lower"] <= data.capacity) & (data.capacity <= table["upper"])).mean() > 0.8
