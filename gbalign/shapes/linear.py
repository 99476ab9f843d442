"""Procrustes ANOVA, the effects in it, and differences between pairs of groups."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from gbalign._checks import check_choice, check_count, check_level
from gbalign._estimator import Seed
from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning
from gbalign.shapes.design import Design, Term, added_span, build_design, independent_columns, span
from gbalign.shapes.estimator import ShapeAligner, check_model
from gbalign.shapes.labels import group_labels, specimen_table
from gbalign.shapes.permutation import compact, holm, shuffled_products, significance
from gbalign.shapes.regression import Regression

MAX_GROUPS = 200
_SS_TYPES = {"I": 1, "II": 2, "III": 3, 1: 1, 2: 2, 3: 3}
ANOVA_COLUMNS = ["df", "sum_of_squares", "r2", "f", "z", "p"]


def anova(
    model: ShapeAligner,
    formula: str,
    data: Any = None,
    *,
    ss_type: str | int = "I",
    n_permutations: int = 999,
    level: float = 0.9,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Procrustes ANOVA: test each term of a linear model of shape, and estimate the size of its effect.

    Parameters
    ----------
    model : ShapeAligner
        A fitted model.
    formula : str
        The terms, as in R: ``"log(centroid_size) + species * site"``. Text is categorical, and numbers
        are continuous unless written ``C(year)``. ``centroid_size`` is the model's, unless `data` has one.
    data : DataFrame, dict of columns or Specimens, optional
        A row for each specimen. Rows are matched by ID if the index or a column holds the specimens' IDs,
        and otherwise by position. A specimen that lacks a value is left out, with a warning.
    ss_type : {"I", "II", "III"}, default="I"
        Test each term after those before it, after all that do not contain it, or after all others.
    n_permutations : int, default=999
        Shuffles of the residuals of the model without the term. With 0, ``z`` and ``p`` are NaN.
    level : float, default=0.9
        The probability of the interval.
    random_state : int, RandomState or Generator, optional
        By default, the model's.

    Returns
    -------
    DataFrame
        A row for each term, then "Residuals" and "Total". The columns are ``df``, ``sum_of_squares``,
        ``r2``, ``f``, ``z`` (how far F lies above its shuffled copies, in standard deviations) and ``p``.
        ``effect`` is the root mean square distance by which the term moves a specimen, corrected for
        sampling noise, and ``lower`` and ``upper`` bound it.

    Examples
    --------
    >>> import numpy as np, gbalign.shapes
    >>> specimens = [[0, 0], [4, 0], [1, 2]] + np.random.default_rng(0).normal(0, 0.1, (20, 3, 2))
    >>> specimens[10:, 2, 0] += 0.5
    >>> model = gbalign.ShapeAligner().fit(specimens)
    >>> table = gbalign.shapes.anova(model, "sex", {"sex": ["f"] * 10 + ["m"] * 10})
    >>> float(table.loc["sex", "p"])
    0.001
    """
    analysis = check_model(model)
    check_choice("ss_type", ss_type, _SS_TYPES)
    check_count("n_permutations", n_permutations, least=0)
    check_level(level)
    design, seed = _design_with_terms(model, formula, data), model._seed(random_state)
    basis = span(design.matrix)
    regression = Regression(analysis, design.used, basis, design.strata)
    rows = compact(analysis.rows[design.used])
    total, error = _left_by(basis[:, :1], rows), _left_by(basis, rows)
    if total < 1e-20 * len(rows) * np.sum(analysis.mean**2):
        raise ValueError("The specimens all have the same shape, which leaves nothing to explain.")

    table = []
    for term in design.terms:
        reduced = span(design.columns(_terms_before(term, design.terms, _SS_TYPES[ss_type])))
        tested = added_span(reduced, design.columns([term]))
        row: dict[str, float] = {"df": tested.shape[1], "sum_of_squares": np.sum((tested.T @ rows) ** 2)}
        if tested.size:
            f = _f_ratios(rows, basis, reduced, tested, n_permutations, seed)
            effect = regression.length(tested / np.sqrt(len(rows)), level)
            row |= {
                "f": f[0],
                **significance(f),
                **dict(zip(("effect", "lower", "upper"), effect, strict=True)),
            }
        table.append(row)
    if untested := [term.name for term, row in zip(design.terms, table, strict=True) if not row["df"]]:
        warn(
            f"The terms {listing(untested)} are constant or repeat others, and cannot be tested.", DataWarning
        )
    table += [
        {"df": regression.freedom, "sum_of_squares": error},
        {"df": len(rows) - 1, "sum_of_squares": total},
    ]
    index = pd.Index([*(term.name for term in design.terms), "Residuals", "Total"], name="term")
    result = pd.DataFrame(table, index=index, columns=[*ANOVA_COLUMNS, "effect", "lower", "upper"])
    return result.assign(r2=result["sum_of_squares"] / total)


def effects(model: ShapeAligner, formula: str, data: Any = None, *, level: float = 0.9) -> Bunch:
    """Estimate how each coefficient of a linear model moves each landmark.

    A level of a factor is compared with the first level, and a continuous variable acts per unit.

    Parameters
    ----------
    model, formula, data, level
        As in :func:`anova`.

    Returns
    -------
    Bunch
        ``table`` has a row for each coefficient: its length as a Procrustes ``distance``, the
        ``corrected_distance`` without sampling noise, and the bounds ``lower`` and ``upper``.
        ``coefficients``, ``lower`` and ``upper`` are (n_coefficients, n_landmarks, n_dims), in the frame
        of the model's mean. ``intercept`` is the shape to which the coefficients are added.

    Examples
    --------
    >>> import numpy as np, gbalign.shapes
    >>> specimens = [[0, 0], [4, 0], [1, 2]] + np.random.default_rng(0).normal(0, 0.1, (20, 3, 2))
    >>> found = gbalign.shapes.effects(gbalign.ShapeAligner().fit(specimens), "sex", {"sex": ["f", "m"] * 10})
    >>> list(found.table.index), found.coefficients.shape
    (['sex[T.m]'], (1, 3, 2))
    """
    analysis = check_model(model)
    check_level(level)
    design = _design_with_terms(model, formula, data)
    kept, names = independent_columns(design.matrix), pd.Index(design.names, name="coefficient")
    if not kept.any():
        raise ValueError(f"Every term of {formula!r} is the same for all specimens.")
    if not kept.all():
        warn(f"The coefficients {listing(names[~kept])} repeat others, and were dropped.", DataWarning)
    matrix = design.matrix[:, kept]
    regression = Regression(analysis, design.used, span(matrix), design.strata)
    weights = _coefficient_weights(matrix)
    coefficients = (weights.T @ regression.rows).reshape(-1, *analysis.mean.shape)
    margins = np.reshape(
        [regression.margin(column[:, None], level) for column in weights.T], coefficients.shape
    )
    table = _lengths(regression, weights.T, level).set_axis(names[kept])
    table.insert(0, "distance", np.linalg.norm(coefficients, axis=(1, 2)))
    centre = analysis.mean + regression.rows.mean(axis=0).reshape(analysis.mean.shape)
    return Bunch(
        table=table,
        coefficients=coefficients,
        lower=coefficients - margins,
        upper=coefficients + margins,
        intercept=centre - np.tensordot(matrix.mean(axis=0), coefficients, axes=1),
    )


def pairwise(
    model: ShapeAligner,
    groups: Any,
    *,
    covariates: str | None = None,
    data: Any = None,
    n_permutations: int = 999,
    level: float = 0.9,
    random_state: Seed = None,
) -> pd.DataFrame:
    """Test and estimate the distance between the mean shapes of each pair of groups.

    Parameters
    ----------
    model : ShapeAligner
        A fitted model.
    groups : array-like of shape (n_specimens,), DataFrame or str
        A label for each specimen, matched as in :meth:`gbalign.ShapeAligner.compare_groups`. The columns
        of a DataFrame are combined. Text names a column of `data`.
    covariates : str, optional
        A formula of what to hold equal between the groups, such as ``"log(centroid_size)"``.
    data, n_permutations, level, random_state
        As in :func:`anova`.

    Returns
    -------
    DataFrame
        A row for each pair, indexed by ``first`` and ``second``: the ``distance`` in tangent space, the
        ``corrected_distance`` without sampling noise, its bounds ``lower`` and ``upper``, ``z``, ``p``,
        and ``p_adjusted`` for the number of pairs by Holm's method.

    Examples
    --------
    >>> import numpy as np, gbalign.shapes
    >>> specimens = [[0, 0], [4, 0], [1, 2]] + np.random.default_rng(0).normal(0, 0.1, (21, 3, 2))
    >>> list(gbalign.shapes.pairwise(gbalign.ShapeAligner().fit(specimens), ["a", "b", "c"] * 7).index)
    [('a', 'b'), ('a', 'c'), ('b', 'c')]
    """
    analysis = check_model(model)
    check_count("n_permutations", n_permutations, least=0)
    check_level(level)
    if isinstance(groups, str):
        data = specimen_table(data, model._sample.ids)
        if groups not in data:
            raise ValueError(f"groups names {groups!r}, and the columns of data are {listing(data.columns)}.")
        groups, data = data[groups], data.set_axis(model._sample.ids)
    codes, labels = group_labels(groups, model._sample.ids)
    design = build_design(model, "1" if covariates is None else covariates, data, among=codes >= 0)
    present, codes = np.unique(codes[design.used], return_inverse=True)
    if not 2 <= len(present) <= MAX_GROUPS:
        raise ValueError(f"groups must name from 2 to {MAX_GROUPS} groups; got {len(present)}.")
    null, members = span(design.matrix), np.eye(len(present))[codes, 1:]
    tested = added_span(null, members)
    if tested.shape[1] < members.shape[1]:
        raise ValueError(
            f"The covariates {covariates!r} tell some groups apart, so they cannot be held equal."
        )
    regression = Regression(analysis, design.used, np.hstack([null, tested]), codes)
    # Each column gives a group's mean less the first group's.
    weights = np.pad(tested @ np.linalg.inv(members.T @ tested), [(0, 0), (1, 0)])
    first, second = np.triu_indices(len(present), 1)

    rows, squares = compact(analysis.rows[design.used]), []
    residuals = rows - null @ (null.T @ rows)
    for means in shuffled_products(weights, residuals, n_permutations, model._seed(random_state)):
        inner = means @ means.mT
        squares.append(inner[:, first, first] + inner[:, second, second] - 2 * inner[:, first, second])
    distances = np.sqrt(np.maximum(np.concatenate(squares), 0))

    pairs = list(zip(first, second, strict=True))
    table = _lengths(regression, (weights[:, b] - weights[:, a] for a, b in pairs), level)
    table = table.join(pd.DataFrame(map(significance, distances.T)))
    # With missing landmarks this differs from the tested distance, which imputation has shortened.
    means = weights.T @ regression.rows
    table.insert(0, "distance", [np.linalg.norm(means[b] - means[a]) for a, b in pairs])
    names = [(labels[present[a]], labels[present[b]]) for a, b in pairs]
    index = pd.MultiIndex.from_tuples(names, names=["first", "second"])
    return table.assign(p_adjusted=holm(table["p"].to_numpy())).set_axis(index)


def _design_with_terms(model: ShapeAligner, formula: str, data: Any) -> Design:
    design = build_design(model, formula, data)
    if not design.terms:
        raise ValueError(f"The formula {formula!r} has no term. Give one, as in 'log(centroid_size) + sex'.")
    return design


def _terms_before(term: Term, terms: list[Term], ss_type: int) -> list[Term]:
    """The terms of the reduced model that `term` is tested against."""
    if ss_type == 1:
        return terms[: terms.index(term)]
    return [other for other in terms if other != term and (ss_type == 3 or not term.factors < other.factors)]


def _left_by(basis: np.ndarray, rows: np.ndarray) -> float:
    return float(np.sum((rows - basis @ (basis.T @ rows)) ** 2))


def _f_ratios(
    rows: np.ndarray,
    basis: np.ndarray,
    reduced: np.ndarray,
    tested: np.ndarray,
    n_permutations: int,
    seed: int,
) -> np.ndarray:
    """F of the `tested` directions, for the data and then for each shuffle of the `reduced` residuals."""
    residuals = rows - reduced @ (reduced.T @ rows)
    # The reduced fit lies in the full model and is orthogonal to the term, so it need not be added back.
    weights = np.hstack([tested, added_span(tested, basis)])
    blocks = shuffled_products(weights, residuals, n_permutations, seed)
    squares = np.concatenate([np.einsum("nwc,nwc->nw", block, block) for block in blocks])
    df, error = tested.shape[1], np.maximum(np.sum(residuals**2) - squares.sum(axis=1), 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return squares[:, :df].sum(axis=1) / df / (error / (len(rows) - basis.shape[1]))


def _coefficient_weights(matrix: np.ndarray) -> np.ndarray:
    """Weights whose products with the rows are the coefficients of independent columns."""
    centred = matrix - matrix.mean(axis=0)
    lengths = np.linalg.norm(centred, axis=0)
    return np.linalg.pinv(centred / lengths).T / lengths


def _lengths(regression: Regression, contrasts: Any, level: float) -> pd.DataFrame:
    rows = [regression.length(weights[:, None], level) for weights in contrasts]
    return pd.DataFrame(rows, columns=["corrected_distance", "lower", "upper"])
