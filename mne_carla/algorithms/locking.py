"""Test whether a signal is locked to the stimulus."""

import numpy as np
from scipy.special import stdtrit

from mne_carla._typing import Array
from mne_carla.algorithms.flips import mean_p_values
from mne_carla.algorithms.referencing.agreement import unit_rows
from mne_carla.algorithms.regression import centre, without
from mne_carla.algorithms.spikes import bin_times

_EXACT = 14  # up to this many trials, every pattern of signs is tried
_DRAWS = 9999
_BIN = 0.008  # s; averages out a filter's ringing and the harmonics of the mains
_MEMORY = 0.02  # s; that of the background, as a first-order process


def smallest_p(n_trials: int) -> float:
    """Give the lowest p-value that `sign_flip_test` can return."""
    return 0.5 ** (n_trials - 1) if n_trials <= _EXACT else 1 / (_DRAWS + 1)


def sign_flip_test(trials: Array, seed: int) -> float:
    """Test the covariance between ``trials`` (n_trials, n_times) by flipping their signs."""
    n_trials = len(trials)
    products = trials @ trials.T
    np.fill_diagonal(products, 0.0)
    if n_trials <= _EXACT:
        flips = np.arange(2 ** (n_trials - 1))[:, None] >> np.arange(n_trials) & 1
    else:
        flips = np.random.default_rng(seed).integers(2, size=(_DRAWS + 1, n_trials))
        flips[0] = 0
    signs = 1.0 - 2 * flips
    statistics = np.einsum("bk,bk->b", signs @ products, signs)
    return float(np.mean(statistics >= statistics[0] - 1e-12 * np.abs(statistics).max()))


def locking_features(trials: Array, ignored: Array, sfreq: float) -> Array:
    """Ready ``trials`` for `sign_flip_test`, so that slow and fast responses both count.

    Each trial is taken as it is, and again with the slow waves damped in which most of the
    background lies. That view is keen enough to find the last microvolts of an artefact's tail, so
    any mix of the ``ignored`` waveforms is taken out of it. Nothing depends on a trial's sign.
    """
    duration = trials.shape[1] / sfreq
    n_bins = min(max(round(duration / _BIN), 12), trials.shape[1])
    kept = np.exp(-duration / n_bins / _MEMORY)

    def damped(signals: Array) -> Array:
        binned = bin_times(signals, n_bins)
        return centre(binned[:, 1:] - kept * binned[:, :-1])

    fast = without(damped(trials), damped(ignored))
    views = []
    for view in (centre(bin_times(trials, n_bins)), fast):
        # No trial counts for more than another, and one that a spike makes large counts for less.
        norms = np.linalg.norm(view, axis=1, keepdims=True)
        usual = 1.5 * np.median(norms) or 1.0
        views.append(unit_rows(view) * (usual / np.maximum(norms, usual)) ** 2)
    return np.hstack(views)


def locked_p_values(signals: Array, good: Array) -> Array:
    """Test whether the means of ``signals`` (n_channels, n_trials, n_times) vary over time.

    Unlike flips, this is not limited by one trial without the signal, such as the first of a block.
    """
    levels = centre(bin_times(signals, 18))
    p_values = [mean_p_values(view, good) for view in (levels, np.diff(levels))]
    return np.minimum(2 * np.min(p_values, axis=0), 1)


def rms_bound(trials: Array) -> float:
    """Give a 95 % upper bound on the RMS of the response in ``trials``; NaN under two of them.

    Along the response's own waveform, the mean falls short of it by the noise in that direction.
    The waveform is not known, so the noise is taken to be that of its strongest direction.
    """
    if (count := len(trials)) < 2:
        return np.nan
    mean = trials.mean(axis=0)
    error = np.linalg.norm(trials - mean, 2) / np.sqrt(count * (count - 1))
    return float((np.linalg.norm(mean) + stdtrit(count - 1, 0.95) * error) / np.sqrt(len(mean)))
