"""Released public names keep working, and released files keep opening."""

import doctest
import pickle
import pickletools
import subprocess
import sys

import anndata
import joblib
import numpy as np
import pytest

import gbalign
from tests.make_fixtures import FIXTURES, MODELS, fit, integrated, public_api, results

RELEASES = sorted((FIXTURES / "saved").glob("[0-9]*"))
SAVED = [path for release in RELEASES for path in sorted(release.glob("*.gbalign"))]
PICKLED = [path.with_suffix(".joblib") for path in SAVED]
ESTIMATORS = [name for name in gbalign.__all__ if name[0].isupper()]


def read(path):
    with np.load(path) as arrays:
        return dict(arrays)


def test_public_names_and_signatures_are_the_pinned_ones():
    pinned = (FIXTURES / "public_api.txt").read_text("utf-8").splitlines()
    assert public_api() == pinned, "To add to the interface, run python -m tests.make_fixtures api"


def test_this_release_has_a_saved_file_of_each_estimator():
    saved = {type(gbalign.load(path)).__name__ for path in SAVED if path.parent.name == gbalign.__version__}
    assert saved == set(ESTIMATORS)


@pytest.mark.parametrize("path", SAVED + PICKLED, ids=lambda path: f"{path.parent.name}-{path.name}")
def test_a_saved_model_gives_the_results_that_it_gave(path):
    model = joblib.load(path) if path.suffix == ".joblib" else gbalign.load(path)
    found = results(path.stem, model, read(path.parent / "inputs.npz"))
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


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_a_pickle_opens_before_gbalign_is_imported_and_keeps_its_cells(release):
    code = "import joblib, sys; print(joblib.load(sys.argv[1]).transform().shape)"
    result = subprocess.run(
        [sys.executable, "-c", code, release / "cells.joblib"], capture_output=True, text=True
    )
    assert result.stdout.strip() == "(240, 4)", result.stderr


@pytest.mark.parametrize("kind", MODELS)
def test_a_new_pickle_names_only_the_public_class(kind):
    inputs = read(RELEASES[0] / "inputs.npz")
    model = fit(kind, inputs)
    model.note_ = "the user's own"
    pickled = pickle.dumps(model, protocol=3)
    named = {argument for code, argument, _ in pickletools.genops(pickled) if code.name == "GLOBAL"}
    assert {name for name in named if "gbalign" in name} == {f"gbalign {type(model).__name__}"}
    np.testing.assert_equal(results(kind, pickle.loads(pickled), inputs), results(kind, model, inputs))


def test_a_pickle_from_a_later_release_is_refused():
    model = gbalign.ShapeAligner()
    with pytest.raises(gbalign.exceptions.FileFormatError, match="newer gbalign"):
        model.__setstate__(model.__getstate__() | {"format_version": 1000})


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_examples_of_an_estimator_run(name):
    # pytest looks for these in the module that a class names as its own, and these name the package.
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS)
    for example in doctest.DocTestFinder().find(getattr(gbalign, name), module=False, globs={}):
        runner.run(example)
    assert runner.tries > 0
    assert runner.failures == 0
