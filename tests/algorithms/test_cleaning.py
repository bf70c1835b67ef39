"""Taking out the mains, the stimulus artefact and spikes before measuring."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from mne_carla.algorithms.cleaning.plan import plan_cleaning
from mne_carla.algorithms.outliers import find_spikes
from mne_carla.simulation._signals import brown_noise, spike

RATES = [256, 1000, 2048, 4800]


def noise(sfreq, span=(-0.5, 0.5), shape=(8, 20), seed=0):
    times = np.arange(round(span[0] * sfreq), round(span[1] * sfreq) + 1) / sfreq
    rng = np.random.default_rng(seed)
    offsets = rng.normal(0, 5e-3, (shape[1], 1))
    return times, brown_noise((*shape, len(times)), sfreq, rng) + offsets, rng


def plan(data, times, line_freq=60):
    sfreq, good = 1 / (times[1] - times[0]), np.ones(data.shape[:2], dtype=bool)
    line = line_freq and (line_freq, data.mean(axis=0))
    return plan_cleaning(data, np.arange(data.shape[1]), good, times, sfreq, line)


def leftover(cleaning, added, times):
    """Give the most that stays of an added signal from 10 to 300 ms."""
    return np.abs(cleaning.apply(added)[:, (times >= 0.01) & (times <= 0.3)]).max()


@pytest.mark.parametrize("sfreq", RATES)
@pytest.mark.parametrize(("nominal", "true"), [(50, 50), (60, 60), (50, 49.93), (60, 60.4)])
@pytest.mark.parametrize("span", [(-0.5, 0.5), (-0.2, 0.8), (0, 1)])
def test_a_millivolt_of_mains_goes(sfreq, nominal, true, span):
    times, data, rng = noise(sfreq, span)
    mains = sum(
        size * np.sin(2 * np.pi * k * true * times + rng.uniform(0, 7, (20, 1)))
        for k, size in [(1, 1e-3), (2, 5e-5), (3, 1e-4), (5, 5e-5)]
        if k * nominal < sfreq / 2
    )
    assert leftover(plan(data + mains, times, nominal), mains, times) < 3e-6


@pytest.mark.parametrize("sfreq", RATES)
def test_a_sharp_response_neither_rings_nor_shrinks(sfreq):
    times, data, _ = noise(sfreq)
    n1 = -1e-3 * np.exp(-0.5 * ((times - 0.03) / 0.004) ** 2)[None]
    data[:, :, len(times) // 2] += np.linspace(-2e-3, 4e-3, 20)
    data[:, :8] += n1
    assert_allclose(plan(data, times).apply(n1), n1, atol=1e-6)


@pytest.mark.parametrize("sfreq", RATES)
@pytest.mark.parametrize("decay", [0.0005, 0.003, 0.008])
@pytest.mark.parametrize("delay", [-0.004, 0, 0.009])
@pytest.mark.parametrize("alternating", [False, True])
def test_the_artefact_is_found_and_bridged(sfreq, decay, delay, alternating):
    times, data, rng = noise(sfreq)
    lag = times - round(delay * sfreq) / sfreq
    shape = np.where(lag < -1e-9, 0, np.where(lag < 0.001, 1, -0.3 * np.exp(-np.abs(lag) / decay)))
    artefact = np.outer(rng.uniform(-1e-3, 2e-3, 20), shape)
    signs = (-1) ** (np.arange(8) * alternating)
    cleaning = plan(data + signs[:, None, None] * artefact, times)
    assert leftover(cleaning, artefact, times) < 10e-6
    assert cleaning.artefact[0] < delay < cleaning.artefact[1] + 1 / sfreq
    assert cleaning.artefact[1] < delay + 0.008 + 9 * decay


def test_an_amplifier_at_its_limit():
    times, data, rng = noise(2048)
    after = np.clip(0.1 * np.exp(-np.abs(times) / 0.004), 0, 3e-3) * (times >= 0)
    artefact = np.outer(rng.choice([-1, 1], 20) * rng.uniform(0.5, 1, 20), after)
    assert leftover(plan(data + artefact, times), artefact, times) < 10e-6


@pytest.mark.parametrize("sfreq", [100, *RATES])
def test_noise_has_no_artefact(sfreq):
    times, data, _ = noise(sfreq)
    assert plan(data, times, None).artefact is None


@given(st.floats(-0.3, 0.02), st.floats(0.03, 0.4), st.integers(1, 4), st.integers(1, 5))
def test_any_epoch_is_cleaned_linearly(start, stop, n_trials, n_channels):
    times, data, _ = noise(500, (start - 0.01, stop), (n_trials, n_channels))
    data[..., np.abs(times).argmin()] += 1e-3 * np.arange(n_channels)
    before, cleaning = data.copy(), plan(data, times)
    each = cleaning.apply(data[0])
    assert np.isfinite(each).all()
    assert_allclose(cleaning.apply(data[0].mean(axis=0)[None])[0], each.mean(axis=0), atol=1e-12)
    assert_allclose(cleaning.apply(data[0], slice(3, 9)), each[:, 3:9], atol=1e-15)
    assert_array_equal(data, before)


def test_spikes_do_not_hide_each_other():
    times, data, rng = noise(250, (0, 0.3), (12, 30))
    data += 1e-3 * rng.normal(size=(12, 1, len(times)))
    planted, good = np.zeros((12, 30), dtype=bool), np.ones((12, 30), dtype=bool)
    planted[[2, 5, 9], 4:10] = True
    good[0, 5], data[0, 5] = False, 0
    data[planted] += 5e-4 * spike(times - 0.1)
    data[:, 20:] += 3e-4 * spike(times - 0.05)  # the same in every trial, so a response
    assert_array_equal(find_spikes(data - data.mean(axis=-1, keepdims=True), good), planted)


@pytest.mark.parametrize(("sfreq", "line_freq"), [(200, 60), (256, 50), (256, 60), (512, 60)])
def test_harmonics_that_fold_below_the_nyquist_frequency_go(sfreq, line_freq):
    times, data, rng = noise(sfreq)
    mains = sum(
        size * np.sin(2 * np.pi * k * line_freq * times + rng.uniform(0, 7, (20, 1)))
        for k, size in [(1, 2e-4), (3, 6e-5), (7, 4e-5)]
    )
    assert leftover(plan(data + mains, times, line_freq), mains, times) < 3e-6


@given(st.floats(0.2, 0.9), st.sampled_from(RATES[:3]))
def test_other_pulses_are_found_at_any_pace_and_bridged(interval, sfreq):
    times, data, rng = noise(sfreq, (-0.5, 1))
    lags = interval * np.arange(-2, 5)
    artefacts = np.zeros(data.shape[1:])
    samples = np.searchsorted(times, lags[(lags > -0.49) & (lags < 0.99)])
    artefacts[:, samples] = rng.normal(0, 3e-3, (20, 1))
    cleaning = plan(data + artefacts, times)
    assert cleaning.next_pulse == pytest.approx(interval, abs=0.015)
    assert np.abs(cleaning.apply(artefacts)).max() < 1e-6
