"""Give aligned cells the reference's cell types, and say which cells resemble none of them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import softmax
from scipy.stats import chi2

from gbalign.cells.inputs.checks import Cells, name_index


class Annotator(NamedTuple):
    """A Gaussian for each cell type, with one covariance."""

    names: list[Any]
    whitening: np.ndarray
    means: np.ndarray
    shares: np.ndarray

    @classmethod
    def fit(cls, aligned: Any, reference: Cells, seed: int) -> "Annotator":
        """Learn the types from the aligned reference, which may be lazy."""
        labels = reference.labels
        assert labels is not None
        known = labels.codes >= 0
        cells, codes = np.asarray(aligned, dtype=np.float64)[known], labels.codes[known]
        means = pd.DataFrame(cells).groupby(codes).mean().to_numpy()
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov((cells - means[codes]).T, ddof=0)))
        whitening = axes / np.sqrt(variances + (1e-3 * variances.mean() or 1))
        return cls(labels.names, whitening, means @ whitening, np.bincount(codes) / len(codes))

    def annotate(self, aligned: Any, query: Cells) -> pd.DataFrame:
        """Each aligned cell's ``label``, its ``probability`` and its ``novelty``."""
        cells = np.asarray(aligned, dtype=np.float64) @ self.whitening
        distances = np.column_stack([np.sum((cells - mean) ** 2, axis=1) for mean in self.means])
        probability = softmax(np.log(self.shares) - distances / 2, axis=1)
        columns = {
            "label": pd.Categorical.from_codes(probability.argmax(axis=1), name_index(self.names, "label")),
            "probability": probability.max(axis=1),
            "novelty": chi2.cdf(distances.min(axis=1) / 2, cells.shape[1]),
        }
        return pd.DataFrame(columns, index=query.row_names)

    def state(self) -> dict[str, Any]:
        return self._asdict()

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Annotator":
        return cls(**state)
