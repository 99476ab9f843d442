"""Draw cells as SVG paths, which a page can colour and highlight without a script."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from sklearn.manifold import TSNE

from gbalign.cells.report.findings import SMALLEST_POPULATION, Findings, random_rows

SIDE = 1000  # of a picture, in its own units
SHADES = 10  # of a colour scale
_SHOWN = 5000  # t-SNE takes about ten seconds for these
_MARGIN = 20
_LAYER = 500  # cells


class Dots(NamedTuple):
    """Cells of one colour."""

    code: int
    path: str


def shown_rows(findings: Findings) -> np.ndarray:
    """A random sample, and a few more of each population and of the unmatched cells, so that none is lost."""
    cells = findings.table().assign(unmatched=findings.match_probability < 0.5)
    kinds = cells.sample(frac=1, random_state=0).groupby(["population", "unmatched"], observed=True)
    return np.union1d(random_rows(len(cells), _SHOWN), kinds.head(SMALLEST_POPULATION).index[:_SHOWN])


def flatten(cells: np.ndarray) -> np.ndarray:
    """Whole-numbered positions (n_cells, 2) in a picture: t-SNE's, if there are over two dimensions."""
    cells = (cells - cells.mean(axis=0)) / (cells.std(axis=0).max() or 1)
    if cells.shape[1] > 2 and len(cells) > 3 and cells.any():
        perplexity = min(30, (len(cells) - 1) / 3)
        cells = TSNE(perplexity=perplexity, max_iter=400, angle=1.0, random_state=0).fit_transform(cells)
    cells = np.pad(cells, ((0, 0), (0, 1)))[:, :2]
    low, high = cells.min(axis=0), cells.max(axis=0)
    unit = (SIDE - 2 * _MARGIN) / ((high - low).max() or 1)
    return np.rint(SIDE / 2 + (cells - (low + high) / 2) * unit).astype(int)


def dots(positions: np.ndarray, codes: np.ndarray) -> list[Dots]:
    """A path for each code in each of several layers, in random order so that no colour hides another."""
    layers = np.random.default_rng(0).permutation(len(codes)) // _LAYER
    steps = pd.Series([f"M{x} {y}h0" for x, y in positions])
    paths = steps.groupby([layers, codes]).agg("".join).sample(frac=1, random_state=0)
    return [Dots(int(code), path) for (_, code), path in paths.items()]


def shades(values: np.ndarray, top: float) -> np.ndarray:
    """Each value's step on a colour scale from 0 to `top`, and `SHADES` for a value that is not finite."""
    finite = np.isfinite(values)
    steps = np.clip(np.where(finite, values, 0) / (top or 1) * SHADES, 0, SHADES - 1).astype(int)
    return np.where(finite, steps, SHADES)
