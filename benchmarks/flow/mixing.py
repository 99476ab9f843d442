"""Chains started in four cuts of the paper's network: ``python -m benchmarks.flow.mixing``."""

from collections import Counter
from functools import partial
from typing import Any

import numpy as np

from benchmarks.flow.simulation import paper_network, simulate, standardised
from benchmarks.harness import print_table, timed
from gbalign import MaxFlowCapacityEstimator, engine
from gbalign.flow.limit import Cut
from gbalign.flow.model import Problem, model, near_barrier
from gbalign.flow.problem import Standardised
from gbalign.flow.sampler import sample_cuts


def jumping(standard: Standardised, starts: list[Cut]) -> np.ndarray:
    return sample_cuts(standard.limit, 500, 4, np.random.default_rng(0), starts)[0].capacity


def nuts(standard: Standardised, starts: list[Cut], mass: str) -> np.ndarray:
    """NumPyro's NUTS on the printed variables, at t = 1000 and λ = 200."""
    limit = standard.limit
    noise = {"variance": limit.variance, "log_multiple": np.log(0.2), "blend": 0.5}
    points = [
        ({"capacity": flow + slack, **noise}, flow)
        for flow, slack in map(partial(near_barrier, limit), starts)
    ]
    tree = engine.sample(
        model(1000.0),
        Problem.of(standard),
        start=points,
        bridge_strength=200.0,
        straighten=False,
        inverse_mass_matrix=mass,
        n_warmup=150,
        n_draws=150,
        target_accept=0.8,
        check=False,
    )
    return tree["posterior"]["capacity"].to_numpy()


def main() -> None:
    data = simulate(paper_network(), 0)
    fit_seconds = timed(lambda: MaxFlowCapacityEstimator(data.graph).fit(data.flows))[1]
    default = standardised(data.graph, data.flows)
    uniform = standardised(data.graph, data.flows, barrier_strength=1000.0)
    visits = Counter(
        map(bytes, np.vstack(sample_cuts(default.limit, 500, 1, np.random.default_rng(1))[0].on_cut))
    )
    keys = [key for key, _ in visits.most_common(4)]
    samplers: dict[str, tuple[Standardised, Any]] = {
        "plain NUTS": (uniform, partial(nuts, mass="diagonal")),
        "NUTS, the paper's mass matrix": (uniform, partial(nuts, mass="projection")),
        'cuts, routing="uniform"': (uniform, jumping),
        "cuts, default": (default, jumping),
    }
    rows: list[dict[str, Any]] = []
    for name, (standard, sampler) in samplers.items():
        capacity, seconds = timed(partial(sampler, standard, [standard.limit.cut(key) for key in keys]))
        worst = engine.diagnose(engine.posterior_tree({"capacity": capacity}, method=name, check=False)).iloc[
            0
        ]
        row = {"seconds": seconds, "R-hat": worst["r_hat"], "ESS": worst["ess_bulk"]}
        rows.append({"sampler": name, **row, "ESS/s": worst["ess_bulk"] / seconds})
    print_table(row | {"times plain NUTS": row["ESS/s"] / rows[0]["ESS/s"]} for row in rows)
    print(f"A default fit takes {fit_seconds:.1f} s.")


if __name__ == "__main__":
    main()
