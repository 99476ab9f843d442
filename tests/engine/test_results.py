import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from gbalign import engine
from gbalign.exceptions import ConvergenceWarning


@pytest.fixture
def noise():
    return np.random.default_rng(0).normal(size=(4, 2000))


def diagnose(draws):
    return engine.diagnose(engine.posterior_tree({"x": draws}, method="nuts", check=False)).loc["x"]


@pytest.mark.parametrize("correlation", [0.0, 0.8, -0.3])
def test_effective_sample_size_of_an_autoregression(correlation):
    noise = np.random.default_rng(0).normal(size=(4, 50_000))
    row = diagnose(lfilter([1], [1, -correlation], noise))
    assert row["ess_bulk"] == pytest.approx(noise.size * (1 - correlation) / (1 + correlation), rel=0.1)
    assert row["r_hat"] < 1.01


@pytest.mark.parametrize(
    "spoil",
    [
        lambda x: x + np.array([[0], [0], [0], [1.5]]),
        lambda x: x * np.array([[1], [1], [1], [5]]),
        lambda x: x + np.linspace(0, 3, x.shape[1]),
        lambda x: x / x[::-1] + np.array([[0], [0], [0], [5]]),
        lambda x: np.ones_like(x) * np.arange(4)[:, None],
    ],
    ids=["location", "scale", "drift", "heavy-tails", "stuck"],
)
def test_the_one_bad_entry_gives_a_warning_with_the_callers_advice(noise, spoil):
    draws = np.stack([noise, spoil(noise), np.ones_like(noise)], axis=-1)
    with pytest.warns(ConvergenceWarning, match=r"R-hat is .* for 'x'.*\. Try harder\.$"):
        engine.posterior_tree({"fine": noise, "x": draws}, method="nuts", advice="Try harder.")


def test_divergences_and_chains_too_short_to_check_are_reported(noise):
    with pytest.warns(ConvergenceWarning, match="1 of 8000 transitions diverged.*target_accept"):
        engine.posterior_tree({"x": noise}, method="nuts", sample_stats={"diverging": noise == noise.max()})
    with pytest.warns(ConvergenceWarning, match="too short"):
        engine.posterior_tree({"x": noise[:, :2]}, method="nuts")


def test_tree_has_arviz_layout_and_survives_a_netcdf_round_trip(noise, tmp_path):
    tree = engine.posterior_tree(
        {"x": noise.reshape(4, 1000, 2).astype(np.float32), "fixed": np.zeros((4, 1000))},
        method="nuts",
        dims={"x": ["site"]},
        coords={"site": ["a", "b"], "unused": [1]},
    )
    assert set(tree.children) == {"posterior", "sample_stats"}
    assert tree["posterior"]["x"].dims == ("chain", "draw", "site")
    assert tree["posterior"]["x"].dtype == np.float64
    np.testing.assert_allclose(tree["posterior"]["x"].sel(site="b"), noise[:, 1::2], rtol=1e-6)
    tree["posterior"].to_dataset().to_netcdf(tmp_path / "draws.nc", engine="scipy")
    assert xr.load_dataset(tmp_path / "draws.nc", engine="scipy").attrs["method"] == "nuts"


def test_mistaken_names_are_refused(noise):
    with pytest.raises(ValueError, match="one name for each axis"):
        engine.posterior_tree({"x": noise}, method="nuts", dims={"x": ["site"]})
    with pytest.raises(ValueError, match=r"no variable 'y'.*\['x'\]"):
        engine.diagnose(engine.posterior_tree({"x": noise}, method="nuts"), var_names="y")
