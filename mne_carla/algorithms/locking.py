"""Test by sign flips whether trials resemble each other, and are locked to the stimulus."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy.special import fdtrc, stdtrit

from mne_carla._typing import Array
from mne_carla.algorithms._threads import serial_blas
from mne_carla.algorithms.outliers import bin_times
from mne_carla.algorithms.referencing.agreement import unit_rows
from mne_carla.algorithms.regression import centre, without

_EXACT = 12  # up to this many trials, every pattern of signs is tried
_DRAWS = 2048
_CAUTION = 2.0  # far in its tail, the F test errs on the low side
_BLOCKS = 10  # of crowded trials
_PAIRS = 512  # of trials at a time, which bounds the memory
_EXACT_LOCKING = 14  # up to this many trials, every pattern of signs is tried
_DRAWS_LOCKING = 9999
_BIN = 0.008  # s; averages out a filter's ringing and the harmonics of the mains
_MEMORY = 0.02  # s; that of the background, as a first-order process


def flip_p_values(trials: Array, good: Array, *, crowded: bool) -> Array:
    """Test ``trials`` (n_channels, n_trials, n_bins) over durations that double.

    If they are ``crowded``, a rhythm may link two of them, so blocks of them are flipped as one. A
    channel with fewer than two ``good`` trials gets NaN.
    """
    lengths = sorted({max(trials.shape[2] >> k, min(8, trials.shape[2])) for k in range(6)})
    p_values = np.full(len(good), np.nan)
    patterns, pattern_of = np.unique(good, axis=0, return_inverse=True)
    with serial_blas():
        for index in np.flatnonzero(patterns.sum(axis=1) > 1):
            alike = pattern_of.ravel() == index
            own = trials[alike][:, patterns[index]]
            if crowded:
                own = bin_times(own.swapaxes(1, 2), _BLOCKS).swapaxes(1, 2)
            p_values[alike] = flip_test([own[..., :length] for length in lengths])
    return p_values


def flip_test(views: Sequence[Array]) -> Array:
    """Give each channel's p-value for the best of several views (n_channels, n_trials, n_bins).

    Trials are scaled to unit length, so that none outweighs the others. The statistic is the
    largest standardised sum of their products.
    """
    signs = _signs(n_trials := views[0].shape[1])
    products = np.stack([_products(unit_rows(view)) for view in views], axis=1)
    products *= 1 - np.eye(n_trials)
    products /= np.maximum(np.linalg.norm(products, axis=(2, 3), keepdims=True), 1e-30)
    best = _quadratic_forms(products.astype(np.float32), signs).max(axis=1)
    p_values = (best >= best[:, :1] - 1e-5).mean(axis=1)
    # Flips alone cannot tell a clear response from a huge one, which among 200 channels matters.
    if (lowest := p_values <= 1 / signs.shape[1]).any():
        bounds = np.min([mean_p_values(view[lowest]) for view in views], axis=0)
        p_values[lowest] = np.minimum(p_values[lowest], _CAUTION * len(views) * bounds)
    return p_values


def _quadratic_forms(matrices: Array, signs: Array) -> Array:
    """Give sᵀMs for symmetric matrices and each column s of signs, taking each pair once."""
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    sums = np.repeat(np.einsum("mkk->m", flat)[:, None], signs.shape[1], axis=1)
    pairs = np.array(np.triu_indices(len(signs), 1))
    for start in range(0, pairs.shape[1], _PAIRS):
        first, second = pairs[:, start : start + _PAIRS]
        sums += 2 * flat[:, first, second] @ (signs[first] * signs[second])
    return sums.reshape(*matrices.shape[:-2], -1)


def _products(view: Array) -> Array:
    """Give the mean product of every two trials, as (n_channels, n_trials, n_trials)."""
    return view @ view.swapaxes(1, 2) / view.shape[2]


@lru_cache(maxsize=16)
def _signs(n_trials: int) -> Array:
    """Give patterns of signs as columns, the first of which flips nothing."""
    if n_trials <= _EXACT:
        flips = np.arange(2 ** (n_trials - 1)) >> np.arange(n_trials)[:, None] & 1
    else:
        flips = np.random.default_rng(0).integers(2, size=(n_trials, _DRAWS))
        # A draw that flips nothing, or everything, would tie with the data and double its p-value.
        flips[0] ^= np.ptp(flips, axis=0) == 0
        flips[:, 0] = 0
    return (1 - 2 * flips).astype(np.float32)


def mean_p_values(view: Array, good: Array | None = None) -> Array:
    """Test each channel's mean for energy, given ``view`` (n_channels, n_trials, n_bins).

    This is an F test with Box's degrees of freedom for correlated bins. It takes the noise to be
    Gaussian, which flipping does not.
    """
    good = np.ones(view.shape[:2], dtype=bool) if good is None else good
    counts = good.sum(axis=1).clip(2)
    means = np.einsum("ck,ckt->ct", good, view) / counts[:, None]
    rest = (view - means[:, None]) * good[..., None]
    gram = rest @ rest.swapaxes(1, 2)
    noise = np.einsum("ckk->c", gram) + 1e-60
    freedom = np.maximum(noise**2 / ((gram**2).sum(axis=(1, 2)) + 1e-120), 1)
    ratios = counts * (counts - 1) * (means**2).sum(axis=1) / noise
    return fdtrc(freedom, freedom * (counts - 1), ratios)


def smallest_p(n_trials: int) -> float:
    """Give the lowest p-value that `sign_flip_test` can return."""
    return 0.5 ** (n_trials - 1) if n_trials <= _EXACT_LOCKING else 1 / (_DRAWS_LOCKING + 1)


def sign_flip_test(trials: Array, seed: int) -> float:
    """Test the covariance between ``trials`` (n_trials, n_times) by flipping their signs."""
    n_trials = len(trials)
    products = trials @ trials.T
    np.fill_diagonal(products, 0.0)
    if n_trials <= _EXACT_LOCKING:
        flips = np.arange(2 ** (n_trials - 1))[:, None] >> np.arange(n_trials) & 1
    else:
        flips = np.random.default_rng(seed).integers(2, size=(_DRAWS_LOCKING + 1, n_trials))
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
