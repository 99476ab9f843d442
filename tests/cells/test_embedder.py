"""The options that choose an embedding, and embeddings or genes that are not what they seem."""

import anndata
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.decomposition import PCA
from threadpoolctl import threadpool_info

import gbalign
from gbalign import GradientBridgedProcrustes, metrics
from gbalign._threads import one_thread, thread_count, thread_limit
from gbalign.cells.inputs.axes import has_separate_pcas
from gbalign.cells.inputs.checks import as_batches, as_labels
from gbalign.cells.inputs.embedder import Choices, Embedder
from gbalign.cells.inputs.variable import variable_genes
from gbalign.exceptions import DataWarning


def logged(counts):
    values = counts.X.toarray().astype(float)
    return np.log1p(1e4 * values / values.sum(axis=1, keepdims=True))


def with_pca(counts, key="X_pca"):
    adata = counts.copy()
    adata.X = logged(counts)
    adata.obsm[key] = PCA(10, svd_solver="full").fit_transform(adata.X)
    return adata


def codes(adata):
    return as_batches(adata.obs["batch"], adata.n_obs).codes


def fit(adata, **choices):
    return Embedder.fit(adata, Choices(**choices), codes(adata), 0, shared_axes=True)


def embed(embedder, adata):
    """As a saved model would."""
    return Embedder.from_state(embedder.state()).embed(adata, codes(adata), shared_axes=True)


def without_genes(adata):
    return anndata.AnnData(obs=adata.obs, obsm=dict(adata.obsm))


def test_n_pcs_takes_the_leading_columns_of_any_input(cells):
    X, batch = cells.obsm["X_pca"], cells.obs["batch"]
    expected = GradientBridgedProcrustes().fit_transform(X[:, :4], batch=batch)
    for data in (cells, X, pd.DataFrame(X, columns=list("abcdef"))):
        model = GradientBridgedProcrustes(n_pcs=4).fit(data, batch=batch)
        assert_allclose(model.transform(data, batch=batch), expected, atol=1e-6)


def test_n_pcs_sets_the_size_of_a_computed_pca(counts, cells):
    assert fit(counts, n_pcs=7)[1].shape == (480, 7)
    markers = anndata.AnnData(cells.obsm["X_pca"], obs=cells.obs)
    assert_allclose(abs(fit(markers, n_pcs=3)[1]), abs(PCA(3).fit_transform(markers.X)), atol=1e-3)
    assert_array_equal(fit(adata := with_pca(counts), n_pcs=0)[1], adata.X)


def test_a_layer_takes_the_place_of_x_and_of_the_stored_pca(counts):
    adata = with_pca(counts)
    adata.layers["counts"], adata.X = counts.X, np.zeros(counts.shape)
    embedder, scores = fit(adata, layer="counts")
    assert_array_equal(scores, fit(counts)[1])
    for query in (adata, counts):
        assert_array_equal(embed(embedder, query), scores)
    assert_array_equal(fit(adata, layer="counts", use_rep="X")[1], counts.X.toarray())
    embedder, scores = fit(adata, layer="counts", use_rep="X_pca")
    assert_allclose(embed(embedder, counts), scores, atol=1e-4)


def test_genes_are_found_under_gene_key_or_in_any_column_of_the_query(counts):
    coded = counts.copy()
    coded.var["symbol"], coded.var_names = pd.Categorical(counts.var_names), [f"ENSG{i}" for i in range(90)]
    for reference, gene_key in ((coded, "symbol"), (counts, None)):
        embedder, scores = fit(with_pca(reference), gene_key=gene_key)
        for query in (coded, counts):
            assert_allclose(embed(embedder, query[:, ::-1]), scores, atol=1e-4)
    with pytest.raises(ValueError, match="fit it with that gene_key"):
        embed(fit(coded)[0], counts)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_pcs": 11}, r"n_pcs=11, but adata.obsm\['X_pca'\] has only 10"),
        ({"n_pcs": 2.5}, "n_pcs must be an integer"),
        ({"layer": "raw"}, "layer='raw' is not in adata.layers"),
        ({"gene_key": "symbol"}, "gene_key='symbol' is not a column"),
        ({"n_jobs": 0}, "n_jobs must be"),
    ],
)
def test_a_bad_choice_is_named(counts, options, message):
    with pytest.raises(ValueError, match=message):
        GradientBridgedProcrustes(**options).fit(with_pca(counts))


def test_n_jobs_limits_the_threads_and_puts_them_back():
    before = [pool["num_threads"] for pool in threadpool_info()]
    with thread_limit(-1), one_thread() as allowed:
        assert allowed == thread_count(-1)
    with thread_limit(-1), thread_limit(1), one_thread() as allowed:
        assert allowed == 1
    assert [pool["num_threads"] for pool in threadpool_info()] == before


def test_a_pca_from_r_is_used(counts):
    assert_array_equal(fit(adata := with_pca(counts, "PCA"))[1], adata.obsm["PCA"])


def test_renaming_genes_after_the_fit_changes_nothing(counts):
    embedder, scores = fit(adata := with_pca(counts))
    adata.var_names = [f"id {i}" for i in range(90)]
    assert_allclose(embed(embedder, counts), scores, atol=1e-4)


def joined(counts, parts="a b c"):
    return anndata.concat([with_pca(counts[counts.obs["batch"].isin(list(part))]) for part in parts.split()])


@pytest.mark.parametrize("kind", ["as joined", "shuffled and filtered", "a PCA spans two batches"])
def test_separate_pcas_are_replaced_or_warned_of(counts, kind):
    adata = joined(counts, "ab c" if "spans" in kind else "a b c")
    if "filtered" in kind:
        adata = adata[np.random.default_rng(0).permutation(480)[:460]].copy()
    with pytest.warns(DataWarning, match="separate PCA.*used in its place"):
        scores = fit(adata)[1]
    assert_array_equal(scores, fit(anndata.AnnData(adata.X, adata.obs))[1])
    with pytest.warns(DataWarning, match="separate PCA.*Their axes differ"):
        fit(without_genes(adata))


def test_separate_pcas_in_an_array_are_warned_of_unless_labels_match_them(counts):
    adata = joined(counts)
    X, y, batch = adata.obsm["X_pca"], adata.obs["cell_type"], adata.obs["batch"]
    with pytest.warns(DataWarning) as caught:
        GradientBridgedProcrustes().fit(X, batch=batch)
    assert "separate PCA" in str(caught[0].message)
    GradientBridgedProcrustes(matching="labels").fit(X, y, batch=batch)


@pytest.mark.parametrize("n_dims", [2, 5, 30])
def test_a_joint_pca_of_centred_batches_is_not_taken_for_separate_ones(n_dims):
    rng, batch = np.random.default_rng(0), np.repeat([0, 1], [900, 100])
    for _ in range(30):
        values = rng.standard_t(3, (1000, 30))
        values -= pd.DataFrame(values).groupby(batch).transform("mean").to_numpy()
        assert not has_separate_pcas(PCA(n_dims).fit_transform(values), batch)


@pytest.mark.parametrize("change", ["own PCA", "own PCA, filtered", "flipped", "beside the reference"])
def test_a_query_in_other_axes_is_projected_under_any_key(counts, change):
    new = (counts.obs["batch"] == "c").to_numpy()
    reference, query = with_pca(counts[~new], "mine"), with_pca(counts[new], "mine")
    embedder, _ = fit(reference, use_rep="mine")
    if change == "flipped":
        query.obsm["mine"] = -embed(embedder, counts[new])
    query = query[query.obs["cell_type"] != 0] if "filtered" in change else query
    query = anndata.concat([reference, query]) if "beside" in change else query
    assert_allclose(embed(embedder, query), embed(embedder, counts[query.obs_names]), atol=1e-4)


def test_other_axes_that_no_genes_can_replace_get_a_warning(counts):
    new, whole = (counts.obs["batch"] == "c").to_numpy(), without_genes(with_pca(counts))
    embedder, _ = fit(whole[~new])
    for query in (whole, whole[new], whole[::-1]):
        assert_array_equal(embed(embedder, query), query.obsm["X_pca"])
    own = without_genes(with_pca(counts[new]))
    for query in (own, anndata.concat([whole[~new], own])):
        with pytest.warns(DataWarning, match="does not seem to be in the reference's axes"):
            embed(embedder, query)


def test_a_learned_embedding_is_kept_if_it_agrees_with_the_genes_and_projected_with_a_warning(counts):
    adata, rng = with_pca(counts), np.random.default_rng(0)
    scores = adata.obsm.pop("X_pca")[:, :3]
    adata.obsm["latent"] = np.tanh(scores / scores.std()) + 1 + rng.normal(0, 0.45, scores.shape)
    embedder, _ = fit(adata[:380], use_rep="latent")
    query = adata[380:].copy()
    assert_array_equal(embed(embedder, query), query.obsm["latent"])
    with pytest.warns(DataWarning, match="No usual recipe"):
        embed(embedder, counts)
    query.obsm["latent"] = np.roll(query.obsm["latent"], 1, axis=1)
    with pytest.warns(DataWarning, match="does not seem to be in the reference's axes"):
        embed(embedder, query)


def padded(counts):
    """Batch "c" lacked a third of the genes."""
    new = (counts.obs["batch"] == "c").to_numpy()
    return anndata.concat([counts[~new], counts[new, 30:]], join="outer")[:, counts.var_names].copy()


def test_genes_filled_with_zeros_in_a_query_count_as_missing(counts):
    embedder, query = fit(with_pca(counts))[0], padded(counts)
    with pytest.warns(DataWarning, match="30 of the reference's 90 genes are filled with zeros"):
        found = embed(embedder, query)
    with pytest.warns(DataWarning, match="30 of the reference's 90 genes are not in"):
        assert_allclose(found, embed(embedder, query[:, 30:]), atol=1e-6)


def test_genes_filled_with_zeros_are_left_out_of_a_computed_pca(counts):
    with pytest.warns(DataWarning, match="30 genes.*left out of the PCA"):
        found = fit(adata := padded(counts), n_pcs=3)[1]
    assert_allclose(found, fit(adata[:, 30:], n_pcs=3)[1], atol=1e-3)


def test_real_padding_is_found_and_sorted_cell_types_are_not_taken_for_it(real_data):
    adata = anndata.read_h5ad(real_data / "cells" / "panc8_small.h5ad")
    # Only one of the five technologies knows this gene by this name.
    with pytest.warns(DataWarning, match="'DEPP1'"):
        embedder, _ = fit(adata := anndata.AnnData(adata.X, adata.obs, adata.var), n_pcs=10)
    for name in adata.obs["cell_type"].unique():
        assert np.isfinite(embed(embedder, adata[adata.obs["cell_type"] == name])).all()


def test_the_variable_genes_are_scanpys():
    rng = np.random.default_rng(0)
    rates = rng.gamma(1, 2, 3000) * rng.gamma(shape := rng.uniform(0.5, 5, 3000), 1 / shape, (200, 3000))
    adata = anndata.AnnData(sparse.csr_matrix(rng.poisson(rates)))
    ours = variable_genes(sparse.csr_array(adata.X), batch := np.arange(200) % 2, "counts")
    adata.X, adata.obs["batch"] = logged(adata), pd.Categorical(batch)
    sc.pp.highly_variable_genes(adata, n_top_genes=2000, batch_key="batch")
    assert adata.var["highly_variable"].to_numpy()[ours].mean() > 0.995


@pytest.mark.parametrize("blank", ["", " ", "nan"])
def test_a_blank_name_is_no_label_and_is_warned_of_as_a_batch(blank):
    names = ["a", blank, "b", "a"]
    assert as_labels(names, 4).codes.tolist() == [0, -1, 1, 0]
    with pytest.warns(DataWarning, match="blank.*1 of 4 cells"):
        as_batches(names, 4)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_mudata_is_refused_with_the_remedy(counts):
    mudata = pytest.importorskip("mudata")
    both = mudata.MuData({"rna": counts})
    for call in (GradientBridgedProcrustes().fit, gbalign.pp.integrate, metrics.cluster_davies_bouldin):
        with pytest.raises(TypeError, match=r"one modality \('rna'\)"):
            call(both)
