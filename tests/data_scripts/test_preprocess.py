import anndata
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from data_scripts.preprocess import main, preprocess

KEYS = {"batch_key": "tech", "label_key": "type"}
SIZES = {
    "large": {"alpha": 60, "beta": 40, "rare": 30},
    "small": {"alpha": 25, "beta": 21, "rare": 20},
    "uneven": {"alpha": 70, "beta": 15, "rare": 9},
}


@pytest.fixture
def adata():
    rng = np.random.default_rng(0)
    rows = [
        (tech, kind) for tech, sizes in SIZES.items() for kind, size in sizes.items() for _ in range(size)
    ]
    obs = pd.DataFrame(rng.permutation(rows), columns=["tech", "type"]).rename(index=str)
    return anndata.AnnData(rng.poisson(np.linspace(1, 9, 60), size=(len(rows), 60)).astype(float), obs=obs)


def test_batches_match_the_common_types_of_the_smallest_row_by_row(adata):
    result = preprocess(adata, **KEYS)
    types = {tech: group["type"].to_numpy() for tech, group in result.obs.groupby("tech")}
    assert pd.Series(types["small"]).value_counts().to_dict() == {"alpha": 25, "beta": 21}
    assert_array_equal(types["large"], types["small"])
    assert types["uneven"][types["uneven"] != types["small"]].tolist() == ["alpha"] * 6
    assert result.obs_names.is_unique


@pytest.mark.parametrize("storage", [np.array, sparse.csr_matrix])
def test_each_batch_has_the_pca_of_all_its_own_cells(adata, storage):
    counts = adata.X.copy()
    adata.X = storage(counts)
    result = preprocess(adata, **KEYS)
    assert adata.X.sum() == counts.sum()
    large = (adata.obs["tech"] == "large").to_numpy()
    logged = np.log1p(1e4 * counts[large] / counts[large].sum(axis=1, keepdims=True))
    left, singular, _ = np.linalg.svd((logged - logged.mean(axis=0)) / logged.std(axis=0, ddof=1))
    scores = pd.DataFrame(left[:, :5] * singular[:5], index=adata.obs_names[large])
    kept = result[result.obs["tech"] == "large"]
    assert_allclose(abs(np.asarray(kept.obsm["X_pca"])), abs(scores.loc[kept.obs_names]), atol=1e-3)


def test_the_command_writes_what_the_function_returns(adata, tmp_path):
    source, target = str(tmp_path / "in.h5ad"), str(tmp_path / "out.h5ad")
    options = ["--batch-key", "tech", "--label-key", "type", "--n-top-genes", "30"]
    adata.write_h5ad(source)
    main([source, target, *options])
    expected = preprocess(adata, n_top_genes=30, **KEYS)
    assert_allclose(anndata.read_h5ad(target).obsm["X_pca"], expected.obsm["X_pca"])
    with pytest.raises(SystemExit):
        main([source, source, *options])


def test_unsuitable_input_is_named(adata):
    with pytest.raises(ValueError, match="no column 'kind'"):
        preprocess(adata, batch_key="tech", label_key="kind")
    with pytest.raises(ValueError, match="No type has more than 25"):
        preprocess(adata, rare=25, **KEYS)
    adata.X -= 1
    with pytest.raises(ValueError, match="not counts"):
        preprocess(adata, **KEYS)
    assert preprocess(adata, counts=False, **KEYS).obsm["X_pca"].shape == (3 * 46, 5)
