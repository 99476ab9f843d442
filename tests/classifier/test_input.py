import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.datasets import make_blobs
from sklearn.exceptions import NotFittedError

import gbalign
from gbalign import LatentQuadraticClassifier

X, CODES = make_blobs(90, n_features=3, centers=3, random_state=0)
TYPES = np.array(["B", "NK", "T"])[CODES]


@pytest.fixture
def adata():
    cells = ad.AnnData(
        sparse.csr_matrix(X), obs=pd.DataFrame({"type": pd.Categorical(TYPES)}).rename(index=str)
    )
    cells.obsm["X_gbalign"] = X[:, :2].astype(np.float32)
    cells.obsm["X_pca"] = X[:, ::-1]
    return cells


@pytest.mark.parametrize(
    ("use_rep", "rows"), [(None, X[:, :2].astype(np.float32)), ("X_pca", X[:, ::-1]), ("X", X)]
)
def test_anndata_gives_what_its_arrays_give(adata, use_rep, rows, tmp_path):
    LatentQuadraticClassifier(label_key="type", use_rep=use_rep).fit(adata).save(tmp_path / "types.gbalign")
    classifier, expected = (
        gbalign.load(tmp_path / "types.gbalign"),
        LatentQuadraticClassifier().fit(rows, TYPES),
    )
    np.testing.assert_allclose(classifier.predict_proba(adata[:20]), expected.predict_proba(rows[:20]))
    assert classifier.score(adata) == expected.score(rows, TYPES)


@pytest.mark.parametrize("dense", [True, False])
def test_backed_anndata_is_read(adata, tmp_path, dense):
    adata.X = X if dense else adata.X
    adata.write_h5ad(tmp_path / "cells.h5ad")
    backed = ad.read_h5ad(tmp_path / "cells.h5ad", backed="r")
    assert LatentQuadraticClassifier(label_key="type", use_rep="X").fit(backed).score(adata) > 0.95
    backed.file.close()


def test_a_query_must_have_the_fitted_embedding(adata):
    classifier = LatentQuadraticClassifier(label_key="type").fit(adata)
    del adata.obsm["X_gbalign"]
    with pytest.raises(ValueError, match=r"'X_gbalign' is not in adata\.obsm"):
        classifier.predict(adata)


def test_a_query_must_have_the_fitted_genes_in_order(adata):
    classifier = LatentQuadraticClassifier(label_key="type", use_rep="X").fit(adata)
    with pytest.raises(ValueError, match="in the same order"):
        classifier.predict(adata[:, [2, 1, 0]])


@pytest.mark.parametrize(("key", "message"), [(None, "Set label_key"), ("kind", "not a column.*'type'")])
def test_the_label_column_must_exist(adata, key, message):
    with pytest.raises(ValueError, match=message):
        LatentQuadraticClassifier(label_key=key).fit(adata)


@pytest.mark.parametrize(
    ("rows", "labels", "message"),
    [
        (X, ["T"] * 90, "only one class, 'T'"),
        (np.where(np.eye(90, 3), np.nan, X), TYPES, "X contains NaN"),
        (X, [*TYPES[1:], None], "1 of 90 labels are missing"),
        (X, [*TYPES[1:], np.nan], "1 of 90 labels are missing"),
        (X, pd.Series([*TYPES[1:], None], dtype="category"), "1 of 90 labels are missing"),
        (X, pd.Series([*CODES[1:], None], dtype="Int64"), "1 of 90 labels are missing"),
        (X, pd.Series([*TYPES[1:], 3], dtype=object), "mix text"),
        (X, [*TYPES[1:], 3], "mix text"),
        (X, pd.cut(X[:, 0], 3), "type Interval cannot be classes"),
        (X, "type", "set label_key='type'"),
        (X, None, "only from an AnnData"),
        (X, TYPES[1:], "inconsistent numbers of samples"),
        (X, X[:, 0], "continuous"),
        (X * 1e60, TYPES, "Rescale"),
        (X * 1e-200, TYPES, "Rescale"),
        (X[:, :2] * [1e-160, 1e-161], np.arange(90) % 2, "Rescale"),
        (np.zeros((3003, 1)), np.arange(3003) // 3, "limit is 1,000"),
    ],
)
def test_bad_data_are_refused(rows, labels, message):
    with pytest.raises(ValueError, match=message):
        LatentQuadraticClassifier().fit(rows, labels)


@pytest.mark.parametrize(
    ("option", "value"),
    [
        ("prior", "flat"),
        ("scale_columns", "yes"),
        ("base_measure", None),
        ("calibrate", "yes"),
        ("fit_intercept", None),
        *[("max_rank", value) for value in (0, 2.5, "all", True)],
        *[("bridge_strength", value) for value in (0, np.nan, np.inf, "large", True)],
    ],
)
def test_bad_options_are_refused(option, value):
    with pytest.raises(ValueError, match=f"{option} must"):
        LatentQuadraticClassifier(**{option: value}).fit(X, TYPES)


TABLE = pd.DataFrame({"age": X[:, 0], "clinic": X[:, 1], "code": CODES.astype(str)})


@pytest.mark.parametrize(
    "column",
    [
        TYPES,
        pd.Categorical(TYPES),
        pd.array([None, *TYPES[1:]], dtype="string"),
        [*X[1:, 1], "n/a"],
        pd.date_range("2020", periods=90),
        pd.to_timedelta(CODES, "D"),
        pd.cut(X[:, 1], 3),
    ],
    ids=["text", "categorical", "gaps", "one slip", "dates", "durations", "bins"],
)
def test_a_column_that_is_not_numbers_is_refused_by_name(column):
    classifier, table = LatentQuadraticClassifier().fit(TABLE, TYPES), TABLE.assign(clinic=column)
    for call in (
        lambda: classifier.predict(table),
        lambda: gbalign.pl.probability_curve(classifier, table),
        lambda: classifier.fit(table, TYPES),
    ):
        with pytest.raises(ValueError, match="dates: 'clinic', such as"):
            call()


@pytest.mark.parametrize("convert", [np.asarray, lambda table: table.to_numpy().tolist()])
def test_a_text_column_without_a_name_is_refused_by_position(convert):
    with pytest.raises(ValueError, match="dates: 1, such as"):
        LatentQuadraticClassifier().fit(convert(TABLE.assign(clinic=TYPES)), TYPES)


def test_an_exact_kernel_past_the_limit_is_refused():
    with pytest.raises(ValueError, match="limit is 10,000"):
        LatentQuadraticClassifier(max_rank=None).fit(np.arange(10_001.0)[:, None], np.arange(10_001) % 2)


def test_bad_queries_are_refused():
    classifier = LatentQuadraticClassifier().fit(X, TYPES)
    with pytest.raises(ValueError, match=r"2 features, but .* expecting 3"):
        classifier.predict_interval(X[:, :2])
    with pytest.raises(ValueError, match="NaN"):
        classifier.predict_interval(X * np.nan)
    with pytest.raises(ValueError, match="level must"):
        classifier.predict_interval(X, level=90)
    with pytest.raises(ValueError, match="level must"):
        classifier.summary(level=0)


def test_a_failed_fit_leaves_no_half_fitted_model():
    classifier = LatentQuadraticClassifier().fit(X, TYPES)
    with pytest.raises(ValueError, match="one class"):
        classifier.fit(X[:, :2], np.zeros(90))
    with pytest.raises(NotFittedError):
        classifier.predict(X)
