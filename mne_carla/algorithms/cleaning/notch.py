"""Mains: finding its frequency, and removing it from the analysis window."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from scipy import fft, signal

from mne_carla._typing import Array
from mne_carla.algorithms._threads import run_threaded

RING_TIME = 0.1  # s that the band-stops ring for at the ends of an epoch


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
