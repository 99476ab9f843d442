"""Queries that bring only expression, and corrected expression."""

import pickle
import re

import anndata
import numpy as np
import pytest
import scanpy as sc
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.decomposition import PCA

import gbalign
from gbalign import GradientBridgedProcrustes, metrics
from gbalign.exceptions import DataWarning


def dense(values):
    return values.toarray() if sparse.issparse(values) else values


def at_stage(counts, stage, target_sum=1e4):
    """What scanpy's normalize_total, log1p and scale give, without compiling them."""
    adata = counts.copy()
    if stage != "counts":
        values = dense(adata.X).astype(float)
        totals = values.sum(axis=1, keepdims=True)
        values = np.log1p(values / totals * (target_sum or np.median(totals)))
        if stage == "scaled":
            adata.var["mean"], adata.var["std"] = mean, std = values.mean(axis=0), values.std(axis=0, ddof=1)
            values = ((values - mean) / std).clip(-10, 10)
        adata.X = values if stage == "scaled" else sparse.csr_matrix(values)
    return adata


def with_pca(counts, stage, stored=None, target_sum=1e4):
    """A PCA of the variable genes at `stage`. With `stored`, X is at that stage and has no loadings."""
    adata = at_stage(counts, stage, target_sum)
    adata.var["highly_variable"] = np.arange(adata.n_vars) % 9 > 0
    sc.pp.pca(adata, 8)
    if stored is None:
        return adata
    bare = at_stage(counts, stored, target_sum)
    bare.var["highly_variable"], bare.obsm["X_pca"] = adata.var["highly_variable"], adata.obsm["X_pca"]
    return bare


def reduced(adata):
    sc.pp.pca(adata := adata.copy(), 8)
    return adata


def in_base_2(adata):
    adata.X, adata.uns["log1p"] = adata.X / np.log(2), {"base": 2}
    return adata


def uncentred(adata):
    values = adata.X.toarray()
    adata.var["mean"], adata.var["std"] = values.mean(axis=0), values.std(axis=0)
    adata.X = sparse.csr_matrix(values / values.std(axis=0))
    return adata


def unlogged(counts, total):
    adata = counts.copy()
    adata.X = dense(counts.X) * total / dense(counts.X).sum(axis=1, keepdims=True, dtype=float)
    return adata


def standardised(adata):
    adata.var["mean"], adata.var["std"] = mean, std = adata.X.mean(axis=0), adata.X.std(axis=0, ddof=1)
    adata.X = (adata.X - mean) / std
    return adata


def with_raw(counts, raw):
    adata = reduced(at_stage(counts, "scaled", None)[:, :30])
    adata.raw = raw
    return adata


REFERENCES = {
    "scaled": lambda counts: with_pca(counts, "scaled"),
    "log": lambda counts: with_pca(counts, "log"),
    "log to the median": lambda counts: with_pca(counts, "log", target_sum=None),
    "counts without loadings": lambda counts: with_pca(counts, "scaled", "counts"),
    "counts to the median": lambda counts: with_pca(counts, "log", "counts", None),
    "log without loadings": lambda counts: with_pca(counts, "scaled", "log"),
    "counts without a PCA": lambda counts: counts,
    "scaled without a PCA": lambda counts: at_stage(counts, "scaled"),
    "scaled to the median": lambda counts: with_pca(counts, "scaled", target_sum=None),
    "log to base 2": lambda counts: reduced(in_base_2(at_stage(counts, "log"))),
    "scaled without centring": lambda counts: reduced(uncentred(at_stage(counts, "log"))),
    "normalised without a logarithm": lambda counts: reduced(unlogged(counts, 1e4)),
    "scaled without a logarithm": lambda counts: reduced(standardised(unlogged(counts, 1e4))),
    "some genes": lambda counts: reduced(at_stage(counts, "scaled")[:, :30]),
    "some genes to the median, raw logs": lambda counts: with_raw(counts, at_stage(counts, "log", None)),
    "some genes to the median, raw counts": lambda counts: with_raw(counts, counts),
}


@pytest.mark.parametrize("kind", REFERENCES)
def test_expression_alone_lands_where_the_fitted_cells_did(counts, kind, tmp_path):
    model = GradientBridgedProcrustes().fit(REFERENCES[kind](counts))
    expected = model.transform()
    model.save(path := tmp_path / "atlas.gbalign")
    genes = np.random.default_rng(0).permutation(counts.n_vars)
    for stage in ("counts", "log", "scaled"):
        query = at_stage(counts, stage, None if "median" in kind else 1e4)[:50, genes]
        for fitted in (model, gbalign.load(path)):
            assert_allclose(fitted.transform(query), expected[:50], atol=1e-2)


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected - expected.mean(axis=0))


@pytest.mark.parametrize("prepare", [lambda adata: adata, in_base_2, uncentred])
def test_log_values_are_brought_to_the_references_total_and_come_back_in_their_own(counts, prepare):
    model = GradientBridgedProcrustes().fit(with_pca(counts, "log"))
    query = prepare(at_stage(counts, "log", 500))
    assert_allclose(model.transform(query), model.transform(), atol=1e-3)
    expected = counts.copy()
    expected.X = np.log1p(
        dense(model.corrected_expression(counts)) * 500 / dense(counts.X).sum(axis=1)[:, None]
    )
    units = dense(query.X).sum(axis=0) / dense(at_stage(counts, "log", 500).X).sum(axis=0)
    assert_allclose(dense(model.corrected_expression(query)), expected.X * units, atol=1e-3)


@pytest.mark.parametrize("stage", ["counts", "log"])
def test_corrected_expression_keeps_its_units_when_the_pca_took_no_logarithm(counts, stage):
    model, query = GradientBridgedProcrustes().fit(reduced(unlogged(counts, 1e4))), at_stage(counts, stage)
    assert relative_error(dense(model.corrected_expression(query)), dense(query.X)) < 0.7


def test_normalised_counts_of_some_genes_are_not_normalised_again(counts):
    reference = reduced(unlogged(counts, 50)[:, :30])
    reference.raw = counts
    model = GradientBridgedProcrustes().fit(reference)
    for query in (counts, unlogged(counts, 50)[:, :30]):
        assert_allclose(model.transform(query), model.transform(), atol=1e-3)


def test_values_that_are_taken_as_they_are_must_have_the_references_scale(counts):
    with pytest.warns(DataWarning, match="prepared differently"):
        GradientBridgedProcrustes().fit(reduced(counts)).transform(unlogged(counts, 1e4))
    markers = anndata.AnnData(np.arcsinh(dense(counts.X[:, :10]) * 20), obs=counts.obs)
    model = GradientBridgedProcrustes().fit(markers)
    markers.X = np.sinh(markers.X)
    with pytest.warns(DataWarning, match="prepared differently"):
        model.transform(markers)


def test_genes_that_only_one_side_has_do_not_change_the_normalisation(counts):
    reference = at_stage(counts, "log")
    reference.var["highly_variable"] = np.arange(90) < 45
    model = GradientBridgedProcrustes().fit(reduced(reference))
    # Each cell's share of counts in the other genes is lost, so this much cannot be exact.
    scores = model.transform(counts[:, :45]), model.transform()
    assert np.abs(np.mean(scores[0] - scores[1], axis=0)).max() < 0.05 * scores[1].std()
    extra = anndata.AnnData(sparse.hstack([counts.X, counts.X], "csr"), obs=counts.obs)
    extra.var_names = [*counts.var_names, *counts.var_names.str.upper()]
    assert_allclose(model.transform(extra), model.transform(), atol=1e-3)


def test_a_normalisation_that_cannot_be_matched_gets_a_warning(counts):
    model = GradientBridgedProcrustes().fit(reduced(at_stage(counts, "log", None)[:, :45]))
    with pytest.warns(DataWarning, match="only be normalised roughly"):
        assert relative_error(model.transform(counts), model.transform()) < 0.4
    with pytest.warns(DataWarning, match="normalised differently"):
        model.transform(at_stage(counts, "log"))
    residuals = at_stage(counts, "scaled")
    residuals.var["mean"] = 0.0
    with pytest.warns(DataWarning, match="regress_out"):
        GradientBridgedProcrustes().fit(reduced(residuals)).transform(counts)


def test_a_gene_that_fills_a_few_cells_is_not_taken_for_another_normalisation(counts):
    counts.X = dense(counts.X)
    counts.X[::4, 0] = 1e4
    raw = at_stage(counts, "log")
    adata = raw[:, :6].copy()
    adata.obsm["X_pca"], adata.raw = PCA(4).fit_transform(adata.X.toarray()), raw
    model = GradientBridgedProcrustes().fit(adata)
    assert_allclose(model.transform(raw[:, :6]), model.transform(), atol=1e-3)


def test_counts_are_refused_by_a_reference_of_other_values(counts):
    pearson = at_stage(counts, "scaled")
    pearson.var = pearson.var[[]]
    model = GradientBridgedProcrustes().fit(reduced(pearson))
    assert_allclose(model.transform(pearson), model.transform(), atol=1e-3)
    with pytest.raises(ValueError, match=r"looks like counts.*Prepare them as the reference"):
        model.transform(counts)


def test_a_later_pca_of_the_reference_does_not_reach_the_model(counts):
    model = GradientBridgedProcrustes().fit(adata := with_pca(counts, "log"))
    adata._inplace_subset_obs((adata.obs["batch"] != "a").to_numpy())
    sc.pp.pca(adata, 8)
    assert relative_error(model.transform(counts), model.transform()) < 0.02


@pytest.mark.filterwarnings("ignore:The argument key_added is deprecated")
def test_a_query_with_its_own_pca_under_the_fitted_key_is_projected(counts):
    reference, query = at_stage(counts[:300], "log"), at_stage(counts[300:], "log")
    sc.pp.pca(reference, 8, key_added="mine")
    model = GradientBridgedProcrustes(use_rep="mine").fit(reference)
    expected = model.transform(query)
    sc.pp.pca(query, 8, key_added="mine")
    assert_array_equal(model.transform(query), expected)


def test_a_cell_without_counts_is_given_none(counts):
    counts.X = dense(counts.X) * (np.arange(480) > 0)[:, None]
    assert not GradientBridgedProcrustes().fit(counts).corrected_expression(counts)[0].any()


@pytest.mark.parametrize("whiten", [False, True])
def test_a_reference_taken_from_a_larger_pca_still_projects(counts, whiten):
    adata = with_pca(counts, "scaled", "counts")
    adata.obsm["X_pca"] /= adata.obsm["X_pca"].std(axis=0) if whiten else 1
    new = (adata.obs["batch"] == "c").to_numpy()
    model = GradientBridgedProcrustes().fit(adata[~new])
    assert relative_error(model.transform(counts[new]), model.transform(adata[new])) < 0.02


def test_a_real_batch_is_mapped_from_its_counts(real_data):
    adata = anndata.read_h5ad(real_data / "cells" / "cellbench.h5ad")
    new = (adata.obs["batch"] == "dropseq").to_numpy()
    model, query = GradientBridgedProcrustes().fit(adata[~new]), adata[new].copy()
    del query.obsm["X_pca"]
    gaps = np.linalg.norm(model.transform(query)[:, None] - model.transform(), axis=2)
    types = np.asarray(adata.obs["cell_type"])
    assert np.mean(types[~new][gaps.argmin(axis=1)] == types[new]) > 0.95


@pytest.mark.parametrize("recorded", [False, True])
@pytest.mark.parametrize("n_dims", [5, 8])
def test_a_query_with_a_pca_of_its_own_is_projected(counts, recorded, n_dims):
    new = (counts.obs["batch"] == "c").to_numpy()
    model = GradientBridgedProcrustes().fit(with_pca(counts[~new], "scaled"))
    query = at_stage(counts[new], "log")
    expected = model.transform(query)
    if recorded:
        sc.pp.pca(query, n_dims)
    else:
        query.obsm["X_pca"] = PCA(n_dims).fit_transform(query.X.toarray())
    assert_array_equal(model.transform(query), expected)


def test_the_pca_that_the_reference_came_from_is_used_as_it_is(counts):
    adata = with_pca(counts, "scaled", "counts")
    model = GradientBridgedProcrustes().fit(adata[adata.obs["batch"] != "c"])
    assert_array_equal(model.transform(adata), model.transform(adata.obsm["X_pca"], batch=adata.obs["batch"]))


def test_genes_are_matched_by_name(counts):
    adata = at_stage(counts, "log")
    model = GradientBridgedProcrustes().fit(with_pca(counts, "log"))
    expected = model.transform()
    extra = anndata.AnnData(sparse.hstack([adata.X, adata.X[:, :3]], "csr"), obs=adata.obs)
    extra.var_names = [*adata.var_names, "new gene", "gene 5", "gene 5"]
    assert_allclose(model.transform(extra), expected, atol=1e-2)
    # A gene that is missing stands at the reference's mean.
    filled = adata.copy()
    filled.X = np.where(np.arange(90) < 20, dense(adata.X).mean(axis=0), dense(adata.X))
    with pytest.warns(DataWarning, match=r"17 of the reference's 80 genes.*\('gene 1'"):
        assert_allclose(model.transform(adata[:, 20:]), model.transform(filled), atol=1e-2)
    adata.var_names = adata.var_names.str.upper()
    with pytest.raises(ValueError, match=r"80 of the reference's 80 genes.*'GENE 0'"):
        model.transform(adata)


def test_a_few_markers_are_their_own_embedding(cells):
    adata = anndata.AnnData(cells.obsm["X_pca"], obs=cells.obs)
    model = GradientBridgedProcrustes().fit(adata)
    expected = GradientBridgedProcrustes().fit_transform(cells)
    assert_allclose(model.transform(adata[:, ::-1]), expected, atol=1e-9)
    assert_allclose(model.corrected_expression(adata), expected, atol=1e-9)
    with pytest.raises(ValueError, match=r"lacks these of the 6.*'0'"):
        model.transform(adata[:, 1:])


def test_an_embedding_that_the_genes_do_not_explain_cannot_be_projected(counts, cells, tmp_path):
    adata = counts[:450].copy()
    adata.obs["batch"], adata.obsm["X_pca"] = cells.obs["batch"].to_numpy(), cells.obsm["X_pca"]
    model = GradientBridgedProcrustes().fit(adata)
    model.save(tmp_path / "atlas.gbalign")
    with pytest.raises(ValueError, match="needs the reference's loadings"):
        model.transform(counts)
    with pytest.raises(ValueError, match="Corrected expression needs the reference's loadings"):
        model.corrected_expression(adata)


def test_a_pickle_carries_the_loadings_and_not_the_expression(counts):
    adata = with_pca(counts, "scaled")
    model = GradientBridgedProcrustes().fit(adata)
    data = pickle.dumps(model)
    assert b"AnnData" not in data
    assert_array_equal(pickle.loads(data).transform(counts), model.transform(counts))


@pytest.mark.parametrize("stage", ["counts", "log", "scaled"])
def test_corrected_expression_is_in_the_units_of_the_input(counts, stage):
    adata = with_pca(counts, "scaled", stage)
    model = GradientBridgedProcrustes(reference="a").fit(adata)
    corrected = model.corrected_expression(adata)
    assert sparse.issparse(corrected) == sparse.issparse(adata.X)
    assert corrected.dtype == adata.X.dtype
    before, after, obs = dense(adata.X), dense(corrected), adata.obs
    used, still = adata.var["highly_variable"].to_numpy(), (obs["batch"] == "a").to_numpy()
    assert_array_equal(after[still], before[still])
    assert_array_equal(after[:, ~used], before[:, ~used])
    assert stage == "scaled" or after.min() >= 0
    assert after.std() == pytest.approx(before.std(), rel=0.2)
    mixing = [
        metrics.batch_mixing(values[:, used], obs["batch"], obs["cell_type"]) for values in (before, after)
    ]
    assert mixing[1] > max(mixing[0] + 0.25, 0.7)


def test_corrected_expression_has_the_aligned_scores(counts):
    adata = with_pca(counts, "scaled")
    model = GradientBridgedProcrustes().fit(adata)
    assert_allclose(model.corrected_expression(adata) @ adata.varm["PCs"], model.transform(), atol=1e-3)


def joined(counts, first, others):
    own = (counts.obs["batch"] == "a").to_numpy()
    parts = [at_stage(counts[own], first), at_stage(counts[~own], others)]
    return anndata.AnnData(
        np.vstack([dense(part.X) for part in parts]), anndata.concat(parts).obs, counts.var
    )


@pytest.mark.parametrize("stages", [("counts", "log"), ("log", "scaled"), ("counts", "scaled")])
def test_samples_that_were_joined_at_different_steps_are_warned_of(counts, stages):
    mixed, message = joined(counts, *stages), "Some batches hold {}.* and others {}".format(*stages)
    model = GradientBridgedProcrustes(n_pcs=8).fit(counts)
    for call in (model.transform, model.fit):
        with pytest.warns(DataWarning) as caught:
            call(mixed)
        assert re.search(message, str(caught[0].message))


@pytest.mark.parametrize("factor", [0.93, 1e-3], ids=["estimated", "normalised"])
def test_fractional_counts_in_one_batch_are_still_counts(counts, factor):
    expected = GradientBridgedProcrustes(n_pcs=8).fit_transform(counts)
    counts.X = sparse.diags(np.where(counts.obs["batch"] == "a", factor, 1)) @ counts.X
    assert_allclose(GradientBridgedProcrustes(n_pcs=8).fit_transform(counts), expected, atol=0.01)


@pytest.mark.parametrize("own_pca", [False, True])
def test_a_query_that_was_cut_to_its_variable_genes_is_read_from_raw(counts, own_pca):
    new = (counts.obs["batch"] == "c").to_numpy()
    model = GradientBridgedProcrustes().fit(with_pca(counts[~new], "scaled"))
    query = at_stage(counts[new], "scaled")
    query.raw = at_stage(counts[new], "log")
    query = reduced(query[:, :30]) if own_pca else query[:, :30]
    assert_allclose(model.transform(query), model.transform(counts[new]), atol=1e-3)
