"""Conditions and covariates, in `pp.integrate`, the commands and the report."""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import gbalign
from gbalign import GradientBridgedProcrustes
from gbalign.cli import main
from gbalign.exceptions import DataWarning

DESIGN = {"condition_key": "arm", "covariate_keys": ["depth"], "strength": 0.8}


@pytest.fixture
def study():
    """Eight samples in two arms. The drug moves the monocytes alone."""
    rng = np.random.default_rng(0)
    sample, kind, depth = np.arange(480) % 8, rng.integers(3, size=480), rng.normal(size=480)
    points = 9 * np.eye(3, 4)[kind] + rng.normal(0, 0.4, (8, 4))[sample] + rng.normal(size=(480, 4))
    points[:, 3] += 2 * ((sample >= 4) & (kind == 2))
    points[:, 0] += depth / 2
    names = {"batch": [f"s{n}" for n in sample], "arm": np.where(sample < 4, "control", "drug")}
    obs = pd.DataFrame(names | {"type": np.array(["B", "T", "<Mono>"])[kind]}, dtype="category")
    return anndata.AnnData(obs=obs.assign(depth=depth).rename(index="c{}".format), obsm={"X_pca": points})


def test_the_design_is_stored_and_can_be_drawn_and_repeated(study, tmp_path):
    model = GradientBridgedProcrustes(**DESIGN).fit(study)
    gbalign.pp.integrate(study, groupby="type", match_probability_added="matched", **DESIGN)
    with anndata.settings.override(allow_write_nullable_strings=True):
        study.write_h5ad(tmp_path / "study.h5ad")
    stored = anndata.read_h5ad(tmp_path / "study.h5ad")
    record = stored.uns["gbalign"]
    assert_array_equal(stored.obs["matched"], model.match_probability())
    assert_allclose(record["condition_effect"], model.condition_effect(study.obs["type"]))
    assert record["variance_explained"]["share"].to_dict() == model.variance_explained_.to_dict()
    assert (
        gbalign.pl.condition_effect(stored, ax=Figure().subplots()).get_yticklabels()[0].get_text()
        == "<Mono>"
    )
    gbalign.pp.integrate(stored, **record["params"])
    assert_array_equal(stored.obsm["X_gbalign"], model.transform())


def test_the_commands_take_the_design_from_tables(study, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = pd.DataFrame(study.obsm["X_pca"], study.obs_names).add_prefix("PC").join(study.obs)
    table.drop(columns="arm").to_csv("cells.csv")
    table[["batch", "arm"]].drop_duplicates().to_csv("samples.csv", index=False)
    line = (
        "integrate cells.csv -o out.csv --metadata samples.csv --condition-key arm --covariate-key depth "
        "--strength 0.8 --label-key type --effects effects.csv --report report.html --save-model model"
    )
    assert main(line.split()) == 0
    aligned = pd.read_csv("out.csv").filter(like="gbalign_")
    assert_allclose(aligned, GradientBridgedProcrustes(**DESIGN).fit_transform(study), atol=1e-6)
    effects = pd.read_csv("effects.csv", index_col="group")
    assert effects["distance"].idxmax() == "<Mono>"
    section = Path("report.html").read_text("utf-8").partition('id="condition"')[2]
    assert f"&lt;Mono&gt;</th><td>{effects['distance'].max():.2f}<" in section
    line = "map cells.csv --model model -o again.csv --metadata samples.csv --match-probability-added matched"
    assert main(line.split()) == 0
    assert_allclose(pd.read_csv("again.csv")[aligned.columns], aligned, atol=1e-6)


def test_one_sample_in_each_arm_gets_no_interval(study, tmp_path):
    pair = study[study.obs["batch"].isin(["s0", "s7"])].copy()
    with pytest.warns(DataWarning) as caught:
        gbalign.pp.integrate(pair, condition_key="arm", label_key="type")
    assert "No effect of the condition was stored" in str(caught[-1].message)
    assert "condition_effect" not in pair.uns["gbalign"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"groupby": "type"}, "Set condition_key too"),
        ({"condition_key": "arm", "groupby": "cluster"}, "groupby='cluster' is not a column"),
        ({"condition_key": "treatment"}, "condition_key='treatment' is not a column"),
        ({"covariate_keys": ["depth"], "uncertainty_added": "depth"}, "would replace"),
        ({"match_probability_added": "a", "uncertainty_added": "a"}, "would replace"),
    ],
)
def test_a_slip_in_the_design_is_named(study, options, message):
    with pytest.raises(ValueError, match=message):
        gbalign.pp.integrate(study, **options)
