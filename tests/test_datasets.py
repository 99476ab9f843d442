import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import orthogonal_procrustes

from gbalign import datasets, metrics


def test_each_simulated_batch_is_a_similarity_of_the_truth_with_the_stated_turn():
    adata = datasets.simulated_cells(200, n_batches=4, n_dims=5, angle=30)
    assert adata.obs["batch"].value_counts().tolist() == [50] * 4
    for name, degrees in (("batch 0", 0), ("batch 3", 30)):
        true, seen = (np.array(adata[adata.obs["batch"] == name].obsm[key]) for key in ("X_true", "X_pca"))
        true, seen = true - true.mean(axis=0), seen - seen.mean(axis=0)
        rotation, stretch = orthogonal_procrustes(true, seen)
        assert_allclose(true @ rotation * stretch / np.sum(true**2), seen, atol=1e-9)
        assert np.degrees(np.angle(np.linalg.eigvals(rotation)).max()) == pytest.approx(degrees, abs=1e-6)


def test_the_seed_decides_the_cells():
    first, again, other = (
        datasets.simulated_cells(30, random_state=seed).obsm["X_pca"] for seed in (1, 1, 2)
    )
    assert_array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize("option", ["n_cells", "n_batches", "n_types", "n_dims"])
@pytest.mark.parametrize("value", [0, 2.5])
def test_a_bad_size_is_named(option, value):
    with pytest.raises(ValueError, match=f"{option} must be an integer of at least 1"):
        datasets.simulated_cells(**{option: value})


def test_the_blood_cells_mix_only_without_their_effect():
    adata = datasets.pbmc_with_batch_effect()
    batch, types = adata.obs["batch"], adata.obs["cell_type"]
    assert adata.obsm["X_pca"].shape == (700, 20)
    assert metrics.batch_mixing(adata.obsm["X_pca"], batch, types) < 0.6
    assert metrics.batch_mixing(adata.obsm["X_true"], batch, types) > 0.9
