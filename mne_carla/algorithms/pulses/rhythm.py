"""Tell from the times of events whether a machine may have set them."""

from statistics import median

import numpy as np
from scipy.special import chdtr

from mne_carla._typing import Array

_PAUSE = 3.0  # usual intervals; a longer one is more than a pulse or two that went unseen
_TOGETHER = 0.15  # usual intervals; events nearer than this are on one beat
_BY_CHANCE = 1e-3  # how often events at random may pass for even
_MOST_UNEVEN = 0.1  # as of intervals that are drawn from 1 to 5 s; runs of spikes vary more


def strict_period(samples: Array) -> float | None:
    """Give the interval of events that keep a strict rhythm, in samples."""
    intervals = np.diff(samples)
    if len(intervals) < 3:
        return None
    period = float(median(intervals.tolist()))
    return period if np.mean(np.abs(intervals - period) <= 2 + 0.002 * period) >= 0.6 else None


def on_beat(lag: float, period: float) -> bool:
    """Tell a lag that is a few whole periods."""
    count = round(abs(lag) / period)
    return 0 < count <= 4 and abs(abs(lag) - count * period) <= 2 + 0.004 * abs(lag)


def _beats(samples: Array) -> Array:
    """Of sorted samples that come in pairs, keep the first of each."""
    intervals = np.diff(samples)
    if not len(intervals):
        return samples
    return samples[np.append(True, intervals > _TOGETHER * np.quantile(intervals, 0.75))]


def split_at_pauses(samples: Array) -> list[slice]:
    """Cut sorted samples where they pause."""
    if len(samples) < 3:
        return [slice(len(samples))]
    cuts = np.flatnonzero(np.diff(samples) > _PAUSE * np.median(np.diff(_beats(samples)))) + 1
    return [slice(a, b) for a, b in zip([0, *cuts], [*cuts, len(samples)])]


def pace(samples: Array) -> float:
    """Give the mean interval of events that are evenly spaced, alone or in pairs; else NaN."""
    firsts = _beats(samples)
    return float(np.diff(firsts).mean()) if _is_even(firsts) else np.nan


def _is_even(samples: Array) -> bool:
    """Tell events that are spaced too evenly to come at random, with or without jitter.

    This is Bartlett's test that intervals are exponential. It compares the log of their mean with
    the mean of their logs. One interval in ten may be cut short by a stray event.
    """
    if len(samples) < 5:
        return False
    intervals = np.sort(np.diff(samples)).astype(float)
    intervals = intervals[np.sum(intervals[: len(intervals) // 10] < 0.4 * intervals.mean()) :]
    count = len(intervals)
    unevenness = max(np.log(intervals.mean()) - np.log(intervals).mean(), 0.0)
    chance = chdtr(count - 1, 2 * count * unevenness / (1 + (count + 1) / (6 * count)))
    return bool(unevenness < _MOST_UNEVEN and chance < _BY_CHANCE)
