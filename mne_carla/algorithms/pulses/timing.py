"""Tell when each artefact starts, and its polarity."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy.signal import fftconvolve, resample_poly

from mne_carla._typing import Array
from mne_carla.algorithms.pulses.transients import Transient

_FINE = 8  # steps between two samples


def onsets(events: Sequence[Transient]) -> list[int]:
    """Give the sample at which each artefact starts.

    One that a spike or a response has moved is put back, if those around it keep a strict rhythm.
    """
    found = np.array([event.origin + _start(event.wave) for event in events])
    size = min(len(found), 9)
    if size < 6:
        return np.rint(found).astype(int).tolist()
    # Fit a line through each pulse's neighbours by medians, which a few wrong ones do not move.
    own = np.arange(len(found))[:, None]
    near = (own - size // 2).clip(0, len(found) - size) + np.arange(size)
    a, b = np.triu_indices(size, 1)
    period = np.median((found[near[:, b]] - found[near[:, a]]) / (b - a), axis=1, keepdims=True)
    guesses = found[near] - period * (near - own)
    expected = np.median(guesses, axis=1)
    strict = (np.abs(guesses - expected[:, None]) < 0.55).mean(axis=1) > 0.6
    off = np.abs(expected - found)
    moved = strict & (off > 0.9) & (off < len(events[0].wave) / 2)
    return np.rint(np.where(moved, expected, found)).astype(int).tolist()


def _start(wave: Array) -> float:
    """Find where the first lobe of a wave reaches half its height.

    A lobe counts if it is large, or stands out from all before it, which ringing does not. The
    amplifier's filter spreads a short pulse both ways, so half its height comes a little early.
    """
    wave = wave[: len(wave) // 2 + 3] - wave[:2].mean()  # it has begun by its sharpest bend
    heights = np.abs(wave) / np.abs(wave).max()
    earlier = np.maximum.accumulate(heights)[1:-1]
    k = 2 + int(np.argmax((heights[2:] >= 0.5) | (heights[2:] >= np.maximum(0.2, 4 * earlier))))
    lobe = np.sign(wave[k]) * wave
    while k + 1 < len(lobe) and lobe[k + 1] > lobe[k]:
        k += 1
    half = lobe[k] / 2
    while k > 1 and lobe[k - 1] >= half:
        k -= 1
    return k - float(np.clip((lobe[k] - half) / max(lobe[k] - lobe[k - 1], 1e-30), 0, 1)) + 0.35


def polarities(events: Sequence[Transient]) -> Array:
    """Give each polarity as ±1, relative to the first pulse. All NaN unless it clearly changes."""
    first = events[0].pattern
    # Slopes less their median, in which a spike or a slow wave under a pulse hardly shows.
    slopes = np.array([np.diff(e.wave) * np.sign(e.pattern @ first or 1) for e in events], float)
    slopes = resample_poly(slopes - np.median(slopes, axis=1, keepdims=True), _FINE, 1, axis=1)
    # Matched at fractions of a sample, since the second lobe of a pulse mirrors the first.
    model = slopes[np.argmax([event.sharpness * np.log1p(event.size) for event in events])]
    matches = fftconvolve(slopes, model[None, ::-1], axes=1)
    signs = np.sign(matches[np.arange(len(slopes)), np.abs(matches).argmax(axis=1)])
    signs, steps = signs * signs[0], (-1.0) ** np.arange(len(signs))
    if len(signs) >= 4 and (signs == steps).all():
        return signs
    lengths = [len(list(run)) for _, run in itertools.groupby(signs)]
    return signs if len(lengths) > 1 and min(lengths) >= 3 else np.full(len(signs), np.nan)
