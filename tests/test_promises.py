"""Released public names keep working, and released files keep opening."""

import anndata
import numpy as np
import pytest

import gbalign
from tests.make_fixtures import FIXTURES, integrated, public_api, results

RELEASES = sorted((FIXTURES / "saved").glob("[0-9]*"))
SAVED = [path for release in RELEASES for path in sorted(release.glob("*.gbalign"))]


def read(path):
    with np.load(path) as arrays:
        return dict(arrays)


def test_public_names_and_signatures_are_the_pinned_ones():
    pinned = (FIXTURES / "public_api.txt").read_text("utf-8").splitlines()
    assert public_api() == pinned, "To add to the interface, run python -m tests.make_fixtures api"


def test_this_release_has_a_saved_file_of_each_estimator():
    saved = {type(gbalign.load(path)).__name__ for path in SAVED if path.parent.name == gbalign.__version__}
    assert saved == {name for name in gbalign.__all__ if name[0].isupper()}


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_saved_model_gives_the_results_that_it_gave(path):
    found = results(path.stem, gbalign.load(path), read(path.parent / "inputs.npz"))
    for name, expected in read(path.with_suffix(".npz")).items():
        if expected.dtype.kind == "f":
            np.testing.assert_allclose(found[name], expected, rtol=1e-5, atol=1e-5, err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], expected, err_msg=name)


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_the_record_in_an_anndata_keeps_its_layout_and_meaning(release):
    old, new = anndata.read_h5ad(release / "integrated.h5ad"), integrated(read(release / "inputs.npz"))
    assert old.uns["gbalign"].keys() <= new.uns["gbalign"].keys()
    for table in ("params", "summary"):
        assert set(old.uns["gbalign"][table]) <= set(new.uns["gbalign"][table])
    for adata in (old, new):
        record = adata.uns["gbalign"]
        b = record["summary"].index.get_indexer(adata.obs["batch"])
        turned = np.einsum("ni,nij->nj", adata.obsm["X_pca"], record["rotation"][b])
        expected = turned / record["scale"][b, None] + record["shift"][b]
        np.testing.assert_allclose(adata.obsm[record["params"]["key_added"]], expected, atol=1e-5)
    gbalign.pp.integrate(old, **old.uns["gbalign"]["params"])
    np.testing.assert_allclose(old.obsm["X_gbalign"], new.obsm["X_gbalign"])
