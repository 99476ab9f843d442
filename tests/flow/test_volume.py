import networkx as nx
import numpy as np
import pytest
from scipy import stats

from gbalign.flow.network import Network
from gbalign.flow.volume import log_volume


def test_parallel_edges_have_the_closed_form():
    network = Network(np.zeros(3, dtype=int), np.ones(3, dtype=int), 2)
    flow, deviation = np.array([0.0, 0.3, 9.0]), np.array([1.0, 0.5, 2.0])
    expected = np.log(np.sqrt(2 * np.pi) * deviation * stats.norm.cdf(flow / deviation)).sum()
    assert log_volume(network, network.usable, flow, deviation**-2) == pytest.approx(expected)


def test_edges_in_series_have_the_closed_form():
    network = Network(np.array([0, 2, 3]), np.array([2, 3, 1]), 4)
    volume = log_volume(network, network.usable, np.zeros(3), np.array([1.0, 2.0, 5.0]))
    assert volume == pytest.approx(np.log(np.pi / 2 / 8) / 2)


@pytest.mark.parametrize("precision", [1e4, 1e12])
def test_two_unmeasured_edges_share_what_a_precise_meter_allows(precision):
    # They can split an amount x in x ways, and ∫ x exp(−precision x²/2) dx is 1/precision.
    network = Network(np.array([0, 2, 2]), np.array([2, 1, 1]), 3)
    volume = log_volume(network, network.usable, np.zeros(3), np.array([precision, 1, 1]))
    assert volume == pytest.approx(-np.log(precision), abs=0.2)


@pytest.mark.parametrize("level", [0.0, 0.7, 20.0])
def test_a_network_with_cycles_agrees_with_monte_carlo(level):
    tail, head = np.array(nx.grid_2d_graph(2, 3).to_directed().edges).dot([3, 1]).T
    network, rng = Network(tail, head, 6), np.random.default_rng(0)
    precision = rng.lognormal(0, 1, len(tail))
    cycles = network.cycles(~network.usable, network.usable, precision)
    basis = np.array([np.bincount(a, None, len(tail)) - np.bincount(b, None, len(tail)) for a, b in cycles])
    covariance = np.linalg.inv(basis * precision @ basis.T)
    changes = rng.multivariate_normal(np.zeros(len(basis)), covariance, 1_000_000) @ basis
    expected = (
        np.log((changes >= -level).all(axis=1).mean()) + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2
    )
    assert log_volume(network, network.usable, np.full(len(tail), level), precision) == pytest.approx(
        expected,
        abs=0.1 * 4,  # for four junctions
    )
