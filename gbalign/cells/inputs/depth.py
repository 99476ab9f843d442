"""The total that a reference's cells were normalised to, and how to bring a query's cells to it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from gbalign._messages import warn
from gbalign.cells.inputs.expression import Expression, Form, totals
from gbalign.cells.inputs.genes import find_genes
from gbalign.exceptions import DataWarning

USUAL_TOTALS = (1e4, 1e6)
_EVEN, _EVEN_IF_CLIPPED = 0.02, 0.12  # the relative spread of totals that were normalised to one value
_SAME, _PLAUSIBLE, _SUSPECT = 1.1, 1.5, 2.5  # ratios of totals


class Scaling(NamedTuple):
    """Counts are scaled to have `total` over `columns`, or over all genes."""

    total: float
    columns: np.ndarray | None


class Depth(NamedTuple):
    """How a reference's counts were normalised."""

    total: float  # of a typical cell, over `genes`
    genes: np.ndarray  # (n_counted,) names; none where nothing is known
    shares: np.ndarray  # (n_counted,) of the total
    whole: bool  # whether every cell has that total. If not, genes were dropped after normalising

    @classmethod
    def unknown(cls) -> "Depth":
        return cls(USUAL_TOTALS[0], np.array([], dtype=str), np.zeros(0), True)

    @classmethod
    def of(cls, genes: pd.Index, form: Form, raw: Expression | None = None) -> "Depth":
        """Read it from the values, or else from `raw`, which may still have the genes that were dropped."""
        depth = cls._measured(genes, form)
        if (depth.whole and len(depth.genes)) or raw is None:
            return depth
        try:
            raw_form = raw.form()
        except ValueError:
            return depth
        complete = cls._measured(raw.genes, raw_form)
        if not complete.whole or not len(complete.genes):
            return depth
        if raw_form.stage in ("log", "normalised") or not len(depth.genes):
            return complete
        columns = find_genes(genes, raw.genes)
        kept = totals(raw_form.sample, columns[columns >= 0])
        implied = (totals(form.linear(form.sample)) * totals(raw_form.sample))[kept > 0] / kept[kept > 0]
        total = _common_total(implied, form)
        return complete._replace(total=total) if total else depth

    @classmethod
    def _measured(cls, genes: pd.Index, form: Form) -> "Depth":
        if not _holds_counts(form):
            return cls.unknown()
        values = form.linear(form.sample)
        sums = totals(values)
        if not sums.any():
            return cls.unknown()
        shares = values.T @ (1 / np.where(sums > 0, sums, 1)) / np.count_nonzero(sums)
        total = USUAL_TOTALS[0] if form.stage == "counts" else _common_total(sums, form)
        return cls(total or float(np.median(sums[sums > 0])), genes.to_numpy(dtype=str), shares, bool(total))

    def over(self, columns: np.ndarray) -> "Depth":
        """The same total, over only some of the genes."""
        if not len(self.genes):
            return self
        return self._replace(
            genes=self.genes[columns], shares=self.shares[columns] / self.shares[columns].sum()
        )

    def scaling(self, genes: pd.Index, form: Form) -> Scaling | None:
        """How to normalise a query's counts. None for logarithms that are to be taken as they are."""
        columns = find_genes(self.genes, genes) if len(self.genes) else np.zeros(0, int)
        found = columns >= 0
        if not self.shares[found].any() or not _holds_counts(form):
            return Scaling(self.total, None) if form.stage == "counts" else None
        # Over the genes that both have, so that those which only one has change nothing.
        total = self.total * float(1 - self.shares[~found].sum())
        shared = Scaling(total, None if found.sum() == len(genes) else np.sort(columns[found]))
        if form.stage == "counts" and self.whole:
            return shared
        values = form.linear(form.sample)
        sums, overall = totals(values, shared.columns), totals(values)
        if not (some := sums > 0).any():
            return shared if form.stage == "counts" else None
        if form.stage == "counts":
            implied = total / np.median(sums[some] / overall[some])
            if shared.columns is not None and (usual := _usual_total(implied, _PLAUSIBLE)):
                return Scaling(usual, None)
            warn(
                "The reference's cells have no common total, as when genes were dropped after normalising, "
                "so counts can only be normalised roughly as it was. Pass values that are prepared as the "
                "reference's, or fit a reference that has all its genes in X or in raw.",
                DataWarning,
            )
            return shared
        # A few cells can hold most of some genes' counts, so compare like with like.
        ratio = (np.mean if self.whole else np.median)(sums[some]) / total
        if self.whole and form.stage in ("log", "normalised") and _common_total(overall, form):
            return None if _within(ratio, _SAME) else shared
        if not _within(ratio, _SUSPECT):
            warn(
                f"Without any logarithm, these cells have {ratio:,.3g} times the reference's expression, "
                "so they seem to be normalised differently. Pass their counts, with all genes.",
                DataWarning,
            )
        return None


def are_residuals(mean: np.ndarray, std: np.ndarray) -> bool:
    """Whether values with these moments were centred before they were scaled, as a regression leaves them."""
    return bool(mean.max() < 1e-5 * std.max())


def _holds_counts(form: Form) -> bool:
    """Whether normalised counts can be had back from the values."""
    return form.stage != "scaled" or (form.units is not None and not are_residuals(*form.units))


def _common_total(sums: np.ndarray, form: Form) -> float | None:
    """The total that all cells have, if there is one."""
    if not len(sums := sums[sums > 0]):
        return None
    low, middle, high = np.quantile(sums, [0.1, 0.5, 0.9])
    # Clipping takes a little from the total of each cell.
    peak = float(form.sample.max())
    clipped = peak == round(peak)
    if high - low > middle * (_EVEN_IF_CLIPPED if clipped else _EVEN):
        return None
    return (_usual_total(high, _SAME) or float(high)) if clipped else float(middle)


def _usual_total(total: float, factor: float) -> float | None:
    return next((usual for usual in USUAL_TOTALS if _within(total / usual, factor)), None)


def _within(ratio: float, factor: float) -> bool:
    return bool(1 / factor < ratio < factor)
