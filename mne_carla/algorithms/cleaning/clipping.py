"""Find where an amplifier was at its limit.

A signal reaches its extreme once, and has more samples the further one looks below it. At a limit
the samples pile up on the extreme itself. That needs no knowledge of the amplifier's range.
"""

from collections.abc import Callable
from typing import Any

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
_JOINED = 0.2  # s; samples at the limit are one stretch if they are nearer than this
_STEPS = 256  # samples from which the usual step and the resolution are taken


def find_clipping(data: Array, times: Array, suspects: Array) -> Array:
    """Mark the signals of ``data`` (n_trials, n_channels, n_times) that reach a limit.

    A limit that is held shows within a trial, whatever baseline was subtracted. One that the
    artefact touches for a single sample shows only as the same extreme in several trials. Only
    the ``suspects`` (n_trials, n_channels) are looked at.
    """
    clipped = np.zeros(data.shape[:2], dtype=bool)
    period = time_slice(times, *PERIOD)
    around, times = data[..., period], times[period]
    if around.shape[2] < 8 or not suspects.any():
        return clipped
    signals, always = around[suspects], suspects.all(axis=0)
    with np.errstate(invalid="ignore"):
        same = np.zeros(clipped.shape)
        same[suspects], band = _tolerances(signals)
        for sign in (1, -1):
            clipped[suspects] |= _at_limit(signals, sign, same[suspects], band).any(axis=1)
            tolerance = np.fmax.reduce(same[:, always])
            clipped[:, always] |= _same_peaks(around[:, always], times, sign, tolerance)
    return clipped


class Pileups:
    """Finds the few signals in which `find_clipping` can find anything, from trial after trial."""

    def __init__(self, times: Array) -> None:
        self._period, self._pulse = time_slice(times, *PERIOD), time_slice(times, *WIDEST)
        self._within: list[Array] = []
        self._tolerance: Any = 0.0
        self._peaks: list[Array] = []

    @np.errstate(invalid="ignore")
    def add(self, trial: Array) -> None:
        """Count the samples of a trial (n_channels, n_times) that lie near its extremes."""
        around, pulse = trial[:, self._period], trial[:, self._pulse]
        self._within.append(within := np.zeros(len(trial), dtype=bool))
        if around.shape[1] < 8:
            return
        # A few steps give the tolerance roughly, so it is taken three times as wide.
        stride = max(around.shape[1] // 16, 2)
        wide = 3 * _SAME * np.abs(around[:, 1::stride] - around[:, :-1:stride]).mean(axis=1)
        low, high = around.min(axis=1), around.max(axis=1)
        for hits in (around >= (high - wide)[:, None], around <= (low + wide)[:, None]):
            rows = np.flatnonzero(hits) // hits.shape[1]
            within |= np.bincount(rows, minlength=len(hits)) >= _FEWEST
        within |= ~np.isfinite(high - low)
        self._tolerance = np.fmax(self._tolerance, wide)
        if pulse.size:
            self._peaks.append(np.array([pulse.max(axis=1), -pulse.min(axis=1)]))

    @np.errstate(invalid="ignore")
    def found(self) -> Array:
        """Mark the signals that pile up, and all of a channel that has the same peak in several."""
        if not self._peaks:
            return np.array(self._within)
        same = self._peaks >= np.fmax.reduce(self._peaks) - self._tolerance
        return np.array(self._within) | (same.sum(axis=0) >= _FEWEST).any(axis=0)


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


def clipped_runs(signal: Array, sfreq: float) -> list[tuple[int, int]]:
    """List the stretches in which one continuous signal is at a limit, or keeps coming to it."""
    samples = np.flatnonzero(np.isfinite(signal))
    if len(samples) < 8:
        return []
    row = (signal if len(samples) == len(signal) else signal[samples])[None]
    widths = _tolerances(row[:, _middle(len(samples))])
    samples = samples[(_at_limit(row, 1, *widths) | _at_limit(row, -1, *widths))[0]]
    runs = np.split(samples, np.flatnonzero(np.diff(samples) > _JOINED * sfreq) + 1)
    return [(int(run[0]), int(run[-1]) + 1) for run in runs if len(run)]


def may_clip(read: Callable[[Array, slice], Array], chunks: list[slice], ranges: Array) -> Array:
    """Mark the channels of a recording that reach their extreme often enough for `clipped_runs`.

    ``ranges`` (n_chunks, 2, n_channels) are each chunk's lowest and highest values, which spare
    reading most of it again. ``read`` takes rows and samples.
    """
    suspects: Any = ~np.isfinite(ranges).all(axis=(0, 1))
    if chunks[-1].stop < 8:
        return suspects
    with np.errstate(invalid="ignore"):
        same, _ = _tolerances(read(np.arange(len(suspects)), _middle(chunks[-1].stop)))
        for sign, peaks in ((-1, -ranges[:, 0]), (1, ranges[:, 1])):
            edges, counts = peaks.max(axis=0) - same, np.zeros(ranges.shape[2], dtype=np.int64)
            for chunk, reached in zip(chunks, peaks >= edges):
                if len(rows := np.flatnonzero(reached & (counts < _FEWEST))):
                    counts[rows] += (sign * read(rows, chunk) >= edges[rows, None]).sum(axis=1)
            suspects |= counts >= _FEWEST
    return suspects


def _middle(n_times: int) -> slice:
    start = max(n_times // 2 - _STEPS, 0)
    return slice(start, min(start + _STEPS, n_times))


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
