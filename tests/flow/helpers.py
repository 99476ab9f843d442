"""What the flow tests share."""

import numpy as np

from gbalign import MaxFlowCapacityEstimator

PIPES = [("a", "b", 10.0), ("b", "c", 6.0)]


def quick(graph, *terminals, **options):
    return MaxFlowCapacityEstimator(graph, *terminals, n_chains=1, **options)


def noisy(flow, error=0.3, n=100):
    return np.random.default_rng(0).normal(flow, error, (n, len(flow)))
