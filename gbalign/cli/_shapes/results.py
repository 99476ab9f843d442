"""The tables, pictures and report of ``gbalign shapes``."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gbalign import shapes
from gbalign._checks import check_count
from gbalign._messages import listing
from gbalign.cli._shapes.inputs import Study, items
from gbalign.shapes.design import build_design
from gbalign.shapes.estimator import ShapeAligner
from gbalign.shapes.labels import group_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Past these counts a report or a picture is too full to read.
_MOST_LISTED, _MOST_NUMBERED, _MOST_GROUPS, _MOST_GRIDS = 10, 40, 24, 8


class Results:
    """The analysis that the options ask of a fitted `model`."""

    def __init__(self, model: ShapeAligner, study: Study, arguments: argparse.Namespace) -> None:
        check_count("--permutations", arguments.permutations, least=0)
        self._model, self._study, self._notes = model, study, list(study.notes)
        self._data = study.specimens.metadata.reindex(range(len(study.labels))).set_axis(study.labels)
        self._outliers = shapes.outliers(model)
        self._ss_type, self._permutations = arguments.ss_type, arguments.permutations
        self._factors = items([arguments.groups or ""], self._data.columns)
        if unknown := [name for name in self._factors if name not in self._data]:
            raise ValueError(
                f"--groups names {listing(unknown)}, and the columns are {listing(self._data.columns)}. "
                "Give more with --table."
            )
        self._formula, self._anova = arguments.formula, None
        if self._formula is not None:
            self._anova = self._tested(self._formula)
            design = build_design(model, self._formula, self._data)
            if not self._factors and design.strata.max() < _MOST_GROUPS:
                self._factors = design.categorical
        self._groups = self._data[self._factors] if self._factors else None

    def complete(self) -> tuple[dict[str, pd.DataFrame], dict[str, "Figure"]]:
        """Every table and picture that the data allow, by name."""
        from gbalign import pl

        model, groups = self._model, self._groups
        swaps = [self._swap(pair) for pair in self._outliers["swap"]]
        tables = {"outliers": self._by_specimen(self._outliers.assign(swap=swaps))}
        pictures = {"shapes": self.shapes_figure(), "outliers": _scatter(pl.outliers, model)}
        with self._unless_impossible("PCA"):
            found = shapes.pca(model)
            tables["pca_scores"] = self._by_specimen(found.scores)
            tables["pca_variance"] = pd.DataFrame(
                {
                    "component": found.scores.columns,
                    "variance": found.explained_variance,
                    "proportion": found.explained_variance_ratio,
                    "cumulative": np.cumsum(found.explained_variance_ratio),
                }
            )
            ends = [{"target": sign + name} for name in found.scores.columns[:2] for sign in "-+"]
            pictures["pca_grids"] = self._grids(ends)
            pictures["morphospace"] = _scatter(pl.morphospace, model, groups)
        with self._unless_impossible("allometry"):
            sizes = self._data.get("centroid_size")
            pictures["allometry"] = _scatter(pl.allometry, model, groups, centroid_size=sizes)
        if self._formula is None:
            self._test_by_default(with_size="allometry" in pictures)
        if self._anova is not None:
            tables["anova"] = self._anova.reset_index()
        if groups is not None:
            with self._unless_impossible("pairwise tests"):
                pairs = shapes.pairwise(model, groups, n_permutations=self._permutations)
                tables["pairwise"] = pairs.reset_index()
            with self._unless_impossible("grids of the groups"):
                pictures["group_grids"] = self._grids(self._group_targets())
        return tables, pictures

    def shapes_figure(self) -> "Figure":
        """The aligned specimens, with their landmarks numbered as in the options."""
        from gbalign import pl

        numbers, (figure, (ax,)) = self._study.numbers, self._panels(1)
        names = numbers if len(numbers) <= _MOST_NUMBERED else None
        pl.shapes(self._model, groups=self._groups, links=self._study.links, names=names, ax=ax)
        return figure

    def report(self) -> str:
        """What was aligned, which specimens to look at, and the ANOVA."""
        table, (n_landmarks, n_dims) = self._model.summary(), self._model.mean_shape_.shape
        aligned = table[table["aligned"]]
        lines = [
            f"Aligned {len(aligned)} of {len(table)} specimens with {n_landmarks} landmarks in {n_dims}-D, "
            f"imputing {aligned['n_missing'].sum()} landmarks."
        ]
        if len(aligned) == 1:
            lines.append(
                "One specimen has none to be compared with, so it was only brought to a standard pose."
            )
        else:
            lines.append(
                f"Root mean square Procrustes distance: {self._model.rmsd_:.6g}. "
                f"Farthest from the mean: {_with_values(aligned['procrustes_distance'].nlargest(3))}."
            )
        found = self._outliers.sort_values("distance", ascending=False)
        if len(flagged := found[found["outlier"]]):
            lines.append(
                f"Outliers, beyond {flagged['limit'].iloc[0]:.3g}: {_with_values(flagged['distance'])}."
            )
        swaps = found["swap"].dropna()
        lines += [
            f"In {name!r}, {self._swap(pair)} look swapped." for name, pair in swaps[:_MOST_LISTED].items()
        ]
        if len(swaps) > _MOST_LISTED:
            lines.append(
                f"{len(swaps) - _MOST_LISTED} more specimens have a likely swap. --results lists all."
            )
        if self._anova is not None:
            shown = self._anova.rename_axis(None).to_string(na_rep="", float_format="{:.4g}".format)
            lines += [f"\nProcrustes ANOVA, type {self._ss_type}, with 90% bounds of each effect:", shown, ""]
        return "\n".join([*lines, *self._notes])

    def _tested(self, formula: str) -> pd.DataFrame:
        options = {"ss_type": self._ss_type, "n_permutations": self._permutations}
        return shapes.anova(self._model, formula, self._data, **options)

    def _test_by_default(self, *, with_size: bool) -> None:
        """Allometry, and then the groups with their interactions."""
        names = [name if name.isidentifier() else f"`{name}`" for name in self._factors]
        numeric = [self._data[name].dtype.kind in "iuf" for name in self._factors]
        crossed = " * ".join(
            f"C({name})" if coded else name for name, coded in zip(names, numeric, strict=True)
        )
        if formula := " + ".join(filter(None, ["log(centroid_size)" * with_size, crossed])):
            with self._unless_impossible("ANOVA"):
                self._anova = self._tested(formula)
        if not names and len(self._data.columns):
            self._notes.append(f"--formula or --groups can test {listing(self._data.columns, limit=10)}.")

    @contextmanager
    def _unless_impossible(self, what: str) -> Iterator[None]:
        """Too few specimens for one step should not cost the others."""
        try:
            yield
        except ValueError as error:
            self._notes.append(f"The {what} could not be completed. {error}")

    def _by_specimen(self, table: pd.DataFrame) -> pd.DataFrame:
        columns = {
            "id": self._study.specimens.ids,
            **{name: self._data[name].array for name in self._factors},
        }
        return pd.concat([pd.DataFrame(columns), table.reset_index(drop=True)], axis=1)

    def _swap(self, pair: tuple[int, int] | None) -> str | None:
        names, numbers = self._study.specimens.landmark_names, self._study.numbers
        shown = (f"{numbers[place]}{f' ({names[place]!r})' if names else ''}" for place in pair or ())
        return f"landmarks {' and '.join(shown)}" if pair else None

    def _group_targets(self) -> list[dict[str, Any]]:
        """From the first group to each other, magnified alike until the largest change is easy to see."""
        first, *others = group_labels(self._groups, self._data.index)[1][: _MOST_GRIDS + 1]
        if not others:
            raise ValueError("There is only one group.")
        largest = max(self._model.compare_groups(self._groups, (first, other)).distance for other in others)
        visible = 0.12 * np.linalg.norm(self._model.mean_shape_)
        magnify = int(np.clip(visible / largest, 1, 10)) if largest else 1
        return [{"groups": self._groups, "pair": (first, other), "magnify": magnify} for other in others]

    def _grids(self, targets: list[dict[str, Any]]) -> "Figure":
        from gbalign import pl

        figure, panels = self._panels(len(targets))
        for ax, target in zip(panels, targets, strict=True):
            pl.deformation_grid(self._model, links=self._study.links, ax=ax, **target)
        return figure

    def _panels(self, count: int) -> tuple["Figure", list[Any]]:
        """A figure with room for `count` pictures of shapes, two to a row."""
        from matplotlib.figure import Figure

        from gbalign.pl._shapes_views import three_views

        extent = np.ptp(self._model.mean_shape_, axis=0)
        solid, n_columns, n_rows = len(extent) == 3, min(count, 2), -(-count // 2)
        width, height = (8, 6) if solid else (7, 1.8 + 5.5 * min(extent[1] / extent[0], 1))
        figure = Figure(figsize=(width * n_columns, height * n_rows), layout="constrained")
        cells = list(figure.add_gridspec(n_rows, n_columns))[:count]  # type: ignore[call-overload]
        return figure, [
            three_views(figure.add_subfigure(cell)) if solid else figure.add_subplot(cell) for cell in cells
        ]


def _scatter(draw: Any, *arguments: Any, **options: Any) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 5.5), layout="constrained")
    draw(*arguments, **options, ax=figure.subplots())
    return figure


def _with_values(values: pd.Series) -> str:
    shown = ", ".join(f"{name!r} ({value:.3g})" for name, value in values[:_MOST_LISTED].items())
    return shown + (f" and {len(values) - _MOST_LISTED} more" if len(values) > _MOST_LISTED else "")
