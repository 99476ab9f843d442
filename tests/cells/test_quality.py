"""Small versions of the cell benchmarks. harmonypy is under the GPL, so its scores stand here as numbers."""

import tracemalloc

import numpy as np
import pytest

from benchmarks.cells import peers as cells_peers
from benchmarks.cells import protection as cells_protection
from benchmarks.cells import speed as cells_speed
from benchmarks.cells import transfer as cells_transfer
from benchmarks.cells import uncertainty as cells_uncertainty
from gbalign import GradientBridgedProcrustes
from gbalign.exceptions import DataWarning
from gbalign.metrics import batch_mixing, label_purity

# Mixing and purity of harmonypy 2.1, from `python -m benchmarks.cells.quality`.
HARMONY = {
    "cell_lines": (0.888, 0.999),
    "cellbench": (1.009, 1.0),
    "hipc_tcell_flow": (0.923, 0.843),
    "ifnb_2800": (0.866, 0.810),
    "panc8_small": (0.774, 0.869),
}


SHORT_OF_HARMONY = pytest.mark.xfail(
    reason="cellbench mixes to 0.93: shrunken effects leave a trace in batches of 200 cells", strict=True
)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[SHORT_OF_HARMONY] if name == "cellbench" else []) for name in HARMONY]
)
@pytest.mark.usefixtures("real_data")
def test_real_batches_mix_and_types_stay_apart_as_with_harmony(name):
    cells, batch, types = cells_peers.read_cells(name)
    rows = cells_peers.subsample(len(cells), 5000)
    aligned = cells_peers.gbalign(cells, batch)[rows]
    assert batch_mixing(aligned, batch[rows], types[rows]) >= HARMONY[name][0] - 0.01
    assert label_purity(aligned, types[rows]) >= HARMONY[name][1] - 0.01


@pytest.mark.parametrize("pair", cells_protection.PAIRS[:2], ids=lambda pair: pair[0][0])
@pytest.mark.usefixtures("real_data")
@pytest.mark.filterwarnings("ignore:The batches match poorly")  # true where the monocytes are left unmatched
def test_real_populations_of_one_batch_are_not_merged(pair):
    cells, batch, _, group = cells_protection.hold_out(*pair)
    for seed in range(4):
        share = cells_protection.own_group_share(cells_peers.gbalign(cells, batch, seed), group)
        assert share >= 0.95 * cells_protection.own_group_share(cells, group)


@pytest.mark.usefixtures("real_data")
def test_a_query_takes_the_spread_of_the_aligned_reference():
    cells, batch, types = cells_peers.read_cells("covid_pbmc")
    query = batch == batch[0]
    mapped = GradientBridgedProcrustes().fit(cells[~query], batch=batch[~query]).transform(cells, batch=batch)
    assert (
        batch_mixing(mapped, query, types)
        > batch_mixing(cells_peers.gbalign(cells, batch), query, types) - 0.05
    )


@pytest.mark.usefixtures("real_data")
def test_labels_align_real_batches_that_have_axes_of_their_own():
    cells, batch, types = cells_transfer.read_pancreas()
    aligned = GradientBridgedProcrustes(matching="labels").fit_transform(cells, types, batch=batch)
    assert cells_transfer.across_batches(aligned, batch, types) >= 0.75


@pytest.mark.usefixtures("real_data")
def test_a_frozen_reference_transfers_real_labels_as_a_joint_fit_does():
    frozen, joint = cells_transfer.leave_one_out(*cells_peers.read_cells("panc8_small"), seed=0)
    assert frozen >= joint - 0.02


def test_simulated_populations_of_one_batch_are_not_merged():
    cells, batch, types = cells_speed.simulate(3000, 2)
    group = np.isin(types, [1, 2, 3]) + 2 * np.isin(types, [4, 5, 6])
    kept = group != 2 - batch
    cells, batch, types, group = cells[kept], batch[kept], types[kept], group[kept]
    aligned, shared = cells_peers.gbalign(cells, batch), group == 0
    share = cells_protection.own_group_share(aligned, group)
    assert share >= 0.95 * cells_protection.own_group_share(cells, group)
    assert batch_mixing(aligned[shared], batch[shared], types[shared]) > 0.9


@pytest.mark.usefixtures("real_data")
def test_a_noisy_batch_is_not_taken_for_a_small_one():
    # The batches share one PCA, and one's cells scatter four times as widely about their types.
    cells, batch, _ = cells_peers.read_cells("panc8_small")
    for seed in range(5):
        assert GradientBridgedProcrustes(random_state=seed).fit(cells, batch=batch).scale_.min() > 0.7


def test_a_population_of_one_in_a_thousand_survives_the_sketch_and_mixes():
    cells, batch, types = cells_speed.simulate(100_000, 10)
    aligned = cells_peers.gbalign(cells, batch)
    assert cells_speed.rare_purity(aligned, types) > 0.95
    assert batch_mixing(aligned[types == 0], batch[types == 0]) > 0.8


def test_a_transform_makes_no_large_array_but_its_result():
    cells, batch, _ = cells_speed.simulate(200_000, 2)
    model = GradientBridgedProcrustes().fit(cells[:2000], batch=batch[:2000])
    tracemalloc.start()
    aligned = model.transform(cells, batch=batch)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * aligned.nbytes


def test_regions_of_the_draws_hold_the_true_positions():
    balls = [cells_uncertainty.simulated(600, 0.0, seed)[0] for seed in range(6)]
    assert 0.85 <= np.mean(balls) <= 0.95


@pytest.mark.usefixtures("real_data")
def test_regions_allow_for_effects_too_small_to_correct():
    cells, batch, types = cells_peers.read_cells("covid_pbmc")
    one = batch == batch[0]
    assert np.mean([cells_uncertainty.planted(cells[one], types[one], 0.15, s)[0] for s in range(3)]) > 0.75


@pytest.mark.usefixtures("real_data")
@pytest.mark.parametrize("pair", [("B", "CD4 Naive T"), ("CD8 T", "CD14 Mono")])
def test_real_sorted_samples_stay_apart_for_every_seed(pair):
    cells, batch, types = cells_peers.read_cells("ifnb_2800")
    own = (batch == "STIM") & np.isin(types, pair)
    for seed in range(5):
        with pytest.warns(DataWarning, match="No population in common"):
            np.testing.assert_array_equal(cells_peers.gbalign(cells[own], types[own], seed), cells[own])


@pytest.mark.usefixtures("real_data")
@pytest.mark.filterwarnings("ignore::gbalign.exceptions.DataWarning")
def test_a_wrong_match_does_not_make_the_scales_run_away(monkeypatch):
    monkeypatch.setattr("gbalign.cells.matching.is_credible", lambda *_: True)
    cells, batch, types = cells_peers.read_cells("ifnb_2800")
    own = (batch == "STIM") & np.isin(types, ["CD8 T", "CD14 Mono"])
    for seed in range(5):
        model = GradientBridgedProcrustes(random_state=seed).fit(cells[own], batch=types[own])
        # The monocytes spread three times as widely as the T cells.
        assert model.scale_.max() / model.scale_.min() < 2 * 3


def two_batches(seed, sizes, shift):
    """Equidistant types in 30 dimensions, 1.5 cell radii apart, with `sizes` cells of each in each batch."""
    rng = np.random.default_rng(seed)
    batch, types = (np.repeat(codes.ravel(), np.ravel(sizes)) for codes in np.indices(np.shape(sizes)))
    axes = np.eye(30) * np.sqrt(30)
    cells = (
        rng.normal(size=(len(batch), 30)) + axes[types] * 1.5 / np.sqrt(2) + batch[:, None] * axes[-1] * shift
    )
    return cells, batch, types


@pytest.mark.parametrize(
    ("sizes", "shift"),
    [
        pytest.param([[100, 100, 100, 0], [100, 100, 0, 100]], 1, id="leftovers are each other's neighbours"),
        pytest.param([[120, 280], [400, 0]], 0.8, id="the common type is the wrong one"),
        pytest.param([[60] * 8, [60] * 8], 3, id="the batch effect dwarfs the types"),
    ],
)
@pytest.mark.filterwarnings("ignore:The batches match poorly")  # true where most of a batch is its own
def test_types_meet_their_own_kind(sizes, shift):
    for seed in range(4):
        cells, batch, types = two_batches(seed, sizes, shift)
        aligned = cells_peers.gbalign(cells, batch, seed)
        assert label_purity(aligned, types) > label_purity(cells, types) - 0.02
        assert batch_mixing(aligned, batch, types) > 0.9


def test_batches_of_different_types_are_left_apart_however_near():
    for seed in range(4):
        cells, batch, _ = two_batches(seed, [[150, 150, 0, 0], [0, 0, 150, 150]], 0.8)
        with pytest.warns(DataWarning, match="No population in common"):
            np.testing.assert_array_equal(cells_peers.gbalign(cells, batch, seed), cells)
