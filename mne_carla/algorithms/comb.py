"""Spectral lines of a stimulation train (Barborica et al. 2022, section 2.6)."""

import numpy as np
from scipy import fft, signal

from mne_carla._typing import Array

_RATES = (5.0, 250.0)  # Hz; the pulse rates that can be found


def comb_filter(
    signals: Array, sfreq: float, centres: Array, width: float, *, analytic: bool = False
) -> Array:
    """Keep only the bands of this width around ``centres``, with an ideal filter."""
    n_times = signals.shape[-1]
    n_fft = fft.next_fast_len(n_times, real=True)
    keep = (np.abs(fft.rfftfreq(n_fft, 1 / sfreq)[:, None] - centres) <= width / 2).any(axis=1)
    spectra = fft.rfft(signals, n_fft) * keep
    return (2 * fft.ifft(spectra, n_fft) if analytic else fft.irfft(spectra, n_fft))[..., :n_times]


def soften_ends(signals: Array, first: int, last: int) -> Array:
    """Remove the trend and fade the ends, where an ideal filter would ring on a step."""
    out = signal.detrend(signals)
    out[..., :first] *= np.sin(np.linspace(0, np.pi / 2, first)) ** 2
    out[..., out.shape[-1] - last :] *= np.cos(np.linspace(0, np.pi / 2, last)) ** 2
    return out


def rms(signals: Array) -> Array:
    """Give the root mean square along the last axis."""
    return np.sqrt(np.mean(signals**2, axis=-1))


def running_rms(signals: Array, length: float) -> Array:
    """Give the RMS on sub-intervals of about ``length`` samples that overlap by half."""
    count = round(2 * signals.shape[-1] / length) - 1
    size = min(round(length), signals.shape[-1])
    starts = np.linspace(0, signals.shape[-1] - size, count).round().astype(int)
    return np.stack([rms(signals[..., start : start + size]) for start in starts], axis=-1)


def pulse_rate(artefact: Array, sfreq: float) -> float:
    """Find the rate of the pulses in one signal, whatever their polarity; NaN if there is none."""
    energy = np.diff(artefact) ** 2
    energy = signal.detrend(
        np.convolve(energy, signal.windows.hann(int(0.004 * sfreq) + 3), "valid")
    )
    correlation = signal.correlate(energy, energy)[len(energy) - 1 :]
    shortest, longest = (int(sfreq / rate) for rate in _RATES[::-1])
    peaks = signal.find_peaks(correlation[: longest + 2], height=0.3 * correlation[0])[0]
    peaks = peaks[peaks >= shortest]
    if not len(peaks):
        return np.nan
    lag = peaks[correlation[peaks] >= 0.6 * correlation[peaks].max()][0]
    band = sfreq / (lag + 1), sfreq / (lag - 1)
    spectrum = signal.zoom_fft(energy * signal.windows.hann(len(energy)), band, 2000, fs=sfreq)
    return float(np.linspace(*band, 2000, endpoint=False)[np.abs(spectrum).argmax()])


def polarity(artefact: Array, sfreq: float, rate: float) -> float:
    """Correlate a signal's slope with itself one pulse later: -1 if pulses alternate, else 1."""
    freqs, power = signal.periodogram(np.diff(artefact), sfreq, "hann")
    low = freqs < 20.25 * rate  # higher lines blur with any error of the rate
    return float(power[low] @ np.cos(2 * np.pi * freqs[low] / rate) / power[low].sum())


def pulse_phase(artefact: Array, times: Array, rate: float) -> float:
    """Give the time of a pulse's middle, within half a period of zero."""
    phasor = np.gradient(artefact) ** 2 @ np.exp(2j * np.pi * rate * times)
    return float(np.angle(phasor) / (2 * np.pi * rate))
