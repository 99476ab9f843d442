"""Undo the shrinkage of cells that were projected on components fitted without them.

With more genes than cells, a PCA fits its own cells' noise. Other cells then spread less along each axis,
and along the trailing ones far less.
"""

import numpy as np

from gbalign.cells.clusters import cluster, nearest, spread_out
from gbalign.cells.maps import BatchMap
from gbalign.cells.mixture import Mixture

_CELLS_PER_CLUSTER = 20
_LEAST, _MOST = 1.15, 5.0  # a smaller typical factor is chance, or a scale that the fit will find


def expansion(cells: np.ndarray, atlas: Mixture, rng: np.random.Generator) -> BatchMap:
    """The map that widens each axis about the cells' mean, towards the atlas's spread.

    A batch of few populations spreads less in all, and a clean one less within clusters. Only shrinkage does
    both, so the smaller shortfall is made up.
    """
    n_cells, n_dims = cells.shape
    if n_cells < _CELLS_PER_CLUSTER:
        return BatchMap.identity(n_dims)
    share = atlas.counts / atlas.counts.sum()
    # Clusters as fine as the atlas's: as many as these cells would fill there. Centring undoes a shift,
    # but takes a lone population to where many clusters meet.
    centred = cells - cells.mean(axis=0) + share @ atlas.centres
    filled = min(len(np.unique(nearest(rows, atlas.centres))) for rows in (cells, centred))
    own = cluster(cells, spread_out(cells, min(n_cells // _CELLS_PER_CLUSTER, filled), rng))
    own_within = np.sum((cells - own.centres[own.members]) ** 2, axis=0) / (n_cells - len(own.counts))
    within = np.einsum("k,kii->i", share, atlas.covariance)
    total = within + share @ (atlas.centres - share @ atlas.centres) ** 2
    shortfall = np.minimum(total / (cells.var(axis=0) + 1e-30), within / (own_within + 1e-30))
    factors = np.sqrt(shortfall).clip(1, _MOST)
    if np.median(factors) < _LEAST:
        return BatchMap.identity(n_dims)
    return BatchMap(np.diag(factors), 1.0, cells.mean(axis=0) * (1 - factors))
