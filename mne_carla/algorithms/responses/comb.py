"""A train's spectral lines (Barborica et al. 2022), and the artefact's leak into them.

With pulses of the sizes 1 + δ and −(1 − δ), the share δ of each does not alternate. It has the
artefact's own shape and timing, and lies on the spectral lines of a response.
"""

import numpy as np
from scipy import fft, ndimage, signal, special

from mne_carla._typing import Array

_RATES = (5.0, 250.0)  # Hz; the pulse rates that can be found
_SHARP = np.array([1.0, 0, -2, 0, 1])  # passes pulses, but neither responses nor aliases
_MOST = 0.5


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
