"""A relay's click after each pulse is bridged, and is no response."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import signal

import mne_carla as mc
from tests.helpers import view
from tests.own import NAMES, cut, recording, told


def site(sfreq, at=(), size=8e-5, trials=slice(None)):
    raw, events = recording(sfreq, n_pulses=10)
    epochs = cut(raw, events[:10], {"LH2-LH3": 11})
    sizes = np.random.default_rng(3).normal(0, size, (len(NAMES), 1))
    for sign, time in zip((1, -1), at):
        lags = epochs.times - epochs.times[epochs.time_as_index(time)]
        view(epochs)[trials] += sign * sizes * np.exp(-np.abs(lags) / 0.002) * (lags >= 0)
    return epochs


def detect(epochs):
    tables = []
    with mne.use_log_level("warning"):
        said = told(lambda: tables.append(mc.detect_responses(epochs.apply_reference("auto"))))
    return tables[0].query("significant").set_index("channel"), said


@pytest.mark.parametrize("sfreq", [500, 1024, 2048])
@pytest.mark.parametrize("at", [(0.08,), (-0.025, 0.2)])
def test_a_click_is_no_response(sfreq, at):
    table, said = detect(site(sfreq, at))
    assert set(table.index) <= set(detect(site(sfreq))[0].index)
    assert_allclose(table["n1_amplitude"]["LT3"], -2e-4, rtol=0.15)
    assert not table["obscured"]["LT3"]
    assert list(said) == ["clicks_bridged"]


@pytest.mark.parametrize("sfreq", [500, 1024])
@pytest.mark.parametrize(("size", "trials"), [(2e-4, slice(0, None, 2)), (1.5e-5, slice(None))])
def test_a_click_that_is_not_bridged_is_marked_and_warned_of(sfreq, size, trials):
    table, said = detect(site(sfreq, (0.08,), size, trials))
    assert "clicks_left" in said
    assert set(table.query("not obscured").index) <= set(detect(site(sfreq))[0].index)
    assert not table["obscured"]["LT3"]


@pytest.mark.parametrize(("sfreq", "cutoff"), [(512, 170), (1024, 300), (2048, 120)])
def test_a_click_is_found_behind_an_amplifiers_low_pass(sfreq, cutoff):
    epochs = site(sfreq, (0.08,), 3e-4)
    data = view(epochs)
    data[:] = signal.lfilter(*signal.butter(2, cutoff, fs=sfreq), data - data[..., :1])
    table, said = detect(epochs)
    assert "clicks_bridged" in said
    assert "LT3" in table.index and (~table["obscured"]).sum() <= 2


@pytest.mark.parametrize("sfreq", [1024, 2048])
@pytest.mark.parametrize("at", [None, 0.016, 0.018, 0.02, 0.022])
def test_a_click_is_found_right_after_an_artefact_that_rings(sfreq, at):
    epochs = site(sfreq, [at] if at else [], 2e-4)
    data = view(epochs)
    data[:] = signal.lfilter(*signal.butter(4, sfreq / 3, fs=sfreq), data - data[..., :1])
    table, said = detect(epochs)
    assert ("clicks_bridged" in said) == bool(at)
    assert (~table["obscured"]).sum() <= len(detect(site(sfreq))[0])


def test_a_peak_under_a_click_is_marked():
    table, _ = detect(site(1024, (0.028,)))
    assert table["obscured"]["LT3"]


def test_neither_one_glitch_nor_a_sharp_response_everywhere_is_a_click():
    assert not detect(site(1024, (0.08,), 1e-3, trials=[4]))[1]
    epochs = site(512)
    sizes = np.random.default_rng(3).normal(0, 4e-4, (len(NAMES), 1))
    view(epochs)[:] += sizes * np.exp(-0.5 * ((epochs.times - 0.04) / 0.004) ** 2)
    assert not told(lambda: mc.remove_artefact(epochs))


def test_the_cleaned_epochs_lack_it():
    with pytest.warns(RuntimeWarning, match="from 7. to 8. ms"):
        clean = mc.remove_artefact(site(1024, (0.08,), 3e-4))
    steps = np.diff(clean.copy().crop(0.07, 0.1).get_data().mean(axis=0))
    assert np.abs(steps).max() < 2e-5
