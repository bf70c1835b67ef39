"""The frequency bands of Li et al. (2018)."""

from typing import Any

import numpy as np
from scipy import signal

from mne_carla._checks import check_interval, check_option
from mne_carla._typing import Array

BANDS = {
    "delta": (0.5, 4.0),
    "theta": (4.0, 8.0),
    "alpha": (8.0, 12.0),
    "beta": (12.0, 30.0),
    "gamma": (30.0, 60.0),
    "broadband": (60.0, 140.0),
}


def band_edges(band: Any, sfreq: float) -> tuple[float, float]:
    """Give the ends of a band in Hz, given them or its name."""
    if isinstance(band, str):
        check_option("band", band, BANDS)
        band = BANDS[band]
    low, high = check_interval("band", band)
    if low <= 0 or high >= sfreq / 2:
        raise ValueError(f"The band {low:g}–{high:g} Hz does not fit data sampled at {sfreq:g} Hz.")
    return low, high


def band_signal(
    signals: Array, sfreq: float, band: Any, power: bool, mirror: bool = False
) -> Array:
    """Band-pass with a sixth-order Butterworth filter, forward and back; or give the power.

    With ``mirror``, the power keeps its level up to the ends, where the filter would fade in.
    """
    low, high = band_edges(band, sfreq)
    if not signals.size:
        return signals
    n_times = signals.shape[-1]
    margin = round(4 * sfreq / min(high - low, low)) if mirror else 0
    widths = [(0, 0)] * (signals.ndim - 1) + [(margin, margin)]
    sos = signal.butter(3, [low, high], "bandpass", fs=sfreq, output="sos")
    filtered = signal.sosfiltfilt(sos, np.pad(signals, widths, "reflect"))
    if power:
        filtered = np.abs(signal.hilbert(filtered)) ** 2
    return filtered[..., margin : margin + n_times]
