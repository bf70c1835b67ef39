"""N2, RMS and area, against closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mne_carla as mc
from tests.helpers import make_epochs

PEAKS = [(-2e-4, 0.025, 0.004), (1.2e-4, 0.16, 0.025), (-1.5e-4, 0.55, 0.04)]  # height, time, width


def detect(sfreq=1000, peaks=PEAKS, **options):
    times, rng = np.arange(-sfreq // 2, sfreq) / sfreq, np.random.default_rng(0)
    data = rng.normal(0, 2e-6, (16, 10, len(times))) + rng.normal(0, 1e-3, (10, 1))
    data[:, 0] += sum(h * np.exp(-0.5 * ((times - at) / width) ** 2) for h, at, width in peaks)
    data[:, 1] += 1e-3 * times * (times > 0)  # which has no peak
    data[..., sfreq // 2] += rng.normal(0, 3e-3, 10)
    table = mc.detect_responses(
        make_epochs(data, sfreq), line_freq=None, verbose="error", **options
    )
    return table.set_index("channel")


def area_and_rms(peaks, length):
    area = sum(abs(h) * width * np.sqrt(2 * np.pi) for h, _, width in peaks)
    return area, np.sqrt(sum(h**2 * width * np.sqrt(np.pi) for h, _, width in peaks) / length)


@pytest.mark.parametrize("sfreq", [500, 2048])
def test_closed_forms(sfreq):
    table = detect(sfreq)
    found = table.loc["c0", ["n2_amplitude", "n2_latency", "area", "rms"]].to_numpy(float)
    assert_allclose(found, [1.2e-4, 0.16, *area_and_rms(PEAKS[:2], 0.29)], rtol=0.02)
    assert_allclose(table["baseline_sd"], 2e-6 / 4, rtol=0.15)
    for scaled, size in {"n1_z": "n1_amplitude", "n2_z": "n2_amplitude", "area_z": "area"}.items():
        assert_allclose(table[scaled], table[size] / table["baseline_sd"])
    assert table[["rms", "area"]].notna().all(axis=None)
    assert list(table.index[table["n2_z"].isna()]) == ["c1"]  # which responds, and only rises
    assert_allclose(table["rms_z"][2:], 1, atol=0.25)  # where nothing responds


def test_periods_beyond_the_tested_window_are_measured_whole():
    usual, table = detect(), detect(n2_window=(0.1, 0.8), area_window=(0.3, 0.8))
    found = table.loc["c0", ["n2_amplitude", "n2_latency", "area", "rms"]].to_numpy(float)
    assert_allclose(found, [-1.5e-4, 0.55, *area_and_rms(PEAKS[2:], 0.5)], rtol=0.02)
    assert table["p_value"].equals(usual["p_value"])


@pytest.mark.parametrize("at", [0.24, 0.26, 0.28])
def test_a_wave_that_peaks_in_the_window_and_falls_after_it(at):
    row = detect(peaks=[(-1e-4, 0.02, 0.004), (-4e-4, at, 0.08)], min_amplitude=2e-4).loc["c0"]
    assert row["significant"]
    found = row[["n2_amplitude", "peak_amplitude", "n2_latency", "peak_latency"]].to_numpy(float)
    assert_allclose(found, [-4e-4, -4e-4, at, at], rtol=0.02)


@pytest.mark.parametrize("at", [0.009, 0.01, 0.011, 0.012, 0.014])
def test_an_n1_at_the_start_of_the_window_is_measured_or_marked(at):
    row = detect(peaks=[(-3e-4, at, 0.002), (-4e-4, 0.15, 0.03)]).loc["c0"]
    assert row["obscured"] == (row["n1_amplitude"] != pytest.approx(-3e-4, rel=0.1))


def test_a_short_test_does_not_cut_n2():
    found = detect(window=(0.01, 0.1)).loc["c0", ["n2_amplitude", "n2_latency"]]
    assert_allclose(found.to_numpy(float), [1.2e-4, 0.16], rtol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"n2_window": (50, 300)}, "n2_window.*in seconds"), ({"area_window": (-0.1, 0.1)}, "after")],
)
def test_errors(options, message):
    with pytest.raises(ValueError, match=message):
        detect(**options)
