"""Trains as real stimulators and amplifiers give them, and tables joined from many runs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from mne_carla import hfs, viz
from mne_carla.algorithms.responses.comb import line_test
from mne_carla.simulation import simulate_trains
from tests.hfs.test_hfs import F0, contacts_in_a_row, responds
from tests.hfs.uneven import uneven_trains


@pytest.mark.parametrize(
    ("asymmetry", "options"),
    [(0.02, {}), (0.1, {"drift": 1e-3}), (0.02, {"decay": 0.002}), (0.05, {"stim_freq": 23})],
)
def test_uneven_polarities_are_no_response(background, asymmetry, options):
    raw, trains, heights = uneven_trains(background, asymmetry, n_responsive=10, **options)
    rate = options.get("stim_freq", F0)
    table = hfs.compute_responses(raw, trains, stim_freq=rate)
    plain = hfs.compute_responses(raw, trains, stim_freq=rate, discount_leak=False)
    quiet = ~responds(table) & table["z"].notna()
    assert plain["significant"][quiet].mean() > 0.5
    assert table["significant"][quiet].mean() < 0.03
    if asymmetry <= 0.05:  # the limit that the manual gives
        assert (table["p_locked"][quiet] < 0.05).mean() < 0.06
    assert (table["p_locked"][responds(table)] < 1e-4).all()
    assert_allclose(table["asymmetry"][quiet], asymmetry, atol=0.004)
    assert_allclose(table["artefact"][quiet], heights[quiet], rtol=0.3)
    even = uneven_trains(background, 0, n_responsive=10, **options)[:2]
    expected = hfs.compute_responses(*even, stim_freq=rate, discount_leak=False)["amplitude"]
    assert_allclose(table["amplitude"][responds(table)], expected[responds(table)], rtol=0.05)


def test_a_low_sampling_rate(background):
    slow = background.copy().resample(500, verbose=False)
    raw, trains, _ = uneven_trains(slow, 0.025, n_responsive=0)
    table = hfs.compute_responses(raw, trains, stim_freq=F0).dropna(subset="z")
    assert table["p_locked"].isna().all() and table["significant"].mean() < 0.03
    raw, trains, _ = uneven_trains(slow, 0.1, n_responsive=0)
    with pytest.warns(RuntimeWarning, match="At 500 Hz, the leak"):
        hfs.compute_responses(raw, trains, stim_freq=F0)


def test_no_asymmetry_without_alternating_pulses():
    raw, trains = simulate_trains(n_channels=6, artefact=0, n_responsive=0, sfreq=1000)
    table = hfs.compute_responses(raw, trains, stim_freq=F0)
    assert table[["artefact", "asymmetry"]].isna().all(axis=None)


def test_significant_needs_both_criteria():
    run = simulate_trains(sfreq=1000)
    found = hfs.compute_responses(*run, stim_freq=F0)
    with pytest.warns(RuntimeWarning, match="19 and 19 sub-intervals.*cannot succeed"):
        assert not hfs.compute_responses(*run, stim_freq=F0, alpha=1e-9)["significant"].any()
    lenient = hfs.compute_responses(*run, stim_freq=F0, min_z=-100.0, alpha=0.3)
    assert lenient["significant"].equals(found["p_value"] < 0.3)
    assert found["significant"].equals((found["z"] > 3) & (found["p_value"] < 0.05))


def test_the_line_test_under_the_null():
    """The background is three times as large during the train, and one harmonic is the mains."""
    rng, times = np.random.default_rng(0), np.arange(1000) / 500
    during, before = rng.normal(size=(2, 4000, 1000)) * [[[3]], [[1]]]
    centres = F0 * np.arange(1, 6)
    p_values = line_test(during, before, 500, centres, F0)
    assert 0.04 < (p_values < 0.05).mean() < 0.06
    assert (p_values < 0.005).mean() < 0.009
    mains = 10 * np.sin(2 * np.pi * F0 * times)
    assert (line_test(during + mains, before + mains, 500, centres, F0) < 0.05).mean() < 0.06
    assert (line_test(during + mains, before, 500, centres, F0) < 1e-4).all()


def joined(**columns):
    """Two runs of ten channels, with a train at one onset in each."""
    rows = {"participant": "a", "onset": 8.0, "channel": [f"B{k}" for k in range(10)]}
    runs = [
        pd.DataFrame(rows | {"amplitude": 1e-5 * k, "significant": np.arange(10) < 3 * k})
        for k in (1, 2)
    ]
    return pd.concat(runs).assign(**{key: np.repeat(pair, 10) for key, pair in columns.items()})


@pytest.mark.parametrize(
    "columns", [{}, {"stim_site": ["A1-A2", "A3-A4"]}, {"session": [1, 2]}, {"run": [1, 2]}]
)
def test_trains_that_share_an_onset(columns):
    table = joined(**columns)
    assert_allclose(hfs.compute_outdegree(table), [0.3, 0.6])
    assert set(columns) <= set(hfs.compute_outdegree(table).index.names)
    options = {"effect": "felt", "region": "area", "min_stimulations": 2, "min_participants": 1}
    pooled = hfs.pool_responses(table.assign(felt=1, area="V1"), **options)
    assert pooled["n_stimulations"].tolist() == [2]
    with pytest.warns(RuntimeWarning, match="Left out"):  # the second has no region
        hfs.pool_responses(table.assign(felt=1, area=["V1"] * 10 + [None] * 10), **options)


def test_clipped_rows_count_nowhere():
    table = joined()[:10].assign(clipped=np.arange(10) == 0, felt=1, area="V1")
    table.loc[0, "amplitude"] = 1.0
    assert hfs.compute_outdegree(table).item() == pytest.approx(2 / 9)
    assert np.isnan(hfs.compute_matrix(table).iloc[0, 0])
    assert hfs.strongest_connections(table)["channel"].tolist() == ["B1", "B2"]
    options = {"effect": "felt", "region": "area", "min_stimulations": 1, "min_participants": 1}
    assert hfs.pool_responses(table, **options)["amplitude"].item() == pytest.approx(1e-5)


def test_responses_by_distance():
    raw, trains = simulate_trains(sfreq=1000)
    table = hfs.compute_responses(raw, trains, stim_freq=F0)
    with pytest.raises(ValueError, match="add_distances"):
        viz.plot_train_distances(table)
    table = hfs.add_distances(table, contacts_in_a_row(raw.ch_names))
    counts, shares, sizes = viz.plot_train_distances(table).axes
    assert counts.patches[0].get_data().values.tolist() == [0] + [1] * 18
    assert_allclose(shares.patches[0].get_data().values[1:], 100 * table["significant"][2:])
    expected = table.loc[table["significant"], ["distance", "amplitude"]] * [1e3, 1e6]
    assert_allclose(sizes.collections[0].get_offsets(), expected)
