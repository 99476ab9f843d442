"""Draw from a model's posterior, or from any log density."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import xarray as xr

from gbalign.engine._density import ModelDensity
from gbalign.engine._inference import Options, draw
from gbalign.engine._model import Model
from gbalign.engine._results import posterior_tree
from gbalign.engine._target import Target
from gbalign.engine._trees import Layout, Tree, as_numpy, flatten, named_leaves


@dataclass(frozen=True)
class _BareDensity:
    function: Any
    report: Any
    layout: Layout

    def log_density(self, x: Any, data: Tree) -> Any:
        return self.function(self.layout.unflatten(x), data)

    def describe(self, x: Any, data: Tree) -> tuple[Any, Any]:
        position = self.layout.unflatten(x)
        return dict(self.report(position, data)) if self.report else named_leaves(position, "position"), {}


def sample(
    model: Model,
    data: Tree = None,
    *,
    start: Tree,
    bridge_strength: float = 100.0,
    calibrate: bool = True,
    straighten: bool = True,
    **options: Any,
) -> xr.DataTree:
    """Draw from a model's posterior."""
    layout = Layout.of(start[0] if isinstance(start, list) else start)
    density = ModelDensity(model, layout, calibrate, straighten)
    return _run(density, (data, float(bridge_strength)), start, Options(**options))


def sample_density(
    log_density: Any, data: Tree = None, *, start: Tree, report: Any = None, **options: Any
) -> xr.DataTree:
    """Draw from any log density."""
    layout = Layout.of(start[0] if isinstance(start, list) else start)
    return _run(_BareDensity(log_density, report, layout), data, start, Options(**options))


def _run(density: Any, data: Tree, start: Tree, options: Options) -> xr.DataTree:
    starts = np.array([flatten(one, np) for one in start]) if isinstance(start, list) else flatten(start, np)
    with jax.enable_x64(True):
        target = Target(density, jax.device_put(as_numpy(data, "data")))
        if any(np.isinf(target.potential(one)[0]) for one in np.atleast_2d(starts)):
            raise ValueError("The log density or its gradient is not finite at the start.")
        draws = draw(target, starts, options, np.random.default_rng(options.random_state))
        variables, statistics = target.describe(draws.positions)
    return posterior_tree(
        variables,
        method=draws.method,
        sample_stats=draws.statistics | statistics,
        dims=options.dims,
        coords=options.coords,
        check=options.check,
    )
