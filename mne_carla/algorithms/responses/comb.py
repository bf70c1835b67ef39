"""Spectral lines of a stimulation train (Barborica et al. 2022, section 2.6)."""

import numpy as np
from scipy import fft, signal, special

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
    kernel = signal.windows.hann(int(0.004 * sfreq) + 3)
    energy = signal.detrend(np.convolve(np.diff(artefact) ** 2, kernel, "valid"))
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


def line_test(
    during: Array,
    before: Array,
    sfreq: float,
    centres: Array,
    rate: float,
    leak: Array | None = None,
) -> Array:
    """Give each channel's p-value for spectral lines at ``centres`` that were not there before.

    A line is set against the frequencies beside it in the same interval, so a change in the
    background's power is no evidence. The harmonics are joined by Fisher's method. Lines that are
    any multiple of those of ``leak``, which is shaped like ``during``, do not count.
    """
    step = 2 * sfreq / during.shape[1]  # under a Hann taper, such frequencies are independent
    count = int(np.clip((rate / 2 - step) // step, 1, 6))
    freqs = centres[:, None] + step * np.r_[0, -count:0, 1 : count + 1]

    def spectrum(signals: Array) -> Array:
        taper = np.hanning(signals.shape[1])
        times = np.arange(len(taper)) / sfreq
        waves = np.exp(-2j * np.pi * np.outer(times, freqs)) * taper[:, None]
        return (signal.detrend(signals) @ waves).reshape(-1, *freqs.shape) / np.linalg.norm(taper)

    lines = spectrum(during)
    now, then = np.abs(lines) ** 2, np.abs(spectrum(before)) ** 2
    # The mains is a line too. Beside a harmonic it counts for little; on one, it is the measure.
    beside = np.minimum(now[..., 1:], 10 * np.median(now[..., 1:], axis=2, keepdims=True))
    floor = np.maximum(beside.mean(axis=2), then[..., 0] - 3 * then[..., 1:].mean(axis=2))
    scales = 1 / np.sqrt(np.maximum(floor, 1e-200))
    lines = lines[..., 0] * scales
    if leak is not None and len(centres) > 1:
        shape = spectrum(leak)[..., 0] * scales
        shape /= np.linalg.norm(shape, axis=1, keepdims=True) + 1e-200
        lines -= (lines * shape.conj()).real.sum(axis=1, keepdims=True) * shape
    surprises = 2 * count * np.log1p(np.abs(lines) ** 2 / (2 * count))
    return special.gammaincc(len(centres), surprises.sum(axis=1))
