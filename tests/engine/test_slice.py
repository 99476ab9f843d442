import jax.numpy as jnp
import numpy as np
from scipy import stats

from gbalign import engine


def awkward(x, unit):
    """Independent laws: a step, a wall with a long tail, and Student's t about the first."""
    a, b, c = x / unit
    step = jnp.where((a > 0) & (a < 2), jnp.log(jnp.where(a < 1, 3.0, 1.0)), -jnp.inf)
    return step + jnp.where(b > 0, -b, -jnp.inf) - 3 * jnp.log1p((c - 20 * a) ** 2 / 5)


def test_slice_sampling_follows_steps_walls_and_tails_in_any_units():
    for unit in (np.ones(3), np.array([1e-2, 1e2, 1.0])):
        tree = engine.sample_density(awkward, unit, start=unit / 2, method="slice", n_draws=1500)
        a, b, c = (tree["posterior"]["position"].to_numpy().reshape(-1, 3) / unit).T
        assert stats.kstest(a, lambda a: np.interp(a, [0, 1, 2], [0, 0.75, 1])).statistic < 0.035
        assert stats.kstest(b, "expon").statistic < 0.035
        assert stats.kstest(c - 20 * a, stats.t(5).cdf).statistic < 0.035
        assert tree.attrs["min_ess"] > 1000
