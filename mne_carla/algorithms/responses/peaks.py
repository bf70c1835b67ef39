"""Measure the peaks of one channel's response."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks
from scipy.special import stdtrit

from mne_carla._checks import time_slice
from mne_carla._typing import Array, Window

_SMOOTHING = 0.0015  # s; for finding a peak, not for its height
_RIPPLE = 0.1  # of a wave's height, under which a peak's prominence makes it a ripple on that wave


@dataclass(frozen=True)
class Peaks:
    """The first peak with its onset and 95 % interval, and the largest peak; in V and s."""

    amplitude: float
    latency: float
    onset: float
    amplitude_low: float
    amplitude_high: float
    peak_amplitude: float
    peak_latency: float


def measure_peaks(trials: Array, times: Array) -> Peaks:
    """Measure ``trials`` (n_trials, n_times), which are zero before the pulse, on a window."""
    mean, step = trials.mean(axis=0), times[1] - times[0]
    errors = trials.std(axis=0, ddof=min(1, len(trials) - 1)) / np.sqrt(len(trials))
    smooth = gaussian_filter1d(mean, _SMOOTHING / step, mode="nearest")
    height = np.abs(smooth)
    places = _prominent(smooth, 0, _RIPPLE * height.max())
    places = places if len(places) else np.array([height.argmax()])
    largest = places[height[places].argmax()]
    noise = np.minimum(errors[places], np.median(errors))  # a response's own variation is no noise
    clear = places[height[places] >= np.maximum(3 * noise, 0.25 * height[largest])]
    first = clear[0] if len(clear) else largest
    below = np.flatnonzero(np.sign(smooth[first]) * smooth[:first] < 0.2 * height[first])
    heights, count = _at_vertex(trials, smooth, first), len(trials)
    margin = np.nan
    if count > 1:
        margin = stdtrit(count - 1, 0.975) * heights.std(ddof=1) / np.sqrt(count)
    return Peaks(
        amplitude=heights.mean(),
        latency=times[first] + step * _vertex(smooth, first),
        onset=times[below[-1] + 1 if len(below) else 0],
        amplitude_low=heights.mean() - margin,
        amplitude_high=heights.mean() + margin,
        peak_amplitude=_at_vertex(trials, smooth, largest).mean(),
        peak_latency=times[largest] + step * _vertex(smooth, largest),
    )


def largest_peaks(means: Array, times: Array, period: Window, noise: Array) -> Array:
    """Give the height and time of each mean's largest peak of either sign in a period.

    The result is (n_means, 2), and NaN for a mean that has no peak there. Where its ``noise`` is
    given, and not NaN, only the peaks count that stand out from that and from the wave around them.
    """
    step, inside = times[1] - times[0], time_slice(times, *period)
    smooth = gaussian_filter1d(means, _SMOOTHING / step, mode="nearest")
    heights = np.full((len(smooth), smooth.shape[1] + 1), -1.0)
    for sign in (1, -1):  # all means in one search, with a wall after each
        walled = np.pad(sign * smooth, ((0, 0), (0, 1)), constant_values=np.inf)
        places = find_peaks(walled.ravel(), 0)[0]
        heights.flat[places] = walled.flat[places]
    for k in np.flatnonzero(np.isfinite(noise)):
        least = max(2 * noise[k], _RIPPLE * np.abs(smooth[k]).max())
        stands = np.zeros(heights.shape[1], dtype=bool)
        stands[_prominent(smooth[k], least, least)] = True
        heights[k, ~stands] = -1
    heights, found = heights[:, :-1][:, inside], np.full((len(means), 2), np.nan)
    for k in np.flatnonzero((heights >= 0).any(axis=1)):
        top = inside.start + heights[k].argmax()
        latency = times[top] + step * _vertex(smooth[k], top)
        found[k] = _at_vertex(means[[k]], smooth[k], top)[0], latency
    found[:, 1] = found[:, 1].clip(*period)
    return found


def _prominent(wave: Array, height: float, prominence: float) -> Array:
    """Index the peaks of either sign that rise above their surroundings.

    The wave comes from zero and returns there, though the window may show neither. Its first and
    last sample are no peaks, since the top may lie beyond them.
    """
    padded = np.pad(wave, 1)
    found = [find_peaks(sign * padded, height, prominence=prominence)[0] - 1 for sign in (1, -1)]
    return np.setdiff1d(np.concatenate(found), [0, len(wave) - 1])


def has_peak(mean: Array, inside: slice, threshold: float) -> bool:
    """Tell whether a mean has a peak of either sign above a threshold, on some of its samples."""
    if not np.abs(mean[inside]).max(initial=0) >= threshold:
        return False
    places = find_peaks(np.abs(mean), threshold)[0]
    return bool(((places >= inside.start) & (places < inside.stop)).any())


def _at_vertex(trials: Array, smooth: Array, k: int) -> Array:
    """Interpolate each trial at a peak's top, which at a low rate lies well between samples."""
    if not (x := _vertex(smooth, k)):
        return trials[:, k]
    return trials[:, k - 1 : k + 2] @ [x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2]


def _vertex(values: Array, k: int) -> float:
    """Give the way from a sample to the top of the parabola through it and its neighbours."""
    if not 0 < k < len(values) - 1:
        return 0.0
    before, top, after = values[k - 1 : k + 2].tolist()
    bend = (after - top) - (top - before)
    return min(max((before - after) / (2 * bend), -0.5), 0.5) if bend else 0.0
