"""The chains against an enumeration that shares no code with them, and the limit against the engine."""

from itertools import product

import jax
import networkx as nx
import numpy as np
import pytest
from scipy import stats
from scipy.linalg import null_space
from scipy.optimize import linprog, minimize, nnls
from scipy.special import log_ndtr, logsumexp, ndtr

from benchmarks.flow.simulation import paper_network, simulate, standardised
from gbalign import engine
from gbalign.flow.model import Problem, model
from gbalign.flow.sampler import sample_cuts


def minimal_cuts(graph):
    """For each minimal cut: its edges, and the edges that can carry flow when none runs back across it."""
    source, sink = graph.graph["source"], graph.graph["sink"]
    inner = [node for node in graph if node not in (source, sink)]
    balance = nx.incidence_matrix(graph, oriented=True).toarray()[[list(graph).index(node) for node in inner]]
    for chosen in product([False, True], repeat=len(inner)):
        side = {source, *np.compress(chosen, inner).tolist()}
        if nx.descendants(graph.subgraph(side), source) | {source} == side:
            forward = np.array([tail in side and head not in side for tail, head in graph.edges])
            bounds = [(0, int(tail in side or head not in side)) for tail, head in graph.edges]
            constraints = {"A_eq": balance, "b_eq": np.zeros(len(inner)), "bounds": bounds}
            live = np.array([linprog(-row, **constraints).fun < -0.5 for row in np.eye(len(forward))])
            if live[forward].all():
                yield forward, live, balance


def log_room(basis, balance, flow, precision):
    """The default prior's saddle-point volume of the changes along `basis` that keep `flow` non-negative."""
    live = np.abs(basis).max(axis=1) > 1e-9
    series = nx.empty_graph(np.flatnonzero(live))
    series.add_edges_from(np.flatnonzero(row) for row in balance * live if np.count_nonzero(row) == 2)
    groups = [list(group) for group in nx.connected_components(series)]
    deviation = np.array([precision[group].sum() ** -0.5 for group in groups])
    room = np.array([flow[group].min() for group in groups]) / deviation
    whitened = basis[[group[0] for group in groups]] / deviation[:, None]
    normals = null_space(whitened.T)

    def log_mass(potential):
        tilt = normals @ potential
        return np.sum(tilt**2 / 2 + log_ndtr(room + tilt))

    potential = minimize(log_mass, np.zeros(normals.shape[1])).x if normals.size else np.zeros(0)
    variance = stats.truncnorm.var(-room - normals @ potential, np.inf)
    covariances = normals.T * variance @ normals, whitened.T @ whitened / (2 * np.pi)
    return log_mass(potential) - sum(np.linalg.slogdet(matrix)[1] for matrix in covariances) / 2


def enumerate_cuts(graph, flows, *, paper, design_error):
    """Each cut's probability and the mean capacities, by importance sampling in the data's own units.

    The model is the default or, with `paper`, has the paper's routing, priors and design error.
    """
    rng, n_proposed = np.random.default_rng(0), 60_000
    design = np.array([capacity for *_, capacity in graph.edges(data="capacity")])
    cuts = list(minimal_cuts(graph))
    unit = min((design[forward] for forward, *_ in cuts), key=np.sum).mean()
    count = np.isfinite(flows).sum(axis=0)
    mean = np.nansum(flows, axis=0) / np.maximum(count, 1)
    scatter = np.nansum((flows - mean) ** 2)
    variance = scatter / np.maximum(count - 1, 0).sum()
    balance = cuts[0][2]

    def best_fit(weight, target):
        root = np.sqrt(np.maximum(weight, 1e-6))
        return nnls(np.r_[np.diag(root), 1e4 * balance], np.r_[root * target, np.zeros(len(balance))])[0]

    # The default's prior pulls edges that seem idle to zero.
    error = np.sqrt(variance / np.maximum(count, 1))
    odds = np.minimum(design, unit) * stats.norm.pdf(best_fit(count, mean), 0, error)
    in_use = 1 if paper else 1 / (1 + np.minimum(odds, 30))
    weight, mean = count / in_use**2, mean * in_use
    best = best_fit(weight, mean)
    evidence, means = [], []
    for forward, live, _ in cuts:
        basis = np.eye(len(live))[:, live] @ null_space(balance[:, live])
        pull = np.where(forward, 0.4, unit) ** -2
        precision = basis.T * (weight / variance + pull) @ basis
        guess = np.where(forward, design, design / 2)
        centre = np.linalg.solve(precision, basis.T @ (weight * mean / variance + pull * guess))
        proposal = stats.multivariate_t(centre, np.linalg.inv(precision), df=8, seed=rng)
        amounts = proposal.rvs(n_proposed).reshape(n_proposed, -1)
        amounts = amounts[(amounts @ basis.T >= 0).all(axis=1)]
        if len(amounts) < 2:
            evidence.append(-np.inf)
            means.append(design)
            continue
        flow, size = amounts @ basis.T, len(amounts)
        squares = scatter + (flow - mean) ** 2 @ weight
        log_weight = -proposal.logpdf(amounts)
        if paper:
            error = np.sqrt(stats.invgamma(5, scale=2).rvs((size, 1), rng))
            log_weight += stats.norm.logpdf(design, 0, np.hypot(error, 10)).sum(axis=1)
            log_weight -= (2 + count.sum() / 2) * np.log(5 + squares / 2) + (flow**2).sum(axis=1) / 200
            # Area on the set of maximum flows, in typical flows, times volume in the cut's capacities.
            log_weight += np.linalg.slogdet(basis[forward] @ basis[forward].T)[1] / 2
            log_weight -= (basis.shape[1] - forward.sum()) * np.log(np.sqrt(2 * np.pi) * unit)
            centre, error, fill = (
                design / (1 + error**2 / 100),
                error / np.sqrt(1 + error**2 / 100),
                1.0 * forward,
            )
        else:
            blend = rng.random((size, 1))
            error = (
                0.1
                * np.exp(0.4 * rng.standard_t(4, (size, 1)).clip(-7, 7))
                * ((1 - blend) * unit + blend * design)
            )
            error = design_error or error
            log_weight -= (1 + count.sum()) / 2 * np.log(variance + squares)
            log_weight -= log_room(basis, balance, best, weight / variance + np.pi / 2 / design**2)
            centre, fill = design, np.where(forward, 0.5, 0.25) * design
        room = (centre - flow) / error
        density, spare = np.exp(-(room**2) / 2) / np.sqrt(2 * np.pi) / error, ~forward * ndtr(room)
        factor = fill * density + spare + 1e-300
        capacity = (fill * density * flow + spare * centre + ~forward * error**2 * density) / factor
        log_weight += np.log(factor).sum(axis=1)
        evidence.append(logsumexp(log_weight))
        means.append(np.exp(log_weight - evidence[-1]) @ capacity)
    probability = np.exp(evidence - logsumexp(evidence))
    return np.array([forward for forward, *_ in cuts]), probability, probability @ means


def compare(graph, flows, *, paper, design_error=None):
    options = (
        {"routing": "uniform", "prior": "paper", "design_error": "absolute"}
        if paper
        else {"design_error": design_error or "auto"}
    )
    cuts, expected, capacity = enumerate_cuts(graph, flows, paper=paper, design_error=design_error)
    limit, unit, *_ = standardised(graph, flows, **options)
    starts = [limit.cut(cut.tobytes()) for cut in cuts[np.argsort(-expected)[:4]]]
    assert len({start.key for start in starts}) == 4
    draws, _ = sample_cuts(limit, 1000, 4, np.random.default_rng(0), starts)
    observed = (draws.on_cut[:, :, None] == cuts).all(axis=-1).mean(axis=(0, 1))
    assert expected.max() < 0.9, "the case should have rival cuts"
    np.testing.assert_allclose(observed, expected, atol=0.05)
    gap = np.abs(draws.capacity.mean(axis=(0, 1)) - capacity / unit)
    assert (gap < 0.15 * draws.capacity.std(axis=(0, 1))).all()
    return engine.diagnose(engine.posterior_tree({"capacity": draws.capacity}, method="cuts")).loc["capacity"]


@pytest.mark.parametrize("paper", [False, True])
def test_chains_from_four_cuts_agree_with_an_enumeration_on_the_papers_network(paper):
    data = simulate(paper_network(), 0)
    diagnostics = compare(data.graph, data.flows, paper=paper)
    assert diagnostics["r_hat"] <= 1.02
    assert diagnostics["ess_bulk"] >= 400


@pytest.mark.parametrize("paper", [False, True])
def test_jumps_are_exact_when_cuts_close_whole_cycles_and_edges_are_unmeasured(paper):
    graph = nx.DiGraph(source=0, sink=5)
    edges = [
        (0, 1, 3),
        (0, 2, 2),
        (1, 2, 1),
        (2, 1, 1),
        (1, 3, 2),
        (2, 5, 3),
        (3, 5, 2.3),
        (3, 4, 1),
        (4, 2, 1),
    ]
    graph.add_weighted_edges_from(edges, weight="capacity")
    data = simulate(graph, 1, design_error=0.2, flow_error=1.0, n_observations=6)
    data.flows[:, [3, 5]] = np.nan  # on no common cycle: the enumeration knows nothing of hidden edges
    compare(data.graph, data.flows, paper=paper, design_error=0.3)


def test_independent_bottlenecks_combine_beyond_the_cuts_met_in_warm_up():
    # Ten separate paths of three like edges have 3¹⁰ cuts, and by symmetry each edge has probability 1/3.
    graph = nx.DiGraph(source="s", sink="t")
    for path in range(10):
        nx.add_path(graph, ["s", (path, 0), (path, 1), "t"], capacity=5.0)
    flows = np.tile([[4.9], [5.1]], (5, 30))
    draws, _ = sample_cuts(standardised(graph, flows, design_error=0.5)[0], 500, 1, np.random.default_rng(0))
    np.testing.assert_allclose(draws.on_cut.mean(axis=(0, 1)), 1 / 3, atol=0.2)
    assert len(np.unique(draws.on_cut[0], axis=0)) > 300


@pytest.mark.parametrize("calibrate", [True, False])
def test_cut_weights_are_the_engines_kernel_integrated_over_the_pinned_directions(calibrate):
    data = simulate(paper_network(), 0)
    standard = standardised(data.graph, data.flows, calibrate=calibrate, barrier_strength=1e5)
    limit, problem, bridged = standard.limit, Problem.of(standard), model(1e5)
    rng, gaps = np.random.default_rng(0), []

    @jax.jit
    @jax.vmap
    def log_kernel(capacity, flow):
        point = {"capacity": capacity, "variance": 1e9, "log_multiple": 0.0, "blend": 0.5}
        whole = engine.log_density(bridged, point, flow, problem, bridge_strength=200.0, calibrate=calibrate)
        return whole - bridged.log_prior(point, problem) - bridged.log_likelihood(point, flow, problem)

    for forward, live, balance in minimal_cuts(data.graph):
        basis, pinned = null_space(balance), forward | ~live
        face = null_space(basis[~live]) if not live.all() else np.eye(basis.shape[1])
        inside = np.mean(
            [linprog(-row, None, None, balance, np.zeros(5), np.c_[0 * live, live]).x for row in np.eye(10)],
            0,
        )
        proposal = stats.norm(1e-5, 1e-6)
        distance = proposal.rvs((4000, 10), rng)
        flow = inside + distance[:, ~live] @ np.linalg.pinv(basis[~live]).T @ basis.T
        with jax.enable_x64(True):
            values = np.asarray(log_kernel(flow + np.where(forward, distance, 1.0), flow))
        integral = logsumexp(values - proposal.logpdf(distance[:, pinned]).sum(axis=1))
        # From the empty edges' flows to orthonormal coordinates, and from those to amounts on cycles.
        cycles = np.array(
            [np.bincount(a, None, 10) - np.bincount(b, None, 10) for a, b in limit.cycles(live)]
        )
        integral += np.linalg.slogdet(cycles @ basis @ face)[1]
        integral -= np.linalg.slogdet(basis[~live] @ basis[~live].T)[1] / 2
        gaps.append(integral - limit.cut(forward.tobytes()).log_weight)
    assert len(gaps) > 10
    np.testing.assert_allclose(gaps, np.median(gaps), atol=0.2)
