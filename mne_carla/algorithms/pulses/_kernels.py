"""The compiled loops of the search for pulses. It loads numba, so import it only where used."""

import numpy as np

from mne_carla._typing import Array
from mne_carla.algorithms.referencing._kernels import compiled


@compiled
def count_exceeding(x: Array, limits: Array, counts: Array) -> None:
    """Add to each sample's count the rows whose second difference there exceeds their limit."""
    inner = counts[1:]
    for row in range(x.shape[0]):
        before, at, after = x[row], x[row, 1:], x[row, 2:]
        limit = limits[row]
        for t in range(x.shape[1] - 2):
            inner[t] += abs(before[t] + after[t] - 2 * at[t]) > limit


@compiled
def second_difference_at(x: Array, samples: Array) -> Array:
    """Give every row's second difference at some samples."""
    out = np.empty((x.shape[0], len(samples)))
    for row in range(x.shape[0]):
        for k in range(len(samples)):
            t = min(max(samples[k], 1), x.shape[1] - 2)
            out[row, k] = x[row, t - 1] + x[row, t + 1] - 2 * x[row, t]
    return out


@compiled
def sharpness_of(x: Array, rows: Array, peak: int, span: Array, short: int, long: int) -> Array:
    """Give the share of its range in ``span`` that each row covers at once, around a peak.

    That is in a jump of up to ``short`` samples, or a peak of ``long`` samples to either side.
    """
    out = np.empty(len(rows))
    last = x.shape[1] - 1
    for k in range(len(rows)):
        signal = x[rows[k]]
        steepest = 0.0
        for t in range(max(peak - short, 0), min(peak + short, last) + 1):
            for lag in range(1, short + 1):
                steepest = max(steepest, abs(signal[t] - signal[max(t - lag, 0)]))
            beside = signal[max(t - long, 0)] + signal[min(t + long, last)]
            steepest = max(steepest, abs(signal[t] - beside / 2))
        around = signal[max(peak + span[0], 0) : peak + span[1] + 1]
        out[k] = steepest / (around.max() - around.min())
    return out
