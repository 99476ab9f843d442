"""The room that measurements leave around a flow, given that no edge's flow may turn negative.

It is a Gaussian integral over a polyhedron, taken by the saddle-point method: potentials at the nodes tilt
independent truncated normals, one an edge, until their means are conserved. It is exact far from the bounds,
and otherwise about 0.1 too low in the logarithm for each idle junction.
"""

import numpy as np
from scipy import sparse, special
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from gbalign.flow.network import Network

_MOST_STEPS = 100
_SETTLED = 1e-3  # the squared Newton decrement, in units of the log volume
_FAR_TAIL = 50.0  # beyond it the exact moments cancel to rounding


def log_volume(network: Network, live: np.ndarray, flow: np.ndarray, precision: np.ndarray) -> float:
    """log ∫ exp(−½ Σ precision δ²) over the conserved δ ≥ −flow on the `live` edges, in amounts on cycles."""
    rows, flow, precision = _merge_series(network.conservation(live), flow[live], precision[live])
    deviation = precision**-0.5
    rows, room = rows * deviation, flow / deviation
    rows, columns = rows.tocsr(), rows.T.tocsr()
    tilt, log_determinant = np.zeros(len(room)), 0.0
    for _ in range(_MOST_STEPS if rows.shape[0] else 0):
        mean, variance = _positive_moments(room + tilt)
        factors = splu(((rows * variance) @ columns).tocsc())
        log_determinant = np.log(2 * np.pi * np.abs(factors.U.diagonal())).sum()
        step = columns @ factors.solve(rows @ (room - mean))
        # A rising tilt widens its normal, so a full step out of the tail could overshoot without bound.
        tilt += step / max(1.0, np.max(step * np.sqrt(variance), where=variance < 0.5, initial=0))
        if variance @ step**2 < _SETTLED:
            break
    log_masses = np.log(np.sqrt(2 * np.pi) * deviation) + tilt**2 / 2 + special.log_ndtr(room + tilt)
    return float(log_masses.sum() - log_determinant / 2)


def _merge_series(
    rows: sparse.csr_array, flow: np.ndarray, precision: np.ndarray
) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """Make one edge of those in series, whose shared bound the saddle point would count once for each."""
    touching = abs(rows)
    passing = touching.sum(axis=1) == 2
    n_merged, label = csgraph.connected_components(touching[passing].T @ touching[passing], directed=False)
    least = np.full(n_merged, np.inf)
    np.minimum.at(least, label, flow)
    members = sparse.csr_array((np.ones(len(label)), (np.arange(len(label)), label)))
    return rows[~passing] @ members, least, np.bincount(label, precision)


def _positive_moments(centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a unit normal about `centre`, given that it is positive."""
    hazard = np.sqrt(2 / np.pi) / special.erfcx(-centre / np.sqrt(2))
    tail, scale = centre < -_FAR_TAIL, -1 / np.minimum(centre, -_FAR_TAIL)
    mean = np.where(tail, scale - 2 * scale**3, centre + hazard)
    return mean, np.where(tail, scale**2 - 6 * scale**4, 1 - hazard * mean)
