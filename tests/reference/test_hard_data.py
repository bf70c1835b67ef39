"""Data on which a reference could go wrong without a word."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

import mne_carla as mc
from mne_carla.core.contacts import Layout
from mne_carla.simulation import simulate_trains, write_trains_bids
from tests.helpers import make_epochs, make_raw, to_raw, view
from tests.writers import write_run, write_table

NAMES = [f"{lead}{k}" for lead in "RS" for k in range(1, 5)]


def test_a_dropout_of_most_channels_spares_the_rest(epochs):
    view(epochs)[3, :20, 120:140] = np.nan
    view(epochs)[5] = np.nan
    out = mc.CommonAverage().fit_transform(epochs)
    assert_array_equal(np.isnan(view(out)), np.isnan(view(epochs)))
    assert_allclose(
        view(out)[3, 20:], view(epochs)[3, 20:] - view(epochs)[3, 20:].mean(axis=0), atol=1e-18
    )
    with pytest.warns(RuntimeWarning, match="left as recorded in trials of site 'A1-A2'"):
        mc.make_reference("shaft").fit_transform(epochs)


def test_a_gap_in_the_picked_channels_only():
    raw = make_raw(NAMES + [f"x{k}" for k in range(9)], types=["seeg"] * 8 + ["misc"] * 9)
    raw[:8, 50:60] = np.nan
    data = raw.get_data("seeg")
    assert_allclose(
        mc.CommonAverage().fit_transform(raw).get_data("seeg"), data - data.mean(axis=0), atol=1e-19
    )
    assert mc.Bipolar().fit_transform(raw).info["bads"] == []


def test_triggers_are_not_sites():
    raw = make_raw(NAMES).set_annotations(
        mne.Annotations([1, 2], 0, ["Stimulus/S  1", "Response/R  1"])
    )
    assert_allclose(mc.CommonAverage().fit_transform(raw).get_data().sum(axis=0), 0, atol=1e-18)


@pytest.mark.parametrize("change", [lambda e: e.resample(125), lambda e: e.shift_time(0.0007)])
def test_times_off_the_grid_are_kept(epochs, change):
    epochs = change(epochs)
    assert_allclose(mc.Bipolar().fit_transform(epochs).times, epochs.times, atol=1e-12)
    assert_allclose(
        mc.CommonAverage().fit_transform([epochs[0], epochs[1]]).times, epochs.times, atol=1e-12
    )


def test_renamed_channels_warn(epochs):
    with pytest.warns(RuntimeWarning, match=r"A1 \(LA1\?\)"):
        mc.CommonAverage().fit(epochs.rename_channels(lambda name: f"L{name}"))


def test_an_evoked_takes_its_site_from_the_fit(epochs):
    site = epochs[:12]
    site.event_id = {"stim": 1}
    reference = mc.CommonAverage().fit(site)
    assert_allclose(
        reference.transform(site.average()).data,
        reference.transform(site).average().data,
        atol=1e-18,
    )
    with pytest.warns(RuntimeWarning, match="names none of the sites"):
        mc.CommonAverage().fit(epochs).transform(site.average())


def test_a_raws_own_marks_keep_channels_out(epochs):
    raw = to_raw(epochs, first_samp=500)
    raw.annotations.append(2.0, 0.5, "BAD_pop", ch_names=[["C5"]])
    late = raw.annotations.description == "C9-C10"
    onsets = raw.annotations.onset[late]
    raw.annotations.delete(np.flatnonzero(late))
    raw.annotations.append(onsets, 0, "BAD_pulse", extras=[{"stim_contacts": "C9,C10"}] * 12)
    expected = mc.CommonAverage().fit_transform(raw).get_data("A7")
    raw["C5", 500:750] = 1.0
    raw["C9", 26 * 751 :] = np.arange(10 * 751)
    assert_allclose(mc.CommonAverage().fit_transform(raw).get_data("A7"), expected, atol=1e-12)
    raw.annotations.delete(np.flatnonzero(raw.annotations.description != "BAD_pop"))
    assert mc.Bipolar().fit_transform(raw).info["bads"] == []


def test_leads_that_end_in_a_digit():
    names = [f"D{lead}-{k}" for lead in (1, 2, 3) for k in range(1, 9)]
    layout = Layout(names)
    assert [layout.lead(name) for name in names] == [name[:2] for name in names]
    assert set(layout.near_stimulation(layout.spell("D2-4-D2-5"), 1)) == {
        "D2-3",
        "D2-4",
        "D2-5",
        "D2-6",
    }


def test_partly_bipolar_data():
    layout = Layout(["A4-A5", "A5-A6", "A7-A8", *(f"G{k}" for k in range(1, 9))])
    assert set(layout.near_stimulation(["A5", "A6"], 0)) == {"A4-A5", "A5-A6"}


def test_bad_rows_other_columns_and_joining_runs(tmp_path):
    first, _ = write_run(
        tmp_path,
        events={
            "time": 7,
            "trial_type": ["BAD_segment"] + ["electrical_stimulation"] * 17,
            "duration": [3] + [0] * 17,
        },
    )
    second, _ = write_run(
        tmp_path,
        stem="sub-01_task-ccep_run-02",
        events={"time": 7, "electrical_stimulation_site": "B1-B2"},
    )
    parts = [mc.read_ccep_bids(path).load_data() for path in (first, second)]
    assert (parts[0].drop_log[0], set(parts[0].metadata["events_time"])) == (("artefact",), {7})
    joined = mne.concatenate_epochs([part.set_annotations(None) for part in parts])
    assert list(joined.event_id) == ["A1-A2", "B5-B6", "B1-B2"]


def test_the_highpass_stops_where_recordings_were_joined():
    parts = [make_raw(NAMES, 4000, seed=seed) for seed in (0, 1)]
    parts[1][:, :] = parts[1].get_data() + 5e-3
    events = pd.DataFrame({"onset": [6.8, 8.7], "stim_site": "R1-R2"})
    assert (
        mc.make_ccep_epochs(mne.concatenate_raws(parts), events, highpass=0.5).get_data().std()
        < 3e-5
    )


def test_trains_respect_bad_marks_and_the_seizure_zone(tmp_path):
    raw, trains = simulate_trains(n_trains=2, sfreq=1024)
    path = write_trains_bids(raw, trains, tmp_path / "bids")
    raw.set_annotations(mne.Annotations([5, 14], 0.5, "BAD_burst", ch_names=[["B10"], []]))
    with pytest.warns(RuntimeWarning, match=r"B1-B2 at 13.00 s \(BAD_burst\)"):
        reasons = mc.hfs.compute_responses(raw, trains, stim_freq=43.2)["reason"]
    assert list(reasons[18:21]) == ["", "bad", "BAD_burst"]
    write_table(path.directory / "sub-01_electrodes.tsv", {"name": ["A1"], "soz": "yes"})
    mc.run_batch(
        path.root, tmp_path / "out", trains=True, drop_soz=True, report=False, verbose="error"
    )
    assert mc.read_derivatives(tmp_path / "out").responses["reason"][0] == "seizure onset zone"


@pytest.mark.parametrize("memory", [0, 0.7, 0.95])
@pytest.mark.parametrize(("n_channels", "n_trials"), [(10, 5), (15, 8), (30, 5)])
def test_the_consensus_of_a_small_site_is_the_quiet_majority(memory, n_channels, n_trials):
    """So few signals cannot show the noise's covariance, whatever its spectrum."""
    times, responding = np.arange(-250, 501) / 500, n_channels // 4
    for seed in range(100, 106):
        noise = np.random.default_rng(seed).normal(0, 1e-5, (n_trials, n_channels, len(times)))
        data = lfilter([1], [1, -memory], noise)
        data[:, :responding] += 3e-4 * np.sin(38 * times) * np.exp(-times / 0.15) * (times > 0)
        fitted = mc.ConsensusAverage(verbose="error").fit(make_epochs(data, 500.0))
        (result,) = fitted.results_.values()
        assert min(int(name[1:]) for name in result.channels) >= responding
