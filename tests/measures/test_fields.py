"""Detection where fields spread, latencies vary and the background is loud."""

import mne
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mne_carla as mc
from tests.helpers import UNNAMED, make_epochs, view
from tests.measures.test_detection import bump, ccep, detect, noise
from tests.recorded import BACKGROUNDS
from tests.volume import Tissue, detections
from tests.weak import null_site, weak_site

pytestmark = UNNAMED

LEAD = np.arange(20)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["seeg", "ecog"])
def test_large_responses_are_found_and_far_ones_are_not_local(shared, kind):
    rows = pd.concat(detections(shared, Tissue(kind, jitter=0.005), seed) for seed in range(12))
    found = rows[rows["significant"]]
    assert rows["significant"][rows["size"] > 100e-6].mean() >= 0.98
    assert (found["size"] < 5e-6).mean() <= 0.05
    assert found["local"][found["to_source"] <= 4].mean() > 0.65
    assert found["local"][found["to_source"] > 15].mean() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"interval": 0.5, "n_trials": 24}, {"limit": 2e-3}])
def test_without_a_source_nothing_is_found(shared, options):
    rows = pd.concat(detections(shared, Tissue(n_sources=0, **options), k) for k in range(8))
    assert rows["significant"].sum() <= 2
    assert 0.02 < (rows["p_value"] < 0.05).mean() < 0.08


def with_field(profile, seed=0):
    epochs = noise(size=10e-6, seed=seed)
    view(epochs)[:] += np.outer(profile, ccep(epochs.times))
    return epochs


def test_a_source_is_local_and_a_smooth_field_is_not():
    near = 300e-6 * np.exp(-0.5 * (LEAD - 5) ** 2)
    table = detect(with_field(near + 200e-6 + 8e-6 * LEAD))
    assert table["significant"].all()
    assert table.index[table["local"]].tolist() == ["A6"]


def test_local_needs_a_usable_neighbour():
    epochs = with_field(300e-6 * np.isin(LEAD, [3, 10, 19])).rename_channels({"A20": "X1"})
    epochs.info["bads"] = ["A3", "A5", "A10"]
    table = detect(epochs)
    assert table["significant"][["A4", "A11", "X1"]].all()
    assert table.index[table["local"].isna()].tolist() == ["A3", "A4", "A5", "A10", "X1"]
    assert table.index[table["local"].fillna(False)].tolist() == ["A11"]


@pytest.mark.parametrize("known_from", ["contacts", "montage"])
def test_local_follows_the_rows_and_columns_of_a_grid(known_from):
    """A ridge along a row is level from number to number, and stands out from the other rows."""
    row, column = np.divmod(LEAD, 5)
    epochs, contacts = with_field(300e-6 * (row == 1)), None
    assert not detect(epochs)["local"][["A7", "A8", "A9"]].any()
    if known_from == "montage":
        places = dict(zip(epochs.ch_names, 0.01 * np.column_stack([row, column, 0 * row])))
        epochs.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    else:
        contacts = pd.DataFrame({"name": epochs.ch_names, "row": row, "column": column})
    assert detect(epochs, contacts=contacts)["local"].tolist() == (row == 1).tolist()


def test_a_slope_across_a_grid_has_no_source_at_its_edges():
    row, column = np.divmod(LEAD, 5)
    contacts = pd.DataFrame({"name": noise().ch_names, "row": row, "column": column})
    table = detect(with_field(100e-6 * (row + 1)), contacts=contacts)
    assert table["significant"].all()
    assert not table["local"].any()


@pytest.mark.slow
def test_local_under_the_null(shared):
    """All contacts of a lead have the same response in real background, so none stands out."""
    tables = []
    for seed in range(8):
        epochs = null_site(shared, seed)
        view(epochs)[:] += 120e-6 * ccep(epochs.times)
        tables.append(detect(epochs).query("significant"))
    assert len(rows := pd.concat(tables)) > 600
    assert rows["local"].mean() <= 0.01


def test_n1_is_the_largest_peak_of_its_period():
    epochs = noise(size=1e-8)
    peaks = [(0.018, -60e-6), (0.041, 90e-6), (0.09, -400e-6)]
    view(epochs)[:, 0] += sum(bump(epochs.times, *peak, width=0.003) for peak in peaks)
    view(epochs)[:, 1] += bump(epochs.times, 0.07, 1e-4, 0.02) * (epochs.times > 0)
    columns = ["n1_latency", "n1_amplitude"]
    for period, expected in zip([(0.01, 0.03), (0.01, 0.05), (0.05, 0.2)], peaks):
        table = detect(epochs, n1_window=period, line_freq=None)
        assert_allclose(table.loc["A1", columns].astype(float), expected, rtol=0.03)
    assert detect(epochs, line_freq=None).loc["A2", columns].isna().all()  # it only rises there
    with pytest.raises(ValueError, match=r"n1_window.*in seconds"):
        detect(epochs, n1_window=(10, 50))


@pytest.mark.slow
@pytest.mark.parametrize("background", BACKGROUNDS)
def test_what_is_called_detectable_is_found(shared, background):
    rows = []
    for seed in range(12):
        epochs, peaks = weak_site(shared, seed, background=background, largest=256e-6)
        table = mc.detect_responses(
            mc.make_reference("auto", verbose="error").fit_transform(epochs), verbose="error"
        )
        rows.append(table.assign(share=peaks / table["detectable"])[peaks > 0])
    rows = pd.concat(rows)
    assert rows["significant"][rows["share"].between(1, 2)].mean() >= 0.8
    assert rows["significant"][rows["share"] < 0.5].mean() <= 0.5
    assert rows["significant"][rows["share"].between(0.5, 0.8)].mean() <= 0.75


@pytest.mark.slow
@given(st.floats(0.2, 20))
def test_detectable_is_in_volts_and_grows_with_the_noise(factor):
    usual = detect(noise(n_channels=6))["detectable"]
    assert usual.between(1e-6, 10e-6).all()
    louder = detect(noise(n_channels=6, size=factor * 5e-6))["detectable"]
    assert_allclose(louder, factor * usual, rtol=1e-4)


def test_detectable_falls_with_trials_and_is_never_under_the_floor():
    few, many = (detect(noise(count))["detectable"].median() for count in (10, 40))
    assert 2 < few / many < 4
    assert (detect(noise(), min_amplitude=1e-4)["detectable"] == 1e-4).all()


def paced(interval, response, n_pulses=24):
    """Cut the usual epochs from a recording whose pulses come so soon that each holds several."""
    rng, step = np.random.default_rng(0), round(1000 * interval)
    data = rng.normal(0, 5e-6, (16, step * n_pulses + 4000))
    artefacts = np.outer(rng.normal(0, 3e-3, 16), [1, -0.5])
    onsets = 1000 + step * np.arange(n_pulses)
    for onset in onsets:
        data[:, onset : onset + 2] += artefacts
        data[0, onset : onset + 1500] += response(np.arange(1500) / 1000)
    trials = np.array([data[:, onset - 500 : onset + 1001] for onset in onsets])
    return make_epochs(trials, 1000, [f"A{k + 1}" for k in range(16)])


def test_an_artefact_with_two_equal_peaks_is_one_pulse():
    epochs = paced(0.333, lambda t: bump(t, 0.03, -1e-4))
    view(epochs)[:] = view(epochs).clip(-1e-3, 1e-3).round(4)
    assert "pulses too fast" not in set(detect(epochs, line_freq=None, verbose="error")["reason"])


@pytest.mark.parametrize("interval", [0.333, 0.5, 0.65])
def test_the_next_pulse_is_no_response(interval):
    table = detect(paced(interval, lambda t: bump(t, 0.03, -1e-4)), line_freq=50)
    assert table.index[table["significant"]].tolist() == ["A1"]
    assert table.loc["A1", "n1_amplitude"] == pytest.approx(-1e-4, rel=0.05)


def test_the_window_ends_at_the_next_pulse():
    with pytest.warns(RuntimeWarning, match=r"next pulse comes within the window.*0.20 s"):
        table = detect(paced(0.2, lambda t: bump(t, 0.03, -1e-4)))
    assert table.index[table["significant"]].tolist() == ["A1"]


@pytest.mark.parametrize("interval", [0.11, 0.08, 0.033, 0.02])
def test_pulses_that_leave_no_baseline_get_no_decision(interval):
    with pytest.warns(RuntimeWarning, match="leaves no baseline|no channel can be tested"):
        table = detect(paced(interval, lambda t: 0 * t, n_pulses=120)[30:60])
    assert set(table["reason"]) == {"pulses too fast"}
    assert table["significant"].isna().all()


def test_an_earlier_response_that_still_runs_warns():
    def slow(times):
        return bump(times, 0.03, -1e-4) + bump(times, 0.45, 2e-4, 0.15)

    with pytest.warns(RuntimeWarning, match="intervals do not hold"):
        detect(paced(0.7, slow))
    assert detect(paced(2.0, slow)).loc["A1", "significant"]


def test_a_ripple_on_a_wave_is_no_n1_and_a_decline_is_no_n2():
    epochs = noise(size=5e-6)
    times, ripple = epochs.times, bump(epochs.times, 0.022, 2.5e-5, 0.003)
    view(epochs)[:, 0] += bump(times, 0.056, -3.4e-4, 0.012) + ripple
    view(epochs)[:, 1] += bump(times, 0.035, -3e-4, 0.011) * (times > 0)
    view(epochs)[:, 2] += bump(times, 0.15, -3e-4, 0.03) + 3 * ripple
    table = detect(epochs, line_freq=None)[:3]
    assert table["significant"].all()
    assert_allclose(table["n1_latency"], [np.nan, 0.035, 0.022], atol=0.002)
    assert_allclose(table["n2_latency"], [0.056, np.nan, 0.15], atol=0.004)
