"""Find how long the stimulus artefact lasts.

It differs from a response in three ways: it reaches most channels, it is sharper, and once the
pulse is over it only falls.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import maximum_filter1d

from mne_carla._typing import Array, Window
from mne_carla.algorithms.masks import runs_of

WIDEST = (-0.05, 0.05)  # s; no more than this is ever taken for the artefact
SEARCHED = (-0.15, 0.06)  # s; the samples to pass, which include some baseline
_MARKER_ERROR = 0.015  # s that the pulse may lie from its marker
_STRONG = 0.85  # the quantile of the channels whose ringing counts
_CORE = 0.15  # of the greatest sharpness
_SUDDEN = 0.8  # of its height, which a pulse gains in a millisecond unless a filter blurs it
_TAIL = 0.4  # of its height, under which the tail of a blurred pulse starts
_HELD = 0.02  # of its height, the most by which a clipped signal moves
_SLOWEST = 0.03  # s; what falls with a longer time constant is not taken for the artefact's tail
_SOONEST = 0.09  # s; what is nearer to a pulse than this may be its own sharp response
_ALIKE = 0.4  # of the marked pulse's sharpness, which another pulse must reach
_ABOVE_NOISE = 8.0  # times the usual sharpness, which it must reach too
_STRAIGHT = 0.02  # of the usual bend, under which the signals were interpolated or held
_LONGEST_BRIDGE = 0.2  # s
_FEWEST_CLICKING = 8  # channels
_FAINTEST_CLICK = 5e-6  # V
_CLICK_RISE = 0.003  # s


def straight_samples(signals: Array) -> Array:
    """Mark the times at which most of some signals run straight, having been bridged or held."""
    bends = np.median(np.abs(np.diff(signals, 2)), axis=0)
    return np.pad(bends < _STRAIGHT * np.median(bends), 1)


def find_bridge(signals: Array, times: Array) -> Window | None:
    """Find the period around the pulse that some ``signals`` already have a straight line for."""
    for start, stop in runs_of(straight_samples(signals)):
        first, last = float(times[start]), float(times[stop - 1])
        if first <= 0 <= last < first + _LONGEST_BRIDGE:
            return first, last
    return None


def find_other_pulses(signals: Array, times: Array, sfreq: float) -> tuple[list[Window], float]:
    """Find where the pulses before and after the marked one fall, by their artefacts.

    The events would not do, since they lack the pulses that were dropped or never marked.

    ``signals`` (n_trials, n_channels, n_times) are finite whole epochs without mains, on ``times``
    in seconds from the marker. This gives each neighbour's earliest and latest lag from the marked
    pulse over the trials, and the usual time between pulses, which is infinite unless most epochs
    hold several.
    """
    lag, near = max(1, round(sfreq / 1000)), np.flatnonzero(np.abs(times) <= _MARKER_ERROR)
    if not len(near) or len(times) < 4 * lag + 4:
        return [], np.inf
    sharpness = over_channels(np.abs(second_difference(signals, lag)))
    # A pulse on the last sample has only half a bend.
    ends = over_channels(np.abs(signals[..., [0, -1]] - signals[..., [lag, -1 - lag]])) * 2
    sharpness = np.hstack([ends[:, [0] * lag], sharpness, ends[:, [1] * lag]])
    own = near[sharpness[:, near].argmax(axis=1)]
    peak, noise = np.median(sharpness[:, near].max(axis=1)), np.median(sharpness[:, ::lag])
    if not peak > _ABOVE_NOISE * noise:
        return [], np.inf
    highest = maximum_filter1d(sharpness, 2 * round(_SOONEST * sfreq / 2) + 1)
    least = max(_ALIKE * peak, _ABOVE_NOISE * noise)
    trials, samples = np.nonzero((sharpness == highest) & (sharpness > least))
    lags = times[samples] - times[own[trials]]
    gaps = np.diff(lags)[np.diff(trials) == 0]
    gaps = gaps[gaps > _SOONEST / 4]  # one artefact may have two equal peaks
    interval = float(np.median(gaps)) if len(gaps) >= 3 * len(signals) else np.inf
    trials, lags = trials[np.abs(lags) >= _SOONEST], lags[np.abs(lags) >= _SOONEST]
    # A spike or a click comes in one trial, and pulses come in most.
    if 2 * len(set(trials)) < len(signals):
        return [], np.inf
    lags = np.sort(lags)
    groups = np.split(lags, np.flatnonzero(np.diff(lags) > _SOONEST / 2) + 1)
    fewest = max(min(2, len(signals)), len(signals) // 10)
    return [(float(own[0]), float(own[-1])) for own in groups if len(own) >= fewest], interval


def find_clicks(
    means: Array, times: Array, sfreq: float, pulses: Sequence[Window], *, faint: bool = False
) -> list[float]:
    """Find when most channels jump at once, as when a relay switches before or after each pulse.

    ``means`` (n_channels, n_times) are over trials and without mains. The ``pulses``' periods are
    passed over. A response may reach as many channels, but rises more slowly, even if an
    amplifier's low-pass has spread the click over some samples. With ``faint``, half the
    sharpness will do, which is enough for a warning but not for a bridge.
    """
    lag, reach = max(1, round(sfreq / 1000)), max(round(_MARKER_ERROR * sfreq / 2), 2)
    is_coarse = _CLICK_RISE * sfreq <= 1  # some real responses then rise within one sample too
    if len(means) < _FEWEST_CLICKING or is_coarse or len(times) < 8 * reach:
        return []
    sharpness = np.pad(np.median(np.abs(second_difference(means, lag)), axis=0), lag)
    free = np.ones(len(times), dtype=bool)
    for start, stop in pulses:
        free[(times > start - _MARKER_ERROR / 2) & (times < stop)] = False
    # A click may follow the artefact at once, so that must not count among its surroundings.
    # What is left of an artefact is smaller than the swing just before it.
    span = round(_CLICK_RISE * sfreq) + 1
    highest = np.maximum(
        maximum_filter1d(sharpness * free, 2 * reach + 1), maximum_filter1d(sharpness, 2 * span + 1)
    )
    # A response can make the time after the pulse rougher than that before.
    noise = max(np.median(own) for own in (sharpness, sharpness[times > 0]) if len(own))
    ratio, found = _ABOVE_NOISE / (2 if faint else 1), []
    least = max(ratio * noise, _FAINTEST_CLICK)
    for k in np.flatnonzero(free & (sharpness == highest) & (sharpness > least)):
        lags = np.where(free, np.abs(np.arange(len(times)) - k), np.inf)
        around = means[:, lags <= reach]
        # Along the click's own pattern over the channels, noise and responses mostly cancel.
        pattern = means[:, k - lag] - 2 * means[:, k] + means[:, k + lag]
        course = np.median((around - around[:, :1]) * np.sign(pattern)[:, None], axis=0)
        rises = np.ptp(sliding_window_view(course, min(span, len(course))), axis=1)
        if faint and sharpness[k] < (1 - _SUDDEN) * np.ptp(course):  # the top of a large response
            continue
        nearby = np.median(sharpness[lags <= 3 * reach])  # high in a burst
        if rises.max() > _SUDDEN * np.ptp(course) and sharpness[k] > ratio * nearby:
            found.append(float(times[k]))
    return found


def find_artefact(signals: Array, times: Array, sfreq: float) -> tuple[float, float] | None:
    """Find the first and the last time that the artefact affects, for all trials and channels.

    ``signals`` (n_trials, n_channels, n_times) are finite, without mains, and cut to ``SEARCHED``,
    on ``times`` in seconds from the marker. None means that nothing stands out near the marker.
    """
    lag = max(1, round(sfreq / 1000))
    near = np.flatnonzero(np.abs(times) <= _MARKER_ERROR)
    if not len(near) or len(times) < 4 * lag + 4:
        return None
    bends = second_difference(signals, lag)
    sharpness = np.pad(_typical(bends), lag, "edge")
    noise, peak = np.median(sharpness), sharpness[near].max()
    if not peak > 4 * noise:
        return None

    core = near[sharpness[near] > noise + _CORE * (peak - noise)]
    first, last = core[0], core[-1]
    # A filter that rings after the pulse has rung as long before it, where no response hides that.
    gap, ringing = max(2, round(0.004 * sfreq)), 0
    strong = np.pad(over_channels(np.abs(bends), _STRONG).mean(axis=0), lag, "edge")
    loud = strong > max(2 * np.median(strong), 0.002 * strong[near].max())
    while ringing < first and loud[max(0, first - ringing - gap) : first - ringing].any():
        ringing += 1
    # An early start costs nothing, and a late one would rest the bridge on the artefact.
    start = max(0, first - ringing - gap)
    rest = signals[..., max(0, start - gap) : start] if start else signals[..., -gap:]
    floor = np.median(_typical(signals[..., gap:] - signals[..., :-gap])) / np.sqrt(len(signals))
    level = _tail_level(signals - rest.mean(axis=-1, keepdims=True), slice(first, last + 1))
    # The pulse's last swing may be against its tail, so the tail is also looked for a little later.
    starts = [at for k in range(3) if (at := last + k * gap // 2) < len(level)]
    # A response falls from its first peak too. But that peak is not sudden, pointed or far above.
    height = level[first : last + 1].max()
    rise = np.abs(level[lag:] - level[:-lag])[max(0, first - lag) : last + 1].max()
    if max(rise, level[near[sharpness[near].argmax()]]) < _SUDDEN * height:
        starts = [at for at in starts if level[at] < _TAIL * height]
    tail = max((_tail_end(level, at, floor, sfreq) for at in starts), default=0)
    # A bend is felt one lag beyond the samples that make it.
    stop = min(max(last + ringing - lag, tail), len(times) - 1)
    return max(float(times[start]), WIDEST[0]), min(float(times[stop]), WIDEST[1])


def second_difference(signals: Array, lag: int) -> Array:
    """Give the change of slope at each sample but the first and last ``lag``."""
    return signals[..., 2 * lag :] - 2 * signals[..., lag:-lag] + signals[..., : -2 * lag]


def over_channels(signals: Array, quantile: float = 0.5) -> Array:
    """Give a quantile of the channels. Sorting so few is several times faster than selecting."""
    ordered, place = np.sort(signals, axis=1), quantile * (signals.shape[1] - 1)
    share = place % 1
    return (1 - share) * ordered[:, int(place)] + share * ordered[:, int(np.ceil(place))]


def _typical(signals: Array) -> Array:
    """Give the median channel's size at each time, whatever the polarity of the trials."""
    return over_channels(np.abs(signals)).mean(axis=0)


def _tail_level(signals: Array, pulse: slice) -> Array:
    """Give the size at each time of what is spread over the channels as the pulse is."""
    highest = np.abs(signals[..., pulse]).mean(axis=1, keepdims=True).argmax(axis=-1, keepdims=True)
    pattern = np.take_along_axis(signals[..., pulse], highest, axis=-1)
    larger = np.argsort(-np.abs(pattern), axis=1)[:, : (signals.shape[1] + 1) // 2]
    # Each channel counts with the sign of its pulse, so that responses cancel in the median.
    aligned = np.take_along_axis(signals * np.sign(pattern), larger, axis=1)
    return np.abs(over_channels(aligned).mean(axis=0))


def _tail_end(level: Array, start: int, floor: float, sfreq: float) -> int:
    """Follow a tail down from ``start``, and give its last sample; 0 if nothing falls there."""
    step = max(1, round(0.002 * sfreq))
    # An amplifier at its limit holds the level before it falls.
    held = np.abs(level[start:] - level[start]) < _HELD * level[start]
    start += max(int(np.argmin(held)) - 1, 0)
    end, slowest = start, np.exp(-step / sfreq / _SLOWEST)
    while end + step < len(level) and floor < level[end] > level[end + step] / slowest:
        end += step
    if end == start or not level[end] > floor > 0:
        return end if end > start else 0
    # Noise or a response now hides the tail, which goes on falling as it did.
    halfway = start + int(np.argmax(level[start : end + 1] <= np.sqrt(level[start] * level[end])))
    rate = np.log(level[start] / level[halfway]) / (halfway - start)
    return end + int(min(np.log(level[end] / floor) / rate, 1.5 * (end - start)))
