"""New batches are aligned to a frozen reference, which can be saved."""

import zipfile

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import gbalign
from gbalign import GradientBridgedProcrustes, datasets
from gbalign.exceptions import FileFormatError


@pytest.fixture
def split():
    """Two batches for a reference, and two for a query."""
    adata = datasets.simulated_cells(800, n_batches=4, n_types=6, n_dims=6, local_effect=0.3)
    known = adata.obs["batch"].isin(["batch 0", "batch 1"])
    return adata[known].copy(), adata[~known].copy()


def distance(first, second):
    return np.sqrt(np.mean((first - second) ** 2))


@pytest.mark.parametrize("matching", ["clusters", "labels"])
def test_a_query_is_aligned_and_moves_nothing_else(split, matching):
    reference, query = split
    model = GradientBridgedProcrustes(matching=matching, label_key="cell_type", reference="batch 0")
    before, table = model.fit_transform(reference), model.summary()
    aligned = model.transform(query)
    assert distance(aligned, query.obsm["X_true"]) < 0.3 * distance(query.obsm["X_pca"], query.obsm["X_true"])
    assert_array_equal(model.transform(reference), before)
    pd.testing.assert_frame_equal(model.summary(), table)
    for name in ("batch 2", "batch 3"):
        rows = np.flatnonzero(query.obs["batch"] == name)[::-1]
        assert_allclose(model.transform(query[rows]), aligned[rows], atol=1e-9)
    both = [np.concatenate([part.obs[key] for part in split]) for key in ("batch", "cell_type")]
    together = model.transform(np.vstack([part.obsm["X_pca"] for part in split]), batch=both[0], y=both[1])
    assert_allclose(together, np.vstack([before, aligned]), atol=1e-9)
    assert model.uncertainty(query, n_draws=3).min() > 0


def test_labels_may_be_missing_in_the_reference_and_absent_from_the_query(split):
    reference, query = split
    reference.obs.loc[reference.obs_names[::2], "cell_type"] = np.nan
    del query.obs["cell_type"]
    model = GradientBridgedProcrustes(matching="labels", label_key="cell_type", reference="batch 0")
    assert distance(model.fit(reference).transform(query), query.obsm["X_true"]) < 0.5


def test_a_batch_keeps_its_map_when_its_number_becomes_text(cells):
    X, codes = cells.obsm["X_pca"], cells.obs["batch"].cat.codes
    model = GradientBridgedProcrustes().fit(X, batch=codes)
    assert_array_equal(model.transform(X, batch=codes.astype(str)), model.transform())


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"local_correction": False, "reference": "batch 1", "bridge_strength": 1e6},
        {"matching": "labels", "point_estimate": "nmi"},
        {"matching": "paired"},
        {"batch_key": ["batch", "site"], "reference": ("batch 0", 1), "use_rep": "X_true"},
    ],
    ids=str,
)
def test_a_loaded_model_does_what_the_saved_one_did(split, tmp_path, options):
    reference, query = split
    reference.obs["site"] = query.obs["site"] = 1
    if options.get("matching") == "paired":
        for name in ("batch 0", "batch 1"):
            noise = np.random.default_rng(int(name[-1])).normal(size=(200, 6))
            reference.obsm["X_pca"][reference.obs["batch"] == name] = query.obsm["X_true"][:200] + noise
    model = GradientBridgedProcrustes(label_key="cell_type", **options).fit(reference)
    model.save(path := tmp_path / "atlas.gbalign")
    loaded = gbalign.load(path)
    assert loaded.get_params() == model.get_params()
    pd.testing.assert_frame_equal(loaded.summary(), model.summary())
    for adata in split:
        assert_array_equal(loaded.transform(adata), model.transform(adata))
    assert_array_equal(loaded.uncertainty(query, n_draws=2), model.uncertainty(query, n_draws=2))
    assert 0.5 < loaded.uncertainty(reference, n_draws=10).mean() / model.uncertainty(n_draws=10).mean() < 2
    first, second = (m.sample_posterior(2, n_chains=1, method="laplace") for m in (model, loaded))
    assert_allclose(first["posterior"]["rotation"], second["posterior"]["rotation"], atol=1e-9)
    with pytest.raises(ValueError, match="holds no training cells"):
        loaded.transform()


def test_the_file_holds_no_cells(tmp_path):
    sizes = []
    for n_cells in (9001, 90_001):
        adata = datasets.simulated_cells(n_cells, n_dims=4)
        GradientBridgedProcrustes().fit(adata).save(path := tmp_path / "atlas.gbalign")
        sizes.append(path.stat().st_size)
    with zipfile.ZipFile(path) as archive:
        arrays = [np.load(archive.open(name)) for name in archive.namelist() if name.endswith(".npy")]
    assert max(max(array.shape) for array in arrays) <= 100
    assert sizes[1] < min(1.2 * sizes[0], adata.obsm["X_pca"].nbytes / 20)


def test_a_truncated_file_is_refused(cells, tmp_path):
    GradientBridgedProcrustes().fit(cells).save(path := tmp_path / "atlas.gbalign")
    path.write_bytes(path.read_bytes()[:-200])
    with pytest.raises(FileFormatError, match="truncated"):
        gbalign.load(path)


def test_a_loaded_model_checks_the_names_of_columns(cells, tmp_path):
    frame, batch = pd.DataFrame(cells.obsm["X_pca"], columns=list("abcdef")), cells.obs["batch"]
    GradientBridgedProcrustes().fit(frame, batch=batch).save(path := tmp_path / "atlas.gbalign")
    with pytest.raises(ValueError, match="same order"):
        gbalign.load(path).transform(frame[list("fedcba")], batch=batch)
