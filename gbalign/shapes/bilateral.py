"""Split shape into its symmetric and asymmetric parts, and test both."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import KDTree
from sklearn.utils import Bunch

from gbalign._checks import check_count
from gbalign._estimator import Seed
from gbalign._messages import listing, warn
from gbalign.exceptions import DataWarning
from gbalign.shapes import space
from gbalign.shapes.estimator import ShapeAligner, check_model
from gbalign.shapes.inputs import checked_landmarks
from gbalign.shapes.labels import group_labels
from gbalign.shapes.linear import ANOVA_COLUMNS
from gbalign.shapes.permutation import compact, significance


def symmetry(
    model: ShapeAligner,
    individuals: Any = None,
    *,
    sides: Any = None,
    pairs: Any = None,
    n_permutations: int = 999,
    random_state: Seed = None,
) -> Bunch:
    """Split shape into symmetric and asymmetric parts, and test for directional and fluctuating asymmetry.

    Give `sides` for matching symmetry (two wings), or `pairs` for object symmetry (one skull).

    Parameters
    ----------
    model : ShapeAligner
        A fitted model. If left and right specimens are mirror images, fit it with ``reflection=True``.
    individuals : array-like of shape (n_specimens,), optional
        Whose each specimen is. Specimens of the same individual and side are replicate measurements.
        With `pairs`, each specimen is by default an individual.
    sides : array-like of shape (n_specimens,), optional
        One of two labels for each specimen.
    pairs : array-like of shape (n_pairs, 2), optional
        Landmarks that mirror each other, counting from 0. The others lie on the midline.
    n_permutations : int, default=999
        Shuffles for each test.
    random_state : int, RandomState or Generator, optional
        By default, the model's.

    Returns
    -------
    Bunch
        ``anova`` has the columns of :func:`anova` from ``df`` to ``p``. Its rows are "individual", "side"
        (directional asymmetry), "individual:side" (fluctuating asymmetry), with replicates "Residuals"
        (measurement error), and "Total". ``size_anova`` is the same for centroid size, or None with `pairs`.

        ``symmetric`` and ``asymmetric`` have a shape for each of ``individuals``: the average of its sides,
        and the ``mean`` plus its first side less its second. ``sides`` names the two. ``directional`` is
        the average of that difference, and ``fluctuating`` each individual's distance from the average.

    Examples
    --------
    >>> import numpy as np, gbalign.shapes
    >>> face = np.array([[0, 3], [0, -2], [-2, 1], [2, 1], [-1, -1], [1.3, -1]])
    >>> model = gbalign.ShapeAligner().fit(face + np.random.default_rng(0).normal(0, 0.05, (20, 6, 2)))
    >>> float(gbalign.shapes.symmetry(model, pairs=[(2, 3), (4, 5)]).anova.loc["side", "p"])
    0.001
    """
    analysis, ids = check_model(model), model._sample.ids
    check_count("n_permutations", n_permutations, least=0)
    if (sides is None) == (pairs is None) or (pairs is None and individuals is None):
        raise ValueError("Give individuals and sides for matching symmetry, or pairs for object symmetry.")
    if model._mirrored.any() and not analysis.protocol.reflection:
        raise ValueError(
            f"Specimens {model._sample.named(model._mirrored)} look mirrored, which would pass for "
            "asymmetry. Fit the model with reflection=True."
        )
    owner, names = (np.arange(len(ids)), list(ids)) if individuals is None else group_labels(individuals, ids)
    used = analysis.usable & (owner >= 0)
    if pairs is None:
        side, side_names = group_labels(sides, ids)
        used = _with_both_sides(used & (side >= 0), owner, names, side, side_names)
    present, owner = np.unique(owner[used], return_inverse=True)
    if len(present) < 2:
        raise ValueError("Symmetry needs at least 2 individuals with both sides.")
    rng, size_anova = np.random.default_rng(model._seed(random_state)), None
    mean, rows = analysis.mean, analysis.rows[used]
    if pairs is None:
        layout = _Layout.of(owner, side[used], mirror_copies=False)
        size_anova = _anova(model.centroid_size_[used, None], layout, n_permutations, rng)
    else:
        side_names = ["original", "mirrored"]
        layout = _Layout.of(np.tile(owner, 2), np.repeat([0, 1], len(owner)), mirror_copies=True)
        mean, rows = _with_mirror_images(
            mean + rows.reshape(-1, *mean.shape), pairs, analysis.protocol.scaling
        )

    means = layout.means(rows).reshape(len(present), 2, *mean.shape)
    difference = means[:, 0] - means[:, 1]
    index = pd.Index([names[code] for code in present], name="individual", tupleize_cols=False)
    return Bunch(
        anova=_anova(compact(rows), layout, n_permutations, rng),
        size_anova=size_anova,
        individuals=index,
        sides=tuple(side_names),
        mean=mean + means.mean(axis=(0, 1)),
        symmetric=mean + means.mean(axis=1),
        asymmetric=mean + means.mean(axis=(0, 1)) + difference,
        directional=difference.mean(axis=0),
        fluctuating=pd.Series(space.norm(difference - difference.mean(axis=0)), index, name="fluctuating"),
    )


class _Layout(NamedTuple):
    """Rows in cells, one for each side of each individual."""

    owner: np.ndarray  # (n_rows,)
    side: np.ndarray  # (n_rows,) 0 or 1
    counts: np.ndarray  # (n_individuals, 2)
    averaging: Any  # (n_cells, n_rows), sparse
    mirror_copies: bool  # whether the second half of the rows are the first half's mirror images

    @classmethod
    def of(cls, owner: np.ndarray, side: np.ndarray, *, mirror_copies: bool) -> "_Layout":
        cell = 2 * owner + side
        counts = np.bincount(cell)
        averaging = sparse.csr_array((1 / counts[cell], (cell, np.arange(len(cell)))))
        return cls(owner, side, counts.reshape(-1, 2), averaging, mirror_copies)

    def means(self, rows: np.ndarray) -> np.ndarray:
        """The mean of each cell, (n_individuals, 2, n_coordinates)."""
        return (self.averaging @ rows).reshape(len(self.counts), 2, -1)

    def between(self, means: np.ndarray) -> np.ndarray:
        """Sequential sums of squares of individual, side and their interaction, from the cells' means."""
        totals = self.counts.sum(axis=1)
        own, difference = (
            np.einsum("is,isc->ic", self.counts / totals[:, None], means),
            means[:, 0] - means[:, 1],
        )
        weights = self.counts.prod(axis=1) / totals
        common = weights @ difference / weights.sum()
        return np.array(
            [
                totals @ np.sum((own - totals @ own / totals.sum()) ** 2, axis=1),
                weights.sum() * common @ common,
                weights @ np.sum((difference - common) ** 2, axis=1),
            ]
        )

    def squares(self, rows: np.ndarray) -> np.ndarray:
        """Those three sums of squares, and that of the replicates."""
        means = self.means(rows)
        return np.append(self.between(means), np.sum((rows - means[self.owner, self.side]) ** 2))


def _anova(rows: np.ndarray, layout: _Layout, n_permutations: int, rng: np.random.Generator) -> pd.DataFrame:
    """Each test shuffles only what its own null hypothesis makes exchangeable."""
    n = len(layout.counts)
    df, squares, means = (
        np.array([n - 1, 1, n - 1, len(rows) - 2 * n]),
        layout.squares(rows),
        layout.means(rows),
    )

    def test(
        term: int, error: int, observed: np.ndarray, shuffled: Callable[[], np.ndarray]
    ) -> dict[str, float]:
        sums = np.array([observed, *(shuffled() for _ in range(n_permutations))])
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = df[error] / df[term]
            return {"f": scale * squares[term] / squares[error]} | significance(
                scale * sums[:, term] / sums[:, error]
            )

    def sides_paired_anew() -> np.ndarray:
        partner = order = rng.permutation(n)
        if layout.mirror_copies:
            # Cells must stay mirror images of each other, or the shuffled F would vary too little.
            first, second = order[: n - 1 : 2], order[1::2]
            partner = np.arange(n)
            partner[first], partner[second] = second, first
        return layout.between(np.stack([means[:, 0], means[partner, 1]], axis=1))

    def sides_exchanged() -> np.ndarray:
        return layout.between(np.where(rng.random((n, 1, 1)) < 0.5, means, means[:, ::-1]))

    tests = [test(0, 2, squares[:3], sides_paired_anew), test(1, 2, squares[:3], sides_exchanged), {}, {}, {}]
    if df[3]:
        tests[2] = test(2, 3, *_replicates_shuffled(rows, layout, rng))
    index = pd.Index(["individual", "side", "individual:side", "Residuals", "Total"], name="term")
    table = pd.DataFrame(tests, index=index, columns=ANOVA_COLUMNS, dtype=float)
    table = table.assign(df=[*df, df.sum()], sum_of_squares=[*squares, squares.sum()])
    return table.assign(r2=table["sum_of_squares"] / squares.sum())[table["df"] > 0]


def _replicates_shuffled(
    rows: np.ndarray, layout: _Layout, rng: np.random.Generator
) -> tuple[np.ndarray, Callable[[], np.ndarray]]:
    """Sums of squares for the test of fluctuating asymmetry, and a way to draw them without any."""
    if layout.mirror_copies:
        # Each measurement has an asymmetry of its own, which could then be any individual's.
        half = len(rows) // 2
        asymmetry = (rows[:half] - rows[half:]) / 2

        def squares(order: np.ndarray) -> np.ndarray:
            return layout.squares(np.concatenate([asymmetry[order], -asymmetry[order]]))

        return squares(np.arange(half)), lambda: squares(rng.permutation(half))
    # Without the directional asymmetry, each measurement of an individual could be of either side.
    means = layout.means(rows)
    level = rows + np.outer(layout.side, np.mean(means[:, 0] - means[:, 1], axis=0))
    places = np.argsort(np.argsort(layout.owner, kind="stable"))

    def shuffled() -> np.ndarray:
        return layout.squares(level[np.argsort(layout.owner + rng.random(len(rows)))[places]])

    return layout.squares(level), shuffled


def _with_both_sides(
    used: np.ndarray, owner: np.ndarray, names: list[Any], side: np.ndarray, side_names: list[Any]
) -> np.ndarray:
    if len(side_names) != 2:
        raise ValueError(f"sides must hold two labels, such as left and right; got {listing(side_names)}.")
    if len(lone := np.setxor1d(owner[used & (side == 0)], owner[used & (side == 1)])):
        warn(
            f"Individuals {listing([names[code] for code in lone], limit=20)} have only one side, and were "
            "left out.",
            DataWarning,
        )
    return used & ~np.isin(owner, lone)


def _with_mirror_images(shapes: np.ndarray, pairs: Any, scaling: bool) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric mean, and about it the tangent rows of `shapes` and then of their relabelled images."""
    pairs = checked_landmarks("pairs", pairs, shapes.shape[1], width=2)
    if not len(pairs) or len(np.unique(pairs)) < pairs.size:
        raise ValueError("pairs must hold at least one pair of landmarks, and name no landmark twice.")
    partner = np.arange(shapes.shape[1])
    partner[pairs] = pairs[:, ::-1]
    images = shapes[:, partner]
    images[..., 0] *= -1
    both = np.concatenate([shapes, images])
    mean = space.procrustes_mean(both, scaling=scaling, reflection=False).shape
    original = shapes.mean(axis=0)
    mean = space.superimpose(mean[None], original, scaling=False, reflection=False)[0]
    aligned = space.superimpose(both, mean, scaling=scaling, reflection=False)
    original, image = aligned.reshape(2, *shapes.shape).mean(axis=1)
    if len(astray := np.flatnonzero(KDTree(original).query(image)[1] != np.arange(len(image)))) > 1:
        warn(
            f"The mirror images of landmarks {listing(astray, limit=20)} fall nearer to other landmarks than "
            "to their partners. Check that pairs is complete, and counts from 0.",
            DataWarning,
        )
    return mean, space.tangent(aligned, mean, scaling=scaling).reshape(len(both), -1)
