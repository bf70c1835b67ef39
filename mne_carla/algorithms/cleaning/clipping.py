"""Find where an amplifier was at its limit.

A signal reaches its extreme once, and has more samples the further one looks below it. At a limit
the samples pile up on the extreme itself. That needs no knowledge of the amplifier's range.
"""

import numpy as np

from mne_carla._checks import time_slice
from mne_carla._typing import Array
from mne_carla.algorithms.cleaning.artefact import WIDEST

PERIOD = (-0.1, 0.5)  # s around a pulse, in which a limit spoils the trial
NARROWEST = 200e-6  # V; no amplifier has so small a range
_FEWEST = 4  # samples or trials at the same extreme; three come together by chance
_SAME = 0.02  # of the usual step between samples, within which values count as equal
_BELOW = 20  # times the resolution: the band under the extreme that is compared with it
_GRAZING = 4.0  # standard deviations of the background: that band for the trials' peaks
_STEPS = 256  # samples from which the usual step and the resolution are taken


def find_clipping(data: Array, times: Array) -> Array:
    """Mark the signals of ``data`` (n_trials, n_channels, n_times) that reach a limit.

    A limit that is held shows within a trial, whatever baseline was subtracted. One that the
    artefact touches for a single sample shows only as the same extreme in several trials.
    """
    clipped = np.zeros(data.shape[:2], dtype=bool)
    period = time_slice(times, *PERIOD)
    around, times = data[..., period], times[period]
    if around.shape[2] < 8:
        return clipped
    with np.errstate(invalid="ignore"):
        same, band = _tolerances(around)
        for sign in (1, -1):
            for k, trial in enumerate(around):
                clipped[k] |= _at_limit(trial, sign, same[k], band[k]).any(axis=1)
            clipped |= _same_peaks(around, times, sign, np.fmax.reduce(same))
    return clipped


def _same_peaks(data: Array, times: Array, sign: int, same: Array) -> Array:
    """Mark the trials whose artefact ends at one and the same value."""
    pulse = data[..., time_slice(times, *WIDEST)]  # epochs may overlap, but not here
    if not pulse.shape[2]:
        return np.zeros(data.shape[:2], dtype=bool)
    peaks = pulse.max(axis=2) if sign > 0 else -pulse.min(axis=2)
    top, early = np.fmax.reduce(peaks), data[..., : max(len(times) // 10, 2)]
    noise = np.sort(early.std(axis=2), axis=0)[len(data) // 2]
    hits = peaks >= top - same
    # An artefact that only grazes the limit misses it narrowly in other trials, and is harmless.
    near = (~hits & (peaks > top - _GRAZING * noise)).sum(axis=0)
    # Trials that are copies of each other have the same peak without any limit.
    levels = sign * early[..., 0]
    varied = np.fmax.reduce(levels) - np.fmin.reduce(levels) > _BELOW * same
    far = np.fmax(top, top - np.fmin.reduce(levels)) > NARROWEST
    return hits & (hits.sum(axis=0) >= np.maximum(2 * near + 1, _FEWEST)) & varied & far


def clipped_samples(signal: Array) -> Array:
    """List the samples of one continuous signal that are at a limit."""
    samples = np.flatnonzero(np.isfinite(signal))
    if len(samples) < 8:
        return samples[:0]
    row = (signal if len(samples) == len(signal) else signal[samples])[None]
    widths = _tolerances(row[:, max(len(samples) // 2 - _STEPS, 0) :])
    return samples[(_at_limit(row, 1, *widths) | _at_limit(row, -1, *widths))[0]]


def _tolerances(signals: Array) -> tuple[Array, Array]:
    """Give for each signal the widths of its extreme, and of the band under it."""
    steps = np.diff(signals[..., :_STEPS], axis=-1)
    np.abs(steps, out=steps).sort(axis=-1)
    same = _SAME * steps[..., steps.shape[-1] // 2]
    # The smallest step is the resolution. A signal that is held throughout these samples has none.
    finest = np.take_along_axis(steps, (steps > 0).argmax(axis=-1, keepdims=True), -1)[..., 0]
    return same, _BELOW * np.maximum(same, np.where(np.isfinite(finest), finest, 0.0))


def _at_limit(signals: Array, sign: int, same: Array, band: Array) -> Array:
    """Mark the samples of each row that pile up on its highest or, with sign -1, lowest value."""
    extremes = (np.fmax if sign > 0 else np.fmin).reduce(signals, axis=1)
    edges = (extremes - sign * same)[:, None]
    hits = signals >= edges if sign > 0 else signals <= edges
    counts = hits.sum(axis=1, dtype=np.int32)
    hits[counts < _FEWEST] = False
    for row in np.flatnonzero(counts >= _FEWEST):
        depths = sign * (extremes[row] - signals[row, ~hits[row]])
        depths = depths[np.isfinite(depths)]
        near = np.count_nonzero(depths <= max(band[row], depths.min(initial=np.inf)))
        far = len(depths) and max(sign * extremes[row], np.median(depths)) > NARROWEST
        hits[row] &= bool(far and 2 * near < counts[row])
    return hits
