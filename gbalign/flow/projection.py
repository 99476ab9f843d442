"""The conserved, bounded flow that is nearest to given values."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from gbalign.flow.network import Network

_BLOCK = 20_000  # values solved for at a time
_MOST_STEPS = 200


def nearest_flows(
    network: Network,
    allowed: np.ndarray,
    target: np.ndarray,
    weight: np.ndarray,
    upper: np.ndarray,
    *,
    barrier: float = 1e-14,
) -> np.ndarray:
    """Minimise ½ Σ weight (flow − target)² − barrier Σ log(flow (upper − flow)) over conserved flows.

    `target` and `weight` have shape (n_edges,) or (n_rows, n_edges), and each row is solved alone. Only the
    `allowed` edges carry flow, and each of them lies on a cycle of allowed edges.
    """
    rows = network.conservation(allowed)
    targets, weights = (np.atleast_2d(values)[:, allowed] for values in (target, weight))
    flows = np.zeros((len(targets), len(allowed)))
    size = max(1, _BLOCK // rows.shape[1])
    for start in range(0, len(flows), size):
        block = slice(start, start + size)
        flows[block, allowed] = _interior_point(rows, targets[block], weights[block], upper[allowed], barrier)
    return flows.reshape(target.shape)


def _interior_point(
    rows: sparse.csr_array, target: np.ndarray, weight: np.ndarray, upper: np.ndarray, barrier: float
) -> np.ndarray:
    """Primal-dual Newton steps. SciPy has no sparse quadratic solver, and here a step is one Laplacian."""
    flow = np.tile(np.minimum(upper / 2, 1), (len(target), 1))
    gaps = np.stack([flow, upper - flow])  # to the lower bound and to the upper
    prices = (weight * (1 + np.abs(target))).max(axis=1, keepdims=True) / gaps
    potential_drop = np.zeros_like(flow)
    sign = np.array([1.0, -1.0])[:, None, None]
    unsettled = np.ones(len(target), dtype=bool)
    for _ in range(_MOST_STEPS):
        gap, price, rate = gaps[:, unsettled], prices[:, unsettled], weight[unsettled]
        aim = np.maximum(0.1 * (gap * price).mean(axis=(0, 2)), barrier)[:, None]
        force = (
            rate * (target[unsettled] - gap[0]) + (sign * aim / gap).sum(axis=0) - potential_drop[unsettled]
        )
        conductance = 1 / (rate + (price / gap).sum(axis=0))
        drop = _balance(rows, conductance, gap[0] + conductance * force)
        gap_step = sign * conductance * (force - drop)
        price_step = (aim - price * gap_step) / gap - price
        shrinkage = np.maximum(-gap_step / gap, -price_step / price).max(axis=(0, 2))
        length = (0.99 / np.maximum(shrinkage, 0.99))[:, None]
        gaps[:, unsettled] += length * gap_step
        prices[:, unsettled] += length * price_step
        potential_drop[unsettled] += length * drop
        unsettled[unsettled] = ((aim > barrier) | (length < 1))[:, 0]
        if not unsettled.any():
            return np.minimum(gaps[0], upper)
    raise ValueError(
        "No conserved flow was found near the measurements: they or the capacities span too many orders of "
        "magnitude. Check that all are in the same units."
    )


def _balance(rows: sparse.csr_array, conductance: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The drops in potential that make ``flow - conductance * drop`` conserved, row by row."""
    if not rows.shape[0]:
        return np.zeros_like(flow)
    stacked = sparse.kron(sparse.eye_array(len(flow)), rows, format="csr")
    laplacian = (stacked * conductance.ravel()) @ stacked.T
    # Nodes that hang on by edges at their bounds would make it singular to rounding.
    laplacian.setdiag(laplacian.diagonal() * (1 + 1e-14))
    return (stacked.T @ splu(laplacian.tocsc()).solve(stacked @ flow.ravel())).reshape(flow.shape)
