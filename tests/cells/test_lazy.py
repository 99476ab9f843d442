"""Dask arrays and AnnData read lazily from Zarr stay lazy, and give what memory gives."""

import anndata
import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import gbalign
from gbalign import GradientBridgedProcrustes

pytestmark = pytest.mark.filterwarnings("ignore:.*(zarr|Zarr|Consolidated)")


def refuse_to_compute(*_, **__):
    raise AssertionError("computed")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_dask_array_is_transformed_lazily(cells, dtype):
    X, batch = cells.obsm["X_pca"].astype(dtype), cells.obs["batch"]
    lazy, plain = da.from_array(X, chunks=(100, 4)), GradientBridgedProcrustes().fit(X, batch=batch)
    model = GradientBridgedProcrustes().fit(lazy, batch=batch)
    with dask.config.set(scheduler=refuse_to_compute):
        results = model.transform(), model.transform(lazy, batch=batch)
    for aligned in results:
        assert aligned.chunks[0] == lazy.chunks[0]
        assert aligned.dtype == aligned.compute().dtype == dtype
        assert_allclose(aligned.compute(), plain.transform(), atol=1e-5)
    assert model.score() == plain.score()
    assert model.uncertainty(n_draws=5).mean() == pytest.approx(plain.uncertainty(n_draws=5).mean(), rel=0.2)
    new = np.where(batch == "batch 1", "new", batch)
    assert_allclose(model.transform(lazy, batch=new).compute(), plain.transform(X, batch=new), atol=1e-5)


def test_a_filter_may_leave_a_chunk_empty(cells):
    X, keep = cells.obsm["X_pca"], np.arange(450) // 100 != 2
    lazy = da.from_array(X, chunks=(100, -1))[da.from_array(keep, 100)].compute_chunk_sizes()
    found, expected = (
        GradientBridgedProcrustes().fit_transform(part, batch=cells.obs["batch"][keep])
        for part in (lazy, X[keep])
    )
    assert_allclose(found.compute(), expected, atol=1e-6)


@pytest.mark.parametrize("index", [True, False])
def test_a_lazy_file_gives_its_tables_and_the_names_of_its_genes(counts, tmp_path, index):
    scores = GradientBridgedProcrustes(n_pcs=5).fit_transform(counts, batch=np.zeros(480))
    counts.obsm["X_pca"] = pd.DataFrame(scores, counts.obs_names).add_prefix("PC")
    counts.var["symbol"] = counts.var_names.str.upper()
    counts.write_zarr(path := tmp_path / "cells.zarr")
    expected = GradientBridgedProcrustes().fit_transform(counts)
    for gene_key, genes in ((None, counts.var_names), ("symbol", counts.var_names.str.upper())):
        lazy = anndata.experimental.read_lazy(path, load_annotation_index=index)
        model = GradientBridgedProcrustes(gene_key=gene_key).fit(lazy)
        query = anndata.AnnData(counts.X, counts.obs, pd.DataFrame(index=genes))
        assert_allclose(model.transform(query), expected, atol=1e-3)


def test_bad_lazy_input_is_refused(cells):
    X, batch = cells.obsm["X_pca"], cells.obs["batch"]
    model, lazy = GradientBridgedProcrustes().fit(X, batch=batch), da.from_array(X, chunks=100)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        model.fit(lazy[lazy[:, 0] > 0])
    with pytest.raises(ValueError, match="real numbers"):
        model.fit(lazy.astype(complex))
    X[321, 0] = np.nan
    with pytest.raises(ValueError, match="NaN or infinity, first in row 321"):
        model.transform(da.from_array(X, chunks=100), batch=batch).compute()


@pytest.mark.parametrize("with_pca", [False, True])
def test_an_anndata_read_lazily_from_zarr(counts, tmp_path, with_pca):
    if with_pca:
        counts.obsm["X_pca"] = GradientBridgedProcrustes().fit_transform(counts, batch=np.zeros(480))[:, :8]
    counts.obs["site"] = 1
    counts.write_zarr(tmp_path / "cells.zarr")
    lazy = anndata.experimental.read_lazy(tmp_path / "cells.zarr")
    options = {"matching": "labels", "label_key": "cell_type", "layer_added": "corrected"}
    for adata in (counts, lazy):
        gbalign.pp.integrate(adata, ["batch", "site"], uncertainty_added="doubt", **options)
    assert isinstance(lazy.obsm["X_gbalign"], da.Array)
    assert_allclose(lazy.obsm["X_gbalign"].compute(), counts.obsm["X_gbalign"], atol=1e-6)
    assert_allclose(lazy.layers["corrected"].toarray(), counts.layers["corrected"].toarray(), atol=1e-3)
    assert np.mean(np.asarray(lazy.obs["doubt"])) == pytest.approx(counts.obs["doubt"].mean(), rel=0.1)


def test_worker_processes_give_what_memory_gives(cells, tmp_path):
    cells.write_zarr(tmp_path / "cells.zarr")
    expected = GradientBridgedProcrustes().fit_transform(cells)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, processes=True, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        lazy = anndata.experimental.read_lazy(tmp_path / "cells.zarr")
        lazy.obsm["X_pca"] = lazy.obsm["X_pca"].rechunk(100)
        aligned = GradientBridgedProcrustes().fit_transform(lazy)
        assert_allclose(aligned.compute(), expected, atol=1e-9)
