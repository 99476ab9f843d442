import pytest

from benchmarks.flow.simulation import paper_network, simulate
from gbalign import MaxFlowCapacityEstimator


@pytest.fixture(scope="package")
def data():
    return simulate(paper_network(), 0)


@pytest.fixture(scope="package")
def fitted(data):
    return MaxFlowCapacityEstimator(data.graph, source=0, sink=6).fit(data.flows)
