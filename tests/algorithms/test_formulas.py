"""Small parts of the algorithms against their formulas."""

import itertools
import re

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import mne_carla as mc
from mne_carla import hfs
from mne_carla.algorithms.geometry import is_too_far
from mne_carla.algorithms.locking import locked_p_values, mean_p_values
from mne_carla.algorithms.outliers import find_spikes
from mne_carla.algorithms.pulses._kernels import sharpness_of
from mne_carla.algorithms.responses.comb import soften_ends
from mne_carla.algorithms.responses.peaks import has_peak, measure_peaks
from mne_carla.quality._bands import BANDS, band_signal
from tests.helpers import make_epochs


def test_the_bands_of_li():
    edges = [0.5, 4, 8, 12, 30, 60, 140]
    assert list(BANDS.values()) == list(itertools.pairwise(edges))
    times = np.arange(60_000) / 1000
    for name, band in BANDS.items():  # forward and back, a Butterworth filter halves its edges
        waves = np.sin(2 * np.pi * np.outer(band, times))
        passed = band_signal(waves, 1000, name, False)[:, 20_000:40_000]
        assert_allclose(passed.std(axis=1) * np.sqrt(2), 0.5, rtol=1e-3)


def test_the_fades_are_halves_of_a_hann_window():
    x = np.random.default_rng(0).normal(size=(2, 100))
    fades = np.r_[np.hanning(21)[:11], np.ones(68), np.hanning(41)[20:]]
    assert_allclose(soften_ends(x, 11, 21), signal.detrend(x) * fades, atol=1e-12)


def test_the_sharpness_of_a_ramp():
    ramp = np.clip(np.arange(-20.0, 20), 0, 8)[None]
    assert sharpness_of(ramp, np.array([0]), 23, np.array([-15, 15]), 3, 1) == 3 / 8


@pytest.mark.parametrize("count", [2, 3, 12])
def test_the_interval_of_a_peak_is_students(count):
    times, heights = np.arange(100) / 1000, np.random.default_rng(0).normal(-5, 1, count)
    found = measure_peaks(np.outer(heights, np.exp(-(((times - 0.03) / 0.008) ** 2))), times)
    expected = stats.ttest_1samp(heights, 0).confidence_interval()
    assert_allclose([found.amplitude_low, found.amplitude_high], expected, rtol=1e-6)
    assert_allclose([found.latency, found.onset], [0.03, 0.02], atol=1e-6)


@pytest.mark.parametrize(("beside", "expected"), [(45, []), (43.5, ["c0"]), (55, ["c0"])])
def test_a_channel_that_is_as_loud_5_hz_lower_has_no_line_noise(beside, expected):
    times = np.arange(20_000) / 1000
    data = np.random.default_rng(0).normal(0, 1e-6, (1, 9, len(times)))
    data[0, 0] += 1e-3 * (np.sin(100 * np.pi * times) + 0.75 * np.sin(2 * np.pi * beside * times))
    assert mc.find_line_noise(make_epochs(data, 1000), line_freq=50) == expected


@pytest.mark.parametrize("name", ["min_stimulations", "min_participants"])
def test_the_inclusion_rule_starts_at_one(name):
    table = pd.DataFrame({"participant": ["a"], "onset": 1, "amplitude": 1.0, "e": "x", "r": "V1"})
    options = {"effect": "e", "region": "r", "min_stimulations": 1, "min_participants": 1}
    assert len(hfs.pool_responses(table, **options)) == 1
    with pytest.raises(ValueError, match=name):
        hfs.pool_responses(table, **options | {name: 0})


def test_the_tissue_of_each_code_follows_its_name_in_freesurfer(tmp_path):
    nibabel = pytest.importorskip("nibabel")
    codes = {code: name for name, code in mne.read_freesurfer_lut()[0].items()}
    codes = {code: name for code, name in codes.items() if code < 63 or 250 < code < 256}
    volume = np.array([*codes, 77, 1001, 1035, 2035, 3035, 4001, 5001, 11175, 12101], np.int32)
    nibabel.save(
        nibabel.MGHImage(volume[:, None, None], np.diag([4.0, 4, 4, 1])), tmp_path / "a.mgz"
    )
    contacts = pd.DataFrame({"name": volume, "x": 0.004 * np.arange(len(volume)), "y": 0, "z": 0})
    found = mc.compute_tissue_density(contacts, tmp_path / "a.mgz")
    gray = "Cortex|Thalamus|Caudate|Putamen|Pallidum|Hippocampus|Amygdala|Accumbens|VentralDC"
    expected = [
        -1 if re.search("White-Matter|^CC_", name) else 1 if re.search(gray, name) else np.nan
        for name in codes.values()
    ]
    assert_allclose(found, [*expected, -1, 1, 1, 1, -1, -1, -1, 1, 1])


def test_the_spectrum_of_one_channel():
    x = np.random.default_rng(0).normal(size=(3, 1, 400))
    found = mc.compute_spectra(make_epochs(x, 200, tmin=1), band=(1, 40))
    assert_allclose(found["power"], signal.welch(x, 200, nperseg=400)[1].mean(axis=0)[0, 2:81])


@pytest.mark.parametrize("n_trials", [6, 12, 50])
def test_the_f_tests_under_the_null(n_trials):
    """The noise is a random walk, so that neighbouring bins are much alike."""
    walks = np.random.default_rng(0).normal(size=(4000, n_trials, 72)).cumsum(axis=2)
    good = np.ones(walks.shape[:2], dtype=bool)
    for p_values in (mean_p_values(walks), locked_p_values(walks, good)):
        assert 0.015 < (p_values < 0.05).mean() < 0.065
        assert (p_values < 0.001).mean() < 0.004


def test_the_f_test_of_one_bin_is_the_t_test():
    trials = np.random.default_rng(0).normal(0.5, 1, (20, 9, 1))
    assert_allclose(mean_p_values(trials), stats.ttest_1samp(trials[..., 0], 0, axis=1).pvalue)


@pytest.mark.parametrize("sfreq", [256, 2048])
def test_the_peaks_of_two_gaussians(sfreq):
    times = np.arange(0.01, 0.3, 1 / sfreq)
    first, second = (np.exp(-0.5 * ((times - at) / 0.01) ** 2) for at in (0.0503, 0.1507))
    found = measure_peaks(np.array([second * 3 - first] * 2), times)
    assert_allclose([found.amplitude, found.peak_amplitude], [-1, 3], rtol=0.005)
    assert_allclose([found.latency, found.peak_latency], [0.0503, 0.1507], atol=1e-4)
    onset = 0.0503 - np.hypot(0.01, 0.0015) * np.sqrt(2 * np.log(5))  # a fifth, after smoothing
    assert onset - 1e-4 < found.onset < onset + 1 / sfreq
    assert measure_peaks(np.array([second * 5 - first] * 2), times).amplitude > 0  # under a quarter


def test_a_peak_is_a_turn_inside_the_period():
    mean = np.array([0, 1, -3, 1, 2, 4, 6, 7, 0.0])
    periods = [slice(1, 4), slice(3, 7), slice(3, 8)]
    assert [has_peak(mean, period, 3) for period in periods] == [True, False, True]
    assert not has_peak(mean, periods[0], 3.1)


@pytest.mark.parametrize(("size", "expected"), [(3.9, False), (4.1, True)])
def test_a_spike_is_four_times_the_usual_trial(size, expected):
    # Each trial and channel has a bin of its own, so that no median takes anything away.
    signals = np.eye(35).reshape(7, 5, 35)
    signals[2, 3] *= size
    found = find_spikes(signals, np.ones((7, 5), dtype=bool))
    assert (found[2, 3], found.sum()) == (expected, expected)


@pytest.mark.parametrize(
    ("step", "expected"),
    [([0, 14, 0], False), ([0, 16, 0], True), ([19, 0, 0], False), ([21, 0, 0], True)],
)
def test_neighbours_lie_within_three_pitches_or_a_straight_gap_of_20_mm(step, expected):
    along = [np.array([0.005, 0, 0])]
    assert is_too_far(np.zeros(3), np.array(step) / 1e3, 1, 0.005, along) == expected
