"""Run NUTS on each real set of shapes, and compare its draws of the mean with Laplace's."""

from functools import partial

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

from benchmarks.harness import data_folder, print_table, timed
from benchmarks.shapes.simulation import COMPLETE_SETS
from gbalign import ShapeAligner


def diagnose(name: str) -> dict[str, object]:
    fitted = ShapeAligner().fit(np.load(data_folder() / "shapes" / f"{name}.npz")["landmarks"])
    quick, quick_seconds = timed(partial(fitted.sample_posterior, method="laplace"))
    tree, seconds = timed(partial(fitted.sample_posterior, method="nuts"))
    draws, approximate = (np.asarray(result["posterior"]["mean_shape"]) for result in (tree, quick))
    return {
        "set": name,
        "largest R-hat": float(split_gelman_rubin(draws).max()),
        "smallest ESS": round(effective_sample_size(draws).min()),
        "divergences": int(tree["sample_stats"]["diverging"].sum()),
        "NUTS seconds": round(seconds, 1),
        "Laplace seconds": round(quick_seconds, 2),
        "largest gap between their means, in sd": float(
            np.max(np.abs((draws - approximate).mean(axis=(0, 1))) / draws.std(axis=(0, 1)))
        ),
    }


if __name__ == "__main__":
    print_table(diagnose(name) for name in (*COMPLETE_SETS, "trilobites_missing"))
