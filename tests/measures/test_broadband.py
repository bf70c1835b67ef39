"""Induced power, against a literal filter, known changes, and what is no induced power."""

import mne
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import signal, stats

import mne_carla as mc
from tests.helpers import RINGING, UNNAMED, make_epochs, view
from tests.measures.induced import changes, score
from tests.weak import null_site

pytestmark = UNNAMED

EARLY, LATE = (0.03, 0.11), (0.2, 0.5)
SFREQ = 1000
TIMES = np.arange(-500, 701) / SFREQ


def noise(n_trials=12, n_channels=12, seed=0, times=TIMES):
    """Give 1/f noise with offsets, and an artefact of millivolts."""
    rng = np.random.default_rng(seed)
    white = rng.normal(0, 3e-6, (n_trials, n_channels, len(times)))
    data = signal.lfilter([1], [1, -0.9], white) + rng.normal(0, 1e-3, (n_channels, 1))
    data[..., times.searchsorted(0) + np.arange(2)] += rng.normal(0, 2e-3, (n_channels, 1)) * [
        1,
        -1,
    ]
    return data


def measured(data, window=EARLY, sfreq=SFREQ, **options):
    epochs = data if isinstance(data, mne.BaseEpochs) else make_epochs(data, sfreq)
    epochs.set_eeg_reference([], ch_type="seeg", verbose="error").info["line_freq"] = 50
    return mc.compute_broadband(epochs, window=window, **options).set_index("channel")


@pytest.mark.parametrize("sfreq", [400, 2048])
def test_the_change_is_that_of_the_literal_formula(sfreq):
    times = np.arange(-sfreq // 2, sfreq) / sfreq
    data = np.random.default_rng(0).normal(0, 1e-5, (40, 4, len(times)))
    gains = np.array([[0.5], [1], [2], [4]])
    data *= np.where((times > 0.15) & (times < 0.55), gains, 1)
    sos = signal.butter(3, [70, 170], "bandpass", fs=sfreq, output="sos")
    levels = 10 * np.log10(np.abs(signal.hilbert(signal.sosfiltfilt(sos, data))) ** 2)
    late, before = ((times >= a) & (times <= b) for a, b in (LATE, (-0.5, -0.1)))
    expected = (levels[..., late].mean(axis=2) - levels[..., before].mean(axis=2)).mean(axis=0)
    table = measured(data, LATE, sfreq, line_freq=None)
    assert_allclose(table["change"], expected, atol=0.35)
    truth = 20 * np.log10(gains[:, 0])
    assert_allclose(table["change"], truth, atol=0.7)
    margins = stats.t.ppf(0.975, 39) * stats.sem(
        levels[..., late].mean(axis=2) - levels[..., before].mean(axis=2)
    )
    assert_allclose(table["change_high"] - table["change"], margins, rtol=0.4)
    assert list(table["significant"]) == [True, False, True, True]


def locked(kind, rng, n_trials):
    """Give one channel's trials of something with much power in the band, none of it induced."""
    lags = TIMES - rng.normal(0, 0.001 * (kind == "jittered"), (n_trials, 1))
    if kind == "mains":
        phases = rng.uniform(0, 7, (n_trials, 1))
        return 2e-4 * sum(np.sin(2 * np.pi * 50.1 * k * TIMES + k * phases) for k in (1, 2, 3))
    if kind == "alternating tail":
        return np.outer(
            (-1) ** np.arange(n_trials), 5e-3 * np.exp(-np.abs(TIMES) / 0.01) * (TIMES > 0)
        )
    peak = -np.exp(-0.5 * ((lags - 0.05) / 0.003) ** 2) - np.exp(-0.5 * ((lags - 0.15) / 0.03) ** 2)
    return 5e-4 * peak * rng.normal(1, 0.25, (n_trials, 1))


@pytest.mark.parametrize("kind", ["sharp", "jittered", "mains", "alternating tail"])
def test_what_is_locked_to_the_pulse_or_the_mains_is_no_power(kind):
    data, rng = noise(n_channels=24), np.random.default_rng(1)
    for channel in range(24 if kind == "alternating tail" else 10):
        data[:, channel] += locked(kind, rng, 12)
    data[:, 0] += rng.normal(0, 3e-5, (12, len(TIMES))) * (np.abs(TIMES - 0.07) < 0.05)
    table = measured(data, verbose="error")  # the tail shortens the window
    assert table["significant"]["c0"] and table["significant"].sum() <= 2


@pytest.mark.parametrize("how", ["ours", "theirs"])
def test_a_bridge_that_was_made_before_is_no_suppression(how):
    epochs = make_epochs(noise(n_channels=24), SFREQ)
    if how == "ours":
        epochs = mc.remove_artefact(epochs, period=(-0.005, 0.03))
    else:
        mne.preprocessing.fix_stim_artifact(epochs, tmin=-0.005, tmax=0.03)
    with pytest.warns(RuntimeWarning, match="limit the window of power to 0.04 to 0.12 s"):
        table = measured(epochs, (0.015, 0.12))
    assert abs(table["change"].mean()) < 0.5 and not table["significant"].any()


def test_rows_are_those_of_the_detection(epochs):
    clean = mc.CommonAverage().fit_transform(epochs)
    clean.info["bads"] = ["C3"]
    view(clean)[0, 15, 300] = np.nan
    clean.metadata = clean.metadata.assign(state="awake")
    options = {"by": ["stim_site", "state"], "verbose": "error"}
    ours, theirs = (
        mc.compute_broadband(clean, window=LATE, **options),
        mc.detect_responses(clean, **options),
    )
    for column in ("site", "channel", "n_trials", "reason", "state"):
        assert list(ours[column]) == list(theirs[column])
    assert ours["significant"].isna().equals(theirs["significant"].isna())


def test_scale_and_offsets_do_not_matter():
    data = noise()
    first = measured(data)
    again = measured(-40 * data + 0.3)
    assert_allclose(again[["change", "p_value"]], first[["change", "p_value"]], atol=2e-3)


def test_few_trials_and_no_room_are_no_negative():
    with pytest.warns(RuntimeWarning, match="too few trials"):
        table = measured(noise(5))
    assert table["significant"].isna().all() and table["change"].notna().all()
    with pytest.warns(RuntimeWarning, match="too little of the window"):
        assert measured(noise(), (0, 0.02))["significant"].isna().all()


@pytest.mark.parametrize(
    ("sfreq", "options", "message"),
    [
        (256, {}, "sampled at 256 Hz.*over 340 Hz, or let band end at 115 Hz"),
        (100, {}, "sampled at 100 Hz. Export it unfiltered at over 340 Hz.$"),
        (1000, {"window": (30, 110)}, "in seconds"),
        (1000, {"window": (-0.1, 0.1)}, "must start after the pulse"),
        (1000, {"baseline": (-0.2, 0.1)}, "must end before the pulse"),
        (1000, {"band": (170, 70)}, "start < stop"),
    ],
)
def test_errors(sfreq, options, message):
    with pytest.raises(ValueError, match=message):
        measured(noise(), sfreq=sfreq, **options)


def test_a_burst_that_the_reference_spreads_warns():
    data = noise()
    data[:, 0, 520:630] += np.random.default_rng(1).normal(0, 3e-4, (12, 110))
    with pytest.warns(RuntimeWarning, match="changes alike in most channels"):
        measured(data - data.mean(axis=1, keepdims=True))
    with pytest.warns(RuntimeWarning, match="too few trials"):
        assert measured(data[:1])["change"].isna().all()


def test_figures():
    data = noise()
    data[:, 3] += np.random.default_rng(0).normal(0, 3e-5, (12, len(TIMES))) * (
        abs(TIMES - 0.3) < 0.05
    )
    course, spectrogram = mc.viz.plot_broadband(make_epochs(data, SFREQ), "c3").axes[:2]
    times, levels = course.lines[1].get_data()
    assert 250 < times[levels.argmax()] < 350 and levels.max() > 10
    mesh = spectrogram.collections[0]
    assert 250 < mesh.get_coordinates()[0, mesh.get_array()[-5].argmax(), 0] < 350
    table = measured(data, (0.26, 0.34)).reset_index()
    shown = mc.viz.plot_broadband_matrix(table).axes[0].images[0].get_array()[0]
    assert shown[3] == table["change"][3] and shown[4] == 0
    with pytest.raises(ValueError, match="Did you mean 'c3'"):
        mc.viz.plot_broadband(make_epochs(data, SFREQ), "c3x")


@pytest.mark.slow
@pytest.mark.parametrize("scene", [{}, {"ringing": True}, {"decay": 5, "uneven": True}])
@RINGING
def test_under_the_null(shared, scene):
    sites = [null_site(shared, seed, tmax=0.9, **scene) for seed in range(300, 324)]
    for window in (EARLY, LATE):
        tables = [
            mc.compute_broadband(
                site.copy().apply_reference("average"), window=window, verbose="error"
            )
            for site in sites
        ]
        assert (pd.concat(tables)["p_value"].dropna() < 0.05).mean() <= 0.06


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["seeg", "ecog"])
def test_ten_trials_in_conducting_tissue(shared, kind):
    rows = pd.concat([changes(shared, seed, kind=kind) for seed in range(300, 310)])
    for _, own in rows.groupby("period"):
        found, false = score(own)
        assert found >= 0.9 and false <= 0.1
