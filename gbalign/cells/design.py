"""Which samples share which effects: the design matrix of the model.

The model has a row for each sample and then one for each covariate. Every row has an effect of its own. A
batch column whose values span several samples adds one for each value, whether it is nested or crossed.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd


class Design(NamedTuple):
    """The levels, which are the rows' own effects and then the shared ones, and how rows are linked."""

    shared: np.ndarray  # (n_rows, n_shared) 1 where a row has a shared level
    term: np.ndarray  # (n_levels,) levels of one term have one variance
    groups: np.ndarray  # (n_rows, n_groups) 1 where a sample is in a group: groups have no cluster in common
    anchors: np.ndarray  # (n_groups, n_rows) the mean of rows that stays put, as each group sees it

    @classmethod
    def of(
        cls, columns: list[np.ndarray], group: np.ndarray, anchors: np.ndarray, n_covariates: int
    ) -> "Design":
        """The design for samples that have these codes in the shared `columns`, and are in these groups."""
        blocks = [indicator(codes) for codes in columns]
        own = np.r_[np.zeros(len(group), int), 1 + np.arange(n_covariates)]
        terms = [np.full(block.shape[1], 1 + n_covariates + j) for j, block in enumerate(blocks)]
        below = ((0, n_covariates), (0, 0))
        return cls(
            np.pad(np.hstack([np.empty((len(group), 0)), *blocks]), below),
            np.concatenate([own, *terms]),
            np.pad(np.eye(len(anchors))[group], below),
            np.pad(anchors, below[::-1]),
        )

    @property
    def n_samples(self) -> int:
        return int(self.groups.sum())

    def gather(self, rows: np.ndarray) -> np.ndarray:
        """For each level, the sum over its rows."""
        return np.concatenate([rows, mix(self.shared.T, rows)]) if self.shared.size else rows

    def scatter(self, levels: np.ndarray) -> np.ndarray:
        """For each row, the sum over its levels."""
        n_rows = len(self.shared)
        return levels[:n_rows] + mix(self.shared, levels[n_rows:]) if self.shared.size else levels

    def anchored(self, rows: np.ndarray) -> np.ndarray:
        """Effects relative to what stays put. Only differences between samples can be learned."""
        return rows - mix(self.groups, mix(self.anchors, rows))


def indicator(codes: np.ndarray) -> np.ndarray:
    """A column for each code, in order of appearance."""
    positions, names = pd.factorize(codes)
    return np.eye(len(names))[positions]


def mix(matrix: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """The matrix product along the first axis of `rows`, in their precision."""
    flat = np.dot(matrix.astype(rows.dtype, copy=False), rows.reshape(len(rows), -1))
    return flat.reshape(len(matrix), *rows.shape[1:])


def shared_columns(columns: np.ndarray) -> list[int]:
    """Those columns of codes (n_samples, n_columns) whose effect can be told from the samples' own."""
    n_samples = len(columns)
    seen: dict[bytes, int] = {}
    for j, codes in enumerate(columns.T):
        if 1 < len(np.unique(codes)) < n_samples:
            seen.setdefault(pd.factorize(codes)[0].tobytes(), j)
    kept = sorted(seen.values(), key=lambda j: len(np.unique(columns[:, j])))
    if len(kept) > 1:
        levels = np.hstack([indicator(columns[:, j]) for j in kept])
        if levels.shape[1] >= n_samples and np.linalg.matrix_rank(levels) == n_samples:
            return []
    return kept
