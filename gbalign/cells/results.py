"""What a fitted integration reports: its summary, its score and its posterior."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

from gbalign.cells.inputs.checks import Factor, flat_name, name_index
from gbalign.cells.mapping import Mapping, Reference
from gbalign.cells.maps import rows_by_batch
from gbalign.cells.sketch import read_rows
from gbalign.metrics import batch_mixing, label_purity
from gbalign.procrustes.mode import Similarity
from gbalign.procrustes.posterior import sample_procrustes

if TYPE_CHECKING:
    import xarray as xr

_SCORE_CELLS, _NEIGHBOURS = 20_000, 15


def summary(reference: Reference) -> pd.DataFrame:
    """A row for each batch."""
    integration, similarity = reference.integration, reference.similarity()
    columns = {
        "cells": reference.sizes,
        "share_matched": integration.matched,
        "angle": np.degrees(np.abs(np.angle(np.linalg.eigvals(similarity.rotation))).max(axis=1)),
        "scale": similarity.scale,
        "residual": integration.residual * reference.frame.unit,
        "group": integration.group,
    }
    return pd.DataFrame(columns, index=name_index(reference.batch_names, "batch"))


def score(mapping: Mapping, labels: Factor | None, seed: int) -> float:
    """The mean of batch mixing and of structure kept, on a sample of the cells."""
    rows = np.sort(np.random.default_rng(seed).permutation(len(mapping.codes))[:_SCORE_CELLS])
    (before,), codes = read_rows(mapping.embedding, [rows]), mapping.codes[rows]
    after = mapping._replace(embedding=before, codes=codes).aligned()
    known = None if labels is None else labels.codes[rows]
    types = None if known is None or np.sum(known >= 0) < 2 else np.where(known < 0, np.nan, known)
    kept = _neighbours_kept(before, after, codes) if types is None else label_purity(after, types)
    meetings = pd.Series(codes).groupby(np.zeros(len(rows)) if types is None else types).nunique()
    # Where no type is in two batches, there is nothing to mix.
    mixing = min(batch_mixing(after, codes, types), 1.0) if meetings.max() > 1 else 1.0
    return float(mixing + kept) / 2


def _neighbours_kept(before: np.ndarray, after: np.ndarray, codes: np.ndarray) -> float:
    kept = np.ones(len(codes))
    for rows in rows_by_batch(codes).values():
        if count := min(_NEIGHBOURS, len(rows) - 1):
            old, new = (
                NearestNeighbors(n_neighbors=count).fit(x[rows]).kneighbors()[1] for x in (before, after)
            )
            kept[rows] = (old[:, :, None] == new[:, None]).any(axis=2).mean(axis=1)
    return float(kept.mean())


def posterior(reference: Reference, **options: Any) -> "xr.DataTree":
    """The Procrustes posterior about the mode."""
    landmarks, mode, consensus = reference.landmarks()
    # The pull is meant for rotations: as in the fit, it acts on scales only about their fitted values.
    level = mode.scale if landmarks.pull.any() else np.ones(len(mode.scale))
    tree = sample_procrustes(
        landmarks._replace(points=landmarks.points / level[:, None, None]),
        Similarity(mode.rotation, mode.scale / level, mode.shift),
        consensus,
        reference=reference.anchor,
        batch_names=name_index(list(map(flat_name, reference.batch_names)), "batch"),
        **options,
    )
    tree["posterior"]["scale"].data *= level
    return tree
