import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

from mne_carla import read_ccep_bids, read_contacts
from mne_carla.simulation import simulate_ccep, write_bids
from tests.helpers import mark_bad, rows, view


def test_the_truth_is_in_the_data():
    epochs, truth = simulate_ccep(
        n_channels=12,
        n_responsive=3,
        n_trials=1500,
        global_amplitude=1e-4,
        n_cancelling=2,
        sfreq=200,
    )
    site = truth["A1-A2"]
    assert [len(group) for group in (site.responsive, site.cancelling, site.quiet)] == [3, 2, 5]
    assert_allclose(epochs.average().data, site.responses + site.global_signal, atol=2.5e-6)
    assert_array_equal(site.responses[rows(epochs, site.cancelling)], [-site.global_signal] * 2)
    assert not site.responses[:, epochs.times <= 0].any()
    assert 10e-6 < np.abs(site.responses[rows(epochs, site.responsive)]).max() < 100e-6


def test_noise_follows_the_paper():
    epochs, _ = simulate_ccep(n_channels=4, n_responsive=0, line_freq=50, tmin=0.01, tmax=2.01)
    data = view(epochs)[..., :-1] * 1e6
    assert np.diff(data[:, 0] - data[:, 1]).std() == pytest.approx(0.4 * np.sqrt(2), rel=0.02)
    freqs, power = signal.periodogram(data[:, 0], 4800, "hann", scaling="spectrum")
    amplitudes = np.sqrt(2 * power.mean(axis=0)[np.isin(freqs, [50, 100, 150])])
    assert_allclose(amplitudes, [8, 2, 1], rtol=0.1)


def test_real_background(background):
    epochs, truth = simulate_ccep(background=background, n_responsive=0)
    assert (len(epochs.ch_names), list(truth)) == (88, ["L'1-L'2"])
    recorded = background.get_data(epochs.ch_names[0])[0]
    windows = np.lib.stride_tricks.sliding_window_view(recorded, 50)
    starts = [np.flatnonzero((windows == trial[0, :50]).all(axis=1))[0] for trial in view(epochs)]
    assert np.diff(sorted(starts)).min() >= len(epochs.times)


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"n_responsive": 49}, "only 48"),
        ({"sites": 99}, "45 adjacent"),
        ({"n_trials": 0}, "n_trials"),
    ],
)
def test_bad_input(params, message):
    with pytest.raises(ValueError, match=message):
        simulate_ccep(**params)


def test_bids_round_trip(epochs, tmp_path):
    mark_bad(epochs, 2, "A5,B1")
    path = write_bids(epochs, tmp_path, run="01")
    back = read_ccep_bids(path)
    assert_allclose(back.get_data(), view(epochs), atol=1e-10)
    assert_array_equal(back.events[:, 0], epochs.events[:, 0])
    assert list(back.event_id) == list(epochs.event_id)
    assert back.metadata[epochs.metadata.columns].equals(epochs.metadata)
    assert read_contacts(path)["x"].diff()[1] == pytest.approx(0.0035)
    with pytest.raises(FileExistsError):
        write_bids(epochs, tmp_path, run="01")


def added(**options):
    """Give what some options add to a site, with its times and its truth."""
    settings = {"n_channels": 200, "n_responsive": 100, "sfreq": 2000, "tmin": -0.1, "tmax": 0.4}
    (plain, truth), (epochs, _) = simulate_ccep(**settings), simulate_ccep(**settings, **options)
    return view(epochs) - view(plain), plain, truth["A1-A2"]


def test_the_defaults_give_the_signals_behind_the_papers_figures():
    epochs, _ = simulate_ccep(sites=2, sfreq=1000, global_amplitude=1e-4, n_cancelling=2)
    pinned = [-4.5778992223516014e-06, -1.2172110140208444e-05, -9.375444598601537e-06]
    assert view(epochs)[[0, 13, 23], [3, 20, 49], [0, 501, 700]] == pytest.approx(
        pinned, rel=1e-9, abs=0
    )


def test_artefacts_of_real_size():
    options = {"artefact_decay": 0.005, "artefact_delay": 0.004, "alternating": True}
    extra, plain, _ = added(artefact_amplitude=2e-3, **options)
    at = plain.time_as_index([0.004, 0.01, 0.02], use_rounding=True)
    assert np.median(np.abs(extra[0, :, at[0]])) == pytest.approx(2e-3, rel=0.2)
    assert_allclose(extra[0, :, at[2]] / extra[0, :, at[1]], np.exp(-2), rtol=1e-6)
    assert_allclose(extra[1:, :, at[0]], -extra[:-1, :, at[0]], atol=1e-12)


@pytest.mark.slow
def test_locked_mains_variation_spikes_and_gains():
    extra, plain, truth = added(locked_mains=5e-5)
    assert_allclose(extra[1:], extra[:-1], atol=1e-15)
    sizes = 2 * np.abs(extra[0] @ np.exp(2j * np.pi * 60 * plain.times)) / len(plain.times)
    assert np.median(sizes) == pytest.approx(5e-5, rel=0.15)

    responsive = rows(plain, truth.responsive)
    extra = added(trial_variation=0.3)[0]
    shares = extra[:, responsive, 300] / truth.responses[responsive, 300]
    assert shares.std() == pytest.approx(0.3, rel=0.1)
    assert np.abs(np.delete(extra, responsive, axis=1)).max() < 1e-18

    assert (np.abs(added(n_spikes=3)[0]).max(axis=(1, 2)) > 2e-4).sum() == 3
    assert (added(gain_spread=0.04)[0] / view(plain)).std() == pytest.approx(0.04, rel=0.15)
    with pytest.raises(ValueError, match="artefact_decay"):
        simulate_ccep(realistic=True, artefact_decay=-1)
