"""Take out the mains by interpolating the amplitude spectrum across it (Mewett et al. 2001)."""

import numpy as np
from scipy import fft

from mne_carla._typing import Array

_HALF_WIDTH = 2.0  # Hz that are replaced on either side of a harmonic, and used beyond that
_HARMONICS = 3


def interpolate_mains(signals: Array, sfreq: float, line_freq: float) -> Array:
    """Give the bands around the mains and two harmonics their neighbours' amplitude.

    The phases stay. A line leaks out of its band unless the stretch holds whole cycles, so the
    longest such stretch is taken from the start, and another from the end for what remains.
    """
    n_times = signals.shape[-1]
    if n_times < sfreq / _HALF_WIDTH:
        raise ValueError("Interpolating the mains needs epochs of at least half a second.")
    lengths = np.arange(n_times, 0.75 * n_times, -1).astype(int)
    cycles = lengths * line_freq / sfreq
    length = lengths[np.abs(cycles - np.rint(cycles)).round(3).argmin()]
    out = np.empty(signals.shape)
    out[..., -length:] = _interpolate(signals[..., -length:], sfreq, line_freq)
    out[..., :length] = _interpolate(signals[..., :length], sfreq, line_freq)
    return out


def _interpolate(signals: Array, sfreq: float, line_freq: float) -> Array:
    spectra, freqs = fft.rfft(signals), fft.rfftfreq(signals.shape[-1], 1 / sfreq)
    for centre in line_freq * np.arange(1, _HARMONICS + 1):
        away = np.abs(freqs - centre)
        inside, beside = away <= _HALF_WIDTH, (away > _HALF_WIDTH) & (away <= 2.5 * _HALF_WIDTH)
        if centre < sfreq / 2:
            level = np.abs(spectra[..., beside]).mean(axis=-1, keepdims=True)
            spectra[..., inside] = level * np.exp(1j * np.angle(spectra[..., inside]))
    return fft.irfft(spectra, signals.shape[-1])
