"""Rows that were taken below capacity."""

import numpy as np
import pytest

from gbalign.exceptions import DataWarning
from gbalign.flow.load import find_peak
from tests.flow.helpers import PIPES, quick

PATTERN = np.array([100.0, 60, 40, 0, 100])
LOADS = {
    "a daily cycle": 0.8 + 0.2 * np.sin(np.arange(100) / 4),
    "a plateau": np.minimum(np.linspace(0.3, 1.5, 100), 1),
    "uniform": np.random.default_rng(1).permutation(np.linspace(0.6, 1, 100)),
    "one outage": np.r_[0, np.ones(99)],
    "one peak": np.r_[1, np.full(99, 0.5)],
    "slight": np.tile([1, 0.95], 50),
}


def rows(load, pattern=PATTERN, error=1.0):
    return np.random.default_rng(0).normal(np.outer(load, pattern), error)


@pytest.mark.parametrize("load", LOADS.values(), ids=LOADS)
@pytest.mark.parametrize("gaps", [0, 0.3])
def test_the_peak_is_found_whatever_the_loads(load, gaps):
    flows = rows(load)
    flows[1:][np.random.default_rng(2).random((99, 5)) < gaps] = np.nan
    peak = find_peak(flows)
    assert np.nanmean(peak.flows[:, [0, 4]]) == pytest.approx(100, abs=1.5)
    assert np.nanmedian(np.abs(peak.load - load)) < 0.015


def test_a_steady_load_is_left_alone_whatever_the_noise():
    rng = np.random.default_rng(0)
    for _ in range(300):
        n_rows, n_meters = rng.choice([1, 2, 5, 30, 200]), rng.choice([1, 2, 8])
        noise = rng.lognormal(0, 1.5, n_meters) * rng.standard_t(3, (n_rows, n_meters))
        assert find_peak(rng.choice(PATTERN, n_meters) + noise) is None


def test_one_meter_shows_a_load_that_drifts():
    assert find_peak(rows(LOADS["a plateau"], [100])).flows.mean() == pytest.approx(100, abs=0.7)


def test_low_rows_are_not_read_as_lower_capacities():
    flows = rows(LOADS["a plateau"], [5.5, 5.5], 0.05)
    with pytest.warns(DataWarning, match=r"rows differ in load: the lowest carries (29|3[01])%"):
        model = quick(PIPES, "a", "c").fit(flows)
    assert model.max_flow_ == pytest.approx(5.5, abs=0.02)
    np.testing.assert_allclose(model.load_, LOADS["a plateau"], atol=0.03)
    assert quick(PIPES, "a", "c", load="varying").fit(flows).max_flow_ == model.max_flow_
    assert quick(PIPES, "a", "c", load="full").fit(flows).max_flow_ == pytest.approx(flows.mean(), abs=0.05)
