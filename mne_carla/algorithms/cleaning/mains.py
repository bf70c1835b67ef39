"""Find the mains, and remove it: by a notch, by interpolating the spectrum, or by a fit.

The interpolation is that of Mewett et al. (2001).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, signal
from scipy.signal.windows import tukey

from mne_carla._typing import Array, Window
from mne_carla.algorithms._threads import run_threaded
from mne_carla.algorithms.masks import runs_of

RING_TIME = 0.1  # s that the band-stops ring for at the ends of an epoch
_HALF_WIDTH = 2.0  # Hz that are replaced on either side of a harmonic, and used beyond that
_INTERPOLATED_HARMONICS = 3
_HARMONICS = 10
_FOLDED = 15  # the last harmonic that is looked for where it folds below the Nyquist frequency
_LOWEST = 10.0  # Hz; a slower sinusoid cannot be told from a response
_FLANKS = np.array([-7, -5.5, -4, -2.5, 2.5, 4, 5.5, 7])  # Hz from a line
_MIN_MEDIAN_POWER_RATIO = 3.0  # of a line to its flanks, on most channels
_MIN_SINGLE_POWER_RATIO = 30.0  # or on any one channel
_BEFORE = -0.025  # s; the fit stays out of what follows, for the artefact's sake
_AFTER = (0.1, 0.05)  # s; until then responses are sharp enough to pass for mains, if room allows
_TAPER = 0.03  # s
_CYCLES = 3  # the least that a stretch must hold to be fitted
_OFFSETS = np.arange(-20, 21) * 0.05  # Hz from the nominal frequency, for grids and clocks adrift


@lru_cache
def design_notch(sfreq: float, line_freq: float | None) -> Array:
    """Make order-4 Butterworth band-stops, ±2 Hz, at the three harmonics that fit under Nyquist."""
    centres = [] if line_freq is None else [line_freq * k for k in (1, 2, 3)]
    sections = [
        signal.butter(2, [centre - 2, centre + 2], "bandstop", fs=sfreq, output="sos")
        for centre in centres
        if centre + 2 < sfreq / 2
    ]
    return np.concatenate([np.empty((0, 6)), *sections])


def detect_line_freq(signals: Array, sfreq: float) -> float | None:
    """Tell whether 50 or 60 Hz stands out more in ``signals`` (n_signals, n_times).

    Returns None when neither can be notched at this sampling rate.
    """
    candidates = [freq for freq in (50.0, 60.0) if freq + 2 < sfreq / 2]
    if not candidates:
        return None
    n_fft = max(signals.shape[1], int(2 * sfreq))
    # This is a periodogram, without the copies and the frequencies that SciPy's would make.
    freqs, length = fft.rfftfreq(n_fft, 1 / sfreq), signals.shape[1]
    freqs, taper = freqs[freqs < 68], signal.get_window("hann", length)
    trends = np.linalg.qr(np.vander(np.arange(length), 2))[0]
    power = [
        np.abs(fft.rfft((part - part @ trends @ trends.T) * taper, n_fft)[:, : len(freqs)]) ** 2
        for part in np.array_split(signals, -(-len(signals) // 16))
    ]
    spectrum = np.median(np.vstack(power), axis=0)

    def prominence(freq: float) -> float:
        distance = np.abs(freqs - freq)
        flanks = np.median(spectrum[(distance > 2) & (distance < 8)])
        return float(spectrum[distance <= 1].mean() / max(flanks, np.finfo(float).tiny))

    return max(candidates, key=prominence)


def notched_window(data: Array, rows: Array, window: slice, sos: Array) -> Array:
    """Notch whole epochs with zero phase, cut the window and centre it.

    ``data`` is (n_trials, n_channels, n_times), and ``sos`` is from `design_notch` and may be
    empty. The result is (n_trials, len(rows), n_window), and NaN for a signal that is not finite.
    """
    out = np.empty((len(data), len(rows), window.stop - window.start))
    if not len(sos):
        with np.errstate(invalid="ignore"):
            np.subtract(data[:, rows, window], data[:, rows, window.start, None], out=out)
            out -= out.mean(axis=-1, keepdims=True)
        return out

    from mne_carla.algorithms.referencing._kernels import LANES, STEPS, filter_window

    zi = signal.sosfilt_zi(sos)
    n_times = data.shape[-1]
    pad = min(3 * (2 * len(sos) + 1), n_times - 1)
    rows = np.ascontiguousarray(rows, dtype=np.int64)

    def work(tiles: Sequence[tuple[int, int]]) -> None:
        buffer = np.empty((n_times + 2 * pad + STEPS, LANES))
        for trial, first in tiles:
            tile = out[trial, first : first + LANES]
            source = np.ascontiguousarray(data[trial], dtype=np.float64)
            filter_window(source, rows[first : first + LANES], sos, zi, window.start, buffer, tile)
            with np.errstate(invalid="ignore"):
                tile -= tile.mean(axis=-1, keepdims=True)

    run_threaded(work, [(k, i) for k in range(len(data)) for i in range(0, len(rows), LANES)])
    return out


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
    for centre in line_freq * np.arange(1, _INTERPOLATED_HARMONICS + 1):
        away = np.abs(freqs - centre)
        inside, beside = away <= _HALF_WIDTH, (away > _HALF_WIDTH) & (away <= 2.5 * _HALF_WIDTH)
        if centre < sfreq / 2:
            level = np.abs(spectra[..., beside]).mean(axis=-1, keepdims=True)
            spectra[..., inside] = level * np.exp(1j * np.angle(spectra[..., inside]))
    return fft.irfft(spectra, signals.shape[-1])


@dataclass(frozen=True, eq=False)
class MainsFit:
    """A linear fit: the mains in ``signals`` is ``sizes(signals) @ waves``, at ``freqs``."""

    filters: Array
    waves: Array
    freqs: Sequence[float]

    def sizes(self, signals: Array) -> Array:
        """Give each wave's size in each of ``signals`` (n_signals, n_times)."""
        return (self.filters.T @ signals.T).T  # BLAS is faster this way round


def fit_mains(
    examples: Array,
    means: Array,
    times: Array,
    sfreq: float,
    line_freq: float,
    others: Sequence[Window] = (),
) -> MainsFit | None:
    """Prepare the least-squares fit of the mains and its harmonics.

    The exact frequency, near ``line_freq``, is taken from ``examples`` (n_signals, n_times), and
    folded harmonics are looked for in the mean responses ``means`` (n_channels, n_times). Both are
    finite, and on ``times`` in seconds from the pulse. The fit also stays away from ``others``, the
    periods of other pulses' artefacts. It is None if there is nothing to fit, or too few samples
    away from the pulses.
    """
    if not (stretches := _stretches(times, others, _CYCLES * sfreq / line_freq)):
        return None
    # Tapers and a trend for each stretch keep offsets and slow waves out of the fit.
    weights, trends = np.zeros(len(times)), np.zeros((3 * len(stretches), len(times)))
    for k, stretch in enumerate(stretches):
        weights[stretch] = tukey(len(stretch) + 2, 0.5)[1:-1]
        trends[3 * k : 3 * k + 3, stretch] = np.vander(np.linspace(-1, 1, len(stretch)), 3).T
    slopes = _solve(trends, weights)

    def tapered(signals: Array) -> Array:
        return (signals - signals @ slopes @ trends) * weights

    freq = _exact_frequency(tapered(examples), times, line_freq)
    freqs = [k * freq for k in range(1, _HARMONICS + 1) if k * line_freq + 2 < sfreq / 2]
    # Without a steep filter before the sampling, higher harmonics show at lower frequencies.
    beyond = [k for k in range(1, _FOLDED + 1) if k * line_freq + 2 >= sfreq / 2]
    means = tapered(means) if beyond else means
    for k in beyond:
        folded = abs((k * freq + sfreq / 2) % sfreq - sfreq / 2)
        is_new = folded >= _LOWEST and all(abs(folded - known) > 1 for known in freqs)
        if is_new and _has_line(means, times, folded):
            freqs.append(folded)
    if not freqs:
        return None
    waves = _sinusoids(np.array(freqs), times)
    # A slow change of size and phase can be followed across the pulse, but not from one side.
    if times[stretches[0][0]] < 0 < times[stretches[-1][-1]]:
        waves = np.vstack([waves, waves * times / np.ptp(times)])
    return MainsFit(_solve(np.vstack([waves, trends]), weights)[:, : len(waves)], waves, freqs)


def fit_lines(freqs: Sequence[float], times: Array, gaps: Array) -> MainsFit:
    """Prepare the fit of lines at known frequencies, evenly on all times outside ``gaps``."""
    weights = np.ones(len(times))
    weights[gaps] = 0
    for start, stop in runs_of(~gaps):  # short tapers keep slow waves out
        share = min(2 * _TAPER / (times[1] - times[0]) / (stop - start), 1)
        weights[start:stop] = tukey(stop - start + 2, share)[1:-1]
    waves, slope = _sinusoids(np.array(freqs), times), np.linspace(-1, 1, len(times))
    waves, trends = np.vstack([waves, waves * slope]), np.vander(slope, 3).T
    return MainsFit(_solve(np.vstack([waves, trends]), weights)[:, : len(waves)], waves, freqs)


def _stretches(times: Array, others: Sequence[Window], shortest: float) -> list[Array]:
    """List the runs of samples that are clear of all pulses. Under fast pulses, less will do."""
    for after, avoided in [(_AFTER[0], others), (_AFTER[1], others), (_AFTER[1], [])]:
        clear = (times < _BEFORE) | (times > after)
        for start, stop in avoided:
            clear &= (times < start + _BEFORE / 2) | (times > max(stop, start + after))
        if found := [np.arange(a, b) for a, b in runs_of(clear) if b - a >= shortest]:
            return found
    return []


def _power(signals: Array, times: Array, freqs: Array) -> Array:
    """Give each tapered signal's power at some frequencies."""
    return ((signals @ _sinusoids(freqs, times).T) ** 2).reshape(len(signals), 2, -1).sum(axis=1)


def _has_line(means: Array, times: Array, freq: float) -> bool:
    # What all channels share counts once, and not once for each channel.
    shared = means.mean(axis=0)
    power = _power(np.vstack([means - shared, shared]), times, freq + np.append(0, _FLANKS))
    ratios = power[:, 0] / np.maximum(np.median(power[:, 1:], axis=1), 1e-300)
    return bool(
        np.median(ratios[:-1]) > _MIN_MEDIAN_POWER_RATIO or ratios.max() > _MIN_SINGLE_POWER_RATIO
    )


def _sinusoids(freqs: Array, times: Array) -> Array:
    phases = 2 * np.pi * np.outer(freqs, times)
    return np.vstack([np.cos(phases), np.sin(phases)])


def _solve(design: Array, weights: Array) -> Array:
    """Give the matrix that takes a signal to its weighted least-squares coefficients."""
    weighted = design * weights
    return weighted.T @ np.linalg.pinv(weighted @ design.T, 1e-10, hermitian=True)


def _exact_frequency(examples: Array, times: Array, line_freq: float) -> float:
    """Find where the line peaks. Without a clear line there, the nominal frequency stays."""
    power = _power(examples, times, line_freq + np.concatenate([_OFFSETS, [-7, -5, 5, 7]]))
    line, flanks = np.split(power.sum(axis=0), [len(_OFFSETS)])
    top = int(np.clip(line.argmax(), 1, len(line) - 2))
    curve = np.polyfit(_OFFSETS[top - 1 : top + 2], line[top - 1 : top + 2], 2)
    if not (curve[0] < 0 and line[top] == line.max() > 5 * flanks.mean()):
        return line_freq
    offset = -curve[1] / (2 * curve[0])
    gain = np.polyval(curve, offset) - line[len(line) // 2]
    return line_freq + float(offset) if gain > flanks.mean() else line_freq
