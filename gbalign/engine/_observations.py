"""The groups of a result that are about observations: their log likelihood, their values and replicates."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import jax
import numpy as np

from gbalign.engine._density import pointwise
from gbalign.engine._model import Model
from gbalign.engine._target import Arrays, map_draws
from gbalign.engine._trees import Tree, named_leaves, with_imputed

_BARE = "y"  # the name of observations that come as one array


def observation_groups(
    model: Model, draws: tuple[Tree, Tree, Arrays], data: Tree, missing: Arrays, rng: np.random.Generator
) -> dict[str, Arrays]:
    """ArviZ's groups, for draws of the parameters, the latent values and the imputed observations."""
    shape = np.shape(jax.tree.leaves(draws)[0])[:2]
    one = jax.tree.map(lambda leaf: np.asarray(leaf)[0, 0], draws)
    if not _at_draw.eval_shape(model, (*one, np.zeros(2, np.uint32)), (data, missing)):
        return {}
    keys = rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)
    groups = map_draws(_at_draw, model, (*draws, keys), (data, missing))
    given = named_leaves(data, _BARE)
    observed = {
        name: given[name] for group in groups.values() for name in group if name in given and given[name].ndim
    }
    return groups | ({"observed_data": observed} if observed else {})


@partial(jax.jit, static_argnums=0)
def _at_draw(model: Model, draw: tuple[Any, ...], context: tuple[Tree, Arrays]) -> Mapping[str, Any]:
    parameters, latent, imputed, key = draw
    data = with_imputed(*context, imputed)
    terms = named_leaves(pointwise(model, parameters, latent, data), _BARE)
    groups = {"log_likelihood": {name: term for name, term in terms.items() if np.ndim(term)}}
    if model.simulate:
        replicate = model.simulate(
            parameters, latent, data, jax.random.wrap_key_data(key, impl="threefry2x32")
        )
        if replicate is None:
            raise ValueError("simulate must return the simulated observations, but returned None.")
        groups["posterior_predictive"] = named_leaves(replicate, _BARE)
    return {name: group for name, group in groups.items() if group}
