"""What the cell estimator holds once fitted: how it is learned, applied to cells, and stored."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn import get_config
from sklearn.utils.validation import check_is_fitted

from gbalign._annotated import is_anndata
from gbalign._messages import recorded
from gbalign._threads import within_n_jobs
from gbalign.cells import integration, results, uncertainty
from gbalign.cells.annotation import Annotator
from gbalign.cells.inputs.checks import Cells, as_labels, check_order
from gbalign.cells.inputs.embedder import Embedder
from gbalign.cells.inputs.reading import read_later, read_training
from gbalign.cells.layout import Layout, Watch
from gbalign.cells.mapping import Mapping, map_cells, warn_of_reused_names
from gbalign.cells.reference import Reference, Settings
from gbalign.cells.storage import plain, rebuilt
from gbalign.cells.study import Study, as_fitted, check_training_study, column_names, read_study


class FittedCells:
    """The state behind `GradientBridgedProcrustes`, which supplies these options."""

    matching: str
    local_correction: bool
    strength: float
    reference: Any
    point_estimate: str
    bridge_strength: float | str
    _seed: Callable[..., int]

    def _fit(self, X: Any, y: Any, batch: Any, condition: Any, covariates: Any) -> None:
        seed = self._seed()
        cells, self._embedder = read_training(self, X, y, batch, seed)
        study, columns = (
            read_study(self, X, cells, condition, covariates),
            column_names(self, X, batch, cells.batches),
        )
        check_training_study(study, cells.batches, columns)
        label_names = cells.labels.names if cells.labels and self.matching == "labels" else None
        settings = Settings(label_names, bool(self.local_correction), float(self.strength), seed)
        integrate = integration.integrate_paired if self.matching == "paired" else integration.integrate
        reference = integrate(cells, study, columns, self.reference, settings)
        self.bridge_strength_ = results.bridge_strength(reference, self.bridge_strength)
        if cells.labels and self.point_estimate == "nmi":
            chosen = uncertainty.best_draw(map_cells(reference, cells, study), cells.labels.codes, seed)
            reference = reference._replace(chosen=chosen)
        self._adopt(reference)
        self._training: tuple[Cells, Study] | None = (integration.keep(cells), study)
        self._annotator: Annotator | None = None
        # Only held so that `condition_effect` can find a column by name, even one that is added later.
        self._obs = X.obs if is_anndata(X) and study.condition else None
        self._layout = Layout.of(X, self._aligned_rows) if is_anndata(X) else None
        self._watch = Watch(X) if is_anndata(X) else None

    def _read(
        self, X: Any, y: Any, batch: Any, condition: Any, covariates: Any, *, labelled: bool = False
    ) -> tuple[Cells, Study]:
        check_is_fitted(self)
        sheet, labelled = (
            self._reference.samples,
            labelled or self._reference.settings.label_names is not None,
        )
        if X is not None:
            cells = read_later(self, self._embedder, X, y, batch, labelled=labelled)
            study = read_study(self, X, cells, condition, covariates)
            return cells, as_fitted(study, sheet.condition_names, sheet.covariate_names)
        for name, value in (("batch", batch), ("condition", condition), ("covariates", covariates)):
            if value is not None:
                raise ValueError(f"{name} was given without X. Pass both, or neither for the fitted cells.")
        if self._training is None:
            raise ValueError("A loaded model holds no training cells. Pass the cells as X.")
        cells, study = self._training
        if labelled and y is not None:
            cells = cells._replace(labels=as_labels(y, len(cells.embedding)))
        return cells, study

    def _map(self, X: Any = None, y: Any = None, *design: Any, errors: bool = False) -> tuple[Cells, Mapping]:
        """The cells and their maps. `design` is their batch, condition and covariates."""
        with recorded() as doubts:
            cells, study = self._read(X, y, *(design or (None, None, None)))
        mapping = map_cells(self._reference, cells, study, errors=errors)
        # A doubt about the input already explains cells that lie elsewhere.
        if X is not None and not doubts:
            warn_of_reused_names(mapping, self._reference)
        return cells, mapping

    def _effects(self, groups: Any, between: Any, X: Any, *design: Any) -> tuple[pd.DataFrame, np.ndarray]:
        cells, mapping = self._map(X, None, *design)
        results.check_comparable(self._reference)
        if isinstance(groups, str):
            groups = results.group_column(
                X.obs if is_anndata(X) else self._obs if X is None else None, groups
            )
        check_order(groups, cells.row_names, "groups")
        if len(groups) != len(mapping.codes):
            raise ValueError(f"groups has {len(groups):,} values for {len(mapping.codes):,} cells.")
        return results.condition_effects(self._reference, mapping, as_labels(groups, len(groups)), between)

    @within_n_jobs
    def _aligned(self, X: Any = None, y: Any = None, *design: Any) -> Any:
        cells, mapping = self._map(X, y, *design)
        aligned = mapping.aligned()
        # scikit-learn finds an index only on a DataFrame that was just passed, and keeps one that is there.
        output = getattr(self, "_sklearn_output_config", {}).get(
            "transform", get_config()["transform_output"]
        )
        return (
            pd.DataFrame(np.asarray(aligned), cells.row_names, copy=False) if output == "pandas" else aligned
        )

    def _trained_annotator(self) -> Annotator | None:
        """The annotator, if there were labels. It is trained on first use, so that `fit` is not slowed."""
        labels = self._training and self._training[0].labels
        if self._annotator is None and labels and labels.names:
            cells, mapping = self._map()
            self._annotator = Annotator.fit(mapping.aligned(), cells, self._reference.settings.seed)
        return self._annotator

    def _aligned_rows(self, rows: np.ndarray) -> Any:
        return self._map()[1].rows(rows).aligned()

    def _current_layout(self) -> Layout | None:
        """The reference's latest UMAP, which is usually computed from the result of the fit."""
        if self._watch:
            self._layout = self._watch.updated(self._layout, self._aligned_rows)
        return self._layout

    def _adopt(self, reference: Reference) -> None:
        self._reference = reference
        self.batches_ = np.fromiter(reference.samples.batch_names, dtype=object)
        self.rotation_, self.scale_, self.shift_ = reference.similarity()
        self.consensus_ = reference.consensus()
        self.variance_explained_ = pd.Series(reference.explained, dtype=float, name="variance_explained")
        self.n_features_in_ = self._n_features_out = self.shift_.shape[1]

    @within_n_jobs
    def _state(self) -> dict[str, Any]:
        annotator, layout = self._trained_annotator(), self._current_layout()
        return {
            "reference": plain(self._reference),
            "embedder": self._embedder and self._embedder.state(),
            "annotator": annotator and annotator.state(),
            "layout": layout and layout.state(),
            "warnings": self._warnings,
            "bridge_strength": self.bridge_strength_,
            "feature_names": getattr(self, "feature_names_in_", None),
        }

    def _pickled_state(self) -> dict[str, Any]:
        cells, study = self._training or (None, None)
        return self._state() | {"cells": plain(cells), "study": plain(study)}

    def _set_state(self, state: dict[str, Any]) -> None:
        self._adopt(rebuilt(Reference, state["reference"]))
        self._embedder = state["embedder"] and Embedder.from_state(state["embedder"])
        self._annotator = state["annotator"] and Annotator.from_state(state["annotator"])
        self._layout = state["layout"] and Layout.from_state(state["layout"])
        self.bridge_strength_, self._warnings = state["bridge_strength"], state["warnings"]
        self._training = self._obs = self._watch = None
        if cells := rebuilt(Cells, state.get("cells")):
            self._training = cells, rebuilt(Study, state.get("study")) or Study.plain(len(cells.embedding))
        if state["feature_names"] is not None:
            self.feature_names_in_ = state["feature_names"]
