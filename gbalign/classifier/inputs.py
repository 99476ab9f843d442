"""Read and check the classifier's input and options."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, time, timedelta
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from gbalign._annotated import is_anndata, obs_column, representation
from gbalign._messages import listing
from gbalign.classifier.kernel import LEAST_BANDWIDTH
from gbalign.classifier.rows import Rows, column_medians

MAX_RANK = 10_000
MAX_CLASSES = 1_000
_MAX_DENSE_VALUES = 250_000_000
# Sparse input of up to this many entries is made dense, and so gives the very fit that its array would.
_SMALL_SPARSE_VALUES = 10_000_000
# Squared distances, and their ratios to a bandwidth, must stay within floating point.
LARGEST_VALUE = 1e50
_EMBEDDINGS = ("X_gbalign", "X_pca", "pca")


class Source(NamedTuple):
    """Where the training rows came from."""

    row_names: np.ndarray | None = None
    representation: str | None = None
    variable_names: np.ndarray | None = None


def read_training(X: Any, y: Any, label_key: str | None, use_rep: str | None) -> tuple[Any, Any, Source]:
    """The rows and labels of an AnnData or a table, ready for scikit-learn's checks."""
    labels = read_labels(X, y, label_key)
    if not is_anndata(X):
        return X, labels, Source(_plain_names(X.index) if isinstance(X, pd.DataFrame) else None)
    key = _default_representation(X) if use_rep is None else use_rep
    source = Source(_plain_names(X.obs_names), key, _plain_names(X.var_names) if key == "X" else None)
    return _in_memory(X, key), labels, source


def read_query(adata: Any, source: Source, use_rep: str | None) -> Any:
    """The rows of an AnnData, in the representation that was fitted unless `use_rep` names another."""
    key = use_rep or source.representation or _default_representation(adata)
    fitted = source.variable_names
    if key == "X" and fitted is not None and not np.array_equal(fitted, _plain_names(adata.var_names)):
        raise ValueError(
            f"The {adata.n_vars:,} variables of this AnnData are not the {len(fitted):,} that were fitted, "
            "in the same order. Select them first, with query[:, reference.var_names]."
        )
    return _in_memory(adata, key)


def _plain_names(index: pd.Index) -> np.ndarray:
    # Integers or text, which a saved model and xarray can both hold.
    values = index.to_numpy()
    return values.copy() if values.dtype.kind in "iu" else np.array([str(name) for name in index])


def _default_representation(adata: Any) -> str:
    return next((key for key in _EMBEDDINGS if key in adata.obsm), "X")


def _in_memory(adata: Any, key: str) -> Any:
    values = representation(adata, key)
    if isinstance(values, np.ndarray | pd.DataFrame) or sparse.issparse(values):
        return values
    if hasattr(values, "to_memory"):  # sparse, and on disk
        return values.to_memory()
    if values.shape[0] * values.shape[1] > _MAX_DENSE_VALUES:
        raise ValueError(
            f"use_rep={key!r} has {values.shape[0]:,} × {values.shape[1]:,} values, and the classifier loads "
            f"at most {_MAX_DENSE_VALUES:,}. Set use_rep to an embedding in adata.obsm, such as a PCA."
        )
    return values.compute() if hasattr(values, "compute") else values[:]


@contextmanager
def naming_text_columns(X: Any) -> Iterator[None]:
    """If a check of `X` fails, name the columns that are not numbers. scikit-learn names only a value."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if not (found := _text_columns(X)):
            raise
        raise ValueError(
            f"X must hold numbers, but these columns hold text or dates: {listing(found)}, such as "
            f"{str(next(iter(found.values())))[:40]!r}. Drop them, or encode them with pandas.get_dummies or "
            "scikit-learn's OneHotEncoder."
        ) from error


def _text_columns(X: Any) -> dict[Any, Any]:
    """The name or position of each column that has a value which is no number, and that value."""
    if not hasattr(X, "iloc"):
        values = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
        if values.ndim != 2:
            return {}
        X = pd.DataFrame(values, columns=list(getattr(X, "columns", range(values.shape[1]))))
    columns = [(name, column) for name, column in pd.DataFrame(X).items() if column.dtype.kind not in "biuf"]
    examples = {name: next(filter(_is_text, column.dropna()), None) for name, column in columns}
    return {name: value for name, value in examples.items() if value is not None}


def _is_text(value: Any) -> bool:
    if not isinstance(value, str | bytes):
        return isinstance(value, date | time | timedelta | pd.Interval | pd.Period)
    try:
        float(value)
    except ValueError:
        return True
    return False


def dense_if_small(X: Rows) -> Rows:
    """The rows in the form that they are fitted in."""
    return X.toarray() if sparse.issparse(X) and X.shape[0] * X.shape[1] <= _SMALL_SPARSE_VALUES else X


def read_labels(X: Any, y: Any, label_key: str | None) -> Any:
    """`y`, or else an AnnData's column of labels."""
    if isinstance(y, str):
        raise ValueError(f"y must hold a label for each row. For a column of adata.obs, set label_key={y!r}.")
    if y is not None:
        return _checked_labels(y)
    if not is_anndata(X):
        # scikit-learn's common checks look for the first sentence.
        raise ValueError(
            "LatentQuadraticClassifier requires y to be passed, but the target y is None. "
            "label_key is read only from an AnnData."
        )
    if label_key is None:
        raise ValueError("Set label_key to the column of adata.obs that holds the classes, or pass y.")
    return _checked_labels(obs_column(X, label_key, "label_key"))


def _checked_labels(labels: Any) -> Any:
    """Labels as an array of one type. scikit-learn reports missing and mixed ones obscurely."""
    if sparse.issparse(labels):
        return labels
    # NumPy would turn a list's NaN and numbers into text.
    values = np.asarray(labels, dtype=object if isinstance(labels, list | tuple) else None)
    if np.any(missing := pd.isna(values)):
        raise ValueError(
            f"Input y contains NaN: {np.sum(missing):,} of {np.size(missing):,} labels are missing. "
            "Fit on the labelled rows, and predict the others."
        )
    if values.dtype != object:
        return values
    texts = sum(isinstance(value, str) for value in values.flat)
    if texts == values.size:
        return np.asarray(labels)
    if texts:
        raise ValueError("The labels mix text with other values. Convert them all to text.")
    values = np.array(values.tolist())
    if values.dtype == object:
        raise ValueError(
            f"Labels of type {type(values.flat[0]).__name__} cannot be classes. Convert them to text."
        )
    return values


def encode_classes(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The classes, and the position of each label among them."""
    classes, codes = np.unique(labels, return_inverse=True)
    if len(classes) == 1:
        raise ValueError(
            f"The labels hold only one class, {listing(classes.tolist())}. "
            "A classifier needs rows of at least two."
        )
    if len(classes) > MAX_CLASSES:
        raise ValueError(
            f"The labels hold {len(classes):,} classes, and the limit is {MAX_CLASSES:,}. "
            "Check that they are classes and not names of rows, or merge the rarest."
        )
    return classes, codes


def centre_of(X: Rows) -> np.ndarray:
    """A point among the rows, from which distances keep their precision."""
    if np.abs(X.data if sparse.issparse(X) else X).max(initial=0) > LARGEST_VALUE:
        raise ValueError(f"X has values beyond ±{LARGEST_VALUE:g}. Rescale it, or remove those rows.")
    return column_medians(X)


def checked_bandwidth(typical: float) -> float:
    """Refuse rows so close together that their squared distances underflow."""
    if typical < LEAST_BANDWIDTH:
        raise ValueError(f"The rows of X typically differ by less than {LEAST_BANDWIDTH**0.5:g}. Rescale it.")
    return typical


def resolve_rank(max_rank: Any, n_rows: int, n_distinct: int, n_curves: int) -> int:
    """The number of anchors."""
    if isinstance(max_rank, str) and max_rank == "auto":
        # A factorisation costs rows × rank² for each curve. Small problems get a fixed allowance of that,
        # large ones a fixed allowance for each row, and the very largest a gigabyte of features.
        rank = np.sqrt(max(2e9 / n_rows, 1e6) / n_curves)
        return int(min(max(min(rank, 1.25e8 / n_rows), 256), n_distinct))
    if max_rank is not None and (not isinstance(max_rank, Integral) or max_rank is True or int(max_rank) < 1):
        raise ValueError(f"max_rank must be 'auto', None or a positive integer; got {max_rank!r}.")
    rank = n_distinct if max_rank is None else min(int(max_rank), n_distinct)
    if rank > MAX_RANK:
        raise ValueError(
            f"max_rank={max_rank!r} asks for a kernel of rank {rank:,}, and the limit is {MAX_RANK:,}. "
            "Use max_rank='auto'."
        )
    return rank
