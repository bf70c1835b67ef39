"""Find the trials in which a channel does something that it does not do in the others."""

from dataclasses import dataclass

import numpy as np

from mne_carla._typing import Array

_BINS = 72  # about 4 ms each; few enough to estimate the noise's covariance over time
_FEWEST_TRIALS = 4
TIMES_USUAL = 4.0  # in RMS or in peak, against the channel's median trial


@dataclass(frozen=True, eq=False)
class Screened:
    """Binned signals (n_trials, n_channels, n_bins), zero where not ``good``."""

    values: Array
    good: Array


def bin_times(signals: Array, n_bins: int = _BINS) -> Array:
    """Average the last axis into a few bins, which leaves out what is too fast for a response."""
    edges = np.linspace(0, signals.shape[-1], min(n_bins, signals.shape[-1]) + 1).astype(int)
    return np.add.reduceat(signals, edges[:-1], axis=-1) / np.diff(edges)


def screen(binned: Array, good: Array) -> Screened:
    """Leave out the spikes of centred, binned signals, beside what is not ``good``."""
    binned = np.where(good[..., None], binned, 0.0)
    good = good & ~find_spikes(binned, good)
    return Screened(binned * good[..., None], good)


def find_spikes(signals: Array, good: Array) -> Array:
    """Mark interictal spikes and other outliers among each channel's trials.

    ``signals`` (n_trials, n_channels, n_bins) are centred. Only those that are ``good`` (n_trials,
    n_channels) are looked at, and the result is such a mask too. What all channels share in a trial
    does not count. At least three good trials of a channel stay.
    """
    if len(signals) < _FEWEST_TRIALS:
        return np.zeros_like(good)
    excess = trial_excess(signals, good)
    # Where a spike reaches many channels, it is in the others too, if too small to be marked.
    n_marked = (excess > TIMES_USUAL).sum(axis=1, keepdims=True)
    widespread = 3 * n_marked > good.sum(axis=1, keepdims=True)
    excess += TIMES_USUAL * (widespread & good)
    rank = (-excess).argsort(axis=0).argsort(axis=0)
    return (excess > TIMES_USUAL) & (rank < good.sum(axis=0) - 3)


def trial_excess(signals: Array, good: Array) -> Array:
    """Give how far each signal of `find_spikes` is from its channel's usual, as a factor."""
    own = signals - masked_median(signals, good[..., None], axis=1)
    own = own - masked_median(own, good[..., None], axis=0)
    # The responders added to the first median.
    own -= masked_median(own, good[..., None], axis=1)
    sizes = np.stack([own.std(axis=-1), np.abs(own).max(axis=-1)])
    usual = masked_median(sizes, good[None], axis=1)
    # A few trials give a rough median, and a spike too small to matter elsewhere is none.
    usual = np.maximum(usual, np.median(usual, axis=2, keepdims=True))
    return np.where(good, (sizes / np.maximum(usual, 1e-300)).max(axis=0), 0.0)


def masked_median(values: Array, good: Array, axis: int) -> Array:
    """Take the median of the good values, or zero without any. ``nanmedian`` is far slower."""
    ordered = np.sort(np.where(good, values, np.inf), axis=axis)
    count = good.sum(axis=axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, np.maximum(count - k, 0) // 2, axis) for k in (1, 0))
    return np.where(count > 0, (low + high) / 2, 0.0)
