"""Is the Monte Carlo error of a marginal likelihood honest? Normal means has the exact answer.

python -m benchmarks.engine.evidence
"""

import numpy as np
from scipy import stats
from scipy.special import logsumexp

from benchmarks.engine import normal_means
from benchmarks.harness import print_table
from gbalign import engine

N_RUNS = 40


def exact_log_evidence(y: np.ndarray) -> float:
    log_variance, spacing = np.linspace(-8, 8, 4001, retstep=True)
    variance = np.exp(log_variance)
    likelihood = stats.norm.logpdf(y[:, None], 0, np.sqrt(1 + variance)).sum(axis=0)
    return logsumexp(likelihood + stats.invgamma.logpdf(variance, 3, scale=4) + log_variance) + np.log(
        spacing
    )


def main() -> None:
    rows = []
    for n in (10, 100):
        y = np.random.default_rng(0).normal(0, np.sqrt(3), n)
        data = {"y": y, "noise_variance": 1.0, "prior_shape": 3.0, "prior_scale": 4.0}
        runs = [
            engine.sample(
                normal_means.MODEL, data, start=normal_means.start(n), evidence=True, random_state=seed
            ).attrs
            for seed in range(N_RUNS)
        ]
        errors = np.array([run["log_evidence"] for run in runs]) - exact_log_evidence(y)
        stated = np.array([run["log_evidence_error"] for run in runs])
        rows.append(
            {
                "observations": n,
                "mean error": errors.mean(),
                "RMS error": np.sqrt(np.mean(errors**2)),
                "stated error": stated.mean(),
                "within two stated errors": f"{np.sum(np.abs(errors) < 2 * stated)} of {N_RUNS}",
            }
        )
    print_table(rows)


if __name__ == "__main__":
    main()
