"""The leak of an alternating artefact into the response, when its two polarities differ in size.

With pulses of the sizes 1 + δ and −(1 − δ), the share δ of each does not alternate. It has the
artefact's own shape and timing, and lies on the spectral lines of a response.
"""

import numpy as np
from scipy import ndimage

from mne_carla._typing import Array

_SHARP = np.array([1.0, 0, -2, 0, 1])  # passes pulses, but neither responses nor aliases
_MOST = 0.5


def pulse_phases(artefact: Array, sfreq: float, rate: float) -> Array:
    """Count the pulses at each sample of a signal: whole at a pulse, and following any drift."""
    nominal = np.arange(len(artefact)) * rate / sfreq
    phasors = np.gradient(artefact) ** 2 * np.exp(-2j * np.pi * nominal)
    for _ in range(2):
        phasors = ndimage.uniform_filter1d(phasors, round(8 * sfreq / rate))
    return nominal + np.unwrap(np.angle(phasors)) / (2 * np.pi)


def alternation(phases: Array) -> Array:
    """Give 1 around every second pulse and −1 around the others; a tail stays with its pulse.

    The steps are smooth, since sharp ones would turn a filter's ringing into slow waves.
    """
    return np.tanh(4 * np.sin(np.pi * (phases + 0.35)))


def estimate_imbalance(signals: Array, signs: Array, during: slice, before: slice) -> Array:
    """Give each channel's δ, from the sharp energy of the two kinds of pulse."""
    energy = ndimage.convolve1d(signals, _SHARP, axis=1) ** 2
    taper = np.hanning(during.stop - during.start)  # else one kind may have a pulse more
    total, excess = (energy[:, during] @ w / taper.sum() for w in (taper, taper * signs[during]))
    own = total - energy[:, before].mean(axis=1)
    # The energies differ by 2δ / (1 + δ²). An artefact within the noise has no leak that matters.
    ratio = np.divide(excess, own, out=np.zeros_like(own), where=own > 0.5 * total)
    ratio = np.clip(ratio, -1, 1)
    return np.clip(ratio / (1 + np.sqrt(1 - ratio**2)), -_MOST, _MOST)


def artefact_heights(signals: Array, phases: Array) -> Array:
    """Give each channel's median height of what alternates from one pulse to the next."""
    starts = np.flatnonzero(np.diff(alternation(phases) > 0))
    lag = round(float(np.median(np.diff(starts))))
    odd = np.abs(signals[:, lag:] - signals[:, :-lag]) / 2
    return np.median(np.maximum.reduceat(odd, starts[starts < odd.shape[1]], axis=1), axis=1)
