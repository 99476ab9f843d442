"""The main axes of shape variation, and the axis along which shape changes with size."""

from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import Bunch

from gbalign._checks import check_count
from gbalign.shapes import space
from gbalign.shapes.estimator import ShapeAligner, check_model
from gbalign.shapes.labels import group_labels, specimen_table


def pca(model: ShapeAligner, X: Any = None, *, n_components: int | None = None) -> Bunch:
    """Principal components of the fitted specimens' tangent coordinates.

    Parameters
    ----------
    model : ShapeAligner
        A fitted model.
    X : array-like or Specimens, optional
        Other specimens to score. They do not change the components.
    n_components : int, optional
        Keep at most this many. By default, all along which the specimens vary.

    Returns
    -------
    Bunch
        ``scores``, a DataFrame with a row for each specimen and columns PC1, PC2 and so on;
        ``explained_variance`` and ``explained_variance_ratio`` of each component; the ``components``,
        (n_components, n_landmarks, n_dims); and the ``mean``. The shape at score ``s`` on the first
        component is ``mean + s * components[0]``.

    Examples
    --------
    >>> import numpy as np, gbalign.shapes
    >>> specimens = [[0, 0], [4, 0], [1, 2]] + np.random.default_rng(0).normal(0, 0.1, (20, 3, 2))
    >>> list(gbalign.shapes.pca(gbalign.ShapeAligner().fit(specimens)).scores.columns)
    ['PC1', 'PC2']
    """
    analysis = check_model(model)
    if n_components is not None:
        check_count("n_components", n_components)
    fitted = analysis.rows[analysis.usable]
    centre = fitted.mean(axis=0)
    _, spread, axes = np.linalg.svd(np.linalg.qr(fitted - centre, mode="r"), full_matrices=False)
    # What is left along the shifts, rotations and scale that alignment removed is rounding error.
    varying = spread > max(1e-7 * spread[0], 1e-12 * space.norm(analysis.mean))
    if not varying.any():
        raise ValueError("A PCA needs at least 2 aligned specimens that differ in shape.")
    axes = axes[varying][:n_components]
    axes *= np.sign(axes[np.arange(len(axes)), np.abs(axes).argmax(axis=1)])[:, None]
    sample, aligned = model._aligned(X)
    scores = (analysis.tangent(aligned).reshape(len(aligned), -1) - centre) @ axes.T
    names = [f"PC{number}" for number in range(1, len(axes) + 1)]
    return Bunch(
        scores=pd.DataFrame(scores, index=sample.ids.rename("specimen"), columns=names),
        explained_variance=spread[: len(axes)] ** 2 / (len(fitted) - 1),
        explained_variance_ratio=spread[: len(axes)] ** 2 / np.sum(spread**2),
        components=axes.reshape(-1, *analysis.mean.shape),
        mean=analysis.mean + centre.reshape(analysis.mean.shape),
    )


def allometry(model: ShapeAligner, groups: Any = None, *, centroid_size: Any = None) -> Bunch:
    """Regress shape on log centroid size. :func:`anova` tests the slope, and :func:`effects` bounds it.

    Parameters
    ----------
    model : ShapeAligner
        A fitted model.
    groups : array-like of shape (n_specimens,), optional
        Fit one slope within these groups, so that differences between them do not count as allometry.
    centroid_size : array-like of shape (n_specimens,), optional
        Sizes to use in place of the model's, for shapes that were scaled before they were fitted.

    Returns
    -------
    Bunch
        ``scores``, a DataFrame of each specimen's ``log_centroid_size`` and ``regression_score``, its
        place along the slope; the ``slope``, (n_landmarks, n_dims); and the ``adjusted`` shapes, each
        moved along the slope to the average log size.

    Examples
    --------
    >>> import numpy as np, gbalign.shapes
    >>> specimens = [[0, 0], [4, 0], [1, 2]] + np.random.default_rng(0).normal(0, 0.1, (20, 3, 2))
    >>> gbalign.shapes.allometry(gbalign.ShapeAligner().fit(specimens)).adjusted.shape
    (20, 3, 2)
    """
    analysis, ids = check_model(model), model._sample.ids
    sizes = model.centroid_size_
    if centroid_size is not None:
        sizes = specimen_table({"size": centroid_size}, ids)["size"].to_numpy(dtype=float, na_value=np.nan)
        if (sizes <= 0).any() or np.isinf(sizes).any():
            raise ValueError("centroid_size must be positive and finite. Give sizes, and not their logs.")
    codes = np.zeros(len(ids), dtype=int) if groups is None else group_labels(groups, ids)[0]
    log_size, rows = np.log(sizes), analysis.rows
    used = analysis.usable & (codes >= 0) & ~np.isnan(sizes)
    within = log_size[used] - pd.Series(log_size[used]).groupby(codes[used]).transform("mean").to_numpy()
    if not used.any() or np.ptp(within) < 1e-9:
        raise ValueError("The specimens do not differ in size. If they were scaled, pass centroid_size.")
    slope, centre = within @ rows[used] / (within @ within), rows[used].mean(axis=0)
    score = (rows - centre) @ slope / (np.linalg.norm(slope) or 1)
    adjusted = rows - np.outer(log_size - log_size[used].mean(), slope)
    return Bunch(
        scores=pd.DataFrame(
            {"log_centroid_size": log_size, "regression_score": score}, ids.rename("specimen")
        ),
        slope=slope.reshape(analysis.mean.shape),
        adjusted=analysis.mean + adjusted.reshape(-1, *analysis.mean.shape),
    )
