"""Find what is far larger than the rest, such as a spike in one trial of a channel."""

from dataclasses import dataclass

import numpy as np

from mne_carla._typing import Array

_BINS = 72  # about 4 ms each; few enough to estimate the noise's covariance over time
_FEWEST_TRIALS = 4
TIMES_USUAL = 4.0  # in RMS or in peak, against the channel's median trial
FEWEST = 4
_GROSS = 4.0  # times a channel's level, beyond which a size has no part in what is usual
_HUGE = 20.0
_MAD = 1.4826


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


def median_row(rows: Array) -> Array:
    """Take the median over the first axis. Sorting so few is much faster than selecting."""
    ordered = np.sort(rows, axis=0)
    return (ordered[(len(rows) - 1) // 2] + ordered[len(rows) // 2]) / 2


def masked_median(values: Array, good: Array, axis: int) -> Array:
    """Take the median of the good values, or zero without any. ``nanmedian`` is far slower."""
    ordered = np.sort(np.where(good, values, np.inf), axis=axis)
    count = good.sum(axis=axis, keepdims=True)
    low, high = (np.take_along_axis(ordered, np.maximum(count - k, 0) // 2, axis) for k in (1, 0))
    return np.where(count > 0, (low + high) / 2, 0.0)


def find_outliers(sizes: Array, threshold: float) -> Array:
    """Mark the ``sizes`` (n_trials, n_channels) that lie so many deviations above their channel's.

    Sizes are skewed, so they are compared by their logarithms. NaN stands for a missing one.
    """
    found, enough = np.zeros(sizes.shape, dtype=bool), (sizes > 0).sum(axis=0) >= FEWEST
    if not enough.any():
        return found
    logs = np.log(np.where(sizes > 0, sizes, np.nan))[:, enough]
    usual = np.where(logs <= _levels(logs) + np.log(_GROSS), logs, np.nan)
    level = np.nanmedian(usual, axis=0)
    spread = _MAD * np.nanmedian(np.abs(usual - level), axis=0)
    # A few trials give a rough spread, which must not fall below that of most channels.
    spread = np.maximum(spread, max(np.median(spread), 1e-6))
    found[:, enough] = logs - level > threshold * spread
    return found


def _levels(logs: Array) -> Array:
    """Give each channel's lower quartile, unless the other channels speak for another level.

    That is its median if some trials dropped out, and its least size if nearly all are spoiled.
    """
    least, low, middle = np.nanquantile(logs, [0, 0.25, 0.5], axis=0)
    typical = np.median(low)
    away = np.abs(low - typical)
    dropped = (middle - low > np.log(2)) & (np.abs(middle - typical) < away + np.log(_GROSS))
    spoiled = (low - least > np.log(_HUGE)) & (np.abs(least - typical) < away)
    return np.select([spoiled, dropped], [least, middle], low)
