"""Integrate checked cells: sketch each sample, fit the model, and keep what it learned."""

from typing import Any

import numpy as np

from gbalign._messages import listing, warn
from gbalign._threads import one_thread
from gbalign.cells import paired
from gbalign.cells.clusters import squared_norms
from gbalign.cells.conditions import confounding
from gbalign.cells.design import shared_columns
from gbalign.cells.fitting import Mode, fit
from gbalign.cells.inputs.checks import Cells, is_lazy, locate
from gbalign.cells.landmarks import match_probabilities
from gbalign.cells.maps import BatchMap, Frame, rows_by_batch
from gbalign.cells.model import Prior
from gbalign.cells.reference import Alignment, Reference, SampleSheet, Settings, Solution
from gbalign.cells.sketch import cells_per_batch, choose_rows, draw_sketch, read_rows
from gbalign.cells.start import Samples
from gbalign.cells.study import Study
from gbalign.exceptions import DataWarning

_COPY_LIMIT = 2**26  # bytes
_POOR_MATCH = 0.6


def sample_codes(cells: Cells, study: Study) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's sample, and each sample's batch and condition."""
    n_conditions = 1 if study.condition is None else len(study.condition.names)
    pairs = cells.batches.codes * n_conditions + (0 if study.condition is None else study.condition.codes)
    present = np.bincount(pairs) > 0
    batch, condition = np.divmod(np.flatnonzero(present), n_conditions)
    return (np.cumsum(present, dtype=np.int32) - 1)[pairs], batch, condition


def integrate(cells: Cells, study: Study, columns: list[str], anchor: Any, settings: Settings) -> Reference:
    """Integrate by clusters, or by labels if the settings name them. `anchor` is the batch that stays put."""
    codes, sheet = _sample_sheet(cells, study, columns)
    labels = cells.labels.codes if cells.labels and settings.label_names is not None else None
    chosen = choose_rows(codes, labels, cells_per_batch(len(sheet.batch)), settings.seed)
    sketch, rows = draw_sketch(cells.embedding, list(chosen.values()))
    # The order of samples comes from their cells, so that their names do not matter.
    order = sorted(range(len(rows)), key=lambda b: (-len(sketch[b]), *sketch[b][0]))
    sheet = sheet._replace(
        batch=sheet.batch[order], condition=sheet.condition[order], sizes=sheet.sizes[order]
    )
    frame, column_codes = Frame.of([sketch[b] for b in order]), sheet.codes()
    for b, own in enumerate(sketch):
        sketch[b] = frame.enter(own)
    samples = Samples(
        [sketch[b] for b in order],
        [sheet.standardised(study.covariates[rows[b]], sketch[b].dtype) for b in order],
        None if labels is None else [labels[rows[b]] for b in order],
        [column_codes[:, j] for j in shared_columns(column_codes)],
        sheet.condition,
        _fixed(anchor, sheet),
    )
    with one_thread():
        mode = fit(samples, np.random.default_rng(settings.seed), settings.strength)
    alignment = as_alignment(mode, samples, sheet.batch)
    assert alignment.match is not None

    share = mode.counts / mode.counts.sum(axis=1, keepdims=True)
    offsets = mode.effects[3][:, 0] + mode.misfit
    group = _linked(mode.group, sheet)
    diagnostics = {
        "share_matched": np.sum(share * (alignment.match > 0.5), axis=1, dtype=float).round(4),
        "residual": np.sqrt(np.sum(share * squared_norms(offsets[: len(share)]), axis=1)),
        "group": group,
    }
    conditions = sheet.condition[np.unique(mode.group, return_index=True)[1]][mode.mixture.group]
    explained = _explained(mode, samples, sheet)
    solution = Solution(mode.effects, mode.misfit, mode.leverage, mode.axes)
    _warn_of_design(sheet, diagnostics, labels is not None)
    return Reference(
        alignment,
        None,
        frame,
        sheet,
        settings,
        mode.mixture,
        conditions,
        solution,
        None,
        diagnostics,
        explained,
    )


def integrate_paired(
    cells: Cells, study: Study, columns: list[str], anchor: Any, settings: Settings
) -> Reference:
    """Integrate batches whose rows correspond."""
    if study.condition is not None or study.covariate_names:
        raise ValueError("matching='paired' takes no condition or covariates. Use matching='clusters'.")
    codes, sheet = _sample_sheet(cells, study, columns)
    names, sizes = sheet.batch_names, sheet.sizes
    if np.ptp(sizes):
        raise ValueError(
            "matching='paired' needs batches of equal size, with row i the same in each; "
            f"{names[sizes.argmin()]!r} has {sizes.min():,} rows and {names[sizes.argmax()]!r} has "
            f"{sizes.max():,}. Use matching='clusters' or 'labels' for batches whose rows do not correspond."
        )
    batches = read_rows(cells.embedding, list(rows_by_batch(codes).values()))
    frame = Frame.of(batches)
    landmarks = paired.as_landmarks([frame.enter(own) for own in batches])
    with one_thread():
        alignment = paired.align_rows(landmarks, _fixed(anchor, sheet))
    diagnostics = {
        "share_matched": np.ones(len(names)),
        "residual": paired.residuals(landmarks, alignment.maps),
        "group": np.zeros(len(names), int),
    }
    return Reference(alignment, None, frame, sheet, settings, None, None, None, landmarks, diagnostics, {})


def as_alignment(mode: Mode, samples: Samples, batch: np.ndarray) -> Alignment:
    """The maps from each sample's own axes. One that has nothing to be aligned to is left as it is."""
    n_dims, group = mode.misfit.shape[2], mode.group
    still, apart = samples.fixed | (len(group) == 1), np.bincount(group)[group] == 1
    # A sample that is alone may still share a run or a donor with others.
    unmoved = still | (apart & (not samples.shared))
    maps = []
    for b, own in enumerate(mode.maps):
        if mode.axes is not None:
            scale = np.sqrt(n_dims) / float(np.linalg.norm(mode.axes[b]))
            own = own.after(BatchMap(mode.axes[b] * scale, scale, np.zeros(n_dims, mode.axes.dtype)))
        if unmoved[b] and own.local is not None:
            local = own.local._replace(centres=own.local.targets, gain=1.0)
            own = BatchMap.identity(n_dims)._replace(local=local, drift=own.drift)
        maps.append(own)
    match = match_probabilities(mode.counts, mode.mixture, batch)
    return Alignment(maps, mode.problem, match, still, apart & ~still, mode.leftover)


def warn_of_poor_matches(names: list[Any], matched: np.ndarray, apart: np.ndarray, by_labels: bool) -> None:
    """Say which batches were left `apart`, or else whether the rest match poorly."""
    advice = (
        "If they do share cell types, give those the same labels in each batch."
        if by_labels
        else "If they do share cell types, or each has a PCA of its own, label some cells and use "
        "matching='labels'."
    )
    if apart.any():
        which = listing(dict.fromkeys(name for name, left in zip(names, apart, strict=True) if left), 10)
        message = f"No population in common with the other batches was found for {which}: left apart."
    elif matched.mean() < _POOR_MATCH:
        share = f"{matched.mean():.0%}"
        message = f"The batches match poorly: on average {share} of a batch's cells have a counterpart."
    else:
        return
    warn(f"{message} {advice}", DataWarning)


def keep(cells: Cells) -> Cells:
    """The cells to hold after a fit: a copy where that is cheap, safe from later changes to the input."""
    small = not is_lazy(cells.embedding) and cells.embedding.nbytes <= _COPY_LIMIT
    return cells._replace(embedding=cells.embedding.copy()) if small else cells


def _sample_sheet(cells: Cells, study: Study, columns: list[str]) -> tuple[np.ndarray, SampleSheet]:
    codes, batch, condition = sample_codes(cells, study)
    scale = np.array([study.covariates.mean(axis=0), study.covariates.std(axis=0)])
    conditions = study.condition and study.condition.names
    return codes, SampleSheet(
        cells.batches.names,
        conditions,
        batch,
        condition,
        np.bincount(codes),
        columns,
        study.covariate_names,
        scale,
    )


def _fixed(anchor: Any, sheet: SampleSheet) -> np.ndarray:
    position = None if anchor is None else locate(anchor, sheet.batch_names)
    if position == -1:
        raise ValueError(
            f"reference={anchor!r} is not a batch. Use one of those there are: {listing(sheet.batch_names)}."
        )
    return sheet.batch == position


def _linked(group: np.ndarray, sheet: SampleSheet) -> np.ndarray:
    """Groups numbered by size within each condition, so that only those left apart differ from 0."""
    members, cells = np.bincount(group), np.bincount(group, sheet.sizes)
    rank = np.empty(len(members), int)
    for condition in np.unique(sheet.condition):
        own = np.unique(group[sheet.condition == condition])
        rank[own[np.lexsort((-cells[own], -members[own]))]] = np.arange(len(own))
    return rank[group]


def _warn_of_design(sheet: SampleSheet, diagnostics: dict[str, np.ndarray], by_labels: bool) -> None:
    if reason := confounding(sheet):
        warn(f"The design cannot separate condition from batch: {reason} Both are kept.", DataWarning)
    if (several := np.bincount(sheet.condition)[sheet.condition] > 1).any():
        group = diagnostics["group"]
        # With no group larger than one sample, none is "the others".
        apart = (group > 0) | (np.bincount(sheet.condition, group == 0)[sheet.condition] == 1)
        names = [sheet.batch_names[b] for b in sheet.batch[several]]
        warn_of_poor_matches(names, diagnostics["share_matched"][several], apart[several], by_labels)


def _explained(mode: Mode, samples: Samples, sheet: SampleSheet) -> dict[str, float]:
    """The variance of each term's fitted effect over the cells, as a share of the cells' own."""
    problem, n_samples, codes = mode.problem, len(mode.maps), sheet.codes()
    design, counts, sizes = problem.design, mode.counts, samples.sizes
    means = np.array([cells.mean(axis=0) for cells in samples.cells])
    total = sum(float(squared_norms(cells - sizes @ means / sizes.sum()).sum()) for cells in samples.cells)
    levels = [
        Prior(design, row, counts.dtype).levels(e)
        for row, e in zip(problem.variances, problem.whitened(mode.effects), strict=True)
    ]

    shares = []
    for term in range(design.term.max() + 1):
        own = (design.term == term)[:, None, None, None]
        field = problem.field([design.scatter(own * effect) for effect in levels])[:, 0]
        if 1 <= term <= len(sheet.covariate_names):
            variance = counts.sum(axis=0) @ squared_norms(field[n_samples + term - 1])
        else:
            common = np.einsum("bk,bkd->kd", counts / counts.sum(axis=0), field[:n_samples])
            variance = np.sum(counts * squared_norms(field[:n_samples] - common))
        shares.append(float(variance / counts.sum() * sizes.sum() / (total + 1e-30)))

    own_name = next(
        (name for name, c in zip(sheet.columns, codes.T, strict=True) if c.max() + 1 == n_samples), None
    )
    own_name = own_name or ":".join(sheet.columns + ["condition"] * (len(sheet.batch_names) < n_samples))
    names = [own_name, *sheet.covariate_names, *(sheet.columns[j] for j in shared_columns(codes))]
    # A column whose effect cannot be told from another's has no share of its own.
    unknown = {name: np.nan if c.any() else 0.0 for name, c in zip(sheet.columns, codes.T, strict=True)}
    return unknown | dict(zip(names, shares, strict=True))
