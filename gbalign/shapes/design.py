"""Turn a formula and a table of specimens into the columns of a linear model."""

import re
from keyword import iskeyword
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning
from gbalign.shapes.estimator import ShapeAligner
from gbalign.shapes.labels import specimen_table

MAX_COLUMNS = 2000
# A column of length 1 that comes this close to the span of others is a combination of them.
_ALIASED = 1e-8


class Term(NamedTuple):
    """A main effect or an interaction."""

    name: str
    factors: frozenset[str]
    columns: list[int]


class Design(NamedTuple):
    """A linear model of some of the fitted specimens. Its intercept is implied."""

    used: np.ndarray  # (n_specimens,) which specimens have a row
    matrix: np.ndarray  # (n_used, n_columns)
    names: list[str]  # of the columns
    terms: list[Term]
    categorical: list[str]  # the table's columns that are factors
    strata: np.ndarray  # (n_used,) each specimen's combination of factor levels, as a number

    def columns(self, terms: list[Term]) -> np.ndarray:
        """The part of the matrix that belongs to `terms`."""
        return self.matrix[:, [column for term in terms for column in term.columns]]


def build_design(model: ShapeAligner, formula: str, data: Any, among: np.ndarray | bool = True) -> Design:
    """The design of `formula`, for the aligned specimens `among` those given that have all its variables."""
    import formulaic

    ids = model._sample.ids
    table = _with_sizes(specimen_table(data, ids), model.centroid_size_)
    parsed = _parsed(formula, table.columns)
    wanted = _variables(parsed, table)
    eligible = model._analysis.usable & among
    used = eligible & table[wanted].notna().all(axis=1).to_numpy()
    if not used.any():
        raise ValueError(f"No aligned specimen has a value for each of {listing(wanted)}.")
    if (lacking := eligible & ~used).any():
        warn(
            f"Specimens {listing(ids[lacking], limit=20)} were left out, because they lack a value of "
            f"{listing(table[wanted].columns[table[wanted][lacking].isna().any()])}.",
            DataWarning,
        )
    table = pd.DataFrame({name: _typed(table[name][used]) for name in wanted}, index=table.index[used])
    _check_width(parsed, table)
    try:
        with np.errstate(all="ignore"):
            # R's users expect these two.
            context = {"factor": formulaic.transforms.C, "sqrt": np.sqrt}
            built = parsed.get_model_matrix(table, context=context, na_action="ignore", output="numpy")
        matrix = np.asarray(built, dtype=float)
    except (formulaic.errors.FormulaicError, TypeError, ValueError) as error:
        raise ValueError(f"Cannot compute the formula {formula!r}. {_first_line(error)}") from error
    spec = built.model_spec
    names = list(spec.column_names)
    if len(bad := np.flatnonzero(~np.isfinite(matrix).all(axis=0))):
        raise ValueError(
            f"{names[bad[0]]} is infinite or undefined for specimens "
            f"{listing(ids[used][~np.isfinite(matrix[:, bad[0]])], limit=20)}. Correct their values."
        )
    terms = [
        Term(str(term), frozenset(map(str, term.factors)), [column - 1 for column in columns])
        for term, columns in spec.term_indices.items()
        if term != "1"
    ]
    categorical = [column for factor in spec.factor_contrasts for column in spec.factor_variables[factor]]
    keys = [name for name in wanted if name in categorical]
    strata = table.groupby(keys, observed=True).ngroup().to_numpy() if keys else np.zeros(len(table), int)
    return Design(used, matrix[:, 1:], names[1:], terms, keys, strata)


def span(columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of an intercept and `columns`."""
    intercept = np.full((len(columns), 1), len(columns) ** -0.5)
    return np.hstack([intercept, added_span(intercept, columns)])


def added_span(basis: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what `columns` add to the orthonormal `basis`."""
    lengths = np.linalg.norm(columns, axis=0)
    rest = columns[:, lengths > 0] / lengths[lengths > 0]
    for _ in range(2):  # The second pass removes the rounding error of the first.
        rest = rest - basis @ (basis.T @ rest)
    directions, spread, _ = np.linalg.svd(rest, full_matrices=False)
    return directions[:, spread > _ALIASED]


def independent_columns(matrix: np.ndarray) -> np.ndarray:
    """Which columns add something to an intercept and to those before them."""
    basis, independent = span(matrix[:, :0]), np.zeros(matrix.shape[1], dtype=bool)
    for position in range(matrix.shape[1]):
        added = added_span(basis, matrix[:, [position]])
        basis, independent[position] = np.hstack([basis, added]), added.size > 0
    return independent


def _parsed(formula: str, columns: pd.Index) -> Any:
    import formulaic

    if not isinstance(formula, str):
        raise ValueError(f"formula must be text, such as 'species * site'; got {type(formula).__name__}.")
    terms = re.sub(r"^\s*(shapes?|coords|coordinates|[Yy])?\s*~", "", formula)
    # In R a dot is part of a name, and in Python it would look up an attribute.
    terms = re.sub(r"`[^`]*`|[^\W\d]\w*(?:\.\w+)+", lambda m: f"`{m[0]}`" if m[0] in columns else m[0], terms)
    try:
        parsed = formulaic.Formula(terms)
    except (formulaic.errors.FormulaicError, SyntaxError) as error:
        raise ValueError(f"Cannot read the formula {formula!r}. {_first_line(error)}") from error
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise ValueError(
            f"The response is always shape, so give only the terms, as in 'species * site'; got {formula!r}."
        )
    if not len(parsed) or parsed[0] != "1":
        raise ValueError(f"Shapes vary about their mean, so {formula!r} must keep its intercept.")
    return parsed


def _with_sizes(table: pd.DataFrame, centroid_size: np.ndarray) -> pd.DataFrame:
    """The table's own sizes come first, since shapes that were aligned elsewhere have lost theirs."""
    table = table.rename(columns=str)
    if "centroid_size" not in table:
        table["centroid_size"] = centroid_size
    return table


def _variables(parsed: Any, table: pd.DataFrame) -> list[str]:
    """The columns of `table` that a formula uses."""
    from formulaic.transforms import TRANSFORMS

    named = {name for term in parsed for factor in term.factors for name in _names_in(factor, table)}
    if unknown := sorted(named - {*table.columns, *TRANSFORMS, "factor"}):
        raise ValueError(
            f"The formula names {listing(unknown)}, and the columns are {listing(table.columns)}. Write "
            "log(centroid_size) for allometry, and put a name with spaces or signs between backticks."
        )
    wanted = [name for name in table.columns if name in named]
    if len(set(wanted)) < len(wanted):
        raise ValueError(f"The table repeats a name among the columns {listing(wanted)}. Rename one.")
    return wanted


def _names_in(factor: Any, table: pd.DataFrame) -> set[str]:
    """The names that one factor of a formula looks up."""
    if factor.eval_method.value != "python":
        return {factor.expr} if factor.eval_method.value == "lookup" else set()
    # formulaic's own list leaves out the arguments of transforms such as C and poly.
    code = re.sub(r"'[^']*'|\"[^\"]*\"", "", re.sub(r"`[^`]*`", "", factor.expr))
    words = re.findall(r"(?<![\w.])[^\W\d]\w*(?![\w]|\s*(?:\(|=(?!=)))", code)
    return {
        *re.findall(r"`([^`]*)`", factor.expr),
        *(word for word in words if word in table or not iskeyword(word)),
    }


def _typed(column: pd.Series) -> pd.Series:
    """Numbers as they are, and anything else as categories that all occur."""
    column = column.infer_objects()
    if column.dtype.kind in "iuf":
        return column.astype(np.int64 if column.dtype.kind != "f" else float)
    return column.astype("category").cat.remove_unused_categories()


def _check_width(parsed: Any, table: pd.DataFrame) -> None:
    """Refuse a design that is too wide before it is built."""

    def levels(factor: Any) -> int:
        coded = factor.expr.startswith(("C(", "factor("))
        columns = [table[name] for name in _names_in(factor, table) if name in table]
        return prod(column.nunique() for column in columns if coded or column.dtype == "category")

    for term in parsed:
        if (width := prod(map(levels, term.factors))) > MAX_COLUMNS:
            raise ValueError(
                f"The term {term} has {width:,} levels, and the limit is {MAX_COLUMNS:,}. Check that it is "
                "no column of IDs, or of numbers that were read as text."
            )


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
