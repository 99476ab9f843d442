"""What a fitted integration reports: its summary, its score, its posterior and a condition's effects."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from sklearn.neighbors import NearestNeighbors

from gbalign._messages import listing
from gbalign.cells.clusters import squared_norms
from gbalign.cells.conditions import Effect, Population, confounding, sample_covariance
from gbalign.cells.inputs.checks import Factor, flat_name, locate, name_index
from gbalign.cells.inputs.projection import Projection
from gbalign.cells.mapping import Mapping
from gbalign.cells.maps import rows_by_batch
from gbalign.cells.reference import Reference
from gbalign.metrics import batch_mixing, label_purity
from gbalign.procrustes.mode import Landmarks, Similarity
from gbalign.procrustes.posterior import resolve_bridge_strength, sample_procrustes

if TYPE_CHECKING:
    import xarray as xr

_SCORE_CELLS, _NEIGHBOURS = 20_000, 15
_BLOCK = 65_536


def summary(reference: Reference) -> pd.DataFrame:
    """A row for each batch."""
    sheet, found, similarity = reference.samples, reference.diagnostics, reference.similarity()
    cells = np.bincount(sheet.batch, sheet.sizes)
    share = sheet.sizes / cells[sheet.batch]
    columns = {
        "cells": cells.astype(int),
        "share_matched": np.bincount(sheet.batch, share * found["share_matched"]),
        "angle": np.degrees(np.abs(np.angle(np.linalg.eigvals(similarity.rotation))).max(axis=1)),
        "scale": similarity.scale,
        "residual": np.bincount(sheet.batch, share * found["residual"]) * reference.frame.unit,
        "group": found["group"][sheet.principal],
    }
    return pd.DataFrame(columns, index=name_index(sheet.batch_names, "batch"))


def score(mapping: Mapping, batches: Factor, labels: Factor | None, seed: int) -> float:
    """The mean of batch mixing and of structure kept, on a sample of the cells."""
    rows = np.sort(np.random.default_rng(seed).permutation(len(mapping.codes))[:_SCORE_CELLS])
    some, codes = mapping.rows(rows), batches.codes[rows]
    before, after = some.embedding, some.aligned()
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


def bridge_strength(reference: Reference, value: Any) -> float:
    """The λ that the option `value` stands for."""
    if reference.landmarks is not None:
        return resolve_bridge_strength(value, reference.landmarks)
    assert reference.atlas is not None
    centres, counts = reference.atlas[:2]
    return resolve_bridge_strength(value, Landmarks(centres[None], counts[None], np.zeros(1)))


def posterior(reference: Reference, *, calibrate: bool, **options: Any) -> "xr.DataTree":
    """The posterior of the maps: the model's, or for paired rows and format 1 that of Procrustes analysis."""
    names = name_index(list(map(flat_name, reference.samples.batch_names)), "batch")
    if reference.landmarks is None:
        from gbalign.cells.bridge import sample_posterior

        return sample_posterior(reference, names, **options)
    landmarks, mode, consensus = reference.procrustes()
    # The pull is meant for rotations: it acts on scales only about their fitted values.
    level, still = mode.scale if landmarks.pull.any() else np.ones(len(mode.scale)), reference.alignment.still
    tree = sample_procrustes(
        landmarks._replace(points=landmarks.points / level[:, None, None]),
        Similarity(mode.rotation, mode.scale / level, mode.shift),
        consensus,
        reference=int(still.argmax()) if still.any() else None,
        batch_names=names,
        calibrate=calibrate,
        **options,
    )
    tree["posterior"]["scale"].data *= level
    return tree


def check_comparable(reference: Reference) -> None:
    """Refuse a fit whose conditions cannot be compared."""
    if reference.samples.condition_names is None:
        raise ValueError("The model was fitted without a condition. Set condition_key, or pass condition=.")
    if reason := confounding(reference.samples):
        raise ValueError(f"The design cannot separate condition from batch: {reason} It needs replicates.")


def group_column(obs: Any, name: str) -> pd.Series:
    """The column of an AnnData's obs that `groups` names."""
    if obs is None:
        raise ValueError(f"groups={name!r} names a column, but there is no AnnData. Pass each cell's group.")
    if name not in obs.columns:
        raise ValueError(f"groups={name!r} is not a column of adata.obs, which has {listing(obs.columns)}.")
    return pd.Series(np.asarray(obs[name]))


def genes_behind(projection: Projection, groups: pd.Index, means: np.ndarray) -> pd.DataFrame:
    """The change of each gene between two conditions' `means` of each group."""
    if means.shape[1] != 2:
        raise ValueError(f"There are {means.shape[1]} conditions. Name the two to compare in between=.")
    changes = (means[:, 1] - means[:, 0]) @ np.linalg.pinv(projection.loadings) * projection.std
    return pd.DataFrame(changes.T, pd.Index(projection.genes, name="gene"), groups)


def condition_effects(
    reference: Reference, mapping: Mapping, groups: Factor, between: Any
) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each group, and its mean in each condition (n_groups, n_conditions, n_dims)."""
    sheet, unit = reference.samples, reference.frame.unit
    assert sheet.condition_names is not None
    levels = list(range(len(sheet.condition_names)))
    if between is not None:
        levels = [locate(name, sheet.condition_names) for name in np.ravel(np.array(between, dtype=object))]
        if len(set(levels)) != 2 or len(levels) != 2 or -1 in levels:
            raise ValueError(f"between must be two of {listing(sheet.condition_names)}; got {between!r}.")
    if any(source.is_new for source in mapping.sources):
        raise ValueError("Effects are measured on the fitted samples. Fit again with the new ones included.")

    covariance = sample_covariance(reference) * unit**2
    found = [
        own.compare(sheet.condition, levels, covariance) for own in _populations(reference, mapping, groups)
    ]
    table = pd.DataFrame([effect for _, effect in found], name_index(groups.names, "group"), Effect._fields)
    return table, np.array([means for means, _ in found])


def _populations(reference: Reference, mapping: Mapping, groups: Factor) -> list[Population]:
    """Each group's means with the batch effects still in them: those are the error of a comparison."""
    assert reference.solution is not None
    n_samples, n_groups, n_dims = len(reference.maps), len(groups.names), mapping.embedding.shape[1]
    rows, axes = np.array([source.row for source in mapping.sources]), reference.solution.axes
    bare = []
    for own in mapping.maps:
        local = own.local and own.local._replace(targets=own.local.centres, gain=1.0)
        bare.append(own._replace(local=local if own.drift is not None else None))
    cells = mapping._replace(maps=bare, local=True, strength=1.0).aligned()
    sums, squares = np.zeros((n_groups * n_samples, n_dims)), np.zeros(n_groups * n_samples)
    cell = np.where(groups.codes < 0, 0, groups.codes * n_samples + rows[mapping.codes])
    for start in range(0, len(cell), _BLOCK):
        part = slice(start, start + _BLOCK)
        block = np.asarray(cells[part], dtype=float) - reference.frame.origin
        members = csr_array(
            (groups.codes[part] >= 0, cell[part], np.arange(len(block) + 1)), (len(block), len(sums))
        )
        sums += members.T @ block
        squares += members.T @ squared_norms(block)
    counts = np.bincount(cell, groups.codes >= 0, len(sums)).reshape(n_groups, n_samples)
    means = sums.reshape(n_groups, n_samples, n_dims) / np.maximum(counts, 1)[..., None]
    within = squares.reshape(counts.shape) - counts * squared_norms(means)
    radii2 = within.sum(axis=1).clip(0) / np.maximum((counts - 1).clip(0).sum(axis=1), 1)
    for row, own in enumerate(reference.maps):
        undone = np.linalg.solve(
            (own.rotation / own.scale).T, (means[:, row] - reference.frame.unit * own.shift).T
        ).T
        means[:, row] = undone if axes is None else undone @ axes[row]
    return [Population(*parts) for parts in zip(means, counts, radii2, strict=True)]
