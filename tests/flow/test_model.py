"""The default sampler against the engine, on the one model that they share."""

from copy import copy
from dataclasses import replace

import numpy as np
import pytest

from benchmarks.flow.simulation import standardised
from gbalign import MaxFlowCapacityEstimator, engine
from gbalign.flow import limit as limit_module
from gbalign.flow import posterior
from gbalign.flow.model import Problem, model, start_in
from tests.engine.agreement import assert_agree, columns, disagreements, noise_around_the_mode
from tests.flow.helpers import PIPES, noisy, quick

# Only the last edge has a meter. Flow from a to c has two routes, which can only just carry it.
HIDDEN = [
    ("s", "a", 2.0),
    ("s", "b", 2.0),
    ("a", "b", 1.0),
    ("a", "c", 1.5),
    ("b", "c", 6.0),
    ("c", "t", 9.0),
]
ON_CUT = np.array([True, True, False, False, False, False])
TWO_WAY = [(0, 1, 4.0), (1, 2, 1.0), (2, 1, 1.0), (1, 3, 2.0), (2, 3, 3.0), (0, 2, 1.0), (3, 4, 9.0)]


def sample(routing="auto", **options):
    flows = np.c_[np.full((6, 5), np.nan), noisy([4.0], 0.5, 6)]
    standard = standardised(HIDDEN, flows, source="s", sink="t", design_error=0.25, routing=routing)
    limit, problem = standard.limit, Problem.of(standard)
    return engine.sample(
        model(limit.kernel.barrier_strength),
        problem,
        start=start_in(limit, limit.cut(ON_CUT.tobytes()), problem),
        bridge_strength=limit.kernel.bridge_strength,
        sampler_options={"limit": limit},
        n_chains=2,
        **options,
    )


def in_the_cut(tree):
    """The capacities, the total and the noise, in the cut that NUTS never leaves."""
    values = columns(tree, ["capacity", "max_flow", "flow_error"])[..., :8]
    chosen = (tree["posterior"]["bottleneck"].to_numpy() == ON_CUT).all(axis=-1)
    return np.array(
        [chain[kept][: chosen.sum(axis=1).min()] for chain, kept in zip(values, chosen, strict=True)]
    )


@pytest.fixture(scope="module")
def nuts():
    return in_the_cut(sample(method="nuts", n_draws=1000, n_warmup=300, check=False))


def test_the_default_sampler_agrees_with_nuts(nuts):
    tree = sample(n_draws=1000)
    assert tree.attrs["method"] == "cuts"
    assert_agree(in_the_cut(tree), nuts)


def test_noise_around_the_mode_does_not(nuts):
    assert "correlation" in disagreements(noise_around_the_mode(nuts), nuts)


def test_nor_does_a_sampler_without_the_jacobian_of_the_hidden_flows(nuts, monkeypatch):
    monkeypatch.setattr(limit_module, "_on_any_cycle", lambda _, edges: np.zeros_like(edges))
    assert "mean" in disagreements(in_the_cut(sample("uniform", n_draws=1000)), nuts)


def test_the_default_draws_follow_a_new_prior(monkeypatch):
    # A tilt of the first capacity, which is N(10, 0.5²) in units of 6, moves its mean by 0.3.
    def tilted(barrier_strength):
        old = model(barrier_strength)
        return replace(old, log_prior=lambda p, data: old.log_prior(p, data) + 6 * 1.2 * p["capacity"][0])

    fitted = quick(PIPES, "a", "c", design_error=0.5).fit(noisy([5.5, 5.5]))
    monkeypatch.setattr(posterior, "model", tilted)
    tree = fitted.sample_posterior(n_chains=1)
    assert tree.attrs["method"] == "cuts"
    assert float(tree["posterior"]["capacity"][..., 0].mean()) == pytest.approx(10.3, abs=0.07)


@pytest.fixture(scope="module")
def circling():
    # The likeliest cut is at the source, and the cycles beyond it can only just carry the flow.
    table = [(*edge[:2], value) for edge, value in zip(TWO_WAY, [2.5, 1, 1, 2, 2.5, 1.5, 9], strict=True)]
    fitted = quick(table, 0, 4, design_error=0.25).fit({"3->4": noisy([4.0], 0.5, 6)[:, 0]})
    return fitted, fitted.sample_posterior(1000, n_chains=2)


@pytest.mark.parametrize(("method", "bias"), [("nuts", 0.0), ("laplace", 0.25)])
def test_the_engines_methods_follow_flow_that_may_circle_on_unmetered_edges(circling, method, bias):
    fitted, expected = circling
    tree = fitted.sample_posterior(n_chains=2, method=method)
    assert tree.attrs["method"] == method
    assert tree["sample_stats"]["redrawn"].mean() > 0.9
    names = ["capacity", "flow", "max_flow"]
    assert_agree(tree, expected, names, mean=bias, spread=bias, correlation=bias)
    flow, capacity = (tree["posterior"][name].to_numpy() for name in ("flow", "capacity"))
    assert ((flow >= 0) & (flow <= capacity)).all()
    balance = [[(head == node) - (tail == node) for node in (1, 2, 3)] for tail, head, _ in TWO_WAY]
    np.testing.assert_allclose(flow @ balance, 0, atol=1e-9)


def test_at_a_finite_barrier_the_approximations_decline_such_flow(circling):
    fitted = copy(circling[0])
    fitted._settings = fitted._settings._replace(finite=True)
    with pytest.warns(UserWarning, match="cannot describe flow that may circle"):
        tree = fitted.sample_posterior(n_chains=1, method="laplace")
    assert tree.attrs["method"] == tree["posterior"].attrs["method"] == "cuts"
    assert not tree["sample_stats"]["redrawn"].any()


@pytest.fixture(scope="module")
def metered():
    fitted = quick(TWO_WAY, 0, 4, design_error=0.2).fit(noisy([3, 1, 0, 2, 2, 1, 4], 0.5, 20))
    return fitted, fitted.sample_posterior(n_chains=2)


@pytest.mark.parametrize(("method", "tolerance"), [("nuts", 0.2), ("laplace", 0.4), ("variational", 0.3)])
def test_the_engines_methods_agree_with_the_chains(metered, method, tolerance):
    fitted, expected = metered
    result = fitted.sample_posterior(n_chains=2, method=method)
    assert result.attrs["method"] == result["posterior"].attrs["method"] == method
    assert result["sample_stats"]["redrawn"].mean() > 0.95
    for name in ("capacity", "flow", "flow_error"):
        first, second = (one["posterior"][name].stack(all=("chain", "draw")) for one in (expected, result))
        assert not first.equals(second)
        assert (abs(first.mean("all") - second.mean("all")) <= tolerance * first.std("all") + 1e-3).all()


def test_a_finite_barrier_agrees_with_its_limit():
    flows, options = noisy([5.5, 5.5]), {"design_error": 0.5, "n_chains": 2}
    finite = MaxFlowCapacityEstimator(PIPES, "a", "c", barrier_strength=1e4, **options).fit(flows)
    limit = MaxFlowCapacityEstimator(PIPES, "a", "c", routing="uniform", **options).fit(flows)
    assert (np.abs(finite.capacity_ - limit.capacity_) < [0.1, 0.005]).all()
    assert finite.capacity_[1] - finite.flow_[1] == pytest.approx(6 / 1e4, rel=0.05)
    with pytest.raises(ValueError, match="barrier_strength='auto'"):
        finite.sample_posterior(method="cuts")
