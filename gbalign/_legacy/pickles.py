"""Turn the attributes in a pickle of format 1 into the plain state that a saved file of format 1 holds."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gbalign._legacy.modules import Record

_FIELDS = {
    "Atlas": "centres counts size variance labels scatter",
    "BatchMap": "rotation scale shift local",
    "Cells": "embedding batches labels row_names",
    "Curves": "bandwidths amplitudes weights coefficients intercepts",
    "Depth": "total genes shares whole",
    "Embedder": "key signature projection",
    "Factor": "codes names",
    "Frame": "origin unit",
    "Integration": "maps atlases landmarks group matched residual",
    "Landmarks": "points weights pull",
    "LocalMap": "centres targets log_prior variance stretch gains signal",
    "Problem": "points targets anchors typical_bandwidth paper_priors intercept volume_power flat_in_dual",
    "Projection": "genes depth mean std bounds loadings intercept stages as_is",
    "Protocol": "scaling reflection sliders sliding",
    "Reference": "integration frame batch_names sizes label_names anchor local seed chosen",
    "Ridge": "log_bandwidth log_mass centre spread",
    "Sample": "shapes ids flat",
    "Scatter": "covariance log_radius2 counts",
    "ShapeDistribution": "mean precision degrees_of_freedom n_specimens",
    "Source": "row_names representation variable_names",
}
_State = dict[str, Any]


def as_plain_pickle(estimator: str, attributes: _State) -> _State:
    """The old ``__dict__`` of an estimator, laid out as pickles are now."""
    mark, convert, derived = _ESTIMATORS[estimator]
    state = convert(attributes) if mark in attributes else None
    kept = {name: value for name, value in attributes.items() if name not in derived.split()}
    return {"format_version": 1, "attributes": kept, "state": state}


def _plain(value: Any) -> Any:
    if isinstance(value, Record):
        names = _FIELDS[type(value).__name__].split()
        return dict(zip(names, map(_plain, value.fields), strict=True))
    return [_plain(item) for item in value] if isinstance(value, list) else value


def _cells(old: _State) -> _State:
    return {
        "reference": _plain(old["_reference"]),
        "embedder": _plain(old["_embedder"]),
        "bridge_strength": old["bridge_strength_"],
        "feature_names": old.get("feature_names_in_"),
        "cells": _plain(old["_cells"]),
    }


def _shapes(old: _State) -> _State:
    analysis, sample = old["_analysis"], _plain(old["_sample"])
    return {
        "protocol": _plain(analysis.protocol),
        "specimens": sample["shapes"],
        "imputed": analysis.completed[analysis.missing],
        "aligned": ~np.isnan(analysis.completed).any(axis=(1, 2)),
        "mirrored": old["_mirrored"],
        "ids": sample["ids"].tolist(),
        "flat": sample["flat"],
        "feature_names": old.get("feature_names_in_"),
        "sliding_reference": analysis.reference,
        "mean_shape": analysis.mean,
        "distribution": _plain(analysis.distribution),
    }


def _classifier(old: _State) -> _State:
    return {
        "classes": old["classes_"],
        "feature_names": old.get("feature_names_in_"),
        "column_scale": old["column_scale_"],
    } | {name: _plain(old[f"_{name}"]) for name in ("centre", "source", "problem", "ridge", "curves")}


# For each estimator: an attribute that only a fitted one has, its state, and the internal attributes.
_ESTIMATORS: dict[str, tuple[str, Callable[[_State], _State], str]] = {
    "GradientBridgedProcrustes": ("_reference", _cells, "_reference _embedder _cells _parts"),
    "ShapeAligner": ("_analysis", _shapes, "_analysis _sample _mirrored"),
    "MaxFlowCapacityEstimator": ("_fitted", lambda old: old["_fitted"], "_fitted _edges _moments _settings"),
    "LatentQuadraticClassifier": ("_curves", _classifier, "_centre _source _problem _ridge _curves"),
}
